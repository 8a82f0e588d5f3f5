"""A window of a Problem, as a Problem of its own that starts from a given state or distribution."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from abmda._jit import Ints
from abmda._problem.arrays import Factors, Kinds, Sums, Tape, Trajectory
from abmda._problem.problem import Problem
from abmda._problem.sums import starts
from abmda._problem.trajectories import Path, Paths, actors, between, with_first_sites
from abmda._sequential.windows.timeline import Timeline, shifted


class InitialLaw(NamedTuple):
    """The distribution of a window's first occupancy: an injection into each of some states.

    Factors on sums of that occupancy may reshape it.
    """

    tape: Tape
    states: Ints
    kinds: Kinds  # one for each state, then one for each sum
    sums: Sums


NO_SUMS = Sums(np.zeros(1, np.int64), np.zeros(0, np.int64), np.zeros(0, bool))


class Window:
    """The times later than `fixed`, up to `end`. With `fixed` = -1, nothing is fixed."""

    def __init__(self, timeline: Timeline, fixed: int, end: int) -> None:
        whole = timeline.problem
        self.fixed, self.end, self.origin = fixed, end, max(fixed, 0)
        self.terms = timeline.terms(fixed, end)
        kinds, factors = used_kinds(
            whole.kinds, timeline.injections(fixed, end), timeline.observations(self.terms)
        )
        injections, observations = (
            each._replace(sums=shifted(whole, each.sums, self.origin)) for each in factors
        )
        # The window of t = 0 alone has a step if the study has, on which nothing depends.
        steps = min(max(end - self.origin, 1), whole.steps)
        program = whole.dynamics.program[self.origin : self.origin + steps].copy()
        self._problem = replace(
            whole,
            steps=steps,
            fermionic=whole.fermionic and end > 0,
            dynamics=whole.dynamics._replace(program=program),
            births=whole.births.during(self.origin, steps),
            kinds=kinds,
            injections=injections,
            observations=observations,
            statistics=shifted(whole, timeline.statistics(fixed, end), self.origin),
        )
        self._paths = Paths(self._problem, self.origin)

    def problem(self, start: InitialLaw | None) -> Problem:
        """The window's posterior. It needs a `start` unless nothing is fixed."""
        problem = self._problem
        if start is None:
            return problem
        known, states = len(problem.kinds.program), len(start.states)
        kinds = _joined_kinds(problem.kinds, start.kinds)
        cells = Sums(np.arange(states + 1), start.states.astype(np.int64), np.zeros(states, bool))
        return replace(
            problem,
            tape=start.tape,
            kinds=kinds,
            injections=_prepend(cells, known, kinds, problem.injections),
            observations=_prepend(start.sums, known + states, kinds, problem.observations),
        )

    def through(self, path: Path, start: InitialLaw | None = None) -> tuple[Problem, Trajectory]:
        """The window's posterior and its part of a path. With no `start`, the path's is certain."""
        trajectory = self._paths.trajectory(between(path, self.fixed, self.end))
        if self.fixed >= 0:
            occupancy = actors(self._problem, trajectory.events[0])
            start = start or self._exactly(occupancy)
            trajectory = with_first_sites(trajectory, occupancy[start.states])
        return self.problem(start), trajectory

    def path(self, trajectory: Trajectory, occupancy: Ints) -> Path:
        return self._paths.path(trajectory, occupancy[: self.end - self.origin + 1])

    def _exactly(self, occupancy: Ints) -> InitialLaw:
        problem, states = self._problem, np.flatnonzero(occupancy)
        n, program = occupancy[states], np.full(len(states), problem.exactly, np.int32)
        kinds = Kinds(program, n[:, None].astype(float), n, n, np.zeros(len(n), bool))
        return InitialLaw(problem.tape, states, kinds, NO_SUMS)


def used_kinds(kinds: Kinds, *factors: Factors) -> tuple[Kinds, list[Factors]]:
    """Only the kinds that these factors use, and the factors with their kinds renumbered."""
    used = np.unique(np.concatenate([k for e in factors for k in (e.term_kind, e.member_kind)]))
    used = used[used >= 0]

    def number(kind: Ints) -> Ints:
        return np.where(kind < 0, -1, np.searchsorted(used, kind)).astype(np.int32)

    renumbered = [
        each._replace(term_kind=number(each.term_kind), member_kind=number(each.member_kind))
        for each in factors
    ]
    return Kinds(*(field[used] for field in kinds)), renumbered


def _joined_kinds(first: Kinds, second: Kinds) -> Kinds:
    known = len(first.program)
    data = np.zeros((known + len(second.program), max(first.data.shape[1], second.data.shape[1])))
    data[:known, : first.data.shape[1]] = first.data
    data[known:, : second.data.shape[1]] = second.data
    pairs = zip(first._replace(data=data[:known]), second._replace(data=data[known:]), strict=True)
    return Kinds._make(map(np.concatenate, pairs))


def _prepend(sums: Sums, first_kind: int, kinds: Kinds, rest: Factors) -> Factors:
    """A factor for each of `sums`, with consecutive kinds, and then the `rest`."""
    count = len(sums.of_events)
    if not count:
        return rest
    kind = np.arange(first_kind, first_kind + count, dtype=np.int32)
    sizes = np.concatenate([np.diff(sums.member_start), np.diff(rest.sums.member_start)])
    members = np.concatenate([sums.member, rest.sums.member])
    unweighted = len(sums.member) if len(rest.member_kind) else 0
    return Factors(
        sums=Sums(starts(sizes), members, np.concatenate([sums.of_events, rest.sums.of_events])),
        low=np.concatenate([kinds.low[kind], rest.low]),
        high=np.concatenate([kinds.high[kind], rest.high]),
        term_start=np.concatenate([np.arange(count), rest.term_start + count]),
        term_kind=np.concatenate([kind, rest.term_kind]),
        term_entry=np.concatenate([np.full(count, -1, np.int32), rest.term_entry]),
        term_row=np.concatenate([np.zeros(count, np.int64), rest.term_row]),
        member_kind=np.concatenate([np.full(unweighted, -1, np.int32), rest.member_kind]),
    )
