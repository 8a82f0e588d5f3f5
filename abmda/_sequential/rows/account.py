"""The account of a stream's rows: which are assimilated, which wait, and which came too late."""

from typing import NamedTuple

import numpy as np

from abmda._errors import InputError
from abmda._jit import Flags, Floats, Ints
from abmda._problem.problem import Problem
from abmda._results.text import counted
from abmda._running.storage.signature import Keys, RowSignatures
from abmda._sequential.methods.interface import Method
from abmda._sequential.windows.timeline import Timeline

_NAMED = 20  # late rows


class Account(NamedTuple):
    """What is remembered of the rows: first those that were assimilated, then the late ones."""

    written: Keys
    computed: Floats  # these two as in RowSignatures
    taken_at: Ints  # the time of each that was assimilated

    @classmethod
    def none(cls) -> "Account":
        return cls(np.zeros(0, np.uint64), np.zeros(0), np.zeros(0, np.int64))

    @classmethod
    def of(cls, rows: RowSignatures, timeline: Timeline, taken: Ints, late: Ints) -> "Account":
        terms = np.concatenate([taken, late])
        return cls(rows.written[terms], rows.computed[terms], timeline.due[taken])


def check_none_gone(times: Ints) -> None:
    """`times` are those of the assimilated rows that the study no longer has."""
    if len(times):
        raise InputError(
            f"{counted(len(times), 'row')} that the filter has assimilated, the first for "
            f"t = {times.min()}, cannot be found: a value or an operator has changed, or rows "
            "were removed. Put that back, or start again"
        )


class KnownRows:
    """A Problem's observation terms, held against the account of a filter that stands at `now`."""

    def __init__(
        self, problem: Problem, probe: Floats, account: Account, method: Method, now: int
    ) -> None:
        self._rows, timeline = RowSignatures.of(problem, probe), Timeline(problem)
        keys, known = self._rows.keys_beside(RowSignatures(account.written, account.computed))
        taken, late = np.split(known, [len(account.taken_at)])
        check_none_gone(account.taken_at[~np.isin(taken, keys)])
        self._late: Flags = np.isin(keys, late)
        unseen = np.flatnonzero(~np.isin(keys, known))
        self._late[unseen] = method.too_late(timeline, unseen)
        self.timeline = Timeline(problem, self._late) if self._late.any() else timeline
        # Rows for times that have passed but are not fixed. The next window takes them.
        self.behind = unseen[~self._late[unseen] & (timeline.due[unseen] <= now)]

    @property
    def last_time(self) -> int:
        return int(self.timeline.due[~self._late].max(initial=-1))

    def account(self, now: int, waiting: Ints) -> Account:
        taken = np.setdiff1d(self.timeline.terms(-1, now), waiting)
        return Account.of(self._rows, self.timeline, taken, np.flatnonzero(self._late))

    def warnings(self) -> list[str]:
        late, timeline = np.flatnonzero(self._late), self.timeline
        if not len(late):
            return []
        named = [f"{timeline.problem.where(i)} (t = {timeline.begins[i]})" for i in late[:_NAMED]]
        more = f"; and {len(late) - _NAMED:,} more" if len(late) > _NAMED else ""
        return [
            f"NOT USED: {counted(len(late), 'row')} that came when the time was already fixed: "
            f"{'; '.join(named)}{more}. To use every row, start the filter again."
        ]
