"""Readings that a table gives only as a range: `<5`, `>100`, `100+` or `1..4`."""

import math
import re
from typing import Any

from abmda._errors import InputError
from abmda._inputs.cells import Cells
from abmda._inputs.text import tidy

_ONE_END = re.compile(r"(<=|=<|≤|<|>=|=>|≥|>) ?(.+)|(.+?) ?(\+)")
_TWO_ENDS = re.compile(r"(.+?) ?(?:\.\.|…|–|(?<=\d)-| - ) ?([-+−]?\d.*)")


def reading_of(cells: Cells, name: str, kind: str, cell: Any) -> tuple[float, float, float]:
    """A reading to show, and the least and greatest that it may be: NaN if it is exact."""
    if not isinstance(cell, str) or kind == "flag" or cells.is_missing(cell):
        return cells.value(name, kind, cell), math.nan, math.nan
    text, is_count = tidy(cell), kind == "count"
    one, two = _ONE_END.fullmatch(text), _TWO_ENDS.fullmatch(text)
    ends = [one[2] or one[3]] if one else [two[1], two[2]] if two else []
    if not ends or any(cells.number(end, whole=is_count) is None for end in ends):
        return cells.value(name, kind, cell), math.nan, math.nan
    first, last = (cells.value(name, kind, end) for end in (ends[0], ends[-1]))
    if not one:
        if first > last:
            raise InputError(f"{name} = {cell!r} runs backwards")
        return first, first, last
    sign = one[1] or one[4]
    if sign not in ("<", "<=", "=<", "≤"):
        least = first + (is_count and sign == ">")
        return least, _inside(least, math.inf, sign == ">" and not is_count), math.inf
    most = first - (is_count and sign == "<")
    if is_count and most < 0:
        raise InputError(f"{name} = {cell!r} is no count")
    greatest = _inside(most, -math.inf, sign == "<" and not is_count)
    return most, 0 if is_count else -math.inf, greatest


def _inside(end: float, towards: float, is_left_out: bool) -> float:
    """A real reading's law may give the end itself some probability."""
    return math.nextafter(end, towards) if is_left_out else end
