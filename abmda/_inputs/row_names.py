"""What labels a table's individuals: its first column, or the row names that R and pandas write."""

import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from difflib import get_close_matches
from typing import Any

from abmda._errors import InputError
from abmda._inputs.cells import Cells
from abmda._inputs.sheet import Column, Sheet
from abmda._inputs.text import fold, tidy

_IDENTIFIER = re.compile(r"(.*[ _.])?id|individual")
ROW_NAMES = "individual"  # names their axis, unless the user does
WHOLE = re.compile(r"0|-?[1-9]\d{0,17}")


def label_text(cell: Any) -> str:
    """A spreadsheet or a frame may hold 7 as 7.0."""
    text = tidy(cell)
    return text.removesuffix(".0") if WHOLE.fullmatch(text.removesuffix(".0")) else text


def find_row_names(
    sheet: Sheet,
    columns: Sequence[Column],
    headers: Sequence[str],
    axis: str | None,
    renamed: Mapping[str, str],
    coordinates: Iterable[str],
) -> int | None:
    """The place of a column with no header, before all others, that labels the individuals."""
    first = next((i for i, header in enumerate(headers) if header), len(headers))
    given = {fold(header) for header in [*headers, *renamed]}
    if not first or "" in renamed.values() or (axis and fold(axis) in given):
        return None
    if axis and get_close_matches(fold(axis), given, cutoff=0.8):
        return None  # it is misspelt
    texts = [[label_text(x.values[code]) for code in x.codes] for x in columns[: first + 1]]
    at = next((i for i in range(first) if not all(map(WHOLE.fullmatch, texts[i]))), None)
    if axis or first == len(headers):
        return first - 1 if at is None else at
    header, cells = headers[first], texts[first]
    is_renamed = fold(header) in map(fold, renamed.values())
    is_place = fold(header) in map(fold, coordinates)
    if _IDENTIFIER.fullmatch(fold(header)) or cells in texts[:first]:
        return None
    if at is not None:
        return None if is_renamed and are_names(cells) else at
    if is_place or (not are_names(cells) and not all(map(WHOLE.fullmatch, cells))):
        return first - 1  # the first column holds measurements
    numbers = sorted(map(int, texts[first - 1]))
    counts_rows = numbers in [list(range(k, k + len(numbers))) for k in (0, 1)]
    if not (counts_rows or is_renamed or are_names(cells)):
        warnings.warn(
            f"{sheet.header()}: {header} is taken to label the individuals, but the row names "
            f'could too. Write axis = "{header}", or for the row names axis = "{ROW_NAMES}"',
            RuntimeWarning,
            stacklevel=4,
        )
    return None


def are_names(cells: Sequence[Any]) -> bool:
    """Is one of them text, or a code such as 007?"""
    texts = [tidy(cell) for cell in cells if not Cells().is_missing(cell)]
    return any(Cells().number(text) is None or re.match(r"0\d", text) for text in texts)


def check_has_header(sheet: Sheet) -> None:
    """No name is expected of this table, so its first individual could pass for its header."""
    headers = {tidy(x.header): x for x in sheet.columns[1:] if tidy(x.header)}
    numbers = [text for text in headers if Cells().number(text) is not None]
    recurs = [text for text, column in headers.items() if text in map(tidy, column.values)]
    if not headers or {*numbers, *recurs} != set(headers):
        return
    first, (year, *_) = tidy(sheet.columns[0].header), [*numbers, ""]
    are_visits = len(numbers) > 1 and numbers == [str(k + 1) for k in range(len(numbers))]
    if first and not (are_visits or re.fullmatch(r"(19|20)\d\d", year)):
        doubt = (
            f"{sheet.header()}: this looks like an individual, and not a header. Name the columns "
            f'in the first row. If it is the header, say so with axis = "{first}"'
        )
        if numbers:
            raise InputError(doubt)
        warnings.warn(doubt, RuntimeWarning, stacklevel=4)
