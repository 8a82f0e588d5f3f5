"""A table's cells under its header, before they are given any meaning."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from abmda._errors import InputError, unknown
from abmda._inputs.limits import check_table
from abmda._inputs.text import fold, tidy

Row = tuple[int, Sequence[Any]]  # a line number and its cells
_CELLS_AT_ONCE = 100_000
_COMMENT = re.compile(r"#(\s|$)|```")
_FOOTNOTE = re.compile(r"[^\d;\t|][^;\t|]*[^\W\d]{2}:? [^;\t|]*")


@dataclass(frozen=True)
class Column:
    """Each distinct cell is stored, and later parsed, only once. An empty cell is ""."""

    header: Any
    values: Sequence[Any]
    codes: NDArray[np.int32]

    def where(self, holds: Callable[[Any], object]) -> NDArray[np.bool_]:
        return np.array([bool(holds(value)) for value in self.values], bool)[self.codes]

    def take(self, rows: NDArray[Any]) -> "Column":
        codes = self.codes[rows]
        used = np.bincount(codes, minlength=len(self.values)) > 0
        values = [self.values[i] for i in np.flatnonzero(used).tolist()]
        return Column(self.header, values, (np.cumsum(used, dtype=np.int32) - 1)[codes])


@dataclass(frozen=True)
class Sheet:
    source: str
    columns: Sequence[Column]
    lines: NDArray[np.int64]
    header_line: int | None  # None for a data frame, whose `lines` are positions from 0
    separator: str = ","
    path: Path | None = None

    def where(self, row: int) -> str:
        return f"{self.source}, {'line' if self.header_line else 'row'} {self.lines[row]}"

    def header(self) -> str:
        return f"{self.source}, line {self.header_line}" if self.header_line else self.source

    def column(self, name: str) -> Column:
        """An exact match comes first."""
        alike = [each for each in self.columns if fold(each.header) == fold(name)]
        if not alike:
            headers = filter(None, (tidy(each.header) for each in self.columns))
            raise InputError(f"{self.header()}: {unknown('column', name, headers)}")
        return next((each for each in alike if tidy(each.header) == tidy(name)), alike[0])

    def check_width(self) -> None:
        """A file's last column has no header, and is there for the rows that overflow."""
        last = self.columns[-1] if self.header_line else None
        if last and not tidy(last.header) and not all(map(is_blank, last.values)):
            raise InputError(
                f"{self.where(int(np.argmin(last.where(is_blank))))}: the row has more cells than "
                f"the header. If a cell holds {self.separator!r}, put it in quotes"
            )

    def take(self, rows: NDArray[Any]) -> "Sheet":
        columns = [column.take(rows) for column in self.columns]
        return replace(self, columns=columns, lines=self.lines[rows])

    def parse(self, column: Column, parse: Callable[[Any], Any]) -> NDArray[Any]:
        """`parse` of each row's cell. Its InputError is given the first line that has the cell."""
        parsed = []
        for code, value in enumerate(column.values):
            try:
                parsed.append(parse(value))
            except InputError as error:
                place = self.where(int(np.argmax(column.codes == code)))
                hint = ". The file is not UTF-8: save it as that" if "\ufffd" in str(value) else ""
                raise InputError(f"{place}: {error}{hint}") from None
        return np.array(parsed)[column.codes]


def stacked(header: Any, columns: Sequence[Column]) -> Column:
    """One column that holds the first row of each, then the second, and so on."""
    offsets = np.cumsum([0, *(len(column.values) for column in columns)], dtype=np.int32)
    codes = np.stack([column.codes for column in columns], axis=1) + offsets[:-1]
    return Column(header, [value for column in columns for value in column.values], codes.ravel())


def is_blank(cell: Any) -> bool:
    return isinstance(cell, str) and not cell[:1].isalnum() and not tidy(cell)


def sheet_of_rows(source: str, rows: Iterator[Row], separator: str = ",") -> Sheet:
    """The sheet whose header is the first of the rows."""
    header_line, header = next(rows)
    width = len(header) + 1  # R leaves the header of its row names out
    distinct: list[dict[Any, int]] = [{} for _ in range(width)]
    lines, codes, count = [np.zeros(0, np.int64)], [np.zeros((width, 0), np.int32)], 0
    while chunk := list(islice(rows, _CELLS_AT_ONCE // width + 1)):
        count += len(chunk)
        check_table(source, count, width)
        cells = zip(*(_fitted(source, row, width) for row in chunk), strict=True)
        pairs = zip(distinct, cells, strict=True)
        coded = [[seen.setdefault(cell, len(seen)) for cell in each] for seen, each in pairs]
        codes.append(np.array(coded, np.int32))
        lines.append(np.array([line for line, _ in chunk], np.int64))
    parts = zip([*header, ""], distinct, np.hstack(codes), strict=True)
    columns = [Column(name, list(seen), each) for name, seen, each in parts]
    return _without_clutter(Sheet(source, columns, np.concatenate(lines), header_line, separator))


def _fitted(source: str, row: Row, width: int) -> Sequence[Any]:
    line, cells = row
    if len(cells) > width and not all(map(is_blank, cells[width:])):
        raise InputError(f"{source}, line {line}: the row has more cells than the header")
    return [*cells[:width], *[""] * (width - len(cells))]


def _without_clutter(sheet: Sheet) -> Sheet:
    """Drop empty rows, comments, repeated headers, and notes that stand apart below the table."""
    first, *others = sheet.columns
    alone, repeats = np.ones((2, len(sheet.lines)), bool)
    for column in others:
        if alone.any():
            alone &= column.where(is_blank)
    for column in sheet.columns:
        if repeats.any():
            repeats &= column.where(lambda cell, header=column.header: cell == header)  # type: ignore[misc]
    if not any(isinstance(c.header, str) and c.header.strip().isalpha() for c in sheet.columns):
        repeats[:] = False  # a row of counts may equal a header of times
    keep = ~repeats & ~(alone & first.where(lambda c: is_blank(c) or _COMMENT.match(str(c))))
    rows = np.flatnonzero(keep)
    end = len(rows)
    while end > 1 and alone[rows[end - 1]] and len(others) > 1:
        end -= 1
        if not _FOOTNOTE.fullmatch(str(first.values[first.codes[rows[end]]])):
            break
        if sheet.lines[rows[end]] > sheet.lines[rows[end - 1]] + 1:
            keep[rows[end:]] = False
    return sheet if keep.all() else sheet.take(keep)


def sheet_of_frame(source: str, table: Any) -> Sheet:
    """The sheet of a data frame, or of what makes one: a dict of columns or a list of rows."""
    import pandas as pd

    try:
        if type(table).__module__.partition(".")[0] in ("polars", "pyarrow"):
            table = {k: pd.Series(v, dtype=object) for k, v in _plain_columns(table).items()}
        frame = table if isinstance(table, pd.DataFrame) else pd.DataFrame(table)
        named = [name for name in frame.index.names if name is not None and name not in frame]
        also = [name for name in frame.index.names if name is not None and name in frame]
        if also:  # the index labels the rows, so its column comes first
            frame = frame.iloc[:, np.argsort(~frame.columns.isin(also), kind="stable")]
        if named:
            frame = frame.reset_index(named)
        elif frame.index.names == [None] and not frame.index.equals(pd.RangeIndex(len(frame))):
            frame = frame.reset_index(names="")  # it may hold the times, so it must be looked at
        check_table(source, *frame.shape)
        columns = []
        for header, cells in frame.items():
            codes, values = pd.factorize(cells)
            listed = [*values.tolist(), *([""] if (codes < 0).any() else [])]
            columns.append(Column(header, listed, (codes % max(len(listed), 1)).astype(np.int32)))
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{source} must be a path, a data frame, a dict of columns or a list of rows, with "
            f"one value in each cell ({error})"
        ) from None
    return Sheet(source, columns, np.arange(len(frame)), None)


def _plain_columns(table: Any) -> dict[str, list[Any]]:
    """Of a polars frame or an Arrow table, which pandas would read as a list of rows."""
    table = table.collect() if hasattr(table, "collect") else table
    if hasattr(table, "to_pydict"):
        return table.to_pydict()
    if not hasattr(table, "get_columns"):
        raise TypeError(f"it is a {type(table).__name__}")
    return {column.name: column.to_list() for column in table.get_columns()}


def non_empty(rows: Iterable[Row]) -> Iterator[Row]:
    return (row for row in rows if row[1].count("") < len(row[1]))
