"""How many agents share a state, which decides whether to move counts or single agents."""

import numpy as np

from abmda._jit import Floats
from abmda._problem.problem import Problem
from abmda._samplers.theta.first import prior_draws
from abmda._samplers.theta.forward import try_simulating

_SIMULATIONS = 3
_SMALL_CROWD = 12  # agents in the same state as a typical agent


def crowding_at(problem: Problem, theta: Floats, rng: np.random.Generator) -> tuple[float, float]:
    """From a few simulations: the mean occupancy of an agent's own cell, and all the agents."""
    if problem.fermionic:
        return 1.0, 0.0
    tables, found = problem.tables(theta), []
    for _ in range(_SIMULATIONS):
        simulated = try_simulating(problem, tables, theta, rng, fermionic=False)
        if simulated is not None and simulated[1].any():
            agents = simulated[1][simulated[1] > 0].astype(float)
            found.append((agents @ agents / agents.sum(), agents.sum()))
    crowding, total = np.median(found or [(1.0, 0.0)], axis=0)
    return float(crowding), float(total)


def may_be_crowded(problem: Problem) -> bool:
    """By some θ from the prior, or by a reading. The answer is the same for every seed."""
    rng, observations = np.random.default_rng(0), problem.observations
    if (observations.low > _SMALL_CROWD * np.diff(observations.sums.member_start)).any():
        return True
    thetas = prior_draws(problem)[: 4 if problem.parameters else 1]
    return any(crowding_at(problem, theta, rng)[0] >= _SMALL_CROWD for theta in thetas)
