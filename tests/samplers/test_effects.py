"""Local random effects: which are found, and that summing them out keeps the posterior."""

import numpy as np
import pytest
from scipy import stats

import abmda
from abmda._samplers.particle.counts.draws import poisson, subkey
from abmda._samplers.particle.sampler import filter_for
from tests.harness import misses
from tests.oracles import Exact
from tests.samplers.posteriors import new_chain

SEEN, WORLDS = np.array([2, 4, 1, 3, 6, 2]), 400_000
YEARS = {"year": 6}


class Wrens(abmda.Model):
    """One effect bears on survival for two steps, and another on births."""

    axes, actions = {"wood": ("oak",)}, ("live", "die")

    def timestep(self, agent, world, p):
        survival = (p.winter[world.t] + p.winter[max(world.t - 1, 0)]) / 2
        return {"live": survival, "die": 1 - survival}

    def effect(self, agent, action):
        return [agent] if action == "live" else []

    @abmda.births
    def breed(self, agent, world, p):
        return [(agent, p.spring[world.t] / (1 + world.count()))]


def wrens(**changes):
    parameters = {
        "spread": abmda.Uniform(0.2, 1),
        "winter": abmda.ForEach(abmda.Normal(0.6, 0.35), over=YEARS),
        "spring": abmda.ForEach(abmda.LogNormal(0, "spread"), over=YEARS),
        "wind": abmda.ForEach(abmda.Gamma(2, 3), over=YEARS),
        "effort": abmda.ForEach(abmda.Gamma(4, 4), over=YEARS),
    }
    counts = {"t": range(1, 7), "count": SEEN}
    return abmda.Study(
        Wrens(),
        6,
        parameters=parameters | changes,
        inject=[abmda.Inject("poisson", where={"t": "0..5"}, rate="wind[t]")],
        observe=[abmda.Observe("poisson-count", counts, rate="effort[t - 1]", background=1)],
    )._compile()


def weighed_worlds(is_cut=True):
    """The posterior of θ and the wrens, by importance sampling from a simulator of our own."""
    rng, shape = np.random.default_rng(0), (6, WORLDS)
    spread, winter = rng.uniform(0.2, 1, WORLDS), rng.normal(0.6, 0.35, shape)
    spring, wind = rng.lognormal(0, spread, shape), rng.gamma(2, 1 / 3, shape)
    effort, survival = rng.gamma(4, 1 / 4, shape), (winter + winter[[0, 0, 1, 2, 3, 4]]) / 2
    n = [rng.poisson(wind[0])]
    for t in range(6):
        arriving = spring[t] * n[t] / (1 + n[t]) + (wind[t + 1] if t < 5 else 0)
        n.append(rng.binomial(n[t], survival[t].clip(0, 1)) + rng.poisson(arriving))
    weight = stats.poisson(1 + effort * n[1:]).pmf(SEEN[:, None]).prod(axis=0)
    weight *= ((survival >= 0) & (survival <= 1)).all(axis=0) | (not is_cut)
    values = 10 * np.vstack(
        [spread, winter, spring, wind, effort, n, (spring[3] > 1) * (n[4] - n[3]), winter[2] * n[4]]
    )
    mean = values @ weight / weight.sum()
    variance = values**2 @ weight / weight.sum() - mean**2
    assert weight.sum() ** 2 / (weight @ weight) > 10_000  # so its own error is small
    return Exact(mean, variance, weight.mean(), range(len(mean)))


def test_summed_effects_have_the_posterior_of_sampled_ones():
    problem, exact = wrens(), weighed_worlds()
    assert len(filter_for(problem).effects.places) == 24
    chain, draws = new_chain(problem, "particle"), []
    for _ in range(2000):
        chain.draw()
        theta, n = chain.theta, chain.occupancy()[:, 0]
        draws.append(10 * np.hstack([theta, n, (theta[10] > 1) * (n[4] - n[3]), theta[3] * n[4]]))
    assert np.isfinite(chain.log_density())
    assert not misses(np.array(draws), exact)
    assert misses(np.array(draws), weighed_worlds(is_cut=False))


def test_the_effects_are_those_of_the_trajectory():
    """Among a million wrens, the share that live shows the winters that the particle had."""
    winters = abmda.ForEach(abmda.Uniform(0.5, 1), over=YEARS)
    springs = abmda.ForEach(0.0, over=YEARS)
    counts = {"t": range(1, 7), "value": 1e6 * 0.8 ** np.arange(1, 7)}
    study = abmda.Study(
        Wrens(),
        6,
        parameters={"winter": winters, "spring": springs, "noise": abmda.Uniform(1e4, 1e5)},
        inject=[abmda.Inject("fixed", where={"t": 0}, count=10**6)],
        observe=[abmda.Observe("gaussian", counts, sd="noise")],
    )
    found = filter_for(study._compile())
    for seed in range(5):
        found.estimate(np.array([3e4]), 64, seed)
        events, winter = found.path().events[:, 0], found.drawn_effects()
        survival = (winter + winter[[0, 0, 1, 2, 3, 4]]) / 2
        assert events[:, 0] / events.sum(axis=1) == pytest.approx(survival, abs=0.005)


def summed(problem):
    names = [problem.parameters[i].name for i in filter_for(problem).effects.places]
    return {name.layout.name for name in names}


def test_a_walk_and_a_prior_that_numpy_lacks_are_left_to_the_chain():
    walk = abmda.RandomWalk(1, 0.1, scale="log", over=YEARS)
    cut = abmda.ForEach(abmda.Truncated(abmda.Normal(1, 1), low=0), over=YEARS)
    assert summed(wrens(wind=walk, effort=cut)) == {"winter", "spring"}


@pytest.mark.parametrize(("rate", "wanted"), [("good[site]", {"good"}), ("good[t]", set())])
def test_an_effect_must_keep_to_one_component(rate, wanted):
    study = abmda.Study(
        abmda.load_model("open-population", sites=6),
        5,
        parameters={
            "survival": abmda.Beta(2, 2),
            "good": abmda.ForEach(abmda.Gamma(2, 2), over={"k": 6}),
        },
        inject=[abmda.Inject("poisson", rate=rate)],
    )
    assert summed(study._compile()) == wanted


@pytest.mark.parametrize("mean", [0.0, 3.0, 19.9, 20.0, 500.0, 3e8])
def test_poisson_draws(mean):
    draws = np.array([poisson(subkey(1, i), mean) for i in range(10_000)])
    points = stats.poisson(mean).ppf([0.001, 0.05, 0.3, 0.5, 0.7, 0.95, 0.999])
    share = stats.poisson(mean).cdf(points)
    found = (draws[:, None] <= points).mean(axis=0)
    assert (abs(found - share) <= 4.5 * np.sqrt(share * (1 - share) / len(draws))).all()
