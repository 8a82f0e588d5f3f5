"""A sparse basis for the whole numbers that satisfy some equalities, by Markowitz pivots."""

import heapq
from typing import NamedTuple

import numpy as np
from scipy import sparse

from abmda._jit import Flags, Ints, allocating_kernel

_LARGEST_PRODUCT = 10_000  # of two coefficients in one pivot, so that counts stay within 32 bits
_MOST_FILL = 20_000_000  # entries that pivots may add; past it the equalities stay two-sided
_NO_PIVOT = 2**62
_ROW, _VALUE = 0, 1  # a column is an array of these pairs, in order of row


class Basis(NamedTuple):
    """Each row's value is `offset + matrix @ X[free]`: the paper's V, M and non-basic X."""

    free: Ints
    offset: Ints
    matrix: sparse.csc_array


def sparse_basis(matrix: sparse.sparray, low: Ints, high: Ints) -> Basis:
    """Eliminate a variable with each row of `low <= matrix @ X <= high` that is an equality.

    Every row counts toward the sparsity. A pivot must divide its row and the row's target, so that
    whole numbers stay whole. An equality that has none keeps its entries, and its two bounds.
    """
    free, offset, *columns = _eliminate(*_columns_of(matrix), low == high, low.astype(np.int64))
    return Basis(free, offset, _matrix_of(*columns, rows=len(low)))


def echelon_basis(matrix: sparse.sparray, order: Ints, most_work: int) -> sparse.csc_array:
    """Columns that span the same lattice, in which the first rows of `order` are the non-basic.

    Each row in turn is left with an entry in one column only, unless earlier rows determine it:
    the Hermite normal form. It stops short once `most_work` entries have been written.
    """
    columns = _echelon(*_columns_of(matrix), order.astype(np.int64), matrix.shape[0], most_work)
    return _matrix_of(*columns, rows=matrix.shape[0])


def _columns_of(matrix: sparse.sparray) -> tuple[Ints, Ints]:
    given = sparse.csc_array(matrix)
    given.sum_duplicates()
    given.eliminate_zeros()
    entries = np.column_stack([given.indices, given.data]).astype(np.int32)
    return given.indptr.astype(np.int64), entries


def _matrix_of(start: Ints, entries: Ints, *, rows: int) -> sparse.csc_array:
    parts = entries[:, _VALUE].copy(), entries[:, _ROW].copy(), start
    return sparse.csc_array(parts, (rows, len(start) - 1))


@allocating_kernel
def _eliminate(
    start: Ints, entries: Ints, is_equality: Flags, target: Ints
) -> tuple[Ints, Ints, Ints, Ints]:
    rows = len(target)
    columns = [entries[start[j] : start[j + 1]] for j in range(len(start) - 1)]
    # The columns that each equality has had an entry in. `_best_pivot` weeds out the rest.
    unused = list(range(0))
    members = [unused.copy() if is_equality[row] else unused for row in range(rows)]
    for j in range(len(columns)):
        for i in range(len(columns[j])):
            if is_equality[columns[j][i, _ROW]]:
                members[columns[j][i, _ROW]].append(j)

    # A row's cost in the heap may be out of date, so it is worked out again when it comes up.
    heap = [(0, row) for row in range(rows) if is_equality[row]]
    queued_at, offset = np.zeros(rows, np.int64), np.zeros(rows, np.int64)
    is_free, fill = np.ones(len(columns), np.bool_), 0
    while heap and fill < _MOST_FILL:
        hoped, row = heapq.heappop(heap)
        if hoped != queued_at[row]:
            continue
        cost, j = _best_pivot(columns, members[row], row, target[row] - offset[row])
        queued_at[row] = cost
        if cost > hoped:
            if cost < _NO_PIVOT:
                heapq.heappush(heap, (cost, row))
            continue

        pivot, divisor = columns[j], _entry(columns[j], row)
        shift = (target[row] - offset[row]) // divisor
        for k in members[row]:
            if k != j:
                before = columns[k]
                columns[k] = _subtract(before, _entry(before, row) // divisor, pivot)
                fill += len(columns[k]) - len(before)
                for i in range(len(pivot)):
                    if is_equality[pivot[i, _ROW]] and not _entry(before, pivot[i, _ROW]):
                        members[pivot[i, _ROW]].append(k)
        columns[j], is_free[j] = entries[:0], False
        for i in range(len(pivot)):
            other = pivot[i, _ROW] + 0  # as 64 bits
            offset[other] += shift * pivot[i, _VALUE]
            if is_equality[other] and other != row and queued_at[other]:
                queued_at[other] = 0
                heapq.heappush(heap, (0, other))
    free = np.flatnonzero(is_free)
    start, entries = _packed(columns, free)
    return free, offset, start, entries


@allocating_kernel
def _echelon(start: Ints, entries: Ints, order: Ints, rows: int, work: int) -> tuple[Ints, Ints]:
    columns = [entries[start[j] : start[j + 1]] for j in range(len(start) - 1)]
    members = [list(range(0)) for _ in range(rows)]  # the columns that a row has had an entry in
    for j in range(len(columns)):
        for i in range(len(columns[j])):
            members[columns[j][i, _ROW]].append(j)

    has_row = np.zeros(len(columns), np.bool_)
    for row in order:
        # Euclid's algorithm, on the row's entries in the columns that have no row of their own.
        last, j = -1, _least_entry(columns, members[row], row, has_row)
        while j != last and work > 0:
            pivot, divisor = columns[j], _entry(columns[j], row)
            widest = _widest(pivot)
            for k in members[row]:
                before = columns[k]
                times = round(_entry(before, row) / divisor)
                if k == j or not times or abs(times) * widest + _widest(before) > _LARGEST_PRODUCT:
                    continue
                columns[k] = _subtract(before, times, pivot)
                work -= len(columns[k])
                for i in range(len(pivot)):
                    if not _entry(before, pivot[i, _ROW]):
                        members[pivot[i, _ROW]].append(k)
            last, j = j, _least_entry(columns, members[row], row, has_row)
        if j >= 0:
            has_row[j] = True
    return _packed(columns, np.arange(len(columns)))


@allocating_kernel
def _least_entry(columns: list[Ints], members: list[int], row: int, passed_over: Flags) -> int:
    """The shortest of the columns whose entry in the row is least but not zero, or -1."""
    least, best = (_NO_PIVOT, 0), -1
    for j in members:
        size = 0 if passed_over[j] else abs(_entry(columns[j], row))
        if size and (size, len(columns[j])) < least:
            least, best = (size, len(columns[j])), j
    return best


@allocating_kernel
def _widest(column: Ints) -> int:
    widest = 0
    for i in range(len(column)):
        widest = max(widest, abs(column[i, _VALUE]))
    return widest


@allocating_kernel
def _best_pivot(columns: list[Ints], members: list[int], row: int, rest: int) -> tuple[int, int]:
    """The least Markowitz cost μ among the row's valid pivots, and that pivot's column."""
    seen, kept, largest, divisor = set(members[:0]), 0, 0, abs(rest)
    for i in range(len(members)):
        size = abs(_entry(columns[members[i]], row))
        if size and members[i] not in seen:
            seen.add(members[i])
            members[kept], kept, largest = members[i], kept + 1, max(largest, size)
            while size:
                divisor, size = size, divisor % size
    while len(members) > kept:
        members.pop()
    least, best = _NO_PIVOT, -1
    for j in members:
        column = columns[j]
        cost = (len(column) - 1) * (kept - 1)
        divides = cost < least and abs(_entry(column, row)) == divisor
        if divides and _widest(column) * (largest // divisor) <= _LARGEST_PRODUCT:
            least, best = cost, j
    return least, best


@allocating_kernel
def _entry(column: Ints, row: int) -> int:
    first, end = 0, len(column)
    while first < end:
        middle = (first + end) // 2
        if column[middle, _ROW] == row:
            return column[middle, _VALUE]
        if column[middle, _ROW] < row:
            first = middle + 1
        else:
            end = middle
    return 0


@allocating_kernel
def _subtract(column: Ints, times: int, pivot: Ints) -> Ints:
    result = np.empty((len(column) + len(pivot), 2), np.int32)
    i = j = size = 0
    while i < len(column) or j < len(pivot):
        mine = column[i, _ROW] if i < len(column) else _NO_PIVOT
        theirs = pivot[j, _ROW] if j < len(pivot) else _NO_PIVOT
        value = 0
        if mine <= theirs:
            value, i = column[i, _VALUE], i + 1
        if theirs <= mine:
            value, j = value - times * pivot[j, _VALUE], j + 1
        if value:
            result[size, _ROW], result[size, _VALUE] = min(mine, theirs), value
            size += 1
    return result[:size]


@allocating_kernel
def _packed(columns: list[Ints], chosen: Ints) -> tuple[Ints, Ints]:
    start = np.zeros(len(chosen) + 1, np.int64)
    for i, j in enumerate(chosen):
        start[i + 1] = start[i] + len(columns[j])
    entries = np.empty((start[-1], 2), np.int32)
    for i, j in enumerate(chosen):
        for at in range(len(columns[j])):
            entries[start[i] + at, _ROW] = columns[j][at, _ROW]
            entries[start[i] + at, _VALUE] = columns[j][at, _VALUE]
    return start, entries
