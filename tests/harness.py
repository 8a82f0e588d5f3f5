"""The one harness that holds any sampler against an exact answer."""

import math

import numpy as np

from abmda._problem.density import log_density
from tests.oracles import summarise

MOST_Z = 5.0  # some 60 summaries in each of some 200 tests: a false alarm in about 1 run of 100
BATCHES = 50
LEAST_ESS = 200


def walk(sampler, problem, sweeps=4000, seed=0, theta=(), start=None, walkers=2):
    """The summaries of each sweep of some tuned walkers, one walker's after another's.

    `start(problem, theta, rng)` gives each a trajectory, if it is not to find its own.
    """
    theta, rng, draws = np.array(theta, float), np.random.default_rng(seed), []
    for _ in range(walkers):
        walker = sampler.walker(theta, rng)
        if start:
            walker.load(start(problem, theta, rng))
        _until(walker.find_start)
        for _ in range(10):
            for _ in range(20):
                _until(walker.advance)
            walker.tune()
        for sweep in range(sweeps // walkers):
            _until(walker.advance)
            trajectory = walker.trajectory()
            if sweep % 200 == 0:
                assert log_density(problem, trajectory, theta) > -math.inf, "an infeasible draw"
                assert (walker.occupancy() == problem.occupancy(trajectory)).all()
            draws.append(summarise(walker.occupancy(), trajectory.events))
    return np.array(draws, float)


def _until(done):
    assert any(done() for _ in range(1000)), "the walker does not finish"


def misses(draws, exact):
    """How the draws' means differ from the exact ones by more than their Monte Carlo error."""
    draws = draws[: len(draws) // BATCHES * BATCHES]
    batches = draws.reshape(BATCHES, -1, draws.shape[1]).mean(axis=1)
    error = batches.std(axis=0, ddof=1) / math.sqrt(BATCHES)
    common = exact.variance > 0.02
    ess = np.median(exact.variance[common] / error[common].clip(1e-9) ** 2) if common.any() else 1e9
    ess = min(ess, len(draws))
    # What is rare may not show in the batches, and its mean is far from normal: so take at least
    # the error that the exact variance gives, and allow for a few visits more or fewer.
    error = np.maximum(error, np.sqrt(exact.variance / ess))
    allowed = MOST_Z * error + 3 / ess * (exact.variance > 1e-12) + 1e-6
    found = [
        f"{exact.names[i]}: {draws[:, i].mean():.4f}, not {exact.mean[i]:.4f} ± {error[i]:.4f}"
        for i in np.flatnonzero(np.abs(draws.mean(axis=0) - exact.mean) > allowed)
    ]
    return found + ([f"an ESS of {ess:.0f} is too small to judge"] if ess < LEAST_ESS else [])


def assert_matches(sampler_type, case, **options):
    found = misses(walk(sampler_type(case.problem), case.problem, **options), case.exact)
    assert not found, "\n".join(found)
