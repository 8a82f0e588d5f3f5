"""Cutting a program down to what a solver needs: no fixed variable, idle row or condition."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from abmda._jit import Flags, Floats, Ints
from abmda._polyhedron.program import ALWAYS, Inequalities, Program, unit_rows

_LARGEST_MULTIPLIER = 1e7  # a condition that needs more is left out, which only loosens


class Reduced(NamedTuple):
    program: Program  # its first variables are `kept`, and indicators follow
    kept: Ints
    rest: Floats  # a value for each of the original's variables
    infeasible: bool

    def expand(self, solution: Sequence[float]) -> Floats:
        """The original's variables. Those that are continuous and cost nothing are not reliable."""
        values = self.rest.copy()
        values[self.kept] = solution[: len(self.kept)]
        return values


def reduce(program: Program, inside: Flags | None = None) -> Reduced:
    """With `inside`, a relaxation: in each row the other variables take any value they can."""
    rows, low, high = program.rows, program.low, program.high
    free = low < high
    if inside is not None:
        free[: len(inside)] &= inside
    always = (rows.condition == ALWAYS) | (low[rows.condition] > 0)
    live = np.flatnonzero(~rows.implied & (always | free[rows.condition]))
    matrix = rows.matrix[live]

    for _ in range(2):
        least_fixed, most_fixed = _range(matrix, np.where(free, 0, low), np.where(free, 0, high))
        least, most = _range(matrix, np.where(free, low, 0), np.where(free, high, 0))
        lower, upper = rows.lower[live] - most_fixed, rows.upper[live] - least_fixed
        lower, upper = (
            np.where(lower > least, lower, -np.inf),
            np.where(upper < most, upper, np.inf),
        )
        infeasible = ((lower > most) | (upper < least))[always[live]].any()
        binding = np.isfinite(lower) | np.isfinite(upper)
        live, matrix = live[binding], matrix[binding]
        lower, upper, most = lower[binding], upper[binding], most[binding]
        uses = np.bincount(matrix.indices, minlength=program.size)
        used = free & (uses > 0)
        # A sum that nothing else reads is only the slack of the row that defines it.
        free &= (uses > 1) | program.integer | (program.cost != 0)

    conditional = ~always[live]
    condition = rows.condition[live[conditional]]
    used[condition] = True
    kept = np.flatnonzero(used | (free & (program.cost < 0)))
    matrix = matrix[:, kept]
    plain = Inequalities.of(matrix[~conditional], lower[~conditional], upper[~conditional])
    reduced = Program(plain, low[kept], high[kept], program.cost[kept], program.integer[kept])
    stated = matrix[conditional], upper[conditional], most[conditional]
    reduced = _with_conditions(reduced, np.searchsorted(kept, condition), *stated)
    return Reduced(reduced, kept, low, bool(infeasible))


def _range(matrix: sparse.csr_array, low: Floats, high: Floats) -> tuple[Floats, Floats]:
    positive, negative = matrix.maximum(0), matrix.minimum(0)
    return positive @ low + negative @ high, positive @ high + negative @ low


def _with_conditions(
    program: Program, x: Ints, matrix: sparse.csr_array, upper: Floats, most: Floats
) -> Program:
    """State `x > 0 implies row <= upper` in linear rows, where `most` bounds the row."""
    usable = np.maximum(most - upper, program.high[x]) <= _LARGEST_MULTIPLIER
    x, matrix, excess, most = x[usable], matrix[usable], (most - upper)[usable], most[usable]
    high = program.high[x]

    # Where only its greatest value breaks the row, `x <= high * (most - row)` needs no indicator.
    scale = np.where(excess == 1, high, 1)
    indicated = (excess > 1) & (high > 1)
    counts, indicator = np.unique(x[indicated], return_inverse=True)
    width, switch = program.size + len(counts), x.copy()
    switch[indicated] = program.size + indicator
    matrix = sparse.csr_array(sparse.diags_array(scale) @ matrix)
    matrix.resize(len(x), width)
    indicators = unit_rows(np.arange(program.size, width), width, program.high[counts])
    rows = [
        Inequalities.of(matrix + unit_rows(switch, width, excess), -np.inf, scale * most),
        Inequalities.of(unit_rows(counts, width) - indicators, -np.inf, 0),
    ]
    return program.extended(rows, np.ones(len(counts)), integer=True)
