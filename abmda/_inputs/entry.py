"""From a declaration and its table to an Entry."""

import os
import warnings
from dataclasses import replace
from functools import partial
from inspect import Parameter
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from abmda._errors import InputError, unknown
from abmda._inputs import undeclared
from abmda._inputs.arguments import Arguments, read_argument
from abmda._inputs.cells import Cells
from abmda._inputs.censored import reading_of
from abmda._inputs.chances import check_rows, read_chances
from abmda._inputs.covariates import with_covariates
from abmda._inputs.declarations import Declaration, Observe, name_of
from abmda._inputs.files import read_sheet
from abmda._inputs.layout import ColumnLayout, TableOptions
from abmda._inputs.limits import MOST_TABLE_BYTES
from abmda._inputs.line_list import LineList, LineListOptions
from abmda._inputs.places import Key, Places
from abmda._inputs.rows import HOW_TO_COUNT, check_not_line_list, check_not_merged, check_not_totals
from abmda._inputs.selection import Selection
from abmda._inputs.sheet import Column, Sheet, sheet_of_frame
from abmda._inputs.text import read_bytes
from abmda._inputs.totals import Totals, TotalsOptions, increments
from abmda._inputs.weights import read_cells, read_weight
from abmda._inputs.words import check_spelling, holds_words, warn_of_spellings, words_of
from abmda._jit import Flags, Floats
from abmda._model.censoring import RANGE, column_of_ranges
from abmda._model.entries import Entry, Split, columns_of_parts
from abmda._model.operator import Operator, as_operator
from abmda._model.selectors import Boxes, describe
from abmda._model.weight import AgentWeight
from abmda._plugin.catalogue import Catalogue, Item

DRAWN = "drawn by abmda"  # among the `attrs` of a twin experiment's frame


class _FrameEntry(Entry):
    def where(self, row: int) -> str:
        assert self.lines is not None
        return f"{self.source}, row {self.lines[row]}"


class _CountedEntry(Entry):
    def where(self, row: int) -> str:
        assert self.axes is not None
        return f"{self.source}, the rows of {describe(self.axes, self.boxes, row)}"


class EntryReader:
    """Checks one declaration. `sheet` is its table as read, or None."""

    def __init__(
        self,
        declaration: Declaration,
        path: tuple[Key, ...],
        selection: Selection,
        catalogue: Catalogue,
        places: Places,
    ) -> None:
        self.declaration, self._path = declaration, path
        self._selection, self._places = selection, places
        item = self._item(catalogue)
        self._name, self._function = item.name, item.function
        self.operator: Operator | None = None
        written, where = dict(declaration._arguments), declaration._where
        if isinstance(declaration, Observe):
            with places.at(*path, keys=declaration._arguments):
                self._function = self.operator = self._settled(as_operator(item.function), written)
            item = item._replace(function=self.operator)
        self.value_names = self.operator.columns if self.operator else ()
        self._scatter: bool = getattr(declaration, "_scatter", False)
        with places.at(*path, "where", keys=where):
            selection.box(where)
        chances = partial(read_chances, selection=selection, where=where, scatter=self._scatter)
        # Where an argument has the name of an option, the function's wins.
        own = [each.name for each in _parameters(item)]
        shape = {
            k: written.pop(k) for k in ("line_list", "visits") if k in written and k not in own
        }
        takes_any = any(each.kind == each.VAR_KEYWORD for each in _parameters(item))
        free = () if takes_any else TotalsOptions.model_fields.keys() - {*own, *self.value_names}
        summed = {k: written.pop(k) for k in list(written) if k in free}
        # A tidy table has no need of these keys.
        self.table_keys = (*self.value_names, *shape, *(k for k in summed if summed[k]))
        keys = (
            "cells",
            *("weight", "average") * bool(self.operator and self.operator.reads_counts),
        )
        refining = {
            k: written.pop(k)
            for k in keys
            if k in written and not (k in own or takes_any or k in self.value_names)
        }
        self._arguments = Arguments(item, self.operator, written, places, path, chances)
        with places.at(*path, keys=refining):
            self._split, self._weight, self._only = self._refined(refining)
        self._options = places.read(TableOptions, declaration._options, *path)
        self.line_list = self._line_list(shape.get("line_list", False))
        self._summed = places.read(TotalsOptions, summed, *path)
        with places.at(*path, keys=declaration._options | shape | summed):
            self._summed.check()
            self.is_cumulative, totals = bool(self._summed.cumulative), self._summed.totals
            self._totals = Totals(totals, selection) if totals else None
            self._layout = self._make_layout(shape.get("visits"))
        self.sheet = self._read_sheet()
        with places.at(*path, keys=summed):
            self._check_summed()
        self.numbers: dict[str, NDArray[Any]] = {}  # arguments and covariates, as written

    @property
    def is_unread(self) -> bool:
        """Is it an operator that has no readings yet, neither in a table nor written out?"""
        if self.operator is None or self.sheet is not None or self._arguments.readings:
            return False
        return self.operator.default is None or not self._arguments.given

    @property
    def _is_news(self) -> bool:
        """Is there a table to warn about: the user's own, read for the first time?"""
        table = self.declaration._table
        return not (table is None or isinstance(table, Sheet) or self._is_drawn)

    @property
    def _is_drawn(self) -> bool:
        return DRAWN in getattr(self.declaration._table, "attrs", ())

    def selector_keys(self) -> list[str]:
        """The selector keys that the table has a column for."""
        headers = [c.header for c in self._layout.arrange(self.sheet).columns] if self.sheet else []
        headers += ["t"] * bool(self.line_list and self.sheet)
        return [key for key in self._selection.keys if key in headers]

    def entry(self) -> Entry:
        place = self._places.of(*self._path)
        if self.sheet is None:
            sheet = Sheet(place, [], np.zeros(0 if self.is_unread else 1, np.int64), None)
        else:
            sheet = self._layout.arrange(self._chosen(self.sheet))
        keys = self._selection.keys
        cells = Cells(
            (cell for c in sheet.columns if c.header not in keys for cell in c.values),
            separator=sheet.separator,
            decimal=self._options.decimal,
            missing=self._options.missing,
        )
        written = sheet
        if is_counted := bool(self.line_list and self.sheet):
            sheet, cells = self._counted(sheet, cells), Cells()
        sheet = self._without_unusable_rows(sheet, cells)
        try:
            if self._totals and self.sheet:
                sheet = self._totals.with_spans(sheet, cells, self._counts_events(sheet))
            boxes = self._boxes(sheet, cells)
        except InputError:
            if self.sheet is not None:
                check_not_totals(self.sheet, sheet, self._selection, cells)
            raise
        readings = None
        of_readings: dict[str, NDArray[np.float64]] = {}
        if self.operator:
            readings, of_readings = self._readings(sheet, cells)
        self.numbers = self._other_numbers(sheet, cells)
        counts = self.operator and self.operator.reads_counts
        if self.operator and counts and self.sheet and readings is not None and not is_counted:
            if not ({"visits", "line_list"} & set(self.table_keys) or self._is_drawn):
                ignored = self._layout.ignored(self.sheet)
                check_not_line_list(sheet, ignored, self.operator, boxes, readings)
            if (calendar := self._selection.calendar) and calendar.floors:
                check_not_merged(sheet, boxes, calendar.reader(_times(sheet)).period)
        if self.is_cumulative and self.sheet:
            readings = self._new_counts(sheet, boxes, readings, has_ranges=RANGE in of_readings)
        if self._is_news:
            for doubt in self._doubts(written, boxes, readings):
                warnings.warn(doubt, RuntimeWarning, stacklevel=4)
        scatter = self._scatter or self._shares_each_count(sheet, boxes)
        if chances := self._arguments.chances:
            check_rows(chances, self._selection, boxes, sheet.where)
        rows, boxes, covariates = with_covariates(
            self._selection.axes,
            boxes,
            self._arguments.names_in_formulas(of_weight=False)
            - {*self.numbers, *self._arguments.defaults, "t"},
            (lambda _: place) if self.sheet is None else sheet.where,
            may_split=not (self.operator or scatter),
            words=self._arguments.words_in_formulas,
        )
        numbers = {name: column[rows] for name, column in self.numbers.items()} | covariates
        arguments, columns = self._arguments.bind(numbers, is_complete=not self.is_unread)
        is_frame = self.sheet is not None and sheet.header_line is None
        return (_CountedEntry if is_counted else _FrameEntry if is_frame else Entry)(
            name=self._name,
            function=self._function,
            arguments=arguments,
            boxes=boxes,
            source=sheet.source,
            lines=None if self.sheet is None else sheet.lines[rows],
            columns={**columns, **of_readings},
            readings=readings,
            scatter=scatter,
            chances=chances,
            place=place,
            split=self._split,
            weight=self._weight,
            only=self._only,
            axes=self._selection.axes,
        )

    def _line_list(self, given: Any) -> LineList | None:
        if given is False:
            return None
        path, operator = (*self._path, "line_list"), self.operator
        options = self._places.read(LineListOptions, {} if given is True else given, *path)
        with self._places.at(*path):
            if operator and (operator.has_parts or operator.by or operator.default is not None):
                raise InputError(
                    f"a line list gives one count a row, which {self._name} cannot use"
                )
            if not operator and "count" not in self._arguments.defaults:
                raise InputError(f"a line list gives a count, which {self._name} does not take")
            if self._arguments.chances:  # which cannot be scattered, so each row keeps its own step
                options = options.model_copy(update={"steps": 1})
            return LineList(self._selection, options, self.declaration._where)

    def _chosen(self, sheet: Sheet) -> Sheet:
        if self.line_list is None:
            return sheet
        options = self._options
        cells = Cells(separator=sheet.separator, decimal=options.decimal, missing=options.missing)
        sheet.check_width()
        return self.line_list.chosen(sheet, options.columns, cells)

    def _counted(self, sheet: Sheet, cells: Cells) -> Sheet:
        assert self.line_list is not None
        (value,), arguments = self.value_names or ("count",), self._arguments
        weight = arguments.readings.pop(value, arguments.given.pop(value, 1))
        if weight != 1:
            raise InputError(f"{self._places.of(*self._path, value)}: the line list gives {value}")
        is_flag = self.operator is not None and self.operator.reading == "flag"
        return self.line_list.counted(sheet, cells, value, is_flag=is_flag)

    def _check_summed(self) -> None:
        if not (self._totals or self.is_cumulative):
            return
        key, operator = "cumulative" if self.is_cumulative else "totals", self.operator
        if self.line_list:
            raise InputError(
                f"a line list has no {key!r}. To count by weeks, write line_list = {{ steps = 7 }}"
            )
        if self.sheet is None and not self.is_unread:
            raise InputError(f'{key!r} is for a table. In `where`, write t as a range "a..b"')
        if self.is_cumulative and operator and (operator.has_parts or operator.reading == "flag"):
            raise InputError(f"'cumulative' is for one column of counts, which {self._name} lacks")

    def _new_counts(
        self, sheet: Sheet, boxes: Boxes, readings: Floats | None, *, has_ranges: bool
    ) -> Floats | None:
        """The readings of a cumulative table, or an injection's counts, as what is new in each."""
        counts = self.numbers.get("count") if readings is None else readings
        if has_ranges or counts is None:
            raise InputError(
                f"{sheet.header()}: cumulative counts must be a column of exact numbers"
            )
        if self.operator and not self._counts_events(sheet):
            raise InputError(
                f"{self._places.of(*self._path, 'cumulative')}: cumulative counts add up events, "
                "so give `where` an action. The agents in a state are counted without `cumulative`"
            )
        within = self._selection.box(self.declaration._where, self._counts_events(sheet))
        if within.has_gaps(0).any():
            raise InputError(
                f"{sheet.header()}: cumulative counts need a t in `where` with no gaps"
            )
        start = int(within.low[0, 0]) if self._summed.cumulative is True else None
        new = increments(sheet, boxes, counts, start)
        if readings is None:
            self.numbers["count"] = np.nan_to_num(new)
        return None if readings is None else new

    def _shares_each_count(self, sheet: Sheet, boxes: Boxes) -> bool:
        """A count of cases or a total is injected once, however many cells its row selects."""
        is_total = self.sheet and (self.line_list or self._totals or self.is_cumulative)
        if self.operator or not is_total:
            return False
        chances, widest = self._arguments.chances, boxes.widths().max(axis=0, initial=1)
        shared = [key for key, n in zip(self._selection.keys, widest, strict=True) if n > 1]
        for key in shared if chances else ():
            if chances and key != chances.axis:
                raise InputError(
                    f"{sheet.header()}: with chances, each row's agents must arrive at one {key}: "
                    "give it in the table or in `where`"
                )
        return bool(shared) and not chances

    def _doubts(self, sheet: Sheet, boxes: Boxes, readings: Floats | None) -> list[str]:
        """Warnings about the table. `sheet` has its rows before any were counted up."""
        assert self.sheet is not None
        if self.sheet.path and not len(self.sheet.lines):
            effect = "every count is 0" if self.line_list else "it gives no rows"
            return [f"{sheet.source} has only a header, so {effect}"]
        calendar, headers = self._selection.calendar, self._options.columns
        time, value = (headers.get(k, "") for k in ("t", (*self.value_names, "count")[0]))
        found = [undeclared.of_epiweeks(time, _times(sheet), calendar)]
        # A count of the agents in a state may well be weekly, and may only ever grow.
        if not self.line_list and (boxes.of_events.any() or not self.operator):
            counts = self.numbers.get("count") if readings is None else readings
            if self._summed.totals is None and not self.is_cumulative:
                found.append(undeclared.of_totals(time, boxes, counts, calendar))
            if self._summed.cumulative is None and counts is not None and len(self.value_names) < 2:
                found.append(undeclared.of_cumulative(value, boxes, counts))
        notes = self.line_list.notes if self.line_list else []
        return [*notes, *(f"{sheet.source}: {each}" for each in found if each)]

    def _counts_events(self, sheet: Sheet) -> bool:
        return "action" in [*self.declaration._where, *(each.header for each in sheet.columns)]

    def _settled(self, operator: Operator, written: dict[str, Any]) -> Operator:
        axes = self._selection.axes
        if operator.settle:
            operator = replace(operator, **operator.settle(axes, written))
        if operator.by is not None and operator.by not in axes.names:
            raise InputError(f"{self._name} sums by an {unknown('axis', operator.by, axes.names)}")
        for name in set(operator.columns if operator.has_parts else ()) & {*self._selection.keys}:
            raise InputError(f"{name!r} selects what is counted, so it cannot hold a reading too")
        return operator

    def _refined(
        self, given: dict[str, Any]
    ) -> tuple[Split | None, AgentWeight | None, Flags | None]:
        """An Entry's `split`, `weight` and `only`."""
        axes, by = self._selection.axes, self.operator and self.operator.by
        ways = {"`by`": by, "chances": self._arguments.chances, "cells": "cells" in given}
        ways["a weight"] = "weight" in given or "average" in given
        if len(used := [name for name, is_used in ways.items() if is_used]) > 1:
            raise InputError(f"{self._name} cannot have both {used[0]} and {used[1]}")
        if by:
            return (
                Split((by,), (1 + axes.names.index(by),), tuple(axes.labels[by]), axes.shape),
                None,
                None,
            )
        if ways["a weight"]:
            self._arguments.weight = function = read_argument("weight", given.get("weight"), False)
            return *read_weight(function, given.get("average", False), axes), None
        return None, None, read_cells(given["cells"], self._selection) if "cells" in given else None

    def _item(self, catalogue: Catalogue) -> Item:
        name = self.declaration._name
        kind = "operator" if isinstance(self.declaration, Observe) else "injection"
        with self._places.at(*self._path, "scatter"):
            if not isinstance(getattr(self.declaration, "_scatter", False), bool):
                raise InputError("scatter must be true or false")
        with self._places.at(*self._path, "name"):
            if isinstance(name, str):
                return catalogue.item(kind, name)
            if not callable(name):
                raise InputError(f"an {kind} is a registered name or a function, not {name!r}")
        return Item(kind, name_of(name), name, "")

    def _make_layout(self, visits: Any) -> ColumnLayout:
        if not isinstance(visits, str | None):
            raise InputError(f'visits = {visits!r} must be a name, such as "y" for y.1 and y.2')
        value = self.value_names[0] if len(self.value_names) == 1 else None
        if (
            not self.operator
            and (self._options.wide or visits)
            and len(needed := self._arguments.needed()) == 1
        ):
            value = needed[0]
        return ColumnLayout(
            self._selection,
            self._options,
            value=value,
            numbers=[
                *self.value_names,
                *self._arguments.defaults,
                *sorted(self._arguments.names_in_formulas()),
            ],
            given=list(self.declaration._where),
            takes_any=self._arguments.has_functions(),
            visits=visits,
            is_line_list=self.line_list is not None,
            has_totals=self._totals is not None,
        )

    def _read_sheet(self) -> Sheet | None:
        table = self.declaration._table
        if table is None or isinstance(table, Sheet):
            return table
        if not isinstance(table, str | os.PathLike):
            return sheet_of_frame(f"the table of {self._places.of(*self._path)}", table)
        with self._places.at(*self._path, "file"):
            data = read_bytes(Path(table), MOST_TABLE_BYTES)
        labels = (label for each in self._selection.labels.values() for label in each)
        words = map(self._arguments.words_in_formulas, self._arguments.names_in_formulas())
        known = chain(labels, *words)
        sheet = read_sheet(str(table), data, self._layout.headers(), known, self._options.sheet)
        return replace(sheet, path=Path(table))

    def _without_unusable_rows(self, sheet: Sheet, cells: Cells) -> Sheet:
        """Drop the rows that have no reading, and no selector or not all their covariates."""
        values = self.value_names
        if not (readings := [column for column in sheet.columns if column.header in values]):
            return sheet
        unobserved = np.all([column.where(cells.is_missing) for column in readings], axis=0)
        no_selector, incomplete = np.ones_like(unobserved), np.zeros_like(unobserved)
        for column in sheet.columns if unobserved.any() else ():
            if column.header in self._selection.keys:
                no_selector &= column.where(cells.is_missing)
            elif column.header not in values and self._arguments.fallback(column.header) is None:
                incomplete |= column.where(cells.is_missing)
        has_selector = any(column.header in self._selection.keys for column in sheet.columns)
        unusable = unobserved & (incomplete | (no_selector & has_selector))
        return sheet.take(~unusable) if unusable.any() else sheet

    def _boxes(self, sheet: Sheet, cells: Cells) -> Boxes:
        selection, where = self._selection, self.declaration._where
        columns = [column for column in sheet.columns if column.header in selection.keys]
        of_events = self._counts_events(sheet)
        is_plain_data = self.operator and not self.operator.reads_counts
        if is_plain_data and all(column.header != "t" for column in columns):
            where = {"t": 0, **where}  # so that a filter knows of them from the start
        with self._places.at(*self._path, "where"):
            box = selection.box(where, of_events)
        boxes = box.take(np.zeros(len(sheet.lines), np.int64))
        for column in columns if len(sheet.lines) else ():
            key, i = column.header, selection.keys.index(column.header)
            dates = selection.dates(column.values) if key == "t" else None
            span = partial(selection.span, key, of_events=of_events, cells=cells, dates=dates)
            low, high = boxes.low[:, i], boxes.high[:, i] = sheet.parse(column, span).T
            outside = (low < box.low[0, i]) | (high > box.high[0, i])
            if (outside := outside | boxes.has_gaps(i)).any():
                raise InputError(
                    f"{sheet.where(int(np.argmax(outside)))}: the row lies outside the entry's "
                    f"`where`, which has {key} = {where[key]!r}"
                )
        return boxes.within(box.lists)

    def _readings(self, sheet: Sheet, cells: Cells) -> tuple[Floats, dict[str, Any]]:
        """An Entry's readings, and the further columns that they need."""
        assert self.operator is not None
        found = np.stack([self._column(sheet, cells, name) for name in self.value_names], axis=1)
        is_censored = ~np.isnan(found[:, :, 1]).all(axis=1)
        if not self.operator.has_parts:
            ranges = {RANGE: column_of_ranges(found[:, 0, 1:])} if is_censored.any() else {}
            return found[:, 0, 0].copy(), ranges
        if is_censored.any():
            place = sheet.where(int(is_censored.argmax()))
            raise InputError(f"{place}: one part of a reading cannot be a range: leave it empty")
        return columns_of_parts(self.value_names, found[:, :, 0])

    def _column(self, sheet: Sheet, cells: Cells, name: str) -> Floats:
        """[row, as from `reading_of`]."""
        operator = self.operator
        assert operator is not None
        for column in sheet.columns:
            if column.header == name:
                if name in self._arguments.readings:
                    place = self._places.of(*self._path, name)
                    raise InputError(f"{place}: {name} is also a column of the table")
                found = sheet.parse(column, partial(reading_of, cells, name, operator.reading))
                return found.astype(np.float64).reshape(-1, 3)
        reading = self._arguments.readings.get(name, operator.default)
        if reading is None and (len(sheet.lines) or sheet.columns):
            raise InputError(
                f"{sheet.header()}: there is no column {name!r}, in which "
                f"{self._name} expects its readings. {HOW_TO_COUNT}"
            )
        return np.full((len(sheet.lines), 3), np.array([reading, np.nan, np.nan], np.float64))

    def _other_numbers(self, sheet: Sheet, cells: Cells) -> dict[str, NDArray[Any]]:
        found: dict[str, NDArray[Any]] = {}
        for column in sheet.columns:
            if (name := column.header) in self._selection.keys or name in self.value_names:
                continue
            if self._holds_words(column, cells):
                found[name] = words_of(sheet, column, any_case=not self._may_read_words(name))
                if self._is_news:
                    warn_of_spellings(sheet, column, cells, ignores_case=True)
                compared = self._arguments.words_in_formulas(name)
                check_spelling(name, compared, set(found[name].tolist()), sheet.header())
                continue
            kind = "argument" if name in self._arguments.defaults else "covariate"
            is_count = name == "count" and self.operator is None
            found[name] = _numbers(sheet, column, cells, "count" if is_count else kind)
            if self._arguments.fallback(name) is None and (empty := np.isnan(found[name])).any():
                place = sheet.where(int(np.argmax(empty)))
                raise InputError(f"{place}: {name} is empty, and {self._name} needs it here")
        return found

    def _may_read_words(self, name: str) -> bool:
        """Can an author's Python be given this column?"""
        if name in self._arguments.defaults:
            return name not in self._arguments.numeric and name != "count"
        return self._arguments.has_functions()

    def _holds_words(self, column: Column, cells: Cells) -> bool:
        name, arguments = column.header, self._arguments
        if arguments.words_in_formulas(name):
            return True
        in_formula = name in arguments.names_in_formulas()
        is_for_functions = not in_formula and name not in arguments.defaults
        may_be = in_formula or self._may_read_words(name)
        return may_be and holds_words(column, cells, flags_are_words=is_for_functions)


def _times(sheet: Sheet) -> list[Any]:
    return [cell for column in sheet.columns if column.header == "t" for cell in column.values]


def _parameters(item: Item) -> list[Parameter]:
    try:
        return list(item.arguments())
    except ValueError:  # it is not written in Python, which Arguments explains
        return []


def _numbers(sheet: Sheet, column: Column, cells: Cells, kind: str) -> NDArray[np.float64]:
    return sheet.parse(column, partial(cells.value, column.header, kind)).astype(np.float64)
