"""Numbers and flags as people write them in a table's cells."""

import math
import re
from collections.abc import Iterable
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

from abmda._errors import InputError
from abmda._inputs.limits import check_count
from abmda._inputs.text import fold
from abmda._model.row import FLAGS

_MISSING = {"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "nat", "null", "none", "missing", "."}
_UNAMBIGUOUS = re.compile(r"-?\d{1,20}(\.(\d\d?|\d{4,20}))?")
_INFINITY = re.compile(r"[+-]?inf(inity)?")


def _pattern(point: str, groups: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}([{groups} '’])\d{{3}}(?:\1\d{{3}})*"
    return re.compile(rf"[+-]?(?:(?:{grouped}|\d+)(?:[{point}]\d*)?|[{point}]\d+)(?:e[+-]?\d+)?")


_NUMBERS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def _readings(text: str) -> dict[str, float]:
    """The number that the text is under each decimal mark that it can have."""
    text = text.replace("−", "-")
    return {
        mark: float(re.sub(rf"[^\d{mark}e+-]", "", text).replace(",", "."))
        for mark, pattern in _NUMBERS.items()
        if pattern.fullmatch(text)
    }


class Cells:
    """Reads one table's cells. Its plain numbers settle those such as `1,234` that are not."""

    def __init__(
        self,
        numeric: Iterable[Any] = (),
        *,
        separator: str = ",",
        decimal: str | None = None,
        missing: Iterable[Any] = (),
    ) -> None:
        self._separator, self._decimal = separator, decimal
        self._missing = _MISSING | set(map(fold, missing))
        self._missing_numbers = {self._plain(each) for each in missing} - {None}
        marks: set[str] = set()
        for cell in numeric if decimal is None else ():
            if isinstance(cell, str) and ("," in cell or ("." in cell and "." not in marks)):
                found = _readings(fold(cell))
                marks.update(found if len(found) == 1 else ())
        self._usual = decimal or (marks.pop() if len(marks) == 1 else None)
        self._is_mixed = len(marks) > 1

    def is_missing(self, cell: Any) -> bool:
        if isinstance(cell, str) and fold(cell) in self._missing:
            return True
        if self._missing_numbers and self._plain(cell) in self._missing_numbers:
            return True
        return cell is None or (isinstance(cell, float) and math.isnan(cell))

    def number(self, cell: Any, *, whole: bool = False) -> float | None:
        """The cell's number, or None if it is not one. `whole` says what is expected."""
        if not isinstance(cell, str):
            return self._plain(cell)
        if self._decimal != "," and _UNAMBIGUOUS.fullmatch(cell):  # only for speed
            return float(cell)
        if ":" in cell:  # likewise: a long list of times
            return None
        text = fold(cell)
        found = _readings(text)
        if self._decimal:
            found = {mark: value for mark, value in found.items() if mark == self._decimal}
        if len(set(found.values())) < 2:
            return next(iter(found.values()), float(text) if _INFINITY.fullmatch(text) else None)
        if self._usual:
            return found[self._usual]
        expects_point = self._separator == "," or (self._separator != ";" and not whole)
        if expects_point and not self._is_mixed and "." in text:
            return found["."]
        if self._separator == "," and whole and not self._is_mixed:
            return found["."]
        raise InputError(
            f"{cell!r} could be {found['.']:g} or {found[',']:g}: say which with "
            'decimal = "." or decimal = ","'
        )

    def value(self, name: str, kind: str, cell: Any) -> float:
        """A `count`, `flag`, `real`, `argument` or `covariate`; NaN where the cell is empty."""
        if self.is_missing(cell):
            return math.nan
        number = self.number(cell, whole=kind in ("count", "flag"))
        if number is None and kind not in ("count", "real"):
            number = FLAGS.get(fold(cell))
        if number is None:
            if str(cell).startswith("="):
                raise InputError(f"{name} is the formula {cell!r}, with no saved value")
            raise InputError(
                f"{name} = {cell!r} is not a number. If it means not observed, list it in `missing`"
            )
        if kind == "flag" and number not in (0, 1):
            raise InputError(f"{name} = {cell} must be 0 or 1")
        if kind != "argument" and not math.isfinite(number):
            raise InputError(f"{name} = {cell} is not finite")
        if kind == "count":
            if number < 0:
                raise InputError(
                    f"{name} = {cell} is negative. If it means not observed, list it in `missing`"
                )
            if abs(number - round(number)) > 1e-9:
                raise InputError(f"{name} = {cell} is not a whole number")
            check_count(name, number)
            return float(round(number))
        return number

    @staticmethod
    def _plain(cell: Any) -> float | None:
        try:
            return float(cell) if isinstance(cell, str | Real | Decimal | np.bool_) else None
        except OverflowError:
            return math.inf
        except ValueError:
            return None
