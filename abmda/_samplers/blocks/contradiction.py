"""Naming the rows that leave one block no history, whatever the other blocks do."""

import numpy as np

from abmda._polyhedron.contradiction import plain_explanation
from abmda._problem.arrays import UNBOUNDED
from abmda._problem.problem import Problem
from abmda._problem.sums import owners
from abmda._samplers.blocks.partition import Partition
from abmda._samplers.blocks.trellis import TooLargeError, unroll


def explanation(problem: Problem, parts: Partition, cap: int, block: int) -> str:
    """Each row that it names ends the shortest list that is refuted with those found before."""
    observations, kinds = problem.observations, problem.kinds
    factor, kind = owners(observations.term_start), observations.term_kind
    is_bounded = (kinds.low[kind] > 0) | (kinds.high[kind] < UNBOUNDED)
    rest = np.flatnonzero(
        is_bounded & np.isin(factor, parts.part_factor[parts.part_block == block])
    )

    def is_refuted(terms: list[int]) -> bool:
        low, high = parts.factors.low.copy(), parts.factors.high.copy()
        low[: len(observations.low)], high[: len(observations.low)] = 0, UNBOUNDED
        np.maximum.at(low, factor[terms], kinds.low[kind[terms]])
        np.minimum.at(high, factor[terms], kinds.high[kind[terms]])
        fewer = parts._replace(factors=parts.factors._replace(low=low, high=high))
        try:
            trellis = unroll(problem, fewer, cap, only=block)
        except TooLargeError:
            return False
        return not len(trellis.source) and not trellis.is_cut[block]

    needed: list[int] = []
    while len(rest) and not is_refuted(needed):
        too_few, enough = 0, len(rest)
        while enough - too_few > 1:
            length = (too_few + enough) // 2
            if is_refuted([*needed, *rest[:length]]):
                enough = length
            else:
                too_few = length
        needed, rest = [*needed, rest[enough - 1]], rest[: enough - 1]
    return plain_explanation(problem, needed)
