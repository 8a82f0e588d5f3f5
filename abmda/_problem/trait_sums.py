"""Statistics that add up a trait over the agents that they select."""

import numpy as np

from abmda._errors import InputError
from abmda._jit import Floats
from abmda._problem.arrays import Sums
from abmda._problem.problem import Problem
from abmda._problem.traits import ACTION, CELL, Agents


def with_trait_sums(problem: Problem, counts: np.ndarray, sums: Sums, agents: Agents) -> Floats:
    """The statistics, from the `counts` of their `sums`: the problem's own, or a part of each."""
    assert problem.traits
    found, summed = counts.astype(float), problem.traits.summed
    cell, action = agents.links[:, CELL].astype(np.int64), agents.links[:, ACTION]
    for i in np.flatnonzero((summed >= 0) & (counts > 0)).tolist():
        members = sums.member[sums.member_start[i] : sums.member_start[i + 1]]
        key = (
            np.where(action < 0, -1, cell * problem.actions + action) if sums.of_events[i] else cell
        )
        is_selected = members.take(members.searchsorted(key), mode="clip") == key
        # In order of size, so that the sum does not depend on the order of the agents.
        found[i] = np.sort(agents.values[is_selected, summed[i]]).sum()
        if not np.isfinite(found[i]):
            raise undefined_trait(problem, summed[i])
    return found


def undefined_trait(problem: Problem, trait: int) -> InputError:
    return InputError(
        f"the effect leaves an agent whose trait {list(problem.axes.traits)[trait]} is undefined "
        "or infinite, as after a division by zero or log(0). Guard that with `if`"
    )


def is_real(problem: Problem, statistic: int) -> bool:
    """Can it be other than a whole number?"""
    if problem.is_real:
        return True
    traits = problem.traits
    return bool(traits and (k := traits.summed[statistic]) >= 0 and not traits.is_whole[k])


def count_behind(problem: Problem, statistic: int, value: float) -> float | None:
    """A count of the statistic's agents at which it must have this value, if one is known."""
    traits, sums = problem.traits, problem.statistics
    if traits is None or (k := traits.summed[statistic]) < 0:
        return value
    ends = {traits.low[k], traits.high[k]}
    members = sums.member[sums.member_start[statistic] : sums.member_start[statistic + 1]]
    cells = members // (problem.actions if sums.of_events[statistic] else 1)
    if cells[-1] < problem.states:  # at t = 0 every agent has its start
        laws = [traits.laws[i] for i in np.unique(traits.law_of[cells, k])]
        ends = {end for law in laws for end in (law.low, law.high)}
    if len(ends) == 1 and (each := ends.pop()):
        return round(value / each)
    return None if value else 0
