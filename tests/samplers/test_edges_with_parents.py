"""A prior that reads other parameters keeps the weight that lies beyond floating-point numbers."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy import special, stats

import abmda
from abmda._problem.priors import conditionals, priors_of
from abmda._results.diagnostics import diagnose
from abmda._samplers.theta.prior import ThetaPrior
from tests.samplers.posteriors import new_chain

SEEDS, SPROUTED = 4, [4, 0, 4, 4, 0]


class Trays(abmda.Model):
    axes, actions = {"tray": range(len(SPROUTED))}, ("sprout", "rot")

    def timestep(self, agent, world, p):
        return {"sprout": p.chance[agent.tray], "rot": 1 - p.chance[agent.tray]}

    def effect(self, agent, action):
        return [agent] if action == "sprout" else []


def trays(prior, **parents):
    counts = {"t": 1, "tray": list(range(len(SPROUTED))), "count": SPROUTED}
    return abmda.Study(
        Trays(),
        1,
        parameters={**parents, "chance": abmda.ForEach(prior, over="tray")},
        inject=[abmda.Inject("fixed", where={"t": 0}, count=SEEDS)],
        observe=[abmda.Observe("exact-count", counts)],
    )


def with_child(child, parent):
    arrive = abmda.Inject("bernoulli", where={"t": 0}, p="0.5 + 0.1 * child / (1 + child)")
    parameters = {"chance": abmda.ForEach(0.5, over="tray"), "a": parent, "child": child}
    return abmda.Study(Trays(), 1, parameters=parameters, inject=[arrive])._compile()


CHILDREN = {
    "beta": abmda.Beta("a", "2 * a"),
    "gamma": abmda.Gamma("a", "a"),
    "log-normal": abmda.LogNormal(0, "1 / a"),
    "truncated": abmda.Truncated(abmda.Gamma("a", 1), 0, 3),
}


@pytest.mark.parametrize("name", CHILDREN)
def test_the_traced_density_has_all_its_weight_whatever_the_parent_is(name):
    problem = with_child(CHILDREN[name], abmda.Uniform(1e-4, 1))
    ((_, prior),), high = conditionals(problem.parameters), problem.parameters[1].high
    assert problem.parameters[1].low == 0
    free = np.concatenate([np.linspace(-350, -40, 3000), np.linspace(-40, 40, 8000)[1:]])
    free = np.append(free, np.linspace(40, 350, 3000)[1:]) if high == math.inf else free[free < 35]
    values = np.exp(free) if high == math.inf else high * special.expit(free)
    stretch = values if high == math.inf else values * special.expit(-free)
    for parent in (0.001, 0.03, 0.9):
        density = np.exp([prior.traced(0, np.array([parent, each])) for each in values])
        assert np.trapezoid(density * stretch, free) == pytest.approx(1, abs=0.003)


@pytest.mark.parametrize("name", CHILDREN)
def test_no_parent_is_drawn_again_for_the_sake_of_its_child(name):
    priors = priors_of(with_child(CHILDREN[name], abmda.LogNormal(-5, 2)))
    rng = np.random.default_rng(0)
    parents = [priors.draw(rng)[0] for _ in range(400)]
    assert stats.kstest(np.log(parents), stats.norm(-5, 2).cdf).pvalue > 1e-3


@pytest.mark.parametrize("sampler", ["lineage", "forward-backward"])
def test_the_concentration_of_a_beta_binomial_hierarchy(sampler):
    study = trays(abmda.Beta("0.6 * k", "0.4 * k"), k=abmda.Gamma(1, 2))
    chain, k = new_chain(study._compile(), sampler), np.exp(np.linspace(-12, 3, 2000))
    weights = stats.betabinom.pmf(np.c_[SPROUTED], SEEDS, 0.6 * k, 0.4 * k).prod(axis=0)
    weights *= k * np.exp(-2 * k)
    small = weights[k < 0.1].sum() / weights.sum()
    found = diagnose([(chain.draw(), chain.theta[0] < 0.1)[1] for _ in range(600)])
    assert found.ess > 40
    assert abs(found.mean - small) < 4 * math.sqrt(small * (1 - small) / found.ess) < small


@dataclass(frozen=True)
class Power(abmda.Distribution):
    """Beta(1, b), which does not give its cdf."""

    b: float

    def log_prob(self, value):
        return math.log(self.b) + (self.b - 1) * math.log1p(-value) if 0 < value < 1 else -math.inf

    def sample(self, rng):
        return 1 - rng.random() ** (1 / self.b)


def test_an_authors_prior_with_no_cdf_is_said_to_be_cut_off():
    study = trays(lambda p, tray: Power(p.b), b=abmda.Uniform(0.01, 0.05))
    with pytest.warns(RuntimeWarning):
        result = abmda.run(
            study, sampler="lineage", seed=0, cores=1, chains=2, draws=150, quiet=True
        )
    assert not result.converged
    assert any("draws of chance go as near to 1 as" in each for each in result.warnings)


@cache
def prior_of(name):
    problem = with_child(CHILDREN[name], abmda.Uniform(1e-4, 1))
    return ThetaPrior(problem)


@given(st.sampled_from(list(CHILDREN)), st.floats(-5, 2), st.floats(-5, 2), st.floats(-300, 18))
def test_a_child_that_follows_its_parent_can_go_back_and_has_the_right_jacobian(name, a, b, child):
    carry, nudge = prior_of(name).non_centred, 1e-4
    (_, there), log_jacobian = carry(np.array([a, child]), np.array([b, child]))
    assume(abs(log_jacobian) < 8 and there < 18)  # or else rounding blurs the differences
    (_, back), back_jacobian = carry(np.array([b, there]), np.array([a, there]))
    assert (back, back_jacobian) == pytest.approx((child, -log_jacobian), abs=1e-4)
    beside = [
        carry(np.array([a, x]), np.array([b, x]))[0][1] for x in (child - nudge, child + nudge)
    ]
    slopes = np.abs(np.array(beside) - there) / nudge  # one side may be past a corner
    assert min(abs(slopes / math.exp(log_jacobian) - 1)) < 0.02


LOST = {
    "truncation": (abmda.Truncated(abmda.Normal("a", 0.01), 0, math.inf), abmda.Normal(0, 1)),
    "concentration": (abmda.Dirichlet("a", over="tray"), abmda.Exponential(10)),
}


@pytest.mark.parametrize("name", LOST)
def test_parents_whose_child_floats_cannot_hold_are_not_left_out_in_silence(name):
    child, parent = LOST[name]
    rate = "child[tray]" if name == "concentration" else "child"
    study = abmda.Study(
        Trays(),
        1,
        parameters={"chance": abmda.ForEach(0.5, over="tray"), "a": parent, "child": child},
        inject=[abmda.Inject("poisson", where={"t": 0}, rate=rate)],
    )
    assert "were drawn again" in abmda.prior_predictive(study, draws=20, seed=0).warnings[-1]
    with pytest.warns(RuntimeWarning):
        result = abmda.run(
            study, sampler="lineage", seed=0, cores=1, chains=2, draws=100, quiet=True
        )
    assert not result.converged
    assert any("cannot hold the prior of child" in each for each in result.warnings)
