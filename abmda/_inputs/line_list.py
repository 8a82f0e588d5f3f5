"""A table with one row for each case or sighting, counted up by step and label."""

import math
from bisect import bisect_right
from collections.abc import Iterable, Mapping
from dataclasses import replace
from difflib import get_close_matches
from functools import partial
from itertools import islice
from typing import Any, Literal

import numpy as np
from pydantic import Field

from abmda._errors import InputError
from abmda._inputs.cells import Cells
from abmda._inputs.dates import HOW_TO_FLOOR
from abmda._inputs.limits import check_table
from abmda._inputs.places import Section
from abmda._inputs.selection import Selection, items_of
from abmda._inputs.sheet import Column, Sheet
from abmda._inputs.text import fold, tidy
from abmda._inputs.words import bare
from abmda._jit import Flags, Floats, Ints
from abmda._model.row import FLAGS
from abmda._model.selectors import Boxes, runs

_MOST_NAMED = 5
_HOW_TO_DROP = 'To leave such rows out, write line_list = {{ {} = "drop" }}'


class LineListOptions(Section):
    steps: int = Field(1, ge=1, le=10**9)
    undated: Literal["refuse", "drop"] = "refuse"
    outside: Literal["refuse", "drop"] = "refuse"
    keep: dict[str, Any] = Field(default_factory=dict)  # a column's header: its cells to keep
    drop: dict[str, Any] = Field(default_factory=dict)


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

    def chosen(self, sheet: Sheet, renamed: Mapping[str, str], cells: Cells) -> Sheet:
        """The rows of the table as written that pass `keep` and `drop`."""
        self.notes, passes = [], np.ones(len(sheet.lines), bool)
        for option in ("keep", "drop"):
            for name, wanted in getattr(self._options, option).items():
                column = sheet.column(renamed.get(name, name))
                matches = self._matches(sheet, column, items_of(wanted), cells)
                passes &= matches if option == "keep" else ~matches
        if len(passes) and not passes.any():
            self.notes.append(f"{sheet.source}: keep and drop leave no row, so every count is 0")
        return sheet if passes.all() else sheet.take(passes)

    def _matches(self, sheet: Sheet, column: Column, wanted: list[Any], cells: Cells) -> Flags:
        def meaning(cell: Any) -> object:
            """`TRUE`, `yes` and `1.0` are one value, and so are the ways to leave a cell empty."""
            if cells.is_missing(cell):
                return ""
            number = cells.number(cell, whole=True)
            return FLAGS.get(fold(cell), bare(tidy(cell))) if number is None else number

        found, sought = set(map(meaning, column.values)), set(map(meaning, wanted))
        if "\ufffd" in str(found) and not str(sought).isascii():
            raise InputError(f"{sheet.source} is not UTF-8: save it as that")
        others = [each for each in found - sought if isinstance(each, str)]
        for word in sorted(each for each in sought - found if isinstance(each, str)):
            for near in get_close_matches(word, others, n=1, cutoff=0.8):
                self.notes.append(
                    f"{sheet.header()}: no row has {tidy(column.header)} = {word!r}, but some "
                    f"have {near!r}"
                )
        return column.where(lambda cell: meaning(cell) in sought)

    def counted(self, sheet: Sheet, cells: Cells, value: str, *, is_flag: bool) -> Sheet:
        """`sheet` has abmda's headers. A row counts for its cell of `value`, or else for 1."""
        selection, named = self._selection, {column.header: column for column in sheet.columns}
        for name in sorted(named.keys() - {*selection.keys, value}):
            raise InputError(
                f"{sheet.header()}: a line list cannot give {name}, since a step with no case has "
                "no row to give it. List the column in `ignore`, or count the rows up first"
            )
        box = selection.box(self._where, "action" in named)
        keys = [key for key in selection.keys if key in named or key == "t"]
        bins = {key: self._bins(key, box) for key in keys}
        if "t" not in named and len(bins["t"]) > 1:
            raise InputError(
                f"{sheet.header()}: say which column has each row's date or step, as in "
                'columns = { t = "onset" }'
            )
        if "t" in named:
            undated = named["t"].where(cells.is_missing)
            sheet = sheet.take(self._kept(sheet, undated, "undated", "no date"))
        places = np.array([self._places(sheet, key, bins[key], cells) for key in keys])
        fault = "a date or a label outside the entry's `where`"
        for key, place in zip(keys[1:], places[1:], strict=True):
            if labels := sorted(map(tidy, sheet.column(key).take(place < 0).values)):
                fault += f" ({key} {_some(map(repr, labels))})"
        kept = self._kept(sheet, np.logical_or.reduce(places < 0), "outside", fault)
        shape = [len(bins[key]) for key in keys]
        check_table(sheet.source, size := math.prod(shape), len(keys) + 1)
        weights = _weights(sheet.take(kept), cells, value, is_flag)
        totals = np.bincount(np.ravel_multi_index(places[:, kept], shape), weights, size)
        values, codes = np.unique(totals > 0 if is_flag else totals, return_inverse=True)
        columns = [Column(value, values.tolist(), codes.astype(np.int32))]
        for key, place in zip(keys, np.unravel_index(np.arange(size), shape), strict=True):
            selectors = [x if key == "t" else selection.labels[key][x.start] for x in bins[key]]
            columns.append(Column(key, selectors, place.astype(np.int32)))
        return replace(sheet, columns=columns, lines=np.zeros(size, np.int64))

    def _bins(self, key: str, box: Boxes) -> list[range]:
        """The positions that each count is for: a span of times, or one label."""
        width = self._options.steps if key == "t" else 1
        _, positions = box.along(self._selection.keys.index(key))
        return [
            range(first, min(first + width, high + 1))
            for low, high in runs(positions.tolist())
            for first in range(low, high + 1, width)
        ]

    def _places(self, sheet: Sheet, key: str, bins: list[range], cells: Cells) -> Ints:
        """Each row's place among the key's `bins`, or -1 if it is in none."""
        selection, stops = self._selection, [each.stop for each in bins]
        column = next((each for each in sheet.columns if each.header == key), None)
        if column is None or not len(sheet.lines):
            return np.zeros(len(sheet.lines), np.int64)
        dates = selection.dates(column.values) if key == "t" else None

        def place_of(first: int, last: int) -> int:
            place = bisect_right(stops, first)
            return place if place < len(bins) and bins[place].start <= last else -1

        def time(cell: Any) -> int:
            first, last = selection.steps_holding(cell, cells, dates)
            place = place_of(first, last)
            if place >= 0 and not (first in bins[place] and last in bins[place]):
                raise InputError(
                    f"t = {str(cell)!r} could be any of the steps {first}..{last}: give it more "
                    "exactly, or count by longer spans, as in line_list = { steps = 7 }"
                )
            return place

        def label(cell: Any) -> int:
            is_known = selection.label(key, cell, cells) is not None
            if cells.is_missing(cell) and not is_known:
                raise InputError(
                    f"{key} is empty: fill it in, or list the column in `ignore`. To leave such "
                    f'rows out, write line_list = {{ drop = {{ {key} = "" }} }}'
                )
            try:
                first, last = selection.span(key, cell, of_events=False, cells=cells)
            except InputError as error:
                # A label that was not decoded may well be one of the model's.
                if self._options.outside == "drop" and "\ufffd" not in str(cell):
                    return -1
                raise InputError(f"{error}. {_HOW_TO_DROP.format('outside')}") from None
            if first != last:
                raise InputError(f"{key} = {cell!r}: in a line list each row has one {key}")
            return place_of(first, last)

        return sheet.parse(column, time if key == "t" else label).astype(np.int64)

    def _kept(self, sheet: Sheet, unusable: Flags, option: str, fault: str) -> Flags:
        if count := int(unusable.sum()):
            named = _some(sheet.lines[unusable])
            word = ("line" if sheet.header_line else "row") + "s" * (count > 1)
            found = f"{sheet.source}, {word} {named}: {count:,} of {len(unusable):,} rows"
            found += f" {'have' if count > 1 else 'has'} {fault}"
            if getattr(self._options, option) != "drop":
                raise InputError(f"{found}. {_HOW_TO_DROP.format(option)}")
            self.notes.append(f"{found}, and went uncounted")
        return ~unusable


def _some(items: Iterable[object]) -> str:
    first = list(map(str, islice(items, _MOST_NAMED + 1)))
    return ", ".join(first[:_MOST_NAMED]) + ", ..." * (len(first) > _MOST_NAMED)


def _check_whole_steps(selection: Selection, where: Mapping[str, Any]) -> None:
    """A step that the period covers only in part would be counted too low."""
    if not (calendar := selection.calendar) or "t" not in where:
        return
    rule = ". A line list's period must cover whole steps"
    try:
        Selection(selection.axes, selection.steps, calendar.strict()).box(where)
    except InputError as error:
        raise InputError(str(error).replace(HOW_TO_FLOOR, rule)) from None
    for item in (items := items_of(where["t"])):
        last = item.rpartition("..")[2].strip() if isinstance(item, str) else item
        if (day := calendar.reader(items).period(last)) and day.unit == "day":
            first, end = calendar.holding(day, last)
            if first == end and calendar.closed_by(day, last) is None:
                raise InputError(
                    f"{last} only begins a step, which goes on until {calendar.text(end + 1)}"
                    f"{rule}: end it with the last day of one"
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
