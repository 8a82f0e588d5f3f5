"""The cycle's fitted distributions."""

from itertools import product

import numpy as np
import pytest
from scipy import sparse

from abmda._problem.compile import compile_problem
from abmda._problem.density import log_density
from abmda._sequential.methods.families import fit
from abmda._sequential.methods.interface import Draws
from abmda._sequential.windows.timeline import Timeline
from abmda._sequential.windows.window import Window
from tests.random_models import specify
from tests.sequential.cases import Flock, Walkers, streamed


def fitted(occupancy, grouped, most):
    """Every occupancy with counts below `most`, and its probability as a window's start."""
    count, states = occupancy.shape
    problem = compile_problem(specify(Flock(states), 1, parameters={"survival": 1.0}))
    draws = Draws(np.zeros((count, 0)), sparse.csr_array(occupancy), np.zeros((count, 0)))
    start = fit(problem, draws, np.ones(states, bool), count, grouped=grouped).start(problem)
    window, every = (
        Window(Timeline(problem), 0, 1),
        np.array([*product(range(most), repeat=states)]),
    )
    paths = (np.array([[1, 2 * s, n] for s, n in enumerate(each)], np.int32) for each in every)
    return every, np.exp([log_density(*window.through(each, start), np.zeros(0)) for each in paths])


def test_groups_keep_a_correlation_that_poissons_lose():
    occupancy = np.random.default_rng(0).multinomial(2, [0.3, 0.7], 1000)
    for grouped in (False, True):
        every, chance = fitted(occupancy, grouped, 12)
        assert chance.sum() == pytest.approx(1, abs=1e-3)
        assert chance @ every == pytest.approx(occupancy.mean(axis=0), abs=0.01)
        expected = np.cov(occupancy.T)[0, 1] * grouped
        assert np.cov(every.T, aweights=chance, ddof=0)[0, 1] == pytest.approx(expected, abs=0.02)
        assert (chance[every.sum(axis=1) <= 4] > 0).all()


@pytest.mark.parametrize(("mean", "sd"), [(60, 2), (30, 9)])
def test_a_total_is_as_narrow_or_wide_as_the_draws(mean, sd):
    occupancy = np.random.default_rng(0).normal(mean, sd, (1000, 1)).round().astype(int).clip(0)
    every, chance = fitted(occupancy, True, 120)
    assert np.sqrt(np.cov(every.T, aweights=chance, ddof=0)) == pytest.approx(sd, rel=0.1)


@pytest.mark.parametrize("family", ["poisson", "grouped"])
def test_a_state_that_no_draw_visited_stays_possible_if_the_model_can_reach_it(family):
    inject, far = (
        [("fixed", {"t": 0, "x": 0}, {"count": 1})],
        [("exact-count", {"t": 13, "x": 13}, 1)],
    )
    stream = streamed(
        specify(Walkers(1, 31), 13, inject, far), method="cycle", particles=16, family=family
    )
    reachable = np.arange(-12, 13, 2) % 31
    assert (stream.history.by_time("filtered", 14, 13)[12, 0, reachable] == 0).any()
    assert (stream.position.method.fits[12].rate[reachable] > 0).all()
    assert stream.history.measures(13)["steps moved"][-1] == 1
    possible = np.flatnonzero(stream.position.method.fits[3].rate)
    assert possible.tolist() == [1, 3, 28, 30]
