"""Rows that count more than their own step: the totals of weeks or months, and running totals."""

import re
from dataclasses import replace
from datetime import datetime, time, timedelta
from functools import partial
from typing import Any

import numpy as np
from dateutil.relativedelta import relativedelta

from abmda._errors import InputError
from abmda._inputs.cells import Cells
from abmda._inputs.dates import Calendar, length_of
from abmda._inputs.periods import DateReader, Period
from abmda._inputs.places import Section
from abmda._inputs.selection import Selection
from abmda._inputs.sheet import Column, Sheet
from abmda._inputs.text import fold
from abmda._jit import Floats, Ints
from abmda._model.selectors import Boxes

_TOTALS = re.compile(r"(.+?)[ _-](ending|starting|beginning|commencing)")
_STEPS = re.compile(r"([1-9]\d{0,6}) steps?")
_DAY = timedelta(days=1)


class TotalsOptions(Section):
    """False says that a table is not of that kind, and None says nothing."""

    totals: Any = None
    cumulative: Any = None

    def check(self) -> None:
        if not (isinstance(self.totals, str | None) or self.totals is False):
            raise InputError(f'totals = {self.totals!r} must be false, or such as "week ending"')
        if not (isinstance(self.cumulative, bool | None) or self.cumulative == "from first row"):
            raise InputError(
                f'cumulative = {self.cumulative!r} must be true, false or "from first row"'
            )


class Totals:
    """Each row is the total of a period, and is dated by that period's first or last day."""

    def __init__(self, text: str, selection: Selection) -> None:
        if not (written := _TOTALS.fullmatch(fold(text))):
            raise InputError(
                f'totals = {text!r} must be a length of time and then "ending" or "starting", as '
                'in "week ending", "month starting" or "7 steps ending"'
            )
        self._text, self._selection, self._is_ending = text, selection, written[2] == "ending"
        self._steps = int(steps[1]) if (steps := _STEPS.fullmatch(written[1])) else 0
        if not self._steps:
            seconds, months = length_of("totals", written[1])
            if seconds % _DAY.total_seconds():
                raise InputError(f'totals = {text!r} must be whole days. Or write "6 steps ending"')
            self._length = relativedelta(months=months, seconds=seconds)
            if not selection.calendar:
                raise InputError(
                    f'totals = {text!r} needs [dates]. Or write "7 steps {written[2]}"'
                )

    def with_spans(self, sheet: Sheet, cells: Cells, of_events: bool) -> Sheet:
        """The sheet with each row's whole period for its t."""
        column = next((each for each in sheet.columns if each.header == "t"), None)
        if column is None:
            raise InputError(f"{sheet.header()}: totals = {self._text!r} needs a column of times")
        dates = self._selection.dates(column.values)
        spans = sheet.parse(column, partial(self._span, cells, dates, of_events)).reshape(-1, 2)
        distinct, codes = np.unique(spans, axis=0, return_inverse=True)
        ranges = [range(first, last + 1) for first, last in distinct.tolist()]
        spanned = Column("t", ranges, codes.ravel().astype(np.int32))
        return replace(sheet, columns=[spanned if x is column else x for x in sheet.columns])

    def _span(
        self, cells: Cells, dates: DateReader | None, of_events: bool, cell: Any
    ) -> tuple[int, int]:
        selection, calendar = self._selection, self._selection.calendar
        period = dates.period(cell) if dates else None
        if period is None or period.unit not in ("day", "moment"):
            first, last = selection.span("t", cell, of_events, cells, dates)
            if period or first < last or ".." in str(cell):  # it names its own period
                return first, last
        if self._steps:
            t = selection.steps_holding(cell, cells, dates)[self._is_ending]
            first = t - self._is_ending * (self._steps - 1)
            last = first + self._steps - 1
        else:
            assert calendar is not None
            moment = period.start if period else calendar.at(first)
            first, last = self._times(calendar, moment, cell)
        if first < 0 or last > selection.steps - of_events:
            raise InputError(
                f"the {self._text} {cell} is t = {first}..{last}, which reaches outside 0.."
                f"{selection.steps - of_events}: widen the study, or leave the row out"
            )
        return first, last

    def _times(self, calendar: Calendar, moment: datetime, cell: Any) -> tuple[int, int]:
        calendar, start = calendar.for_days(), datetime.combine(moment, time())
        try:
            if self._is_ending:
                start, end = start + _DAY - self._length, start + _DAY
            else:
                end = start + self._length
            return calendar.times(Period(start, end, "period"), cell, of_events=True)
        except (InputError, OverflowError, ValueError):
            raise InputError(
                f"the {self._text} {cell} does not begin and end with the study's steps, of "
                f"which the first begins on {calendar.text(0)}"
            ) from None


def series_of(boxes: Boxes, rows: Ints) -> list[Ints]:
    """The `rows` of each selector but for its t, in order of time."""
    low, high = boxes.low[rows], boxes.high[rows]
    others = np.hstack([low[:, 1:], high[:, 1:]])
    order = np.lexsort([high[:, 0], *others.T])
    changes = (np.diff(others[order], axis=0) != 0).any(axis=1)
    return np.split(rows[order], np.flatnonzero(changes) + 1) if len(rows) else []


def increments(sheet: Sheet, boxes: Boxes, counts: Floats, start: int | None) -> Floats:
    """What is new in each row of running totals. Its box is stretched back to the row before.

    The totals were 0 before the time `start`. With None, a selector's first row is a baseline.
    """
    found, is_empty = np.full(len(counts), np.nan), np.isnan(counts)
    # A twin experiment's table may have no readings yet, and needs its spans all the same.
    for rows in series_of(boxes, np.flatnonzero(~is_empty | is_empty.all())):
        ends, new = boxes.high[rows, 0], np.diff(counts[rows], prepend=0)
        for row in rows[1:][np.diff(ends) == 0][:1]:
            raise InputError(f"{sheet.where(row)}: an earlier row has the total for this time too")
        for row, fall in zip(rows[new < 0][:1], -new[new < 0], strict=False):
            raise InputError(
                f"{sheet.where(row)}: the cumulative count falls by {fall:g}. If it was revised, "
                "correct the earlier cells that are too high, or leave them empty"
            )
        boxes.low[rows[1:], 0], found[rows[1:]] = ends[:-1] + 1, new[1:]
        if start is not None:
            boxes.low[rows[0], 0], found[rows[0]] = start, new[0]
    return found
