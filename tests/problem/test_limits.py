"""Counts are refused before they would wrap round."""

import numpy as np
import pytest

from abmda import InputError, Model
from abmda._problem.compile import compile_problem
from abmda._problem.simulation import simulate
from tests.random_models import specify
from tests.samplers.posteriors import new_chain

BILLION = 10**9


class Staying(Model):
    axes, actions = {"s": [0, 1]}, ("stay", "leave")

    def __init__(self, times=1):
        self.times = times

    def timestep(self, agent, world, p):
        crowd = world.count([{"s": 0}] * self.times)
        return {"stay": 1.0} if crowd > 0 else {"stay": 0.5, "leave": 0.5}

    def effect(self, agent, action):
        return [agent] if action == "stay" else []


def fixed(count, t=0):
    return "fixed", {"t": t, "s": 0}, {"count": count}


def simulated(model, steps, inject):
    problem = compile_problem(specify(model, steps, inject))
    return problem.occupancy(simulate(problem, np.zeros(0), np.random.default_rng(0)))


def test_the_limit_itself_is_counted_exactly():
    assert simulated(Staying(2), 2, [fixed(BILLION)])[:, 0].tolist() == [BILLION] * 3


@pytest.mark.parametrize(
    ("times", "inject", "message"),
    [
        (1, [fixed(BILLION)] * 3, "1,000,000,000 agents at t = 0"),
        (1, [fixed(5 * BILLION, 1)], "1,000,000,000 agents at t = 1"),
        (1, [fixed(BILLION), fixed(BILLION, 2)], "1,000,000,000 agents at t = 2"),
        (5, [fixed(BILLION // 2)], "400,000,000 agents at t = 0"),
    ],
    ids=["three at once", "one too large", "at the last time", "in a feature"],
)
def test_more_agents_are_refused(times, inject, message):
    with pytest.raises(InputError, match=message):
        simulated(Staying(times), 2, inject)


def test_a_trajectory_with_more_is_refused():
    problem = compile_problem(
        specify(Staying(), 1, [("poisson", {"t": 0, "s": 0}, {"rate": 1})] * 3)
    )
    trajectory = problem.empty_trajectory()
    trajectory.injected[:] = BILLION
    with pytest.raises(InputError, match="agents at t = 0"):
        problem.occupancy(trajectory)


@pytest.mark.parametrize(
    "reading",
    [("exact-count", {"t": "0..4"}, 5 * BILLION), ("gaussian", {"t": "0..4"}, 5e9, {"sd": 1e9})],
    ids=["demanded", "implied"],
)
def test_an_observed_sum_past_32_bits_is_refused(reading):
    with pytest.raises(InputError, match="passes 2,000,000,000"):
        problem = compile_problem(specify(Staying(), 4, [fixed(BILLION)], [reading]))
        new_chain(problem, "basis").draw()
