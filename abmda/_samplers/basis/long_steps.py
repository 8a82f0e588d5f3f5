"""Long steps along the columns of a basis, for observed totals that routes cannot keep.

A column keeps every equality. Its multiple is drawn from the exact conditional by slice sampling,
so one step can cross a count's whole spread. A count near zero would block each column that it is
in, so the basis is chosen afresh at each tuning: the smallest counts are the non-basic ones, each
in one column only. Several such bases are pooled, since one may leave gaps among small counts.
"""

import math
import zlib
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from abmda._jit import Floats, Ints, kernel
from abmda._polyhedron.basis import echelon_basis
from abmda._samplers.basis.density import add, correct_all, keep, note_invalid, undo, weigh_edit
from abmda._samplers.basis.walk import LONG_STEP, Counter, Walk
from abmda._samplers.stream import below, uniform

_TIGHT = 10.0  # a total whose variance is so many times less than a Poisson's is as good as exact
_BASES, _JITTER = 4, 0.5  # each ranks the counts with this much noise in their logarithms
_MOST_WORK = 20_000_000  # entries written in making all the bases
_WORK_AN_ENTRY = 20  # of the sparse basis: the least that is worth giving to a new one
_ENTRIES_A_NODE = 60  # of a scan's long steps, so that they cost about as much as its routes
_WINDOW = 10.0  # in standard deviations
_SHARE_WIDE = 0.1  # of windows are as wide as may be, in case the curvature misleads
_WIDEST = 2**20  # the most that one step changes a count by


class Directions(NamedTuple):
    """Columns over the edges, the nodes and the observed sums."""

    start: Ints
    counts: Ints
    values: Ints
    window: Ints  # [column]: how many of its multiples a slice is sought among
    widest: Ints


class LongSteps:
    """They depend on the guides alone, so they need no stored state. New guides need new ones."""

    def __init__(self, walk: Walk) -> None:
        self._walk = walk
        network = walk.network
        first = network.edges + network.nodes
        self._totals = slice(first, int(network.sum_count.max(initial=first - 1)) + 1)

    @cached_property
    def in_a_scan(self) -> int:
        """One for each column of a basis, if that is not too dear; none if routes will do."""
        if not self._are_needed() or not (columns := len(self._directions.window)):
            return 0
        network, length = self._walk.network, len(self._directions.counts) / columns
        occupied = self._walk.guides.mean[network.edges : self._totals.start].clip(max=1).sum()
        return min(len(self._walk.moves.free), math.ceil(_ENTRIES_A_NODE * occupied / length))

    def take(self, steps: int, work: int) -> int:
        """Returns how many were taken before the work ran out."""
        return _take_steps(self._walk, self._directions, steps, work)

    def _are_needed(self) -> bool:
        walk, totals = self._walk, self._totals
        is_exact = walk.network.low[totals] == walk.network.high[totals]
        mean = walk.guides.mean[totals]
        is_tight = is_exact | (walk.guides.curvature[totals] * mean > _TIGHT)
        is_fermionic = (
            walk.network.events > 0 and walk.network.high[: walk.network.events].max() < 2
        )
        fits = _WORK_AN_ENTRY * len(walk.moves.column_count) <= _MOST_WORK
        return bool((is_tight & (mean > 0)).any()) and fits and not is_fermionic

    @cached_property
    def _directions(self) -> Directions:
        network, moves, guides = self._walk.network, self._walk.moves, self._walk.guides
        parts = moves.column_value, moves.column_count, moves.column_start
        basis = sparse.csc_array(parts, (len(network.low), len(moves.free)))
        is_fixed, stiffness = network.low == network.high, self._stiffness()
        ranked = np.flatnonzero(stiffness > 0)
        rng = np.random.default_rng(zlib.crc32(guides.mean.tobytes()))
        bases = min(_BASES, _MOST_WORK // (_WORK_AN_ENTRY * basis.nnz + 1))
        pool = []
        for _ in range(max(bases, 1)):
            noisy = stiffness[ranked] * rng.lognormal(0, _JITTER, len(ranked))
            pool.append(echelon_basis(basis, ranked[np.argsort(-noisy)], _MOST_WORK // _BASES))
        columns = sparse.hstack(pool, "csc")
        # An equality that the sparse basis had no pivot for has a column of its own here.
        columns = columns[: self._totals.stop, np.flatnonzero(is_fixed @ abs(columns) == 0)]
        curvature = guides.curvature[: self._totals.stop] @ columns.astype(float).power(2)
        widest = _WIDEST // abs(columns).max(axis=0).toarray().ravel().astype(np.int64)
        window = np.minimum(2 + _WINDOW / np.sqrt(curvature.clip(1e-12)), widest)
        arrays = columns.indptr, columns.indices, columns.data, window, widest
        return Directions(*(np.array(each, np.int32) for each in arrays))

    def _stiffness(self) -> Floats:
        """[count]: about one over the variance that its own factor allows it."""
        network, guides = self._walk.network, self._walk.guides
        stiffness = guides.curvature.astype(float)
        stiffness[: network.edges] = np.maximum(
            stiffness[: network.edges], 1 / (guides.mean[: network.edges] + 0.1)
        )
        stiffness[self._totals.stop :] = 0
        stiffness[network.low == network.high] = np.inf
        return stiffness


@kernel
def _take_steps(walk: Walk, directions: Directions, steps: int, work: int) -> int:
    correct_all(walk)
    limit = walk.counters[Counter.ROUTE_WORK.value] + work
    for step in range(steps):
        if walk.counters[Counter.ROUTE_WORK.value] >= limit:
            return step
        column = below(walk.stream, len(directions.window))
        first, end = directions.start[column], directions.start[column + 1]
        is_wide = uniform(walk.stream) < _SHARE_WIDE
        window = directions.widest[column] if is_wide else directions.window[column]
        _slice(walk, directions.counts[first:end], directions.values[first:end], window)
    return steps


@kernel
def _slice(walk: Walk, counts: Ints, values: Ints, window: int) -> None:
    """Neal's shrinkage procedure on whole numbers, from a window placed at random."""
    network, edit = walk.network, walk.edit
    least = -below(walk.stream, window)
    most = least + window - 1
    for i, count in enumerate(counts):
        n = int(walk.counts[count])
        fall = (n - network.low[count]) // abs(values[i])
        rise = (network.high[count] - n) // abs(values[i])
        least = max(least, -fall if values[i] > 0 else -rise)
        most = min(most, rise if values[i] > 0 else fall)
    walk.counters[Counter.ROUTE_WORK.value] += 1 + len(counts) // 32
    walk.tries[LONG_STEP].tried += 1

    # The slice is the multiples at which P' / P is above a uniform number.
    level = math.log1p(-uniform(walk.stream))
    while least < most:
        multiple = least + below(walk.stream, most - least + 1)
        if multiple == 0:
            return
        for i, count in enumerate(counts):
            add(walk, count, multiple * values[i])
        weigh_edit(walk)
        walk.counters[Counter.ROUTE_WORK.value] += 1 + edit.touches // 4
        note_invalid(walk, edit.outside + edit.barred)
        if (
            edit.outside == edit.barred == 0
            and edit.log_approximation + edit.log_correction >= level
        ):
            walk.tries[LONG_STEP].accepted += 1
            keep(walk)
            return
        undo(walk)
        if multiple < 0:
            least = multiple + 1
        else:
            most = multiple - 1
