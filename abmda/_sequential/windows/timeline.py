"""A Problem's injections, observations and statistics, sorted by time to cut windows cheaply."""

import numpy as np
from scipy import sparse

from abmda._errors import InputError
from abmda._jit import Flags, Ints
from abmda._problem.arrays import Factors, Kinds, Sums
from abmda._problem.problem import Problem
from abmda._problem.ragged import ranges, take_sums
from abmda._problem.readings import whole_rows
from abmda._problem.sums import owners, starts
from abmda._problem.trajectories import spans


class Timeline:
    def __init__(self, problem: Problem, left_out: Flags | None = None) -> None:
        """`left_out` marks the observation terms that are to be passed over."""
        self.problem = problem
        first, last = spans(problem, problem.injections.sums)
        for factor in np.flatnonzero(first < last)[:1]:
            entry = problem.injection_entries[problem.injections.term_entry[factor]]
            raise InputError(
                f"{entry.where(problem.injections.term_row[factor])}: a filter cannot scatter one "
                f"count of agents over several times (t = {first[factor]}..{last[factor]}). Give "
                "a count for each time, or use abmda run"
            )
        self._injections = np.argsort(last, kind="stable")
        self._injection_time = last[self._injections]

        observations = problem.observations
        self.factor = owners(observations.term_start)
        # For each term: the first time that it selects, and the last, when it can be assimilated.
        self.begins, self.due = (each[self.factor] for each in spans(problem, observations.sums))
        terms = np.argsort(self.due, kind="stable")
        if left_out is not None:
            terms = terms[~np.isin(terms, whole_rows(problem, np.flatnonzero(left_out)))]
        self._terms = terms
        self._term_due = self.due[self._terms]
        self._spanning = self._terms[self.begins[self._terms] < self._term_due]

    def terms(self, after: int, end: int) -> Ints:
        """The observation terms that fall due later than `after`, and by `end`."""
        first, last = np.searchsorted(self._term_due, [after, end], "right")
        return np.sort(self._terms[first:last])

    def straddling(self, t: int) -> Ints:
        """The observation terms that have begun by t, and fall due later."""
        terms = self._spanning
        return terms[(self.begins[terms] <= t) & (t < self.due[terms])]

    def can_cut(self, t: int, end: int) -> bool:
        """Does every observation that is due by `end` lie wholly on one side of t?"""
        return not (self.due[self.straddling(t)] <= end).any()

    def injections(self, after: int, end: int) -> Factors:
        """The injections later than `after`, and by `end`, in order of time."""
        first, last = np.searchsorted(self._injection_time, [after, end], "right")
        return take_terms(self.problem.injections, self.problem.kinds, self._injections[first:last])

    def observations(self, terms: Ints) -> Factors:
        return take_terms(self.problem.observations, self.problem.kinds, terms)

    def statistics(self, after: int, end: int) -> Sums:
        """The part of each statistic that is later than `after`, and by `end`."""
        return part_of(self.problem, self.problem.statistics, after, end)


def part_of(problem: Problem, sums: Sums, after: int, end: int) -> Sums:
    """The members of each sum that are later than `after`, and by `end`."""
    size = np.where(sums.of_events, problem.states * problem.actions, problem.states)
    low, high = sums.member_start[:-1], sums.member_start[1:]
    first, last = (
        _bisect(sums.member, low, high, (t + 1 - sums.of_events) * size) for t in (after, end)
    )
    start, places = ranges(first, last)
    return Sums(start, sums.member[places], sums.of_events.copy())


def shifted(problem: Problem, sums: Sums, origin: int) -> Sums:
    """The sums with their times counted from `origin`."""
    size = np.where(sums.of_events, problem.states * problem.actions, problem.states)
    return sums._replace(member=sums.member - origin * size[owners(sums.member_start)])


def matrices(problem: Problem, sums: Sums, t: int) -> tuple[sparse.csc_array, sparse.csc_array]:
    """What the occupancy at t [S, sum] and the events that lead to it [S * A, sum] add to sums."""
    part = part_of(problem, sums, t - 1, t)
    owner = owners(part.member_start)

    def matrix(chosen: Flags, size: int) -> sparse.csc_array:
        start = starts(np.bincount(owner[chosen], minlength=len(part.of_events)))
        entries = np.ones(start[-1], np.int64), part.member[chosen] % size, start
        return sparse.csc_array(entries, (size, len(part.of_events)))

    of_events = part.of_events[owner]
    return matrix(~of_events, problem.states), matrix(of_events, problem.states * problem.actions)


def take_terms(factors: Factors, kinds: Kinds, terms: Ints) -> Factors:
    """The factors of these terms alone. The terms of one factor must come together."""
    factor = np.searchsorted(factors.term_start, terms, "right") - 1
    first = np.flatnonzero(np.diff(factor, prepend=-1))
    kind = factors.term_kind[terms]
    member_kind = factors.member_kind
    if len(member_kind):
        member_kind = take_sums(factors.sums._replace(member=member_kind), factor[first]).member
    return Factors(
        sums=take_sums(factors.sums, factor[first]),
        low=np.maximum.reduceat(kinds.low[kind], first),
        high=np.minimum.reduceat(kinds.high[kind], first),
        term_start=np.append(first, len(terms)),
        term_kind=kind,
        term_entry=factors.term_entry[terms],
        term_row=factors.term_row[terms],
        member_kind=member_kind,
    )


def _bisect(values: Ints, low: Ints, high: Ints, wanted: Ints) -> Ints:
    """`searchsorted` within each ascending slice `low:high` of `values`."""
    while (unsettled := low < high).any():
        middle = (low + high) // 2
        is_less = values[middle.clip(max=len(values) - 1)] < wanted
        low = np.where(unsettled & is_less, middle + 1, low)
        high = np.where(unsettled & ~is_less, middle, high)
    return low
