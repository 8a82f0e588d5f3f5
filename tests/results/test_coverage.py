"""Leave-one-out by reading is trusted only when it is near the exact score.

The draws are exact and independent, by forward and backward passes, so no sampler is needed.
"""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy import stats

import abmda
from abmda._results.checking.likelihood import readings_group
from abmda._results.checking.loo import leave_one_out
from abmda._results.checking.observed import CountDraws, ObservedRows
from abmda._results.checking.predictive import Predictor
from tests.results.surveys import Stayers

TIMES, DRAWS, N = 40, 800, np.arange(90)


@dataclass(frozen=True)
class Laplace(abmda.Distribution):
    centre: float
    scale: float

    def log_prob(self, value):
        return -abs(value - self.centre) / self.scale - np.log(2 * self.scale)

    def sample(self, rng):
        return rng.laplace(self.centre, self.scale)


def own(scale):
    return abmda.operator(column="value", reading="real")(lambda n: Laplace(n, scale))


@abmda.operator(by="site", column="value", reading="real")
def both_sites(n, sd):
    return abmda.Normal(n[0] + n[1], sd)


def flock(mean, empty=0.0):
    """The first law of its size and its transitions. If it may be `empty`, times are unrelated."""
    first = (1 - empty) * stats.poisson.pmf(N, mean) + empty * (N == 0)
    if empty:
        return first, np.tile(first, (len(N), 1))
    stay, arrive = stats.binom.pmf(N, N[:, None], 0.8), stats.poisson.pmf(N - N[:, None], mean / 5)
    return first, stay @ arrive


def scores(operator, arguments, law, first, moves):
    """abmda's estimate, and the exact score."""
    rng = np.random.default_rng(0)

    def pick(weights):
        total = weights.cumsum(axis=1)
        return (total < rng.random((len(total), 1)) * total[:, -1:]).sum(axis=1)

    simulated = [pick(np.tile(first, (401, 1)))]
    for _ in range(TIMES - 1):
        simulated.append(pick(moves[simulated[-1]]))
    simulated = np.transpose(simulated)
    y = law(simulated[0]).rvs(random_state=rng)
    is_count = hasattr(law(N), "pmf")
    likelihood = (law(N).pmf if is_count else law(N).pdf)(y[:, None])
    before, after = [first], [np.ones(len(N))]
    for t in range(TIMES - 1):
        before.append(before[-1] * likelihood[t] @ moves)
        after.insert(0, moves @ (likelihood[-1 - t] * after[0]))
    without = np.multiply(before, after)
    exact = np.log((without * likelihood).sum(axis=1) / without.sum(axis=1)).sum()
    drawn = [pick(np.tile(before[-1] * likelihood[-1], (DRAWS, 1)))]
    for t in reversed(range(TIMES - 1)):
        drawn.insert(0, pick(before[t] * likelihood[t] * moves[:, drawn[0]].T))

    table = {"t": np.arange(TIMES), "count" if is_count else "value": y}
    study = abmda.Study(
        Stayers(site=range(2)),
        TIMES - 1,
        parameters={"survival": 0.8},
        inject=[abmda.Inject("poisson", where={"t": "0.."}, rate=1)],
        observe=[abmda.Observe(operator, table, **arguments)],
    )
    problem = study._compile()
    rows, nothing = ObservedRows(problem), problem.empty_trajectory()

    def counts(totals):
        here = rng.binomial(totals, 0.5)
        cells = np.stack([here, totals - here], axis=2).astype(np.int32)
        return np.array([rows.counts(nothing, each) for each in cells])

    given = CountDraws(
        np.arange(DRAWS), np.zeros((1, DRAWS, 0)), counts(np.array(drawn).T.copy())[None]
    )
    return readings_group(Predictor(rows), given, counts(simulated[1:].copy())), exact


def gaussian(sd, operator="gaussian"):
    return operator, {"sd": sd}, lambda n: stats.norm(n, sd)


def poisson(rate, background=0.0):
    arguments = {"rate": rate, "background": background}
    return "poisson-count", arguments, lambda n: stats.poisson(rate * n + background)


def binomial(p):
    return "binomial-count", {"p": p}, lambda n: stats.binom(n, p)


PRECISE = {
    "exact": (("exact-count", {}, lambda n: stats.randint(n, n + 1)), flock(6)),
    "gaussian 0.05": (gaussian(0.05), flock(6)),
    "gaussian 0.4": (gaussian(0.4), flock(6)),
    "gaussian 1.5 of many": (gaussian(1.5), flock(40)),
    "own law": ((own(0.05), {}, lambda n: stats.laplace(n, 0.05)), flock(6)),
    "joint": (gaussian(0.05, both_sites), flock(6)),
    "binomial": (binomial(0.85), flock(6)),
    "poisson": (poisson(30, 0.5), flock(6)),
    "empty or a colony": (poisson(0.4, 0.2), flock(40, empty=0.5)),
}
NOISY = {
    "gaussian": (gaussian(4), flock(6)),
    "own law": ((own(2), {}, lambda n: stats.laplace(n, 2)), flock(6)),
    "joint": (gaussian(4, both_sites), flock(6)),
    "binomial": (binomial(0.2), flock(30)),
    "poisson of few": (poisson(0.5, 0.5), flock(1)),
    "poisson": (poisson(1, 0.5), flock(6)),
    "poisson of many": (poisson(0.5), flock(30)),
}


@pytest.mark.parametrize("name", PRECISE)
def test_a_score_that_is_too_good_is_doubted(name):
    group, exact = scores(*PRECISE[name][0], *PRECISE[name][1])
    loo = leave_one_out(group)
    assert loo.elpd.sum() > exact + 5
    assert "too good" in loo.doubts[0]


@pytest.mark.parametrize("name", NOISY)
def test_noisy_readings_are_trusted_and_right(name):
    group, exact = scores(*NOISY[name][0], *NOISY[name][1])
    loo = leave_one_out(group)
    assert not loo.doubts
    assert loo.elpd.sum() == pytest.approx(exact, abs=2)  # what the docs promise


def test_a_result_that_was_stored_without_the_test_is_not_trusted():
    group, _ = scores(*gaussian(0.05), *flock(6))
    del group.attrs["optimism"]
    assert "earlier release" in leave_one_out(group.assign_attrs(bounded=0)).doubts[0]
