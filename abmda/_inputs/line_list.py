"""A table with one row for each case or sighting, counted up by step and label."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np
from pydantic import Field

from abmda._errors import InputError
from abmda._inputs.cells import Cells
from abmda._inputs.dates import HOW_TO_FLOOR
from abmda._inputs.limits import check_table
from abmda._inputs.places import Section
from abmda._inputs.selection import Selection
from abmda._inputs.sheet import Column, Sheet
from abmda._jit import Flags, Floats, Ints
from abmda._model.selectors import Boxes

_MOST_NAMED = 5


class LineListOptions(Section):
    steps: int = Field(1, ge=1, le=10**9)
    undated: Literal["refuse", "drop"] = "refuse"
    outside: Literal["refuse", "drop"] = "refuse"


class LineList:
    """Every step and label within `where` gets a row, with 0 if it has no case."""

    def __init__(
        self, selection: Selection, options: LineListOptions, where: Mapping[str, Any]
    ) -> None:
        if "t" not in where and selection.steps:
            calendar, last = selection.calendar, selection.steps - 1
            example = f"{calendar.text(0)}..{calendar.text(last)}" if calendar else f"0..{last}"
            raise InputError(
                "say what period the line list covers, so that a step with no row is a zero and "
                f'not a gap: give `where` a t, as in t = "{example}"'
            )
        _check_whole_steps(selection, where)
        self._selection, self._options, self._where = selection, options, where
        self.notes: list[str] = []  # on the rows that were left out

    def counted(self, sheet: Sheet, cells: Cells, value: str, *, is_flag: bool) -> Sheet:
        """`sheet` has abmda's headers. A row counts for its cell of `value`, or else for 1."""
        selection, self.notes = self._selection, []
        named = {column.header: column for column in sheet.columns}
        for name in sorted(named.keys() - {*selection.keys, value}):
            raise InputError(
                f"{sheet.header()}: a line list cannot give {name}, since a step with no case has "
                "no row to give it. List the column in `ignore`, or count the rows up first"
            )
        box = selection.box(self._where, "action" in named)
        if "t" not in named and self._spans(box) > 1:
            raise InputError(
                f"{sheet.header()}: say which column has each row's date or step, as in "
                'columns = { t = "onset" }'
            )
        if "t" in named:
            undated = named["t"].where(cells.is_missing)
            sheet = sheet.take(self._kept(sheet, undated, "undated", "no date"))
        keys = [key for key in selection.keys if key in named or key == "t"]
        places = np.array([self._places(sheet, key, box, cells) for key in keys])
        spans = [
            self._spans(box),
            *((box.high - box.low + 1)[0, selection.keys.index(k)] for k in keys[1:]),
        ]
        shape = np.array(spans, np.int64)
        outside = np.logical_or.reduce((places < 0) | (places >= shape[:, None]))
        kept = self._kept(
            sheet, outside, "outside", "a date or a label outside the entry's `where`"
        )
        check_table(sheet.source, size := math.prod(shape.tolist()), len(keys) + 1)
        weights = _weights(sheet.take(kept), cells, value, is_flag)
        totals = np.bincount(np.ravel_multi_index(places[:, kept], shape), weights, size)
        values, codes = np.unique(totals > 0 if is_flag else totals, return_inverse=True)
        columns = [Column(value, values.tolist(), codes.astype(np.int32))]
        for key, place in zip(keys, np.unravel_index(np.arange(size), shape), strict=True):
            columns.append(Column(key, self._selectors(key, box), place.astype(np.int32)))
        return replace(sheet, columns=columns, lines=np.zeros(size, np.int64))

    def _spans(self, box: Boxes) -> int:
        return int(box.high[0, 0] - box.low[0, 0]) // self._options.steps + 1

    def _selectors(self, key: str, box: Boxes) -> list[Any]:
        i, width = self._selection.keys.index(key), self._options.steps
        low, high = int(box.low[0, i]), int(box.high[0, i])
        if key != "t":
            return list(self._selection.labels[key][low : high + 1])
        return [range(t, min(t + width, high + 1)) for t in range(low, high + 1, width)]

    def _places(self, sheet: Sheet, key: str, box: Boxes, cells: Cells) -> Ints:
        """Each row's place among the key's `_selectors`, or beyond them."""
        selection, i = self._selection, self._selection.keys.index(key)
        column = next((each for each in sheet.columns if each.header == key), None)
        if column is None or not len(sheet.lines):
            return np.zeros(len(sheet.lines), np.int64)
        low, high = int(box.low[0, i]), int(box.high[0, i])
        dates = selection.dates(column.values) if key == "t" else None

        def time(cell: Any) -> int:
            first, last = selection.steps_holding(cell, cells, dates)
            if last < low or first > high:
                return -1
            place, other = ((t - low) // self._options.steps for t in (first, last))
            if place != other or last > high:
                raise InputError(
                    f"t = {str(cell)!r} could be any of the steps {first}..{last}: give it more "
                    "exactly, or count by longer spans, as in line_list = { steps = 7 }"
                )
            return place

        def label(cell: Any) -> int:
            if cells.is_missing(cell) and selection.label(key, cell, cells) is None:
                raise InputError(f"{key} is empty: fill it in, or list the column in `ignore`")
            first, last = selection.span(key, cell, of_events=False, cells=cells)
            if first != last:
                raise InputError(f"{key} = {cell!r}: in a line list each row has one {key}")
            return first - low

        return sheet.parse(column, time if key == "t" else label).astype(np.int64)

    def _kept(self, sheet: Sheet, unusable: Flags, option: str, fault: str) -> Flags:
        if count := int(unusable.sum()):
            lines = sheet.lines[unusable][:_MOST_NAMED].tolist()
            named = ", ".join(map(str, lines)) + ", ..." * (count > len(lines))
            word = ("line" if sheet.header_line else "row") + "s" * (count > 1)
            found = f"{sheet.source}, {word} {named}: {count:,} of {len(unusable):,} rows"
            found += f" {'have' if count > 1 else 'has'} {fault}"
            if getattr(self._options, option) != "drop":
                raise InputError(
                    f'{found}. To leave such rows out, write line_list = {{ {option} = "drop" }}'
                )
            self.notes.append(f"{found}, and went uncounted")
        return ~unusable


def _check_whole_steps(selection: Selection, where: Mapping[str, Any]) -> None:
    """A step that the period covers only in part would be counted too low."""
    if not (calendar := selection.calendar) or "t" not in where:
        return
    rule = ". A line list's period must cover whole steps"
    try:
        Selection(selection.axes, selection.steps, calendar.strict()).box(where)
    except InputError as error:
        raise InputError(str(error).replace(HOW_TO_FLOOR, rule)) from None
    last = where["t"].rpartition("..")[2].strip() if isinstance(where["t"], str) else where["t"]
    if (day := calendar.reader().period(last)) and day.unit == "day":
        first, end = calendar.holding(day, last)
        if first == end and calendar.closed_by(day, last) is None:
            raise InputError(
                f"{last} only begins a step, which goes on until {calendar.text(end + 1)}{rule}: "
                "end it with the last day of one"
            )


def _weights(sheet: Sheet, cells: Cells, value: str, is_flag: bool) -> Floats:
    for column in sheet.columns:
        if column.header == value:
            found = sheet.parse(column, partial(cells.value, value, "flag" if is_flag else "count"))
            if (empty := np.isnan(found)).any():
                raise InputError(
                    f"{sheet.where(int(empty.argmax()))}: {value} is empty, so the rows cannot be "
                    "added up: fill it in, or list the column in `ignore` to count each row once"
                )
            return found
    return np.ones(len(sheet.lines))
