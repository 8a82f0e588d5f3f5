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

_LEAST_CHOSEN_BOUND = 8
_MOST_SUPPORT_ENTRIES = 20_000_000  # past this the longest rows are left out, which only loosens


class Row(IntEnum):
    """What a constraint says, and so what its `source` is."""

    CONTINUITY = 0  # a cell
    INJECTION = 1  # a factor of `problem.injections`
    OBSERVATION = 2  # a factor of `problem.observations`
    SUPPORT = 3  # an event, whose action needs a condition on the occupancies
    INDICATOR = 4  # an event, whose indicator is 1 exactly when it happens


@dataclass(frozen=True, eq=False)
class Polyhedron:
    """The whole numbers X with `0 <= X <= high` and `lower <= matrix @ X <= upper`.

    X lists the events that can be reached, then the sites, then the indicators. No row but an
    observation's own rests on an observation, so any of those may be dropped.
    """

    problem: Problem
    events: Ints  # the event of each of the first columns
    sites: Ints  # the site of each of the next
    indicators: Ints  # the column of the event that each of the last stands for
    high: Floats  # all proved; inf where there is no bound
    matrix: sparse.csr_array  # int64
    lower: Floats  # lower > upper is a contradiction within one factor
    upper: Floats
    kind: Ints  # [row]: a Row
    source: Ints
    # False for a row that rests on a chosen bound H, and so may cut off possible trajectories.
    # Only the others can prove that the observations are impossible.
    proved: Flags

    def point(self, trajectory: Trajectory) -> Ints:
        events = trajectory.events.ravel()[self.events]
        parts = events, trajectory.injected[self.sites], events[self.indicators] > 0
        return np.concatenate(parts, dtype=np.int64)

    def trajectory(self, point: Ints) -> Trajectory:
        found = self.problem.empty_trajectory()
        found.events.flat[self.events] = point[: len(self.events)]
        found.injected[self.sites] = point[len(self.events) :][: len(self.sites)]
        return found

    def contains(self, trajectory: Trajectory) -> bool:
        """Does it satisfy everything that is proved?"""
        point = self.point(trajectory)
        values = self.matrix @ point
        return bool(
            all(map(np.array_equal, self.trajectory(point), trajectory))
            and ((point >= 0) & (point <= self.high)).all()
            and ((self.lower <= values) & (values <= self.upper))[self.proved].all()
        )


def build_polyhedron(
    problem: Problem, *, within: Flags | None = None, widen: int = 1, supports: bool = True
) -> Polyhedron:
    """`within` [T + 1, S] restricts it to trajectories that occupy only those cells.

    `widen` multiplies the chosen bound H, which stands in wherever a support's row needs a bound
    and none as small is proved. Without `supports` there are no such rows, and no indicators.
    """
    bounds = reach(problem, within)
    events, sites = np.flatnonzero(bounds.events), np.flatnonzero(bounds.sites)
    high = np.concatenate([bounds.events.ravel()[events], bounds.sites[sites]])
    columns = Columns(problem, events, sites)
    blocks = [_continuity(columns), _injections(columns), _observations(columns)]
    indicators = np.zeros(0, np.int64)
    if supports:
        rows, indicators = _supports(columns, high, widen * _chosen_bound(problem))
        blocks += rows
    for block in blocks:
        block.matrix.resize(block.matrix.shape[0], len(high) + len(indicators))

    def joined(field: str) -> np.ndarray:
        return np.concatenate([np.broadcast_to(getattr(b, field), len(b.source)) for b in blocks])

    return Polyhedron(
        problem,
        events,
        sites,
        indicators,
        np.concatenate([high, np.ones(len(indicators))]),
        sparse.vstack([block.matrix for block in blocks], "csr", np.int64),
        joined("lower").astype(float),
        joined("upper").astype(float),
        joined("kind"),
        joined("source"),
        joined("proved"),
    )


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
        self.acting = self._ones(events // problem.actions, at_events, cells)

    def injected(self) -> sparse.csr_array:
        """[injection factor, column]"""
        start = self.problem.injections.sums.member_start
        return self._ones(owners(start)[self.sites], self._at_sites, len(start) - 1)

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


class _Block(NamedTuple):
    kind: Row
    source: Ints
    matrix: sparse.csr_array
    lower: Floats | Ints | float
    upper: Floats | Ints | float
    proved: Flags | bool = True


def _continuity(columns: Columns) -> _Block:
    balance = (columns.arriving - columns.acting)[: -columns.problem.states]
    cells = np.flatnonzero(np.diff(balance.indptr))
    return _Block(Row.CONTINUITY, cells, balance[cells], 0, 0)


def _injections(columns: Columns) -> _Block:
    """A lone site's upper bound is its column's, and needs no row."""
    low, high = columns.problem.injections.low, with_infinity(columns.problem.injections.high)
    injected = columns.injected()
    kept = np.flatnonzero((low > 0) | (np.isfinite(high) & (np.diff(injected.indptr) > 1)))
    return _Block(Row.INJECTION, kept, injected[kept], low[kept], high[kept])


def _observations(columns: Columns) -> _Block:
    observations = columns.problem.observations
    low, high = observations.low, with_infinity(observations.high)
    kept = np.flatnonzero((low > 0) | np.isfinite(high))
    return _Block(
        Row.OBSERVATION, kept, columns.sums(observations.sums)[kept], low[kept], high[kept]
    )


def _chosen_bound(problem: Problem) -> int:
    """Room for twice the largest count that an observation, injection or support demands."""
    thresholds = [abs(each.bound) for row in problem.supports for some in row for each in some]
    lows = [factors.low.max(initial=0) for factors in (problem.observations, problem.injections)]
    return _LEAST_CHOSEN_BOUND + 2 * int(max([*thresholds, *lows]))


def _supports(columns: Columns, high: Floats, chosen: int) -> tuple[list[_Block], Ints]:
    """`C X + (B - U) z <= B`, where the action needs `C X <= U`, and B bounds `C X`."""
    problem, table = columns.problem, SupportTable(columns.problem)
    event, features, bound = table.conditions(np.unique(columns.events // problem.actions))
    by_time = sparse.kron(sparse.eye_array(problem.steps, dtype=int), table.feature_weights, "csr")
    counts = sparse.csr_array(by_time @ columns.acting[: -problem.states], dtype=np.int64)
    kept = np.flatnonzero(np.isin(event, columns.events))
    lengths = (features[kept] != 0) @ np.diff(counts.indptr).astype(np.int64)
    order = np.argsort(lengths, kind="stable")
    kept = np.sort(kept[order[np.cumsum(lengths[order]) <= _MOST_SUPPORT_ENTRIES]])

    matrix, box = features[kept] @ counts, np.minimum(high, chosen).astype(np.int64)
    largest, proved = matrix.maximum(0) @ box, matrix.maximum(0) @ (box < high) == 0
    binding = (largest > bound[kept]) | ~proved
    kept, matrix, proved = kept[binding], matrix[binding], proved[binding]
    event, bound, largest = event[kept], bound[kept], np.maximum(largest[binding], bound[kept])

    # An event that happens at most once is its own indicator.
    column = np.searchsorted(columns.events, event)
    counted = np.unique(column[high[column] > 1])
    indicator = np.where(high[column] > 1, columns.size + np.searchsorted(counted, column), column)
    width = columns.size + len(counted)

    def terms(coefficients: Ints, at: Ints) -> sparse.csr_array:
        return sparse.csr_array((coefficients, (np.arange(len(at)), at)), (len(at), width))

    matrix.resize(len(event), width)
    ones, z = np.ones_like(counted), np.arange(columns.size, width)
    x, source, exact = terms(ones, counted), columns.events[counted], (box == high)[counted]
    return [
        _Block(
            Row.SUPPORT, event, matrix + terms(largest - bound, indicator), -np.inf, largest, proved
        ),
        _Block(Row.INDICATOR, source, x - terms(box[counted], z), -np.inf, 0, exact),
        _Block(Row.INDICATOR, source, terms(ones, z) - x, -np.inf, 0),
    ], counted
