"""Tightening each variable's bounds from the rows that it is in, until none changes."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from abmda._jit import Flags, Floats, Ints, kernel
from abmda._polyhedron.program import ALWAYS, Program
from abmda._problem.arrays import UNBOUNDED

_PASSES = 60  # bounds can creep by one for ever, so the work is limited
_EXACT = 2.0**53  # whole numbers below this add without rounding


class _RowLists(NamedTuple):
    row_start: Ints
    variable: Ints
    variable_start: Ints
    bears_on: Ints  # rows
    coefficient: Floats
    lower: Floats
    upper: Floats
    condition: Ints


class _Ring(NamedTuple):
    """The rows to visit."""

    queue: Ints
    queued: Flags


def tightened(program: Program) -> Program | None:
    """The same whole-number solutions within closer bounds, or None if that proves there are none.

    Coefficients and bounds are whole numbers, and a row is used only while its arithmetic is exact.
    """
    rows, low, high = program.rows, program.low.copy(), program.high.copy()
    if (low > high).any():
        return None
    count = len(rows.lower)
    lists = _RowLists(*rows.links, rows.matrix.data, rows.lower, rows.upper, rows.condition)
    ring = _Ring(np.arange(count), np.ones(count, np.bool_))
    consistent = _propagate(lists, low, high, ring, _PASSES * rows.matrix.nnz + 1_000_000)
    return replace(program, low=low, high=high) if consistent else None


@kernel
def _propagate(rows: _RowLists, low: Floats, high: Floats, ring: _Ring, work: int) -> bool:
    """False on a contradiction."""
    queue, variable, coefficient = ring.queue, rows.variable, rows.coefficient
    head, tail = 0, len(queue)
    while head < tail and work > 0:
        row = queue[head % len(queue)]
        head, ring.queued[row] = head + 1, False
        first, end, needs = rows.row_start[row], rows.row_start[row + 1], rows.condition[row]
        work -= end - first + 1
        if needs != ALWAYS and high[needs] == 0:
            continue
        in_force = needs == ALWAYS or low[needs] > 0
        for sign in (1.0, -1.0):  # each side as `sum(a * x) <= limit`
            room, unbounded = rows.upper[row] if sign > 0 else -rows.lower[row], 0
            if room == math.inf:
                continue
            size = abs(room)
            for i in range(first, end):
                a = sign * coefficient[i]
                least = a * (low[variable[i]] if a > 0 else high[variable[i]])
                if least == -math.inf:
                    unbounded += 1
                else:
                    room, size = room - least, size + abs(least)
            if size >= _EXACT:
                continue
            if unbounded == 0 and room < 0:
                if in_force:
                    return False
                high[needs] = 0
                tail = _wake(rows, needs, ring, tail)
            for i in range(first, end if in_force and unbounded <= 1 else first):
                a, x = sign * coefficient[i], variable[i]
                if a < 0 and high[x] == math.inf:
                    new_low, new_high = np.ceil(room / a), high[x]
                elif unbounded:
                    continue
                elif a < 0:
                    new_low, new_high = high[x] - np.floor(room / -a), high[x]
                else:
                    new_low, new_high = low[x], low[x] + np.floor(room / a)
                if low[x] < new_low < UNBOUNDED:
                    low[x] = new_low
                elif new_high < min(high[x], UNBOUNDED):
                    high[x] = new_high
                else:
                    continue
                tail = _wake(rows, x, ring, tail)
    return True


@kernel
def _wake(rows: _RowLists, x: int, ring: _Ring, tail: int) -> int:
    for row in rows.bears_on[rows.variable_start[x] : rows.variable_start[x + 1]]:
        if not ring.queued[row]:
            ring.queue[tail % len(ring.queue)], ring.queued[row] = row, True
            tail += 1
    return tail
