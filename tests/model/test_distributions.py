"""Every distribution of one number, in every place that takes one, against SciPy."""

import math

import numpy as np
import pytest
from scipy import stats

import abmda
from abmda._problem.tables import run_term, timestep_probabilities
from tests.model.test_stage import Geometric, Waiting, lengths

# Each law has the free parameter `a`, so it is traced, and is then read at these values.
PRIORS, THETAS = {"a": abmda.Uniform(0.5, 4)}, (0.7, 3.1)
USE_OF_A = [abmda.Inject("poisson", where={"t": 0}, rate="a")]  # where a law makes none of it


def cut(law, low, high):
    """SciPy's whole law, kept to low..high."""
    values = np.arange(low, high + 1)
    return stats.rv_discrete(values=(values, law.pmf(values) / law.pmf(values).sum()))


class Weibull(abmda.Distribution):
    """It says nothing of itself."""

    def __init__(self, scale):
        self.scale = scale

    def log_prob(self, value):
        z = value / self.scale
        return math.log(2 * z / self.scale) - z * z if value > 0 else -math.inf

    def sample(self, rng):
        return self.scale * rng.weibull(2)


class WeibullWithCdf(Weibull):
    def cdf(self, value):
        return -math.expm1(-((value / self.scale) ** 2))  # wrong below the support


class DeclaredWeibull(WeibullWithCdf):
    is_whole = False

    def support(self):
        return 0, math.inf


class OneMore(abmda.Poisson):
    """It inherits a cdf that is not its own."""

    def log_prob(self, value):
        return super().log_prob(value - 1)

    def sample(self, rng):
        return 1 + super().sample(rng)


WHOLE = {
    "Bernoulli": (lambda a: abmda.Bernoulli(a / 5), lambda a: stats.bernoulli(a / 5)),
    "Binomial": (lambda a: abmda.Binomial(5, a / 5), lambda a: stats.binom(5, a / 5)),
    "Poisson": (abmda.Poisson, stats.poisson),
    "NegativeBinomial": (
        lambda a: abmda.NegativeBinomial(a, 2),
        lambda a: stats.nbinom(2, 2 / (a + 2)),
    ),
    "Categorical": (
        lambda a: abmda.Categorical([0.1, a / 5, 0.05, 0.85 - a / 5]),
        lambda a: stats.rv_discrete(values=(range(4), [0.1, a / 5, 0.05, 0.85 - a / 5])),
    ),
    "Truncated Poisson": (
        lambda a: abmda.Truncated(abmda.Poisson(a), 1, 5.5),
        lambda a: cut(stats.poisson(a), 1, 5),
    ),
}
CONTINUOUS = {
    "Normal": (lambda a: abmda.Normal(a, 2), lambda a: stats.norm(a, 2)),
    "HalfNormal": (abmda.HalfNormal, lambda a: stats.halfnorm(scale=a)),
    "Exponential": (abmda.Exponential, lambda a: stats.expon(scale=1 / a)),
    "LogNormal": (lambda a: abmda.LogNormal(1, a), lambda a: stats.lognorm(a, scale=math.e)),
    "Uniform": (lambda a: abmda.Uniform(a, a + 4), lambda a: stats.uniform(a, 4)),
    "Beta": (lambda a: abmda.Beta(a, 2), lambda a: stats.beta(a, 2)),
    "Gamma": (lambda a: abmda.Gamma(a, 0.8), lambda a: stats.gamma(a, scale=1.25)),
    "Truncated": (
        lambda a: abmda.Truncated(abmda.Normal(a, 1.5), 0, 5),
        lambda a: stats.truncnorm(-a / 1.5, (5 - a) / 1.5, a, 1.5),
    ),
    "Truncated at a free bound": (
        lambda a: abmda.Truncated(abmda.Exponential(0.5), high=a),
        lambda a: stats.truncexpon(a / 2, scale=2),
    ),
    "Truncated of one's own": (
        lambda a: abmda.Truncated(DeclaredWeibull(a), -1, 3.5),
        lambda a: stats.truncweibull_min(2, 0, 3.5 / a, scale=a),
    ),
}
OWN_WHOLE = {
    "own": (lambda a: Geometric(a / 5), lambda a: stats.geom(a / 5, loc=-1)),
    "subclass": (OneMore, lambda a: stats.poisson(a, loc=1)),
}
OWN_CONTINUOUS = {"own with cdf": (DeclaredWeibull, lambda a: stats.weibull_min(2, scale=a))}
OURS = WHOLE | CONTINUOUS
ALL = OURS | OWN_WHOLE | OWN_CONTINUOUS


def each_of(laws):
    return pytest.mark.parametrize(("law", "scipys"), laws.values(), ids=laws)


def is_discrete(law):
    return hasattr(law, "pmf")


class Still(abmda.Model):
    axes, actions = {"kind": ["one"]}, ("stay",)

    def timestep(self, agent, world, p):
        return "stay"

    def effect(self, agent, action):
        return [agent]


def stay(law, outside, shift=0, parameters=PRIORS):
    model = Waiting(abmda.Stage("E", 5, outside=outside, shift=shift), lambda a, b: law(a))
    return abmda.Study(model, 1, parameters={**parameters, "b": 1}, inject=USE_OF_A)._compile()


def likelihoods(outcome, kind, cells, a):
    operator = abmda.operator(reading=kind)(lambda n, a: outcome(a))
    observe = [abmda.Observe(operator, {"count": cells}, where={"t": 0}, a="a")]
    problem = abmda.Study(
        Still(), 0, parameters=PRIORS, inject=USE_OF_A, observe=observe
    )._compile()
    terms = problem.observations
    kinds = terms.term_kind[np.argsort(terms.term_row)]
    return np.exp([score(problem, k, 0, a) for k in kinds])


def score(problem, kind, n, a):
    tables = problem.tables(np.array([a]))
    return run_term(problem.tape, problem.kinds, tables, kind, n, tables.theta)


def test_none_is_left_out_or_undescribed():
    classes = [getattr(abmda, name) for name in abmda.__all__]
    laws = {x for x in classes if isinstance(x, type) and issubclass(x, abmda.Distribution)}
    assert {x.__name__ for x in laws} - set(OURS) == {"Distribution", "Multinomial"}
    assert not [x for x in laws if x.__doc__.startswith(f"{x.__name__}(")]


@each_of(OURS)
def test_it_says_what_it_is(law, scipys):
    ours, theirs = law(3.1), scipys(3.1)
    assert ours.is_whole is is_discrete(theirs)
    np.testing.assert_allclose(ours.support(), theirs.support(), atol=1e-12)
    points = [-math.inf, -1, -0.5, 0, 0.3, 1, 2.5, 3, 5, 40, math.inf]
    np.testing.assert_allclose([ours.cdf(x) for x in points], theirs.cdf(points), rtol=1e-9)
    np.testing.assert_allclose([ours.sf(x) for x in points], theirs.sf(points), rtol=1e-9)
    rng = np.random.default_rng(1)
    drawn = np.array([ours.sample(rng) for _ in range(500)])
    shares = (drawn[:, None] <= points).mean(axis=0)
    assert np.abs(shares - theirs.cdf(points)).max() < stats.kstwo(500).isf(1e-4)


def test_a_truncated_count_is_drawn_far_in_the_tail():
    law, rng = abmda.Truncated(abmda.Poisson(2), low=9), np.random.default_rng(1)
    drawn, wanted = [law.sample(rng) for _ in range(200)], cut(stats.poisson(2), 9, 40)
    assert {type(x) for x in drawn} == {int}
    assert abs(np.mean(drawn) - wanted.mean()) < 4 * wanted.std() / math.sqrt(200)


@each_of(ALL)
@pytest.mark.parametrize(("outside", "shift"), [("rescale", 1), ("clip", 0)])
def test_as_a_stages_law(law, scipys, outside, shift):
    free, fixed = stay(law, outside, shift), stay(law, outside, shift, {"a": THETAS[0]})
    for problem, a in [(fixed, THETAS[0]), *((free, a) for a in THETAS)]:
        cdf = scipys(a).cdf(np.arange(6) - shift)
        wanted = np.diff([0, *cdf[1:-1], 1] if outside == "clip" else cdf / (cdf[-1] - cdf[0]))
        np.testing.assert_allclose(lengths(problem, np.array([a]), 5), wanted, atol=1e-12)


@pytest.mark.parametrize("law", [stats.expon(scale=2), stats.poisson(2), stats.Normal(mu=2)])
def test_scipys_own_as_a_stages_law(law):
    found = abmda.Stage("E", 9, outside="clip").chance_to_end("E3", law)
    assert found == pytest.approx((law.cdf(3) - law.cdf(2)) / (1 - law.cdf(2)))


@each_of(ALL)
@pytest.mark.parametrize("kind", ["count", "real"])
def test_as_a_censored_readings_law(law, scipys, kind):
    theirs = scipys(3.1)
    if kind == "real" and law in [each for each, _ in OWN_WHOLE.values()]:
        with pytest.raises(abmda.InputError, match="to have a method cdf"):
            likelihoods(law, kind, ["<4"], 3.1)
        return
    # Where each range's ends fall: a whole law at a count is the same half a unit further out.
    gap = 0.5 if kind == "count" or is_discrete(theirs) else 0
    ranges = {
        "<4": (-math.inf, 4 - gap),
        "<=4": (-math.inf, 4 + gap),
        ">0": (gap, math.inf),
        ">=1": (1 - gap, math.inf),
        "1..4": (1 - gap, 4 + gap),
    }
    wanted = [theirs.cdf(high) - theirs.cdf(low) for low, high in ranges.values()]
    np.testing.assert_allclose(likelihoods(law, kind, list(ranges), 3.1), wanted, atol=1e-12)


def test_a_strict_end_leaves_out_a_real_value_that_has_a_chance():
    found = likelihoods(lambda a: {0.5: a / 5, 2.5: 1 - a / 5}, "real", ["<2.5", "<=2.5", ">.5"], 1)
    np.testing.assert_allclose(found, [0.2, 1, 0.8])


class Brood(Still):
    young = abmda.Offspring("bear", 3)
    actions = young.actions

    def __init__(self, law):
        self.law = law

    def timestep(self, agent, world, p):
        return self.young.chances(self.law(p.a))


def arrivals(law):
    inject = [abmda.Inject(lambda a: law(a), where={"t": 0}, a="a")]
    return abmda.Study(Still(), 0, parameters=PRIORS, inject=inject)._compile()


@each_of(WHOLE | OWN_WHOLE)
def test_a_whole_law_counts_young_and_arrivals_but_is_no_prior(law, scipys):
    brood = abmda.Study(Brood(law), 1, parameters=PRIORS)._compile()
    problem, theirs = arrivals(law), scipys(3.1)
    young = timestep_probabilities(brood.tape, brood.dynamics, 0, 0, np.ones(9), np.array([3.1]))
    np.testing.assert_allclose(young, [*theirs.pmf(range(4)), theirs.sf(3)], atol=1e-12)
    found = np.exp([score(problem, 0, n, 3.1) for n in range(7)])
    np.testing.assert_allclose(found, theirs.pmf(range(7)), atol=1e-12)
    with pytest.raises(abmda.InputError, match="must be continuous"):
        abmda.Study(Still(), 0, parameters={"a": law(3.1)})


@each_of(CONTINUOUS | OWN_CONTINUOUS | {"own": (Weibull, None)})
def test_a_continuous_law_counts_nothing(law, scipys):
    with pytest.raises(abmda.InputError, match="one of whole numbers"):
        abmda.Study(Brood(law), 1, parameters=PRIORS)._compile()
    with pytest.raises(abmda.InputError, match="one of whole numbers"):
        arrivals(law)


@each_of(CONTINUOUS)
def test_as_a_prior(law, scipys):
    model = Brood(lambda a: abmda.Poisson(a * a))
    (found,) = abmda.Study(model, 1, parameters={"a": law(3.1)})._compile().parameters
    np.testing.assert_allclose([found.low, found.high], scipys(3.1).support(), atol=1e-12)
    middle = scipys(3.1).median()
    assert found.prior.log_prob(middle) == pytest.approx(scipys(3.1).logpdf(middle))


@each_of(OURS)
def test_as_a_traits_start(law, scipys):
    model = Still()
    model.axes = {**Still.axes, "size": abmda.Trait(law(3.1))}
    traits = abmda.Study(model, 1)._compile().traits
    assert traits.is_whole[0] == is_discrete(scipys(3.1))
    np.testing.assert_allclose([traits.low[0], traits.high[0]], scipys(3.1).support(), atol=1e-12)


@pytest.mark.parametrize("parameters", [PRIORS, {"a": 2}])
@pytest.mark.parametrize("outside", ["rescale", "clip"])
def test_a_density_is_never_taken_for_masses(parameters, outside):
    with pytest.raises(abmda.InputError, match="Weibull to have a method cdf"):
        stay(Weibull, outside, parameters=parameters)
    found = lengths(stay(WeibullWithCdf, "clip", parameters=parameters), np.array([2.0]), 4)
    np.testing.assert_allclose(found, np.diff(stats.weibull_min(2, scale=2).cdf(range(5))))


def test_a_law_that_does_not_say_is_held_against_its_draws_and_itself():
    found = likelihoods(WeibullWithCdf, "real", ["1..4"], 2)
    np.testing.assert_allclose(found, np.diff(stats.weibull_min(2, scale=2).cdf([1, 4])))
    with pytest.raises(abmda.InputError, match="set is_whole = False"):
        likelihoods(WeibullWithCdf, "count", ["1..4"], 2)
    with pytest.raises(abmda.InputError, match="give 0 below the support"):
        stay(WeibullWithCdf, "rescale", shift=1, parameters={"a": 2})


def test_negative_draws_are_never_taken_for_long_ones():
    class Step(abmda.Distribution):
        def log_prob(self, value):
            return -math.log(5) if -2 <= value <= 2 else -math.inf

        def sample(self, rng):
            return rng.integers(-2, 3)

    stage = abmda.Stage("E", 5, outside="clip")
    with pytest.raises(abmda.InputError, match="draws negative numbers"):
        stage.chance_to_end("E1", Step())
    Step.support = lambda self: (-2, 2)
    assert stage.chance_to_end("E1", Step()) == pytest.approx(0.8)
