"""Simulating at a θ that may be absurd, and scoring the result against the observations."""

import math

import numpy as np

from abmda._errors import InputError
from abmda._jit import Floats, Ints, kernel
from abmda._problem.arrays import Factors, Kinds, Tables, Tape, Trajectory
from abmda._problem.injecting import draw_injections
from abmda._problem.joint import log_readings
from abmda._problem.likelihood import log_softened
from abmda._problem.problem import Problem
from abmda._problem.simulation import run_forward
from abmda._problem.sums import totals
from abmda._problem.tables import set_theta, theta_is_valid


def try_simulating(
    problem: Problem, tables: Tables, theta: Floats, rng: np.random.Generator, *, fermionic: bool
) -> tuple[Trajectory, Ints] | None:
    """One trajectory and its occupancy, leaving the tables at θ. None after any fault."""
    inside = all(p.low < v < p.high for p, v in zip(problem.parameters, theta, strict=True))
    if not (inside and theta_is_valid(problem.tape, tables, theta)):
        return None
    set_theta(problem.dynamics, problem.kinds, tables, theta)
    try:
        injected = draw_injections(problem, tables, rng)
    except InputError:
        return None
    events = problem.empty_trajectory().events
    fault, _, occupancy = run_forward(problem, tables, injected, events, rng, fermionic)
    return None if fault else (Trajectory(events, injected), occupancy)


def log_likelihood(
    problem: Problem,
    tables: Tables,
    trajectory: Trajectory,
    occupancy: Ints,
    *,
    price: float = math.inf,
) -> float:
    """At the tables' θ. A count outside its bounds loses `price` for each agent that it is out."""
    sums = totals(problem.observations.sums, occupancy, trajectory.events)
    joint = log_readings(problem.tape, problem.joint, tables, sums)
    total = float(np.where(joint > -np.inf, joint, -price).sum())
    return total + _score(problem.tape, problem.kinds, tables, problem.observations, sums, price)


@kernel
def _score(
    tape: Tape, kinds: Kinds, tables: Tables, observations: Factors, sums: Ints, price: float
) -> float:
    total = 0.0
    for factor, n in enumerate(sums):
        total += log_softened(tape, kinds, tables, observations, factor, n, price)
    return total
