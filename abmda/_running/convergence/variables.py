"""The variables that are kept for every draw, and that decide when a run has converged."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from abmda._errors import InputError
from abmda._jit import Floats, Ints
from abmda._model.vectors import declared_name
from abmda._problem.arrays import Sums, Trajectory
from abmda._problem.problem import Problem
from abmda._problem.sums import starts
from abmda._problem.trajectories import Labelled, statistics_of
from abmda._samplers.chain import Chain

Functions = Mapping[str, Callable[[Any], float]]
_CELLS = 6


class Variables:
    """The *declared* variables are the statistics, the free parameters and the user's functions.

    If none of those moves, *stand-ins* follow them: the log density, the number of agents at the
    first and the last time, and the occupancy of `cells`. Otherwise `cells` is None.
    """

    def __init__(
        self, problem: Problem, functions: Functions, cells: Sequence[int] | None = None
    ) -> None:
        self.problem, self.functions, self.cells = problem, functions, cells
        free = [each.name for each in problem.parameters]
        self.names = [*problem.statistic_names, *free, *functions]
        self.declared = len(self.names)
        if cells is not None:
            states = np.arange(problem.states)
            members = {f"agents_at_{t}": t * problem.states + states for t in (0, problem.steps)}
            for cell in cells:
                t, state = divmod(cell, problem.states)
                members[f"agents[t={t}, {problem.axes.describe(state)}]"] = np.array([cell])
            self._stand_ins = sums_over(list(members.values()))
            for name in ("log_density", *members):
                while name in self.names or name in problem.derived.quantities:
                    name += "_"
                self.names.append(name)

    def measure(self, chain: Chain, row: Floats) -> None:
        """Fill `row` from the chain's draw, in the order of `names`."""
        row[: self.declared] = self.declared_values(
            chain.theta, chain.trajectory(), chain.occupancy()
        )
        if self.cells is not None:
            row[self.declared] = round(chain.log_density(), 9)  # rounding error is not movement
            row[self.declared + 1 :] = chain.totals(self._stand_ins)

    def declared_values(self, theta: Floats, trajectory: Trajectory, occupancy: Ints) -> Floats:
        values = [statistics_of(self.problem, trajectory, occupancy), self.problem.reported(theta)]
        if self.functions:
            labelled = self._labelled.view(trajectory, occupancy)
            values.append(
                np.array([_call(k, each, labelled) for k, each in self.functions.items()])
            )
        return np.concatenate(values)

    @cached_property
    def _labelled(self) -> Labelled:
        return Labelled(self.problem)


def check_functions(problem: Problem, functions: Any) -> None:
    if not isinstance(functions, Mapping):
        raise InputError("statistics must be a dict from names to functions of a trajectory")
    names = [*Variables(problem, {}).names, *problem.derived.quantities]
    taken = {*names, *map(declared_name, names), "chain", "draw"}
    for name, function in functions.items():
        if not isinstance(name, str) or not name.strip() or name in taken:
            raise InputError(f"{name!r} cannot name a statistic: it is taken, or is not a name")
        if not callable(function):
            raise InputError(
                f"statistic {name!r} must be a function of a trajectory. A selector belongs among "
                "the Study's statistics"
            )


def liveliest_cells(sd: Floats) -> list[int]:
    """For each of a few stretches of time, the cell whose occupancy varies most, if any does."""
    stretches = np.array_split(np.arange(sd.size), min(_CELLS, sd.size))
    best = [int(each[sd.ravel()[each].argmax()]) for each in stretches]
    return [cell for cell in best if sd.ravel()[cell] > 0]


def sums_over(cells: Sequence[Ints]) -> Sums:
    start = starts(np.array([len(each) for each in cells]))
    return Sums(start, np.concatenate(cells).astype(np.int64), np.zeros(len(cells), np.bool_))


def _call(name: str, function: Callable[[Any], float], trajectory: Any) -> float:
    try:
        returned = function(trajectory)
    except Exception as error:
        error.add_note(f"This came from the statistic {name!r}.")
        raise
    try:
        value = float(returned)
    except (TypeError, ValueError):
        value = math.nan
    if not math.isfinite(value):
        raise InputError(f"statistic {name!r} must return one finite number, not {returned!r:.80}")
    return value
