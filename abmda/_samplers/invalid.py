"""Reporting that a timestep's invalid probabilities cut the posterior off.

A timestep such as `{"die": 0.2 * count, ...}` gives no distribution at some counts, and the
density is zero there. That is seldom what the author meant, so every sampler says when it meets
such counts. It must do so only for a move that nothing else forbids and that had a real chance:
an infeasible state on the way may hold counts that no trajectory has.
"""

from collections.abc import Iterable

import numpy as np

from abmda._jit import Floats, Ints, kernel
from abmda._problem.arrays import Dynamics, Tables, Tape
from abmda._problem.births import birth_means, invalid_mean
from abmda._problem.problem import Problem
from abmda._problem.tables import action_row, count_features, timestep_probabilities
from abmda._samplers.states import Stateful

REAL_CHANCE = 1e-3  # that a move is accepted, if each action in an invalid state had probability 1
_MOST_LISTED = 4
_OPENING = "the timestep's probabilities are not valid"
_OF_BIRTHS = "the means of the births are not valid"


class InvalidProbabilities(Stateful):
    """Keeps the first that a chain meets. Its owner clears it when tuning, and stores it."""

    message: str = ""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem

    def clear(self) -> None:
        self.message = ""

    def look(self, occupancy: Ints, theta: Floats, first: int = 0) -> None:
        """Note any invalid state at θ in `occupancy` [time, S], whose first time is `first`."""
        if self.message:
            return
        problem, theta = self._problem, np.array(theta, np.float64)
        counts = np.ascontiguousarray(occupancy[: problem.steps - first], np.int32)
        features = np.zeros((problem.steps, problem.features), np.int32)
        arrays = (problem.tape, problem.dynamics, problem.tables(theta))
        t, state = _first_invalid(*arrays, counts, first, features)
        if t >= 0:
            self.message = _describe(problem, t, state, counts[t - first], theta)
        elif problem.has_births:
            means = birth_means(problem, arrays[2], counts, first)
            for row, brood in np.argwhere(np.isnan(means))[:1]:
                self.message = (
                    f"{_OF_BIRTHS}: {invalid_mean(problem, brood, first + row)}. Such trajectories "
                    "were given probability zero, so the posterior is cut off there: bound the "
                    "mean, as in max(0, ...)"
                )

    def read(self, witness: Ints, theta: Floats) -> None:
        """`look` at what a kernel has kept: a time, or -1, and then that time's occupancy."""
        if witness[0] >= 0:
            self.look(witness[None, 1:], theta, int(witness[0]))

    def warnings(self) -> list[str]:
        return [self.message] if self.message else []


def invalid_for_traits(t: int) -> str:
    """For a particle filter, which keeps no example of the agent."""
    return (
        f"{_OPENING} at t = {t} for some agents' traits. Such particles were given probability "
        "zero, so the posterior is cut off there: `abmda check` shows an example"
    )


def each_once(warnings: Iterable[str]) -> list[str]:
    """Without repeats, and with only the first example of invalid probabilities."""
    found: dict[str, str] = {}
    for text in warnings:
        found.setdefault(next(filter(text.startswith, (_OPENING, _OF_BIRTHS)), text), text)
    return list(found.values())


@kernel
def _first_invalid(
    tape: Tape, dynamics: Dynamics, tables: Tables, occupancy: Ints, first: int, features: Ints
) -> tuple[int, int]:
    for t in range(first, first + len(occupancy)):
        count_features(dynamics, occupancy[t - first], features[t])
        for state in range(occupancy.shape[1]):
            if occupancy[t - first, state] > 0:
                action_row(tape, dynamics, tables, features, t, state, 0)
                if tables.invalid[0] >= 0:
                    return t, state
    return -1, -1


def _describe(problem: Problem, t: int, state: int, occupancy: Ints, theta: Floats) -> str:
    found = timestep_probabilities(problem.tape, problem.dynamics, t, state, occupancy, theta)
    listed = ", ".join(f"{a} {p:.4g}" for a, p in zip(problem.axes.actions, found, strict=True))
    if np.isnan(found).any():
        fault = "one is undefined"
    else:
        fault = f"{'one is negative' if (found < 0).any() else 'they do not sum to 1'}: {listed}"
    free = (f"{p.name} = {value:.4g}" for p, value in zip(problem.parameters, theta, strict=True))
    given = ", ".join([*_counts(problem, state, occupancy), *free])
    return (
        f"{_OPENING} at t = {t} for an agent with "
        f"{problem.axes.describe(state)}{f', given {given}' * bool(given)} ({fault}). Such "
        "trajectories were given probability zero, so the posterior is cut off there: bound the "
        "probabilities, as in min(1, ...) or 1 - exp(-...)"
    )


def _counts(problem: Problem, state: int, occupancy: Ints) -> list[str]:
    """What the state's timestep reads. Of many counts, the first few that are not zero."""
    dynamics, found = problem.dynamics, []
    slots = dynamics.slot_feature[dynamics.slot_start[state] : dynamics.slot_start[state + 1]]
    for feature in slots:
        members = slice(dynamics.feature_start[feature], dynamics.feature_start[feature + 1])
        states = dynamics.feature_state[members]
        value = dynamics.feature_weight[members].astype(np.int64) @ occupancy[states]
        if value or len(slots) <= _MOST_LISTED:
            found.append(f"count({_shared_labels(problem, states)}) = {value}")
    return found if len(found) <= _MOST_LISTED else [*found[:_MOST_LISTED], "..."]


def _shared_labels(problem: Problem, states: Ints) -> str:
    axes, parts = problem.axes, []
    by_axis = zip(*map(axes.agent, states.tolist()), strict=True)
    for name, size, labels in zip(axes.names, axes.shape, by_axis, strict=False):
        distinct = list(dict.fromkeys(labels))
        if len(distinct) < size:
            parts.append(f"{name}={distinct[0] if len(distinct) == 1 else '...'}")
    return ", ".join(parts)
