"""The observed rows that are set against the model's predictions."""

from typing import NamedTuple

import numpy as np

from abmda._jit import Floats, Ints
from abmda._problem.arrays import Trajectory
from abmda._problem.problem import Problem
from abmda._problem.ragged import take_sums
from abmda._problem.readings import reading_terms
from abmda._problem.sums import owners, summed
from abmda._results.sample import choose_terms

MOST_ROWS = 2000


class CountDraws(NamedTuple):
    """Evenly spaced draws of each chain."""

    draws: Ints  # their numbers
    theta: Floats  # [chain, draw, parameter]
    counts: Ints  # [chain, draw, term]: the sums of `ObservedRows.terms`

    def every(self, stride: int) -> "CountDraws":
        return CountDraws(self.draws[::stride], self.theta[:, ::stride], self.counts[:, ::stride])

    def pooled(self) -> tuple[Floats, Ints]:
        """θ and the counts, one chain after another."""
        return np.concatenate(list(self.theta)), np.concatenate(list(self.counts))


class ObservedRows:
    """The observed rows in the order of their tables: all, or at random `most` of them.

    Which are chosen depends on the tables alone, so two models of them are checked on the same.
    """

    def __init__(self, problem: Problem, most: int = MOST_ROWS) -> None:
        self.problem, factors = problem, problem.observations
        every = reading_terms(problem)
        every = every[factors.term_entry[every] >= 0]
        every = every[np.lexsort((factors.term_row[every], factors.term_entry[every]))]
        self.terms = choose_terms(problem, every, most)  # a row with `by` has several
        self.factors = owners(factors.term_start)[self.terms]
        self._sums = take_sums(factors.sums, self.factors)
        pairs = np.column_stack([factors.term_entry[self.terms], factors.term_row[self.terms]])
        pairs, row_of_term = np.unique(pairs, axis=0, return_inverse=True)
        (self.entry, self.row), self.row_of_term = pairs.T, row_of_term.ravel()
        self.left_out = len(every) - len(self.row)
        self.t, self.readings = np.zeros(len(self.row), np.int64), np.zeros(len(self.row))
        for index in np.unique(self.entry):
            entry, mine = problem.observation_entries[index], self.entry == index
            assert entry.readings is not None
            self.t[mine] = entry.boxes.high[self.row[mine], 0]
            self.readings[mine] = entry.readings[self.row[mine]]

    def counts(self, trajectory: Trajectory, occupancy: Ints) -> Ints:
        return summed(self._sums, occupancy, trajectory.events)
