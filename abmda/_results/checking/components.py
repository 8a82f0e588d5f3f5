"""The independent components of a problem, as the units that leave-one-out leaves out."""

from collections.abc import Sequence

import numpy as np

from abmda._jit import Ints
from abmda._model.axes import Label
from abmda._problem.problem import Problem
from abmda._problem.sums import owners
from abmda._results.checking.observed import MOST_ROWS

_FEWEST_COMPONENTS = 3  # with fewer, too little is left once one is left out


class ObservedComponents:
    """Those that were observed, in the order of their first rows: all, or `MOST_ROWS` at random."""

    def __init__(self, problem: Problem, of_state: Ints | None) -> None:
        """`of_state` is from `SummingSampler`. None are `chosen` if they cannot be the units."""
        self.problem, self._of_state = problem, of_state
        self.chosen: Ints = np.zeros(0, np.int64)
        factors, sums = problem.observations, problem.observations.sums
        if of_state is None or not len(factors.low):
            return
        cell = (
            sums.member // np.where(sums.of_events, problem.actions, 1)[owners(sums.member_start)]
        )
        of_factor = np.maximum.reduceat(of_state[cell % problem.states], sums.member_start[:-1])
        order = np.lexsort((factors.term_row, factors.term_entry))
        found, first, self.of_row = np.unique(
            of_factor[owners(factors.term_start)][order], return_index=True, return_inverse=True
        )
        if found[0] >= 0 and len(found) >= _FEWEST_COMPONENTS:
            kept = np.sort(np.random.default_rng(0).permutation(len(found))[:MOST_ROWS])
            self.chosen, self.of_row = found[first.argsort()][kept], first[self.of_row]
            self.left_out = len(found) - len(kept)

    def names(self) -> Sequence[Label]:
        """By the labels that all of a component's states share, if those tell them apart."""
        assert self._of_state is not None
        axes, states = self.problem.axes, np.argsort(self._of_state, kind="stable")
        known, start = np.unique(self._of_state[states], return_index=True)
        columns = []
        for labels, place in zip(
            axes.labels.values(), np.unravel_index(states, axes.shape), strict=True
        ):
            low, high = (
                each.reduceat(place, start)[np.searchsorted(known, self.chosen)]
                for each in (np.minimum, np.maximum)
            )
            if (low == high).all() and np.ptp(low):
                columns.append([str(labels[i]) for i in low.tolist()])
        names = list(map(", ".join, zip(*columns, strict=True)))
        is_distinct = len(set(names)) == len(self.chosen)
        return names if is_distinct else range(len(self.chosen))
