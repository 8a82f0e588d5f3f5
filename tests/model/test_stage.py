"""The lengths that a Stage's traced chances give, against SciPy's laws."""

import math

import numpy as np
import pytest
from scipy import special, stats

import abmda
from abmda._problem.compile import compile_problem
from abmda._problem.tables import run_term, timestep_probabilities
from tests.random_models import specify

LONGEST = 8
PRIORS = {"a": abmda.Gamma(2, 1), "b": abmda.Gamma(2, 1)}


class Waiting(abmda.Model):
    actions, parameters = ("end", "wait"), dict.fromkeys(PRIORS)

    def __init__(self, stage, law):
        self.stage, self.law, self.axes = stage, law, {"step": stage.labels}

    def timestep(self, agent, world, p):
        end = self.stage.chance_to_end(agent.step, self.law(p.a, p.b))
        return {"end": end, "wait": 1 - end}

    def effect(self, agent, action):
        return [] if action == "end" else [agent.replace(step=self.stage.after(agent.step))]


def lengths(problem, theta, most):
    """The probabilities of the lengths 1..most, by following one agent."""
    dynamics, state, left, found = problem.dynamics, 0, 1.0, []
    for _ in range(most):
        end, wait = timestep_probabilities(problem.tape, dynamics, 0, state, np.ones(99), theta)
        found.append(left * end)
        left *= wait
        state = dynamics.result[dynamics.result_start[2 * state + 1]] if wait > 0 else state
    return found


class Geometric(abmda.Distribution):
    def __init__(self, p):
        self.p = p

    def log_prob(self, value):
        return math.log(self.p) + value * math.log1p(-self.p)

    def sample(self, rng):
        return rng.geometric(self.p) - 1


LAWS = [
    (lambda a, b: abmda.Poisson(a * b), lambda a, b: stats.poisson(a * b)),
    (abmda.NegativeBinomial, lambda a, b: stats.nbinom(b, b / (a + b))),
    (lambda a, b: abmda.Binomial(6, a / (a + b)), lambda a, b: stats.binom(6, a / (a + b))),
    (abmda.Gamma, lambda a, b: stats.gamma(a, scale=1 / b)),
    (abmda.LogNormal, lambda a, b: stats.lognorm(b, scale=math.exp(a))),
    (abmda.Normal, stats.norm),
    (lambda a, b: abmda.Uniform(a, a + 3 * b), lambda a, b: stats.uniform(a, 3 * b)),
    (lambda a, b: Geometric(a / (a + b)), lambda a, b: stats.geom(a / (a + b), loc=-1)),
]


@pytest.mark.parametrize(("law", "scipys"), LAWS)
@pytest.mark.parametrize(("outside", "shift"), [("rescale", 0), ("clip", 0), ("geometric", 1)])
def test_lengths_follow_the_law(law, scipys, outside, shift):
    stage = abmda.Stage("E", LONGEST, outside=outside, shift=shift)
    problem = compile_problem(specify(Waiting(stage, law), 1, parameters=PRIORS))
    for theta in [(2.5, 0.8), (0.4, 3.0), (6.0, 2.5)]:
        cdf = scipys(*theta).cdf(np.arange(LONGEST + 1) - shift)
        if outside == "rescale":
            wanted = [*np.diff(cdf) / (cdf[-1] - cdf[0]), 0]
        elif outside == "clip":
            wanted = [*np.diff([0, *cdf[1:-1], 1]), 0]
        else:
            last = (cdf[-1] - cdf[-2]) / max(1 - cdf[-2], 1e-300)
            wanted = [*np.diff([0, *cdf[1:]]), (1 - cdf[-1]) * last]
        np.testing.assert_allclose(lengths(problem, theta, LONGEST + 1), wanted, atol=1e-12)


@pytest.mark.parametrize(
    ("law", "outside"),
    [
        (lambda a, b: lambda k: k**a * math.exp(-b * k), "rescale"),
        (lambda a, b: [k**a * math.exp(-b * k) for k in range(1, 5)], None),
        (lambda a, b: np.arange(1, 5) ** a * np.exp(-b * np.arange(1, 5)), None),
    ],
)
def test_weights_are_rescaled(law, outside):
    model = Waiting(abmda.Stage("E", 4, outside=outside), law)
    problem = compile_problem(specify(model, 1, parameters=PRIORS))
    weights = np.arange(1, 5) ** 2.0 * np.exp(-0.5 * np.arange(1, 5))
    np.testing.assert_allclose(lengths(problem, [2, 0.5], 4), weights / weights.sum())


def test_far_tails_keep_their_precision():
    stage = abmda.Stage("E", 30, outside="rescale")
    early = stats.gamma(60, scale=1).cdf([2, 3, 30])
    late = stats.gamma(2, scale=0.2).sf([24, 25, 30])
    for label, law, (a, b, c) in [("E3", (60, 1), early), ("E25", (2, 5), late)]:
        found = stage.chance_to_end(label, abmda.Gamma(*law))
        assert found == pytest.approx((b - a) / (c - a), rel=1e-9, abs=0)


def test_what_is_cut_off_is_said_or_negligible():
    stage = abmda.Stage("E", 30)
    assert stage.chance_to_end("E2", stats.geom(0.5)) == pytest.approx(0.5)
    with pytest.raises(abmda.InputError, match=r"0\.0498 of this law lies outside"):
        stage.chance_to_end("E2", abmda.Gamma(1, 0.1))
    with pytest.raises(abmda.InputError, match="may lie outside"):
        compile_problem(specify(Waiting(stage, abmda.Gamma), 1, parameters=PRIORS))
    with pytest.raises(abmda.InputError, match="list of 30 weights"):
        stage.chance_to_end("E2", [1, 2])


@pytest.mark.parametrize(
    "chance",
    [
        lambda n, a, b: special.gammainc(a, b * n),
        lambda n, a, b: special.gammaincc(n + a, b),
        lambda n, a, b: special.betainc(a, n + 1, b / (1 + b)),
        lambda n, a, b: special.ndtr((a - n) / b),
    ],
)
def test_special_functions_on_the_tape_are_scipys(chance):
    def operator(n, a, b):
        return abmda.Bernoulli(chance(n, a, b))

    model = Waiting(abmda.Stage("E", 1), lambda a, b: [1])
    observe = [abmda.Observe(operator, where={"t": 0}, table={"count": [1]}, a="a", b="b")]
    problem = abmda.Study(model, 1, parameters=PRIORS, observe=observe)._compile()
    for n, *theta in [(1, 0.01, 0.3), (3, 2.5, 0.2), (40, 35.0, 1.1), (700, 650.0, 30.0)]:
        tables = problem.tables(theta)
        found = run_term(problem.tape, problem.kinds, tables, 0, n, tables.theta)
        assert math.exp(found) == pytest.approx(chance(n, *theta), rel=1e-11, abs=0)
