"""Hierarchical priors and vectors of parameters in every sampler, against independent answers."""

import math
from functools import cache

import numpy as np
import pytest
from scipy import special, stats

import abmda
from abmda import Dirichlet, ForEach, HalfNormal, Inject, LogNormal, Normal, Observe, RandomWalk
from abmda._samplers.blocks.sampler import BlockSampler
from abmda._samplers.chain import Chain
from abmda._samplers.theta.prior import ThetaPrior
from tests.samplers.posteriors import new_chain
from tests.samplers.test_conditional import agrees, draws_given

SEEN = 0.6
COUNTS = [1, 0, 4, 2, 0, 1]


class Sites(abmda.Model):
    actions = ("stay",)

    def __init__(self, count):
        self.axes = {"site": range(count)}

    def timestep(self, agent, world, p):
        return {"stay": 1.0}

    def effect(self, agent, action):
        return [agent]


def arrivals(sites):
    return Inject(
        "poisson", {"site": range(sites), "k": range(sites)}, where={"t": 0}, rate="rate[k]"
    )


def survey(counts):
    """Counts so small that the spread of the sites' rates may be zero, which makes a funnel."""
    rows = [{"t": 1, "site": site, "count": count} for site, count in enumerate(counts)]
    return abmda.Study(
        Sites(len(counts)),
        steps=1,
        parameters={
            "mean": Normal(0.5, 0.5),
            "spread": HalfNormal(0.5),
            "rate": ForEach(LogNormal("mean", "spread"), over="site"),
        },
        inject=[arrivals(len(counts))],
        observe=[Observe("binomial-count", rows, p=SEEN)],
    )


@cache
def by_quadrature(repeats):
    """The mean and sd of the mean, the spread and the log rate of the third site."""
    z, weight = special.roots_hermitenorm(40)
    mean, spread = np.meshgrid(np.linspace(-2, 3, 150), np.linspace(0.005, 2.495, 250))
    log_rate = mean[..., None] + spread[..., None] * z
    chances = [weight * stats.poisson.pmf(n, SEEN * np.exp(log_rate)) for n in COUNTS]
    density = stats.norm.pdf(mean, 0.5, 0.5) * stats.norm.pdf(spread, 0, 0.5)
    density *= np.prod([each.sum(axis=2) for each in chances], axis=0) ** repeats
    joint = density[..., None] * chances[2] / chances[2].sum(axis=2, keepdims=True) / density.sum()
    values = mean[..., None], spread[..., None], log_rate
    moments = [((joint * x).sum(), (joint * x**2).sum()) for x in values]
    return [(first, math.sqrt(second - first**2)) for first, second in moments]


def thetas_of(chain, count):
    return np.array([chain.draw() or chain.theta for _ in range(count)])


def matches_quadrature(theta, repeats):
    columns = theta[:, 0], theta[:, 1], np.log(theta[:, 4])
    return all(agrees(x, *exact) for x, exact in zip(columns, by_quadrature(repeats), strict=True))


@pytest.mark.parametrize(
    ("sampler", "repeats", "draws"),
    [
        ("basis", 1, 1600),
        ("lineage", 4, 5000),
        ("forward-backward", 1, 1600),
        ("forward-backward", 5, 2400),
    ],
)
def test_the_rates_of_sites(sampler, repeats, draws):
    chain = new_chain(survey(COUNTS * repeats)._compile(), sampler)
    assert matches_quadrature(thetas_of(chain, draws), repeats)


def test_the_rates_of_blocks():
    problem = survey(COUNTS)._compile()
    assert matches_quadrature(thetas_of(Chain(problem, BlockSampler(problem), 0), 1000), 1)


def test_a_wrong_jacobian_fails(monkeypatch):
    carry = ThetaPrior.non_centred

    def without_jacobian(*given):
        point, log_jacobian = carry(*given)
        return point, 0.0 if log_jacobian > -math.inf else log_jacobian

    monkeypatch.setattr(ThetaPrior, "non_centred", without_jacobian)
    spread = thetas_of(new_chain(survey(COUNTS)._compile(), "basis"), 300)[:, 1]
    mean, sd = by_quadrature(1)[1]
    assert abs(spread.mean() - mean) > 0.5 * sd


@pytest.mark.parametrize(
    ("sampler", "repeats"), [("basis", 4), *(("forward-backward", k) for k in (1, 4))]
)
def test_a_restored_chain_goes_on_exactly(sampler, repeats):
    problem = survey(COUNTS * repeats)._compile()
    unbroken = new_chain(problem, sampler)
    for sweeps in (3, 30):
        unbroken.warm_up(sweeps)
        broken = Chain(problem, unbroken.sampler, 1)
        broken.restore(unbroken.state())
        for each in (unbroken, broken):
            each.warm_up(sweeps + 12)
        assert np.array_equal(broken.theta, unbroken.theta)


def test_dirichlet_shares_are_conjugate():
    priors = {"share": Dirichlet([0.5, 2, 1], over={"choice": ["a", "b", "c"]})}
    weights = draws_given([5, 0, 2], lambda p: (p.share["a"], p.share["b"]), priors, [1, 1, 1])
    exact = stats.dirichlet([5.5, 2, 3])
    shares = weights / weights.sum(axis=1, keepdims=True)
    assert all(map(agrees, shares.T, exact.mean(), np.sqrt(exact.var())))


class Cohort(abmda.Model):
    axes, actions = {"s": [0]}, ("live", "die")

    def timestep(self, agent, world, p):
        return {"live": 1 - p.death[world.t // 2], "die": p.death[world.t // 2]}

    def effect(self, agent, action):
        return [agent] * (action == "live")


ALIVE = np.array([40, 37, 35, 25, 19, 16, 14])


def cohort(scale):
    """The last label is beyond the data, as one for a forecast is."""
    walk = RandomWalk(abmda.Beta(2, 8), "drift", over={"week": 4}, scale=scale)
    return abmda.Study(
        Cohort(),
        steps=6,
        parameters={"death": walk, "drift": HalfNormal(0.2 if scale == "linear" else 0.8)},
        inject=[Inject("fixed", where={"t": 0}, count=40)],
        observe=[Observe("exact-count", {"t": range(7), "count": ALIVE})],
    )


@cache
def by_importance_sampling(scale):
    """The mean and sd of each element, and of the drift."""
    rng, size = np.random.default_rng(0), 1_000_000
    link, back = {"log": (np.log, np.exp), "logit": (special.logit, special.expit)}[scale]
    drift = abs(rng.normal(0, 0.8, (size, 1)))
    steps = np.hstack([link(rng.beta(2, 8, (size, 1))), drift * rng.normal(size=(size, 3))])
    theta = np.hstack([back(steps.cumsum(axis=1)), drift])
    theta = theta[(theta[:, :3] < 1).all(axis=1)]  # where the timestep is valid
    death = theta[:, np.arange(6) // 2]
    weight = np.exp(np.log(death) @ -np.diff(ALIVE) + np.log1p(-death) @ ALIVE[1:])
    theta[:, 3] = np.log(theta[:, 3])
    mean = np.average(theta, 0, weight)
    return mean, np.sqrt(np.average((theta - mean) ** 2, 0, weight))


@pytest.mark.parametrize("scale", ["log", "logit"])
def test_a_random_walk(scale):
    theta = thetas_of(new_chain(cohort(scale)._compile(), "basis"), 1500)
    theta[:, 3] = np.log(theta[:, 3])
    assert all(map(agrees, theta.T, *by_importance_sampling(scale)))
