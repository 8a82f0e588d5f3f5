"""Selectors as people write them: in any letter case, with `3.0` for 3, and with dates for t."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from datetime import date
from typing import Any, Literal

import numpy as np

from abmda._errors import InputError, unknown
from abmda._inputs.cells import Cells
from abmda._inputs.dates import Calendar
from abmda._inputs.labels import Spellings
from abmda._inputs.limits import MOST_STATES
from abmda._inputs.periods import DateReader
from abmda._inputs.text import tidy
from abmda._model.axes import Axes, Label
from abmda._model.selectors import Boxes, label_span, runs, select, time_span
from abmda._model.traits import is_private

_PLAIN = Cells()
_LEAST_SERIAL = 10_000  # of the numbers by which a spreadsheet counts days
_Part = Literal["whole", "first", "last"]  # of a selector: all of it, or one end of its range


class Selection:
    """Reads the selectors of one study."""

    def __init__(self, axes: Axes, steps: int, calendar: Calendar | None) -> None:
        self.axes, self.steps, self.calendar = axes, steps, calendar
        self.keys = ("t", *axes.names, "action")
        self.labels: dict[str, Sequence[Label]] = {**axes.labels, "action": axes.actions}
        self._spellings: dict[str, Spellings] = {}

    def box(self, selector: Any, of_events: bool = False) -> Boxes:
        """One selector's box. With `of_events` it counts events even if it has no action."""
        if not isinstance(selector, Mapping):
            raise InputError(f"a selector must be a table such as {{ t = 0 }}, not {selector!r}")
        for key in selector:
            if key in self.axes.traits:
                raise is_private(key, "no observation or injection can select by it")
            if key not in self.keys:
                raise InputError(unknown("selector key", key, self.keys))
        of_events = of_events or "action" in selector
        box = select(self.axes, self.steps, {"action": "*"} if of_events else {})
        lists = []
        for key, value in selector.items():
            i, items = self.keys.index(key), items_of(value)
            if not items:
                raise InputError(f"{key} = [] selects nothing: list at least one")
            dates = self.dates(items) if key == "t" else None
            spans = [self.span(key, each, of_events, dates=dates) for each in items]
            box.low[0, i], box.high[0, i] = np.min(spans), np.max(spans)
            if len(spans) > 1:
                positions = sorted({x for low, high in spans for x in range(low, high + 1)})
                lists += [(i, tuple(positions))] * (len(runs(positions)) > 1)
        return box.within(lists)

    def statistic(self, selector: Any) -> tuple[Boxes, str | None]:
        """Its box, and the trait that it adds up, if any."""
        summed = [x for x in self.axes.traits if isinstance(selector, Mapping) and x in selector]
        if not summed:
            return self.box(selector), None
        if len(summed) > 1:
            raise InputError(f"a statistic can add up one trait, not {' and '.join(summed)}")
        (trait,) = summed
        if not (isinstance(selector[trait], str) and selector[trait].casefold() == "sum"):
            raise InputError(
                f'{trait} is a trait, so a statistic can only add it up, as in {trait} = "sum". '
                "For anything else, give `abmda.run` a function of the trajectory"
            )
        return self.box({key: each for key, each in selector.items() if key != trait}), trait

    def dates(self, cells: Iterable[Any]) -> DateReader | None:
        """What reads a column of times, if the study has dates."""
        return self.calendar.reader(cells) if self.calendar else None

    def span(
        self,
        key: str,
        cell: Any,
        of_events: bool,
        cells: Cells = _PLAIN,
        dates: DateReader | None = None,
    ) -> tuple[int, int]:
        """The first and last position of a label, a range `a..b` or `*`."""
        if isinstance(cell, range) and cell.step == 1:
            cell = f"{cell.start}..{cell.stop - 1}"
        if isinstance(cell, list | tuple | set | dict | range | bool | np.ndarray) and not (
            isinstance(cell, bool) and key != "t" and self.label(key, cell, cells) is not None
        ):
            raise InputError(f'{key} = {cell!r} must be one value, a range "a..b" or "*"')

        def span_of(end: Any, part: _Part = "whole") -> tuple[int, int]:
            if key == "t":
                return self._times(end, part, of_events, cells, dates or self.dates([cell]))
            label = self.label(key, end, cells)
            return label_span(self.axes, key, end if label is None else label)

        if key != "t" and self.label(key, cell, cells) is not None:
            return span_of(cell)
        if cells.is_missing(cell):
            if key == "action":
                raise InputError("action is empty: put rows that count agents in another table")
            raise InputError(f"{key} is {tidy(cell) or 'empty'}: write * to sum over every {key}")
        first, dots, last = tidy(cell).replace("…", "..").partition("..")
        if not dots or ".." in last:
            return span_of(tidy(cell) if isinstance(cell, str) else cell)
        low = span_of(first.strip() or "*", "first")[0]
        high = span_of(last.strip() or "*", "last")[1]
        if low > high:
            raise InputError(f"{key} = {cell!r} runs backwards")
        return low, high

    def steps_holding(self, cell: Any, cells: Cells, dates: DateReader | None) -> tuple[int, int]:
        """The first and last step that a time, a date or a period touches, even out of range."""
        calendar, number = self.calendar, cells.number(cell, whole=True)
        is_whole = number is not None and number.is_integer()
        text = str(int(number)) if number and is_whole and not isinstance(cell, str) else cell
        is_formatted = bool(is_whole and dates and dates.format and dates.format.period(str(text)))
        if number is not None and math.isfinite(number) and not is_formatted:
            year = calendar.time_of_year(int(number)) if calendar and is_whole else None
            if not calendar or number <= max(self.steps, _LEAST_SERIAL):
                t = math.floor(number) if year is None or number <= self.steps else year
                return t, t
        if calendar and dates and (period := dates.period(text)):
            return calendar.holding(period, cell)
        return self.span("t", cell, False, cells, dates)  # a range, or else it gives the error

    def label(self, key: str, cell: Any, cells: Cells) -> Label | None:
        if key not in self._spellings:
            self._spellings[key] = Spellings(key, self.labels[key])
        return self._spellings[key].label(cell, cells)

    def _times(
        self, cell: Any, part: _Part, of_events: bool, cells: Cells, dates: DateReader | None
    ) -> tuple[int, int]:
        number, calendar = cells.number(cell, whole=True), self.calendar
        whole = int(number) if number is not None and number.is_integer() else None
        text = cell if whole is None or isinstance(cell, str) else str(whole)
        is_formatted = bool(whole and dates and dates.format and dates.format.period(text))
        is_step = whole is not None and (whole <= self.steps or not calendar) and not is_formatted
        if is_step or (isinstance(cell, str) and cell == "*"):
            return time_span(cell if whole is None else whole, self.steps, of_events)
        if calendar is None or dates is None:
            is_date = isinstance(cell, date) or sum(map(str(cell).count, "-/.")) == 2
            hint = ". To use dates, give [dates] an origin and a step" if is_date else ""
            raise InputError(f"t = {str(cell)!r} is not a whole number, a range a..b or *{hint}")
        year = calendar.time_of_year(whole) if whole else None
        if year is not None:
            span: tuple[int, int] | None = year, year
        else:
            written = text if is_formatted or whole is None else str(whole)
            span = _times_of_date(calendar, dates, written, part, of_events)
        last = self.steps - of_events
        if span is None and dates.format and not whole:
            raise InputError(f"t = {str(cell)!r} does not fit format = {dates.format.text!r}")
        if span is None or span[0] < 0 or span[1] > last:
            cause = "is not a date or a step" if span is None and not whole else "is out of range"
            if span and span[0] <= last and span[1] >= 0:
                cause = "is partly out of range"
            is_serial = span is None and whole and _LEAST_SERIAL < whole < 80_000
            raise InputError(
                f"t = {str(cell)!r} {cause}: {'actions happen at' if of_events else 'times are'} "
                f"0..{last}, or {calendar.text(0)}..{calendar.text(last)}"
                + (". If it is a spreadsheet's day number, format it as a date" * bool(is_serial))
            )
        return span


def items_of(value: Any) -> list[Any]:
    """What a selector gives for one key, as a list of labels and ranges."""
    if isinstance(value, range):
        return [value] if value.step == 1 else list(value[: MOST_STATES + 1])
    is_list = isinstance(value, Collection) and not isinstance(value, str | bytes | Mapping)
    return list(value) if is_list and getattr(value, "ndim", 1) == 1 else [value]


def _times_of_date(
    calendar: Calendar, dates: DateReader, cell: Any, part: _Part, of_events: bool
) -> tuple[int, int] | None:
    if (period := dates.period(cell)) is None:
        return None
    if (
        part == "last"
        and period.unit == "day"
        and (t := calendar.closed_by(period, cell)) is not None
    ):
        return t, t
    if part == "first" or (part == "whole" and not of_events):  # agents are counted at one time
        period = period._replace(end=period.start, unit="moment")
    first, last = calendar.times(period, cell, of_events)
    if first == last:
        return first, last
    ends = calendar.text(first), calendar.text(last)
    if period.unit == "day" and dates.days_with_clocks:
        if period.start.date() in dates.days_with_clocks:  # R writes midnight as a bare date
            return first, first
        raise InputError(
            f"t = {str(cell)!r} could be one step or the whole day, as other dates have a time: "
            f"write {ends[0]} 00:00, or {ends[0]}..{ends[1]}"
        )
    return first, last
