"""From a declaration and its table to an Entry."""

import os
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from abmda._errors import InputError, unknown
from abmda._inputs.arguments import Arguments
from abmda._inputs.cells import Cells
from abmda._inputs.chances import check_rows, read_chances
from abmda._inputs.covariates import with_covariates
from abmda._inputs.declarations import Declaration, Observe, name_of
from abmda._inputs.files import read_sheet
from abmda._inputs.layout import Layout, TableOptions
from abmda._inputs.limits import MOST_TABLE_BYTES
from abmda._inputs.places import Key, Places
from abmda._inputs.rows import HOW_TO_COUNT, check_not_line_list, check_not_totals
from abmda._inputs.selection import Selection
from abmda._inputs.sheet import Column, Sheet, sheet_of_frame
from abmda._inputs.text import read_bytes
from abmda._model.entries import Entry, Split, columns_of_parts
from abmda._model.operator import Operator, as_operator
from abmda._model.selectors import Boxes
from abmda._plugin.catalogue import Catalogue, Item


class _FrameEntry(Entry):
    def where(self, row: int) -> str:
        assert self.lines is not None
        return f"{self.source}, row {self.lines[row]}"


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
        self.value_names = self.operator.columns if self.operator else ()
        self._scatter: bool = getattr(declaration, "_scatter", False)
        with places.at(*path, "where", keys=where):
            selection.box(where)
        chances = partial(read_chances, selection=selection, where=where, scatter=self._scatter)
        self._arguments = Arguments(item, self.operator, written, places, path, chances)
        self._options = places.read(TableOptions, declaration._options, *path)
        with places.at(*path, keys=declaration._options):
            self._layout = self._make_layout()
        self.sheet = self._read_sheet()
        self.numbers: dict[str, NDArray[np.float64]] = {}  # arguments and covariates, as written

    @property
    def is_unread(self) -> bool:
        """Is it an operator that has no readings yet, neither in a table nor written out?"""
        if self.operator is None or self.sheet is not None or self._arguments.readings:
            return False
        return self.operator.default is None or not self._arguments.given

    def selector_keys(self) -> list[str]:
        """The selector keys that the table has a column for."""
        headers = [c.header for c in self._layout.arrange(self.sheet).columns] if self.sheet else []
        return [key for key in self._selection.keys if key in headers]

    def entry(self) -> Entry:
        place = self._places.of(*self._path)
        if self.sheet is None:
            sheet = Sheet(place, [], np.zeros(0 if self.is_unread else 1, np.int64), None)
        else:
            sheet = self._layout.arrange(self.sheet)
        keys = self._selection.keys
        cells = Cells(
            (cell for c in sheet.columns if c.header not in keys for cell in c.values),
            separator=sheet.separator,
            decimal=self._options.decimal,
            missing=self._options.missing,
        )
        sheet = self._without_unusable_rows(sheet, cells)
        try:
            boxes = self._boxes(sheet, cells)
        except InputError:
            if self.sheet is not None:
                check_not_totals(self.sheet, sheet, self._selection, cells)
            raise
        readings = None
        of_parts: dict[str, NDArray[np.float64]] = {}
        if self.operator:
            parts = np.column_stack([self._readings(sheet, cells, x) for x in self.value_names])
            readings = parts[:, 0]
            if self.operator.has_parts:
                readings, of_parts = columns_of_parts(self.value_names, parts)
        self.numbers = self._other_numbers(sheet, cells)
        if self.operator and self.sheet is not None and readings is not None:
            ignored = self._layout.ignored(self.sheet)
            check_not_line_list(sheet, ignored, self.operator, boxes, readings)
        if chances := self._arguments.chances:
            check_rows(chances, self._selection, boxes, sheet.where)
        rows, boxes, covariates = with_covariates(
            self._selection.axes,
            boxes,
            self._arguments.names_in_formulas() - {*self.numbers, *self._arguments.defaults, "t"},
            (lambda _: place) if self.sheet is None else sheet.where,
            may_split=not (self.operator or self._scatter),
        )
        numbers = {name: column[rows] for name, column in self.numbers.items()} | covariates
        arguments, columns = self._arguments.bind(numbers, is_complete=not self.is_unread)
        is_frame = self.sheet is not None and sheet.header_line is None
        return (_FrameEntry if is_frame else Entry)(
            name=self._name,
            function=self._function,
            arguments=arguments,
            boxes=boxes,
            source=sheet.source,
            lines=None if self.sheet is None else sheet.lines[rows],
            columns={**columns, **of_parts},
            readings=readings,
            scatter=self._scatter,
            chances=chances,
            place=place,
            split=self._split(),
        )

    def _settled(self, operator: Operator, written: dict[str, Any]) -> Operator:
        axes = self._selection.axes
        if operator.settle:
            operator = replace(operator, **operator.settle(axes, written))
        if operator.by is not None and operator.by not in axes.names:
            raise InputError(f"{self._name} sums by an {unknown('axis', operator.by, axes.names)}")
        for name in set(operator.columns if operator.has_parts else ()) & {*self._selection.keys}:
            raise InputError(f"{name!r} selects what is counted, so it cannot hold a reading too")
        return operator

    def _split(self) -> Split | None:
        if self.operator is None or (axis := self.operator.by) is None:
            return None
        return Split(axis, self._selection.keys.index(axis), tuple(self._selection.labels[axis]))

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

    def _make_layout(self) -> Layout:
        value = self.value_names[0] if len(self.value_names) == 1 else None
        if (
            not self.operator
            and self._options.wide
            and len(needed := self._arguments.needed()) == 1
        ):
            value = needed[0]
        return Layout(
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
        sheet = read_sheet(str(table), data, self._layout.headers(), labels, self._options.sheet)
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
        of_events = "action" in [*where, *(column.header for column in columns)]
        with self._places.at(*self._path, "where"):
            box = selection.box(where, of_events)
        boxes = box.take(np.zeros(len(sheet.lines), np.int64))
        for column in columns if len(sheet.lines) else ():
            key, i = column.header, selection.keys.index(column.header)
            dates = selection.dates(column.values) if key == "t" else None
            span = partial(selection.span, key, of_events=of_events, cells=cells, dates=dates)
            low, high = boxes.low[:, i], boxes.high[:, i] = sheet.parse(column, span).T
            if (outside := (low < box.low[0, i]) | (high > box.high[0, i])).any():
                raise InputError(
                    f"{sheet.where(int(np.argmax(outside)))}: the row lies outside the entry's "
                    f"`where`, which has {key} = {where[key]!r}"
                )
        return boxes

    def _readings(self, sheet: Sheet, cells: Cells, name: str) -> NDArray[np.float64]:
        operator = self.operator
        assert operator is not None
        for column in sheet.columns:
            if column.header == name:
                if name in self._arguments.readings:
                    place = self._places.of(*self._path, name)
                    raise InputError(f"{place}: {name} is also a column of the table")
                return _numbers(sheet, column, cells, operator.reading)
        reading = self._arguments.readings.get(name, operator.default)
        if reading is None and (len(sheet.lines) or sheet.columns):
            raise InputError(
                f"{sheet.header()}: there is no column {name!r}, in which "
                f"{self._name} expects its readings. {HOW_TO_COUNT}"
            )
        return np.full(len(sheet.lines), reading, np.float64)

    def _other_numbers(self, sheet: Sheet, cells: Cells) -> dict[str, NDArray[np.float64]]:
        found = {}
        for column in sheet.columns:
            if (name := column.header) in self._selection.keys or name in self.value_names:
                continue
            kind = "argument" if name in self._arguments.defaults else "covariate"
            is_count = name == "count" and self.operator is None
            found[name] = _numbers(sheet, column, cells, "count" if is_count else kind)
            if self._arguments.fallback(name) is None and (empty := np.isnan(found[name])).any():
                place = sheet.where(int(np.argmax(empty)))
                raise InputError(f"{place}: {name} is empty, and {self._name} needs it here")
        return found


def _numbers(sheet: Sheet, column: Column, cells: Cells, kind: str) -> NDArray[np.float64]:
    return sheet.parse(column, partial(cells.value, column.header, kind)).astype(np.float64)
