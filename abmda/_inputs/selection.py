"""Selectors as people write them: in any letter case, with `3.0` for 3, and with dates for t."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from datetime import date
from typing import Any

import numpy as np

from abmda._errors import InputError, unknown
from abmda._inputs.cells import Cells
from abmda._inputs.dates import Calendar
from abmda._inputs.text import fold, tidy
from abmda._model.axes import Axes, Label
from abmda._model.selectors import Boxes, label_span, select, time_span

_PLAIN = Cells()


class Selection:
    """Reads the selectors of one study."""

    def __init__(self, axes: Axes, steps: int, calendar: Calendar | None) -> None:
        self.axes, self.steps, self.calendar = axes, steps, calendar
        self.keys = ("t", *axes.names, "action")
        self.labels: dict[str, Sequence[Label]] = {**axes.labels, "action": axes.actions}
        self._spellings: dict[str, dict[Any, list[Label]]] = {}

    def box(self, selector: Any, of_events: bool = False) -> Boxes:
        """One selector's box. With `of_events` it counts events even if it has no action."""
        if not isinstance(selector, Mapping):
            raise InputError(f"a selector must be a table such as {{ t = 0 }}, not {selector!r}")
        for key in selector:
            if key not in self.keys:
                raise InputError(unknown("selector key", key, self.keys))
        of_events = of_events or "action" in selector
        box = select(self.axes, self.steps, {"action": "*"} if of_events else {})
        for key, value in selector.items():
            i = self.keys.index(key)
            box.low[0, i], box.high[0, i] = self.span(key, value, of_events)
        return box

    def span(
        self, key: str, cell: Any, of_events: bool, cells: Cells = _PLAIN, order: str | None = None
    ) -> tuple[int, int]:
        """The first and last position of a label, a range `a..b` or `*`."""
        if isinstance(cell, range) and cell.step == 1:
            cell = f"{cell.start}..{cell.stop - 1}"
        if isinstance(cell, list | tuple | set | dict | range | bool | np.ndarray) and not (
            isinstance(cell, bool) and key != "t" and self._label(key, cell, cells) is not None
        ):
            raise InputError(f'{key} = {cell!r} must be one value, a range "a..b" or "*"')

        def span_of(end: Any) -> tuple[int, int]:
            if key == "t":
                return self._times(end, of_events, cells, order)
            label = self._label(key, end, cells)
            return label_span(self.axes, key, end if label is None else label)

        if key != "t" and self._label(key, cell, cells) is not None:
            return span_of(cell)
        if cells.is_missing(cell):
            if key == "action":
                raise InputError("action is empty: put rows that count agents in another table")
            raise InputError(f"{key} is {tidy(cell) or 'empty'}: write * to sum over every {key}")
        first, dots, last = tidy(cell).replace("…", "..").partition("..")
        if not dots or ".." in last:
            return span_of(tidy(cell) if isinstance(cell, str) else cell)
        low, high = span_of(first.strip() or "*")[0], span_of(last.strip() or "*")[1]
        if low > high:
            raise InputError(f"{key} = {cell!r} runs backwards")
        return low, high

    def _label(self, key: str, cell: Any, cells: Cells) -> Label | None:
        if key not in self._spellings:
            self._spellings[key] = defaultdict(list)
            for label in self.labels[key]:
                self._spellings[key][fold(label)].append(label)
                # A spreadsheet turns the label 007 into 7, and 1.50 into 1.5.
                if isinstance(label, str) and label.replace(".", "", 1).isdecimal():
                    self._spellings[key][float(label)].append(label)
        spellings = self._spellings[key]
        # A spreadsheet's apostrophe marks a cell as text.
        alike = spellings.get(fold(cell)) or spellings.get(fold(cell).removeprefix("'"))
        if not alike and (number := cells.number(cell, whole=True)) is not None:
            alike = spellings.get(f"{number:.0f}") if number.is_integer() else None
            alike = alike or spellings.get(number)
        if alike and len(alike) > 1:
            alike = [each for each in alike if tidy(each) == tidy(cell)]
        return alike[0] if alike else None

    def _times(
        self, cell: Any, of_events: bool, cells: Cells, order: str | None
    ) -> tuple[int, int]:
        number, calendar = cells.number(cell, whole=True), self.calendar
        whole = int(number) if number is not None and number.is_integer() else None
        if cell == "*" or (whole is not None and (whole <= self.steps or not calendar)):
            return time_span(cell if whole is None else whole, self.steps, of_events)
        if calendar is None:
            is_date = isinstance(cell, date) or sum(map(str(cell).count, "-/.")) == 2
            hint = ". To use dates, give [dates] an origin and a step" if is_date else ""
            raise InputError(f"t = {str(cell)!r} is not a whole number, a range a..b or *{hint}")
        t = calendar.time_of_year(whole) if whole else None
        t = calendar.time(whole or cell, order) if t is None else t
        last = self.steps - of_events
        if t is None or not 0 <= t <= last:
            cause = "is not a date or a step" if t is None and not whole else "is out of range"
            is_serial = t is None and whole and 10_000 < whole < 80_000
            raise InputError(
                f"t = {str(cell)!r} {cause}: {'actions happen at' if of_events else 'times are'} "
                f"0..{last}, or {calendar.text(0)}..{calendar.text(last)}"
                + (". If it is a spreadsheet's day number, format it as a date" * bool(is_serial))
            )
        return t, t
