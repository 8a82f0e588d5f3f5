"""Integer programs whose rows may hold only on a condition."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from abmda._jit import Flags, Floats, Ints

ALWAYS = -1


@dataclass(frozen=True, eq=False)
class Inequalities:
    """`lower <= matrix @ x <= upper`, in each row whose variable `condition` is positive."""

    matrix: sparse.csr_array
    lower: Floats
    upper: Floats
    condition: Ints  # or ALWAYS. A row with a condition has no lower bound
    implied: Flags  # follows from the other rows: it helps propagation and would slow a solver

    @classmethod
    def of(
        cls,
        matrix: sparse.sparray,
        lower: ArrayLike = 0,
        upper: ArrayLike = 0,
        *,
        condition: ArrayLike = ALWAYS,
        implied: bool = False,
    ) -> Self:
        matrix = sparse.csr_array(matrix, dtype=np.float64)
        matrix.eliminate_zeros()
        n = matrix.shape[0]
        bounds = np.full(n, lower, float), np.full(n, upper, float)
        return cls(matrix, *bounds, np.full(n, condition, np.int64), np.full(n, implied))

    @classmethod
    def stack(cls, blocks: Sequence["Inequalities"], width: int) -> Self:
        """The blocks' rows in order, each block padded to `width` variables."""
        matrices = [
            sparse.csr_array((m.data, m.indices, m.indptr), (m.shape[0], width))
            for m in (block.matrix for block in blocks)
        ]
        fields = ("lower", "upper", "condition", "implied")
        joined = (np.concatenate([getattr(block, name) for block in blocks]) for name in fields)
        return cls(sparse.vstack(matrices, "csr"), *joined)

    @cached_property
    def links(self) -> tuple[Ints, Ints, Ints, Ints]:
        """As ragged lists, each row's variables, and the rows that each variable bears on."""
        conditional = np.flatnonzero(self.condition != ALWAYS)
        conditions = entries(1, conditional, self.condition[conditional], self.matrix.shape)
        bearing = (abs(self.matrix) + conditions).tocsc()
        lists = self.matrix.indptr, self.matrix.indices, bearing.indptr, bearing.indices
        row_start, variable, variable_start, row = (each.astype(np.int64) for each in lists)
        return row_start, variable, variable_start, row


@dataclass(frozen=True, eq=False)
class Program:
    """Minimise `cost @ x` over the rows and `low <= x <= high`. No variable is negative."""

    rows: Inequalities
    low: Floats
    high: Floats
    cost: Floats
    integer: Flags

    @property
    def size(self) -> int:
        return len(self.low)

    def bounded(self, variables: Ints, low: ArrayLike = 0, high: ArrayLike = np.inf) -> Self:
        lows, highs = self.low.copy(), self.high.copy()
        np.maximum.at(lows, variables, low)
        np.minimum.at(highs, variables, high)
        return replace(self, low=lows, high=highs)

    def extended(
        self,
        rows: Sequence[Inequalities],
        high: Floats,
        cost: ArrayLike = 0,
        *,
        integer: bool = False,
    ) -> "Program":
        """With more rows, and one more variable for each entry of `high`."""
        more = len(high)
        return Program(
            Inequalities.stack([self.rows, *rows], self.size + more),
            np.concatenate([self.low, np.zeros(more)]),
            np.concatenate([self.high, high]),
            np.concatenate([self.cost, np.full(more, cost, float)]),
            np.concatenate([self.integer, np.full(more, integer)]),
        )

    def charged(
        self, variables: Ints, centre: Floats, offsets: Floats, below: Floats, above: Floats
    ) -> "Program":
        """With a convex cost on each variable's distance from its centre.

        `below` and `above` [variable, piece] are the slopes between successive `offsets`
        [variable, piece + 1], which rise from 0 to inf.
        """
        low, high = self.low[variables], self.high[variables]

        def widths(nearest: Floats, farthest: Floats) -> Floats:
            reached = offsets.clip(nearest.clip(0)[:, None], farthest.clip(0)[:, None])
            return np.diff(reached, axis=1)

        width = np.hstack(
            [widths(centre - high, centre - low), widths(low - centre, high - centre)]
        )
        which, piece = np.nonzero(width)
        sign, slope = (
            np.where(piece < below.shape[1], -1, 1),
            np.hstack([below, above])[which, piece],
        )

        # A variable that lies within one piece has a linear cost, which needs no row.
        alone = np.bincount(which)[which] == 1
        cost = self.cost.copy()
        cost[variables[which[alone]]] += (sign * slope)[alone]
        which, piece, sign, slope = (each[~alone] for each in (which, piece, sign, slope))
        bent, row = np.unique(which, return_inverse=True)
        shape = len(bent), self.size + len(row)
        pieces = entries(sign, row, np.arange(self.size, shape[1]), shape)
        start = centre.clip(low, high)[bent]
        rows = Inequalities.of(unit_rows(variables[bent], shape[1]) - pieces, start, start)
        return replace(self, cost=cost).extended([rows], width[which, piece], slope)


def entries(values: ArrayLike, row: Ints, column: Ints, shape: tuple[int, int]) -> sparse.csr_array:
    return sparse.csr_array((np.full(len(row), values, float), (row, column)), shape)


def unit_rows(variables: Ints, width: int, values: ArrayLike = 1) -> sparse.csr_array:
    """A row for each of the variables, which holds it alone."""
    return entries(values, np.arange(len(variables)), variables, (len(variables), width))
