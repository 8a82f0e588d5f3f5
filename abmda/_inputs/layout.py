"""What each of a table's columns is: the user's own names, index columns and wide tables."""

import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from pydantic import Field

from abmda._errors import InputError, unknown
from abmda._inputs.periods import DateReader
from abmda._inputs.places import Section
from abmda._inputs.selection import Selection
from abmda._inputs.sheet import Column, Sheet, is_blank, stacked
from abmda._inputs.text import fold, tidy
from abmda._inputs.visits import by_visit
from abmda._model.entries import VISIT
from abmda._model.traits import is_private

_INDEX = re.compile(r"|unnamed: \d+(\.\d+)?|\.\.\.\d+|index|level_0|x(\.\d+)?")
_WORDS_FOR_TIME = {"time", "step", "timestep", "date", "day", "week", "month", "year"}
_PREFIX = re.compile(r"[_= ]*(?=\d)")


class TableOptions(Section):
    ignore: list[str] = Field(default_factory=list)
    columns: dict[str, str] = Field(default_factory=dict)  # abmda's name: the table's header
    wide: str | None = None
    sheet: str | None = None
    decimal: Literal[".", ","] | None = None
    missing: list[Any] = Field(default_factory=list)


class ColumnLayout:
    """The columns that one entry reads."""

    def __init__(
        self,
        selection: Selection,
        options: TableOptions,
        *,
        value: str | None,
        numbers: Collection[str],
        given: Collection[str],
        takes_any: bool,
        visits: str | None = None,
        is_line_list: bool = False,
        has_totals: bool = False,
    ) -> None:
        """`value` is the column of readings, and `numbers` those of arguments and covariates.

        `given` are the selector keys in `where`. With `takes_any`, every column is a covariate.
        `visits` is the name that numbered columns of readings share. Of a line list, only the
        columns that are known are read. With `has_totals`, a date need not fall on a step.
        """
        self._selection, self._options = selection, options
        self._value, self._given, self._takes_any = value, given, takes_any
        self._visits, self._is_line_list, self._has_totals = visits, is_line_list, has_totals
        self._names = list(dict.fromkeys([*selection.keys, *([value] if value else []), *numbers]))
        if options.wide is not None and options.wide not in selection.keys:
            raise InputError(unknown("key for 'wide'", options.wide, selection.keys))
        if options.wide is not None and value is None:
            raise InputError("a 'wide' table needs one argument that its cells give")
        if visits is not None and value is None:
            raise InputError("'visits' is for readings of one part")
        if is_line_list and (visits or options.wide):
            raise InputError("a line list has a row for each case, so it has no 'visits' or 'wide'")
        for name in options.columns if not (takes_any or options.wide) else ():
            if name not in self._names:
                raise InputError(
                    f"in 'columns', {unknown('name', name, self._names)}. Write abmda's name "
                    'first, as in t = "Day"'
                )

    def headers(self) -> set[str]:
        """The folded headers to expect. Numbers are left out, since any row may hold them."""
        options = self._options
        labels = self._selection.labels.get(options.wide or "", ())
        names = [*self._names, *options.ignore, *options.columns.values(), *labels, "date"]
        return {name for name in map(fold, names) if any(map(str.isalpha, name))}

    def arrange(self, sheet: Sheet) -> Sheet:
        """One row an observation, with abmda's names as headers and no other columns."""
        wide = self._options.wide
        if self._visits is not None:
            number = wide or (VISIT if self._takes_any or VISIT in self._names else None)
            own = [*self._names, *self._options.ignore, *self._options.columns.values()]
            sheet = by_visit(sheet, self._visits, str(self._value), number, set(map(fold, own)))
            wide = None
        named: dict[str, Column] = {}
        others = []
        for column in self._in_use(sheet):
            name = self._name_of(column.header)
            if name is None:
                self._refuse_a_trait(sheet, column)
                others.append(column)
            elif name in named:
                raise InputError(f"{sheet.header()}: two columns give {name!r}: remove one")
            else:
                named[name] = column
        dates = [column for column in others if fold(column.header) == "date"]
        if dates and self._selection.calendar and "t" not in {*named, wide}:
            named["t"] = dates[0]
            others = [column for column in others if column is not dates[0]]
        others = [c for c in others if not (self._is_line_list or self._is_index(sheet, c, named))]
        if wide is None:
            for column in others:
                name = tidy(column.header)
                if not self._takes_any or name in named or not name:
                    raise self._unknown(sheet, column, self._names)
                named[name] = column
        columns = [replace(column, header=name) for name, column in named.items()]
        tidied = replace(sheet, columns=columns)
        return tidied if wide is None else self._melt(tidied, others)

    def _refuse_a_trait(self, sheet: Sheet, column: Column) -> None:
        for trait in self._selection.axes.traits:
            if fold(trait) == fold(column.header):
                error = is_private(trait, "no row of a table can select by it or set it")
                raise InputError(f"{sheet.header()}: {error}. Or list the column in `ignore`")

    def ignored(self, sheet: Sheet) -> list[Column]:
        names = set(map(fold, self._options.ignore)) - set(map(fold, self._names))
        return [column for column in sheet.columns if fold(column.header) in names]

    def _in_use(self, sheet: Sheet) -> list[Column]:
        """The columns that are neither ignored nor empty, under the names that the user gave."""
        headers = [tidy(column.header) for column in sheet.columns]

        def called(name: str) -> list[int]:
            """An exact match wins, so that ignoring a column T leaves the column t alone."""
            exact = [i for i, header in enumerate(headers) if header == tidy(name)]
            return exact or [i for i, header in enumerate(headers) if fold(header) == fold(name)]

        in_use = {i for i, column in enumerate(sheet.columns) if not is_padding(column)}
        renamed: dict[int, str] = {}
        for name, header in self._options.columns.items():
            if not (found := in_use.intersection(called(header))):
                cause = unknown("column", header, filter(None, headers))
                raise InputError(f"{sheet.header()}: {cause}")
            if found.intersection(renamed):
                raise InputError(f"{sheet.header()}: `columns` names the column {header!r} twice")
            renamed |= dict.fromkeys(found, name)
        sheet.check_width()
        in_use -= {i for name in self._options.ignore for i in called(name)} - set(renamed)
        if headers[:1] == ["X"] and "x" in headers:  # R's name for an index
            renamed.setdefault(0, "")
        elif headers[:1] == ["X"] and 0 in in_use - set(renamed) and "x" in self._names:
            numbers = list(map(str, range(1, len(sheet.lines) + 1)))
            if len(numbers) > 1 and sheet.columns[0].values == numbers and headers[1].islower():
                raise InputError(
                    f"{sheet.header()}: X could be R's row numbers or the axis x: call it x, or "
                    "list it in `ignore`"
                )
        columns = ((i, sheet.columns[i]) for i in sorted(in_use))
        return [replace(column, header=renamed.get(i, column.header)) for i, column in columns]

    def _name_of(self, header: Any) -> str | None:
        if (text := tidy(header)) in self._names:
            return text
        if text in map(str, self._selection.labels.get(self._options.wide or "", ())):
            return None
        alike = [name for name in self._names if fold(name) == fold(text)]
        return alike[0] if len(alike) == 1 else None

    def _is_index(self, sheet: Sheet, column: Column, named: Collection[str]) -> bool:
        """Is it pandas' or R's row numbers, and not a selector whose header was lost?"""
        if not _INDEX.fullmatch(fold(column.header)):
            return False
        texts = list(map(tidy, column.values))
        if not all(text.isdecimal() for text in texts):
            return False
        counts_rows = len(texts) == len(sheet.lines) and any(
            texts == list(map(str, range(first, first + len(texts)))) for first in (0, 1)
        )
        is_frames_own = not sheet.header_line and not column.header
        keys = {"t"} if is_frames_own else set(self._selection.keys)
        for key in keys - {*named, *self._given, self._options.wide}:
            if counts_rows and key != "t" and len(texts) != len(self._selection.labels[key]):
                continue
            with suppress(InputError):
                for text in texts:
                    self._selection.span(key, text, of_events=False)
                return not texts
        return True

    def _unknown(self, sheet: Sheet, column: Column, valid: Sequence[Any]) -> InputError:
        header = tidy(column.header)
        if not header:
            return InputError(
                f'{sheet.header()}: a column has no header: give it one, or write ignore = [""]'
            )
        if sheet.header_line and not any(fold(c.header) in self.headers() for c in sheet.columns):
            return InputError(
                f"{sheet.header()}: this is not a header: {unknown('column', header, valid)}. "
                "Name the columns in the first row, or map your own names with `columns`"
            )
        hint = " The file is not UTF-8." if "\ufffd" in header else " `columns` can rename it."
        if fold(header) in _WORDS_FOR_TIME:
            hint = f' If it is the time, write columns = {{ t = "{header}" }}.'
        elif self._value and not self._visits and (stem := re.fullmatch(r"(\w+?)[._]?1", header)):
            hint = f' If such columns hold repeated readings, write visits = "{stem[1]}".'
        return InputError(
            f"{sheet.header()}: {unknown('column', header, valid)}.{hint} If it is of no use "
            "here, list it in `ignore`"
        )

    def _melt(self, sheet: Sheet, wide: Sequence[Column]) -> Sheet:
        key, present = str(self._options.wide), [column.header for column in sheet.columns]
        if key in present or self._value in present or not wide:
            raise InputError(
                f"{sheet.header()}: with wide = {key!r} the table must have a column for each "
                f"{key}, and none called {key!r} or {self._value!r}"
            )
        dates, headers = self._selection.dates(column.header for column in wide), []
        of_events = "action" in (*present, *self._given)
        for column in wide:
            try:
                headers.append(self._wide_header(key, column.header, of_events, dates))
            except InputError as error:
                raise InputError(
                    f"{sheet.header()}: the column {tidy(column.header)!r}: {error}. If it is of "
                    "no use here, list it in `ignore`"
                ) from None
        rows = np.repeat(np.arange(len(sheet.lines)), len(wide))
        spread = np.tile(np.arange(len(wide), dtype=np.int32), len(sheet.lines))
        long = sheet.take(rows)
        added = [Column(key, headers, spread), stacked(self._value, wide)]
        return replace(long, columns=[*long.columns, *added])

    def _wide_header(self, key: str, header: Any, of_events: bool, dates: DateReader | None) -> Any:
        """The header as a selector. A number may follow the key's name or R's X, as in `t3`."""
        if self._has_totals and key == "t" and dates and dates.period(header):
            return header
        try:
            self._selection.span(key, header, of_events, dates=dates)
        except InputError:
            for prefix in (fold(key), "x"):
                rest = fold(header).removeprefix(prefix)
                if rest != fold(header) and (gap := _PREFIX.match(rest)):
                    return self._wide_header(key, rest[gap.end() :], of_events, dates)
            raise
        return header


def is_padding(column: Column) -> bool:
    header = fold(column.header)
    return (not header or header.startswith("unnamed: ")) and all(map(is_blank, column.values))
