"""Windows of a Problem hold the same posterior as the whole."""

import math

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from abmda import InputError
from abmda._problem.compile import compile_problem
from abmda._problem.density import log_density, log_forecast, log_likelihood
from abmda._problem.simulation import simulate
from abmda._sequential.windows.ensemble import replay
from abmda._sequential.windows.timeline import Timeline, spans
from abmda._sequential.windows.window import Window
from tests.random_models import random_case, specify
from tests.sequential.cases import Flock

NO_THETA = np.zeros(0)


@given(case=st.integers(0, 7), seed=st.integers(0, 99), cut=st.integers(0, 2))
def test_the_two_sides_of_a_cut_multiply_to_the_whole(case, seed, cut):
    problem = random_case(case).problem
    assume(np.array_equal(*spans(problem, problem.injections.sums)) and 0 < cut < problem.steps)
    timeline, steps = Timeline(problem), problem.steps
    assume(timeline.can_cut(cut, steps))
    whole = Window(timeline, -1, steps)
    sorted_problem = whole.problem(None)
    truth = simulate(sorted_problem, NO_THETA, np.random.default_rng(seed))
    occupancy = sorted_problem.occupancy(truth)
    path = whole.path(truth, occupancy)

    sides = [Window(timeline, *ends).through(path) for ends in ((-1, cut), (cut, steps))]
    for density in (log_forecast, log_likelihood):
        parts = sum(density(*side, NO_THETA) for side in sides)
        assert parts == pytest.approx(density(sorted_problem, truth, NO_THETA))
    assert (sides[1][0].occupancy(sides[1][1]) == occupancy[cut:]).all()
    assert (replay(timeline, cut, [path]).occupancy.toarray() == occupancy[cut]).all()


def test_a_window_keeps_the_times_of_its_timesteps_and_injections():
    class Seasonal(Flock):
        def timestep(self, agent, world, p):
            return {"stay": 1 / (world.t + 2), "die": 1 - 1 / (world.t + 2)}

    inject = [("poisson", {}, {"rate": "t + 1"})]
    timeline = Timeline(compile_problem(specify(Seasonal(), 5, inject)))
    stays, arrives = 0, 2
    path = np.array([[4, stays, 1], [4, arrives, 1]], np.int32)
    found = log_density(*Window(timeline, 3, 4).through(path), NO_THETA)
    assert found == pytest.approx(math.log(1 / 5 * 5 * math.exp(-5)))


def test_one_count_scattered_over_several_times_is_refused():
    inject = [("fixed", {"t": "1..2"}, {"count": 3, "scatter": True})]
    with pytest.raises(InputError, match=r"line 1: .* several times \(t = 1..2\)"):
        Timeline(compile_problem(specify(Flock(), 3, inject)))
