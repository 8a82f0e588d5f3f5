"""The polyhedron that holds every trajectory of non-zero posterior probability."""

from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from scipy import sparse

from abmda._jit import Flags, Floats, Ints
from abmda._polyhedron.reachability import action_function, reach, with_infinity
from abmda._polyhedron.supports import SupportTable
from abmda._problem.arrays import Sums, Trajectory
from abmda._problem.problem import Problem
from abmda._problem.sums import owners

# A support with more columns, or a larger bound, is left out. That only loosens the polyhedron.
_LONGEST_SUPPORT = 64
_LARGEST_BOUND = 1000


class ConstraintKind(IntEnum):
    """What a constraint says, and so what its `source` is."""

    CONTINUITY = 0  # a cell
    INJECTION = 1  # a factor of `problem.injections`
    OBSERVATION = 2  # a factor of `problem.observations`
    SUPPORT = 3  # an event, whose action needs a condition on the occupancies


@dataclass(frozen=True, eq=False)
class Polyhedron:
    """The whole numbers X with `0 <= X <= high` and `lower <= matrix @ X <= upper`.

    X lists the events that can be reached, then the sites. Every bound and row is proved, so the
    only supports here are of events that are their own indicators. The others need a chosen bound
    H, and `reduction.py` states them for the integer program.
    """

    columns: "Columns"
    high: Floats  # inf where there is no bound
    matrix: sparse.csr_array  # int64
    lower: Floats  # lower > upper is a contradiction within one factor
    upper: Floats
    kind: Ints  # [row]: a Row
    source: Ints

    def contains(self, trajectory: Trajectory) -> bool:
        point = self.columns.point(trajectory)
        values = self.matrix @ point
        return bool(
            np.count_nonzero(point) == sum(map(np.count_nonzero, trajectory))
            and ((point >= 0) & (point <= self.high)).all()
            and ((self.lower <= values) & (values <= self.upper)).all()
        )


def build_polyhedron(problem: Problem, *, within: Flags | None = None) -> Polyhedron:
    """`within` [T + 1, S] restricts it to trajectories that occupy only those cells."""
    bounds = reach(problem, within)
    events, sites = np.flatnonzero(bounds.events), np.flatnonzero(bounds.sites)
    high = np.concatenate([bounds.events.ravel()[events], bounds.sites[sites]])
    columns = Columns(problem, events, sites)
    blocks = (
        _continuity(columns),
        _injections(columns),
        _observations(columns),
        _supports(columns, high),
    )

    def joined(field: str) -> np.ndarray:
        return np.concatenate([np.broadcast_to(getattr(b, field), len(b.source)) for b in blocks])

    matrix = sparse.vstack([block.matrix for block in blocks], "csr", np.int64)
    lower, upper = joined("lower").astype(float), joined("upper").astype(float)
    return Polyhedron(columns, high, matrix, lower, upper, joined("kind"), joined("source"))


class Columns:
    """Counts as linear functions of some events and sites."""

    def __init__(self, problem: Problem, events: Ints, sites: Ints) -> None:
        self.problem, self.events, self.sites = problem, events, sites
        self.size = len(events) + len(sites)
        cells, at_events = (problem.steps + 1) * problem.states, np.arange(len(events))
        self._at_sites = np.arange(len(events), self.size)
        t, choice = np.divmod(events, problem.states * problem.actions)
        results = action_function(problem)[choice].tocoo()
        after = (t[results.row] + 1) * problem.states + results.col
        self.arriving = sparse.csr_array((results.data, (after, results.row)), (cells, self.size))
        self.arriving += self._ones(problem.sites[sites], self._at_sites, cells)
        self.is_birth = events % problem.actions >= problem.acts
        acts = ~self.is_birth
        self.acting = self._ones(events[acts] // problem.actions, at_events[acts], cells)

    def point(self, trajectory: Trajectory) -> Ints:
        parts = trajectory.events.ravel()[self.events], trajectory.injected[self.sites]
        return np.concatenate(parts, dtype=np.int64)

    def injected(self) -> sparse.csr_array:
        """[injection factor, column]"""
        start = self.problem.injections.sums.member_start
        return self._ones(owners(start)[self.sites], self._at_sites, len(start) - 1)

    def born(self) -> sparse.csr_array:
        """[t * broods + brood, column]"""
        rows, at = self.problem.births.program.size, np.flatnonzero(self.is_birth)
        return self._ones(self.broods(), at, rows)

    def broods(self) -> Ints:
        """`t * broods + brood`, for each of the events that is a birth."""
        problem, births = self.problem, self.problem.births
        brood = np.zeros((problem.states, problem.actions), np.int64)
        brood[births.heir, births.column] = np.arange(len(births.heir))
        t, choice = np.divmod(self.events[self.is_birth], brood.size)
        return t * len(births.heir) + brood.ravel()[choice]

    def sums(self, sums: Sums) -> sparse.csr_array:
        """[sum, column]. Before the last time, a cell's agents are counted by their actions."""
        problem, owner = self.problem, owners(sums.member_start)
        last, counts_events = problem.steps * problem.states, sums.of_events[owner]
        occupancy = sparse.vstack([self.acting[:last], self.arriving[last:]], "csr")
        events = self._ones(self.events, np.arange(len(self.events)), last * problem.actions)
        total = sparse.csr_array((len(sums.of_events), self.size), dtype=np.int64)
        for counts, chosen in ((occupancy, ~counts_events), (events, counts_events)):
            entries = np.ones(chosen.sum(), np.int64), (owner[chosen], sums.member[chosen])
            total += sparse.csr_array(entries, (total.shape[0], counts.shape[0])) @ counts
        return total

    def _ones(self, row: Ints, column: Ints, rows: int) -> sparse.csr_array:
        return sparse.csr_array((np.ones(len(row), np.int64), (row, column)), (rows, self.size))


class _ConstraintGroup(NamedTuple):
    kind: ConstraintKind
    source: Ints
    matrix: sparse.csr_array
    lower: Floats | Ints | float
    upper: Floats | Ints | float


def _continuity(columns: Columns) -> _ConstraintGroup:
    balance = (columns.arriving - columns.acting)[: -columns.problem.states]
    cells = np.flatnonzero(np.diff(balance.indptr))
    return _ConstraintGroup(ConstraintKind.CONTINUITY, cells, balance[cells], 0, 0)


def _injections(columns: Columns) -> _ConstraintGroup:
    """A lone site's upper bound is its column's, and needs no row."""
    low, high = columns.problem.injections.low, with_infinity(columns.problem.injections.high)
    injected = columns.injected()
    kept = np.flatnonzero((low > 0) | (np.isfinite(high) & (np.diff(injected.indptr) > 1)))
    return _ConstraintGroup(ConstraintKind.INJECTION, kept, injected[kept], low[kept], high[kept])


def _observations(columns: Columns) -> _ConstraintGroup:
    observations = columns.problem.observations
    low, high = observations.low, with_infinity(observations.high)
    kept = np.flatnonzero((low > 0) | np.isfinite(high))
    return _ConstraintGroup(
        ConstraintKind.OBSERVATION,
        kept,
        columns.sums(observations.sums)[kept],
        low[kept],
        high[kept],
    )


def _supports(columns: Columns, high: Floats) -> _ConstraintGroup:
    """`C X + (B - U) x <= B`, where the event x needs `C X <= U`, and B bounds `C X`."""
    problem, table = columns.problem, SupportTable(columns.problem)
    once = columns.events[high[: len(columns.events)] == 1]
    event, features, bound = table.conditions(np.unique(once // problem.actions))
    by_time = sparse.kron(sparse.eye_array(problem.steps), table.feature_weights, "csr")
    acting = columns.acting[: -problem.states]
    lengths = (features != 0) @ ((by_time != 0) @ np.diff(acting.indptr))
    kept = np.flatnonzero(np.isin(event, once) & (lengths <= _LONGEST_SUPPORT))
    matrix = features[kept] @ by_time @ acting
    largest = matrix.maximum(0) @ high
    binding = (
        (bound[kept] < largest) & (largest <= _LARGEST_BOUND) & (bound[kept] >= -_LARGEST_BOUND)
    )
    event, largest, bound = event[kept][binding], largest[binding], bound[kept][binding]
    matrix, at = matrix[binding], (np.arange(len(event)), np.searchsorted(columns.events, event))
    matrix += sparse.csr_array((largest - bound, at), matrix.shape)
    return _ConstraintGroup(ConstraintKind.SUPPORT, event, matrix, -np.inf, largest)
