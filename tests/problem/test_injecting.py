"""Injections of any size are drawn from their own law."""

import math
from dataclasses import dataclass

import numpy as np
import pytest
from scipy import stats

import abmda
from abmda import InputError
from abmda._problem import injecting
from abmda._problem.injecting import can_inject, draw_injections
from abmda._samplers.simulator import PriorSimulator


class Leaving(abmda.Model):
    axes, actions = {"kind": ("a", "b")}, ("leave",)

    def timestep(self, agent, world, p):
        return "leave"

    def effect(self, agent, action):
        return []


@dataclass(frozen=True)
class TwoHumps(abmda.Distribution):
    """Climbing finds one mode only, and the other is far from it."""

    small: float
    large: float

    def log_prob(self, value):
        humps = (abmda.Poisson(mean).log_prob(value) for mean in (self.small, self.large))
        return math.log(sum(map(math.exp, humps)) / 2)

    def sample(self, rng):
        return rng.poisson(rng.choice([self.small, self.large]))


@dataclass(frozen=True)
class Short(abmda.Distribution):
    each: float

    def log_prob(self, value):
        return math.log(self.each) if 0 <= value <= 3 else -math.inf

    def sample(self, rng):
        return 0


def problem_of(law, *others, steps=1, **parameters):
    first = abmda.Inject(law, where={"t": 0, "kind": "a"}, **{name: name for name in parameters})
    return abmda.Study(Leaving(), steps, inject=[first, *others], parameters=parameters)._compile()


def counts(problem, draws, theta=()):
    rng, tables = np.random.default_rng(0), problem.tables(np.array(theta, float))
    return np.array([draw_injections(problem, tables, rng)[0] for _ in range(draws)])


@pytest.mark.parametrize(
    ("law", "cdf"),
    [
        (abmda.Poisson(30), stats.poisson(30).cdf),
        (abmda.Poisson(3e6), stats.poisson(3e6).cdf),
        (abmda.Poisson(5e7), stats.poisson(5e7).cdf),
        (abmda.Binomial(10**7, 0.9), stats.binom(10**7, 0.9).cdf),
        (abmda.NegativeBinomial(2e4, 3), stats.nbinom(3, 3 / (3 + 2e4)).cdf),
        (TwoHumps(40, 3000), lambda n: stats.poisson.cdf(n, [[40], [3000]]).mean(axis=0)),
    ],
    ids=["small", "millions", "tens of millions", "binomial", "wide", "two humps"],
)
def test_counts_follow_their_law_beside_thousands_of_other_injections(law, cdf):
    trickle = abmda.Inject("poisson", where={"t": "1..", "kind": "b"}, rate=0.01)
    drawn = counts(problem_of(lambda: law, trickle, steps=3000), 200)
    between = np.random.default_rng(1).uniform(cdf(drawn - 1), cdf(drawn))
    assert stats.kstest(between, "uniform").pvalue > 1e-3


def test_a_count_that_theta_fixes_is_found_however_large():
    fixed = abmda.Inject("fixed", where={"t": 0, "kind": "a"}, count="floor(n)")
    study = abmda.Study(Leaving(), 1, inject=[fixed], parameters={"n": abmda.Uniform(0, 1e9)})
    assert counts(study._compile(), 2, [123_456_789.5]).tolist() == [123_456_789] * 2


@pytest.mark.parametrize(
    ("law", "mean", "message"),
    [
        (abmda.Poisson, 5e9, "too many agents"),
        (abmda.Poisson, 1e80, "too many agents"),
        (lambda mean: abmda.NegativeBinomial(mean, 5), 1e8, "too many agents"),
        (Short, 0.01, "do not sum to 1"),
    ],
    ids=["past the limit", "absurd", "too wide", "no distribution"],
)
def test_what_cannot_be_drawn_is_an_error_that_says_why(law, mean, message):
    with pytest.raises(InputError, match=message):
        counts(problem_of(lambda mean: law(mean), mean=abmda.Exponential(100)), 5, [mean])


def test_a_chain_is_not_moved_from_a_trajectory_that_no_simulation_could_return_to():
    problem = problem_of(lambda mean: abmda.NegativeBinomial(mean, 5), mean=abmda.Exponential(0.01))
    simulator, trajectory = (
        PriorSimulator(problem, np.random.default_rng(0)),
        problem.empty_trajectory(),
    )
    far = injecting._MOST_STEPS + 10**6
    for mean, count, is_reached in ((100, 90, True), (1e8, 10**8, False), (3e6, far, False)):
        trajectory.injected[:], theta = count, np.array([float(mean)])
        arrays = problem.tape, problem.kinds, problem.tables(theta), problem.injections
        assert can_inject(*arrays, trajectory.injected) == is_reached
        here = simulator.log_weight(theta, trajectory, problem.occupancy(trajectory))
        assert (
            simulator.run(np.full((5, 1), 50.0), theta, here).accepted is not None
        ) == is_reached
