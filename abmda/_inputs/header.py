"""Which row of a file is the header, when a title may stand above it."""

import re
from collections.abc import Collection, Sequence
from statistics import median_low
from typing import NamedTuple

from abmda._errors import InputError
from abmda._inputs.cells import Cells
from abmda._inputs.sheet import Row, is_blank
from abmda._inputs.text import fold, tidy

HEADER_ROWS = 100  # the header is looked for among so many rows
_PLAIN = Cells()
_COUNT = re.compile(r"\d+([.,]0*|\.\.\d*)?")
_NUMBER_OR_DATE = re.compile(r"[-+−<>]?\.?\d[\d.,:/ tze+-]*")


class Header(NamedTuple):
    at: int  # its place among the rows
    names: frozenset[str]  # the expected ones that it has
    width: int  # how many of its cells are filled

    @property
    def is_sure(self) -> bool:
        """Are its names too many to be chance? A cell may say Y or T, or a note may say "date"."""
        return 2 * len(self.names) > self.width > 1 and (
            len(self.names) == self.width or any(len(name) > 1 for name in self.names)
        )


def find_header(rows: Sequence[Row], names: Collection[str]) -> Header:
    """The first row with the most of the expected `names`, unless it is data under another."""
    table = [["" if is_blank(cell) else fold(cell) for cell in cells] for _, cells in rows]
    found = [
        Header(at, frozenset(filter(None, cells)).intersection(names), sum(map(bool, cells)))
        for at, cells in enumerate(table)
    ]

    def fit(header: Header) -> tuple[int, int]:
        return len(header.names), header.width

    best = max(found, key=fit, default=Header(0, frozenset(), 0))
    while rival := max((x for x in found[: best.at] if _may_head(table, x)), key=fit, default=None):
        if _outranks(table, best, rival):
            break
        best = rival
    return best


def _outranks(table: Sequence[list[str]], header: Header, rival: Header) -> bool:
    """Is it the header, and the rival above it only a title?"""
    cells = table[header.at]
    if _has_numbers(cells) and not _has_numbers(table[rival.at]):
        is_named = header.is_sure and rival.width < header.width
    else:
        is_named = header.is_sure or (len(cells[0]) > 1 and cells[0] in header.names)
    # A title seldom has as many cells as a wide table, so one stray word is then too little.
    return is_named or _words_over_numbers(table, header, rival) > (rival.width >= header.width > 2)


def _has_numbers(cells: Sequence[str]) -> bool:
    return any(map(_NUMBER_OR_DATE.fullmatch, cells))


def _may_head(table: Sequence[list[str]], header: Header) -> bool:
    """Does it have a different word for each column below, but perhaps for the row names?"""
    cells = table[header.at]
    filled = list(filter(None, cells))
    extent = median_low(map(_extent, table[header.at + 1 :]))
    if len(set(filled)) < len(filled) or not filled or filled[0].endswith(":"):
        return False
    if filled[0].startswith("#") or (not header.names and _NUMBER_OR_DATE.fullmatch(filled[0])):
        return False
    return (
        _extent(cells) >= (extent - 1 if len(filled) > 1 else extent) and 2 * len(filled) >= extent
    )


def _extent(cells: Sequence[str]) -> int:
    return max((i + 1 for i, cell in enumerate(cells) if cell), default=0)


def _words_over_numbers(table: Sequence[list[str]], header: Header, rival: Header) -> int:
    """How many of its words stand over a column of numbers, which begins only below it.

    One letter alone does not count, since a column of numbers may have a mark such as x or T.
    """
    before, after = table[rival.at + 1 : header.at], table[header.at + 1 :]

    def numbers(rows: Sequence[list[str]], i: int) -> list[bool]:
        return [bool(_NUMBER_OR_DATE.fullmatch(x[i])) for x in rows if i < len(x) and x[i]]

    heads_numbers = [
        cell
        for i, cell in enumerate(table[header.at])
        if not _PLAIN.is_missing(cell)
        and not _NUMBER_OR_DATE.fullmatch(cell)
        and not any(numbers(before, i))
        and 2 * sum(numbers(after, i)) > len(numbers(after, i))
    ]
    return len(heads_numbers) if len("".join(heads_numbers)) > 1 else 0


def check_above_header(source: str, above: Sequence[Row], header: Row) -> None:
    """Refuse to skip as a title what looks like an observation."""
    for line, cells in above:
        filled = [tidy(cell) for cell in cells if not is_blank(cell)]
        numbers = sum(bool(_COUNT.fullmatch(cell)) for cell in filled)
        if numbers >= 2 or (numbers and len(filled) == len(header[1]) > 2):
            raise InputError(
                f"{source}, line {line}: this looks like data, but the header is on line "
                f"{header[0]}. Keep one table in a file, with its header first"
            )
