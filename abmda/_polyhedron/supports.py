"""The actions' supports, laid out over the states that they apply to."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from abmda._jit import Flags, Floats, Ints
from abmda._problem.problem import Problem
from abmda._problem.sums import owners, starts


class Conditions(NamedTuple):
    """For each row: `event` can happen only if `features @ (all times' features) <= bound`."""

    event: Ints
    features: sparse.csr_array  # [row, T * F]
    bound: Ints


def ragged_items(start: Ints, lists: Ints) -> tuple[Ints, Ints]:
    """Every item of some lists of a ragged list: its list's place in `lists`, and its index."""
    offsets = starts(start[lists + 1] - start[lists])
    place = owners(offsets)
    return place, start[lists][place] + np.arange(len(place)) - offsets[place]


class SupportTable:
    def __init__(self, problem: Problem) -> None:
        self._problem, dynamics = problem, problem.dynamics
        listed = [
            (action, inequality)
            for by_action in problem.supports
            for action, support in enumerate(by_action)
            for inequality in support
        ]
        self._start = starts(np.array([sum(map(len, each)) for each in problem.supports]))
        self._action = np.array([action for action, _ in listed], np.int64)
        self._bound = np.array([each.bound for _, each in listed], np.int64)
        self._coefficients = np.zeros((len(listed), dynamics.slot_cap.shape[1]), np.int64)
        for row, (_, each) in zip(self._coefficients, listed, strict=True):
            row[: len(each.coefficients)] = each.coefficients
        members = dynamics.feature_weight, dynamics.feature_state, dynamics.feature_start
        self.feature_weights = sparse.csr_array(members, (problem.features, problem.states))
        self._of_births = _birth_conditions(problem)

    def conditions(self, cells: Ints) -> Conditions:
        """The inequalities of every action in these cells, and of every birth into them."""
        problem, dynamics = self._problem, self._problem.dynamics
        place, inequality = ragged_items(self._start, dynamics.program.ravel()[cells])
        t, state = np.divmod(cells[place], problem.states)
        row, slot = np.nonzero(self._coefficients[inequality])
        feature = dynamics.slot_feature[dynamics.slot_start[state[row]] + slot]
        features = sparse.csr_array(
            (self._coefficients[inequality[row], slot], (row, t[row] * problem.features + feature)),
            (len(place), problem.steps * problem.features),
        )
        event = cells[place] * problem.actions + self._action[inequality]
        if not problem.has_births:
            return Conditions(event, features, self._bound[inequality])
        births = self._of_births
        kept = np.flatnonzero(np.isin(births.event // problem.actions, cells))
        return Conditions(
            np.concatenate([event, births.event[kept]]),
            sparse.vstack([features, births.features[kept]], "csr"),
            np.concatenate([self._bound[inequality], births.bound[kept]]),
        )

    def can_hold(self, t: int, most: Floats) -> Flags:
        """[S, A]: false where no occupancy up to `most` [S] lets the action be taken at t."""
        problem = self._problem
        possible = problem.dynamics.possible[problem.dynamics.program[t]] & (most > 0)[:, None]
        possible[problem.births.heir, problem.births.column] = problem.births.program[t] >= 0
        states = np.flatnonzero(possible.any(axis=1))
        event, features, bound = self.conditions(t * problem.states + states)
        largest = (self.feature_weights @ most)[features.indices - t * problem.features]
        lowering = features.data < 0
        terms = features.data[lowering] * largest[lowering]
        least = np.bincount(owners(features.indptr)[lowering], terms, len(bound))
        possible.flat[event[least > bound] % possible.size] = False
        return possible


def _birth_conditions(problem: Problem) -> Conditions:
    births, events, bounds = problem.births, list[int](), list[int]()
    entries: list[tuple[int, int, int]] = []
    for t, brood in np.argwhere(births.program >= 0).tolist():
        read = t * problem.features + births.slot_feature[slice(*births.slot_start[brood:][:2])]
        cell = t * problem.states + int(births.heir[brood])
        for coefficients, bound in problem.birth_supports[births.program[t, brood]]:
            entries += [(len(events), read[k], x) for k, x in enumerate(coefficients) if x]
            events.append(cell * problem.actions + int(births.column[brood]))
            bounds.append(bound)
    row, column, value = np.array(entries, np.int64).reshape(-1, 3).T
    shape = len(events), problem.steps * problem.features
    features = sparse.csr_array((value, (row, column)), shape)
    return Conditions(np.array(events, np.int64), features, np.array(bounds, np.int64))
