"""Counts are stored in 32 bits. Whatever would pass that is refused, so that none wraps round."""

import numpy as np

from abmda._errors import InputError
from abmda._jit import Floats, Ints, inline_kernel
from abmda._problem.arrays import Dynamics

MOST_AGENTS = 10**9  # at one time
MOST_SUMMED = 2 * 10**9  # in a feature or an observed sum, which may count an agent many times


@inline_kernel
def most_agents(dynamics: Dynamics) -> int:
    """At one time: fewer than MOST_AGENTS, if a feature counts one state more than twice."""
    heaviest = 1
    for weight in dynamics.feature_weight:
        heaviest = max(heaviest, weight)
    return min(MOST_AGENTS, MOST_SUMMED // heaviest)


def too_many_agents(dynamics: Dynamics, t: int) -> InputError:
    return InputError(
        f"the model passes {most_agents(dynamics):,} agents at t = {t}, which is the most that can "
        "be counted: use fewer agents or steps"
    )


def check_agents(dynamics: Dynamics, by_time: Ints | Floats) -> None:
    if len(over := np.flatnonzero(by_time > most_agents(dynamics))):
        raise too_many_agents(dynamics, int(over[0]))


def too_large_a_sum(place: str) -> InputError:
    return InputError(
        f"{place} passes {MOST_SUMMED:,}, which is the most that can be counted: observe fewer "
        "agents or times in one sum"
    )
