"""Reading a sheet from delimited text, an xlsx workbook or Parquet, whatever the file is called."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Collection, Iterable, Iterator
from contextlib import closing, suppress
from dataclasses import replace
from datetime import datetime, time
from itertools import chain, islice
from typing import Any

from abmda._errors import InputError, unknown
from abmda._inputs.header import HEADER_ROWS, Header, check_above_header, find_header
from abmda._inputs.limits import MOST_TABLE_BYTES
from abmda._inputs.packed import read_parquet, unpacked
from abmda._inputs.sheet import Row, Sheet, is_blank, non_empty, sheet_of_rows
from abmda._inputs.text import decode, fold

_SEPARATORS = ",;\t| "
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel workbook",
    b"\x28\xb5\x2f\xfd": "compressed by zstd",
    b"%PDF": "a PDF",
    b"\x89HDF": "an HDF5 or netCDF file",
}


def read_sheet(
    source: str, data: bytes, names: Collection[str], labels: Iterable[object], tab: str | None
) -> Sheet:
    """`names` are the folded headers to expect. They tell the header's row and the separator."""
    data = unpacked(source, data)
    for mark, kind in _OTHER_FORMATS.items():
        if data.startswith(mark):
            raise InputError(f"{source} is {kind}: save the table as CSV or xlsx")
    if data.startswith(b"PK\3\4"):
        return _read_workbook(source, data, names, tab)
    if tab is not None:
        raise InputError(f"{source} is not an xlsx workbook, so it has no sheet {tab!r}")
    if data.startswith(b"PAR1") and b"\0" in data:
        return read_parquet(source, data)
    words = (word for group in (names, labels) for word in group)
    return _read_text(source, decode(data, source, words), names)


def _find_separator(source: str, text: str, names: Collection[str]) -> tuple[str, list[Row]]:
    """The likeliest separator, and the rows down to the header."""
    heads: dict[str, list[Row]] = {separator: [] for separator in _SEPARATORS}
    for separator, head in heads.items():
        rows = _text_rows(source, text[: 1 << 22], separator, strict=False)
        with suppress(InputError):
            head.extend(islice(rows, HEADER_ROWS))
    headers = {separator: find_header(head, names) for separator, head in heads.items()}

    def is_a_cell(separator: str, header: Header) -> bool:
        """Is it only the words of a note, in a row of the table that another separator gives?"""
        line = heads[separator][header.at][0]
        for other, rival in headers.items():
            if other not in (separator, " ") and rival.width > 1:
                first, cells = heads[other][rival.at]
                is_below = first < line or (first == line and separator == " ")
                if is_below and len(dict(heads[other]).get(line, ())) >= len(cells):
                    return True
        return False

    def fit(separator: str) -> tuple[object, ...]:
        header, is_space = headers[separator], separator == " "
        if not header.width or (not header.is_sure and is_a_cell(separator, header)):
            return ()
        # A title splits into words too, so a space comes last, and needs more than one letter.
        hits = 0 if is_space and len("".join(header.names)) < 2 else len(header.names)
        has_columns = header.width > 1 and not (is_space and header.at)
        return hits > 0 and not is_space, hits, has_columns, not is_space, header.width

    separator = max(heads, key=fit)
    if not headers[separator].width:
        raise InputError(f"{source} is empty: a table needs at least a header")
    return separator, heads[separator][: headers[separator].at + 1]


def _read_text(source: str, text: str, names: Collection[str]) -> Sheet:
    separator, head = _find_separator(source, text, names)
    check_above_header(source, head[:-1], head[-1])
    line = head[-1][0]
    body = text.split("\n", line - 1)[-1].removeprefix("# ")  # as numpy writes a header
    if separator != " ":
        body = re.sub(f'" +(?=[{separator}\n]|$)', '"', body)
    sheet = sheet_of_rows(source, _text_rows(source, body, separator, first=line), separator)
    is_quoted = body.partition("\n")[2].startswith('"')
    # R quotes its row names. Unquoted, a further cell may be half of a decimal comma.
    is_numbered = all(cell.isdecimal() for cell in sheet.columns[0].values)
    may_be_named = is_quoted or separator in "\t " or (is_numbered and separator != ",")
    return _with_row_names(sheet) if may_be_named else sheet


def _text_rows(
    source: str, text: str, separator: str, *, first: int = 1, strict: bool = True
) -> Iterator[Row]:
    lines = (match[0] for match in re.finditer(r".*\n|.+", text))
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)
    line = first
    try:
        for cells in reader:
            if any(cells):
                yield line, cells
            line = first + reader.line_num
    except csv.Error as error:
        raise InputError(
            f"{source}, line {line}: a quotation mark is stray or never closed ({error})"
        ) from None


def _with_row_names(sheet: Sheet) -> Sheet:
    """Move the header one column on if the rows are R's: a row's name, then a cell a header."""
    first, last = sheet.columns[0], sheet.columns[-1]
    if not 0 < len(sheet.lines) == len(first.values) or last.where(is_blank).any():
        return sheet
    headers = ["", *(column.header for column in sheet.columns)]
    moved = [replace(c, header=header) for c, header in zip(sheet.columns, headers, strict=False)]
    return replace(sheet, columns=moved)


def _read_workbook(source: str, data: bytes, names: Collection[str], tab: str | None) -> Sheet:
    import openpyxl

    def book(data_only: bool) -> Any:
        return openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=data_only)

    try:
        size = sum(each.file_size for each in zipfile.ZipFile(io.BytesIO(data)).infolist())
        if size > MOST_TABLE_BYTES:
            raise InputError(f"{source} unpacks to {size:,} bytes: save the table as CSV")
        with (
            warnings.catch_warnings(action="ignore"),  # about styles, which play no part
            closing(book(data_only=True)) as values,
            closing(book(data_only=False)) as formulas,
        ):
            title, at = _choose_tab(source, values, names, tab)
            rows = _workbook_rows(values[title], formulas[title])
            named = f"{source}, sheet {title!r}" if len(values.worksheets) > 1 else source
            *above, header = islice(rows, at + 1)
            check_above_header(named, above, header)
            return sheet_of_rows(named, chain([header], rows))
    except InputError:
        raise
    except Exception as error:  # openpyxl lets through whatever its parsers raise
        raise InputError(
            f"{source} is not an xlsx workbook that can be read ({error}): save it as xlsx or CSV"
        ) from None


def _choose_tab(source: str, book: Any, names: Collection[str], tab: str | None) -> tuple[str, int]:
    titles = [each.title for each in book.worksheets]
    if tab is not None and not (titles := [each for each in titles if fold(each) == fold(tab)]):
        raise InputError(f"{source}: {unknown('sheet', tab, book.sheetnames)}")
    heads = {title: list(islice(_workbook_rows(book[title]), HEADER_ROWS)) for title in titles}
    found = {title: find_header(head, names) for title, head in heads.items() if head}
    if not found:
        raise InputError(f"{source} is empty: a table needs at least a header")
    most = max(len(header.names) for header in found.values())
    tables = [title for title, header in found.items() if len(header.names) >= min(most, 2)]
    if len(tables) > 1:
        raise InputError(
            f"{source} has a table in each of the sheets {', '.join(map(repr, tables))}: choose "
            f'one, as in sheet = "{tables[0]}"'
        )
    return tables[0], found[tables[0]].at


def _as_shown(cell: Any) -> Any:
    """A workbook keeps a month or a day as its first moment. Only its format tells which it is."""
    if not isinstance(cell.value, datetime) or cell.value.time() != time():
        return "" if cell.value is None else cell.value
    shown = re.sub(r'\[.*?\]|".*?"|\\.', "", cell.number_format.lower())
    if "h" in shown or "s" in shown:
        return cell.value
    is_month = "d" not in shown and "m" in shown and cell.value.day == 1
    return f"{cell.value:%B %Y}" if is_month else cell.value.date()


def _workbook_rows(values: Any, formulas: Any = None) -> Iterator[Row]:
    """A formula that was never calculated is given as its text, lest it pass for an empty cell."""

    def rows() -> Iterator[Row]:
        values.reset_dimensions()  # some programs record them wrongly
        written, reached = None, 0
        for line, row in enumerate(values.iter_rows(), start=1):
            cells = list(map(_as_shown, row))
            unsure = [i for i, c in enumerate(row) if c.value is None and c.data_type == "n"]
            if unsure and formulas is not None:
                if written is None:
                    formulas.reset_dimensions()
                    written = formulas.iter_rows(values_only=True)
                texts = next(islice(written, line - reached - 1, None))
                reached = line
                for i in unsure:
                    cells[i] = "" if texts[i] is None else str(texts[i])
            yield line, cells

    return non_empty(rows())
