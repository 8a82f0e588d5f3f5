"""Dates: the calendar that ties each t to a moment, and dates as people write them."""

import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta
from typing import Any

import numpy as np
from dateutil.relativedelta import relativedelta
from numpy.typing import NDArray

from abmda._errors import InputError, unknown
from abmda._inputs.text import fold, tidy

_SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": 86400, "week": 604800}
_MONTHS = {"month": 1, "quarter": 3, "year": 12}
_DAYS = ["%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%d.%m.%Y", "%d.%m.%y", "%Y-%m", "%Y/%m"]
_DAYS += [
    form.replace("%b", month)
    for form in ("%d %b %Y", "%d-%b-%Y", "%d-%b-%y", "%d%b%Y", "%b %d, %Y", "%b %d %Y", "%b %Y")
    for month in ("%b", "%B")
]
_ORDERS = {
    "day-first": ["%d/%m/%Y", "%d-%m-%Y", "%d/%m/%y"],
    "month-first": ["%m/%d/%Y", "%m-%d-%Y", "%m/%d/%y"],
}
_EITHER_ORDER = re.compile(r"\d\d?[/-]\d\d?[/-]\d\d")
_CLOCKS = [" %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p"]


class Calendar:
    """t = 0 is `origin`, and each t is one `step` later."""

    def __init__(self, origin: Any, step: Any, format: str | None = None) -> None:
        self._format = format
        self._seconds, self._months = _step(step)
        is_year = re.fullmatch(r"[1-9]\d{3}", str(origin))
        start = datetime(int(origin), 1, 1) if is_year else self._moment(origin, None)
        if start is None:
            raise InputError(f"origin = {origin!r} is not a date such as 2024-03-01, or a year")
        self._has_zone = start.tzinfo is not None
        self._origin = _naive(start)

    def at(self, t: int) -> datetime:
        try:
            if self._months:
                return self._origin + relativedelta(months=self._months * t)
            return self._origin + timedelta(seconds=self._seconds * t)
        except (OverflowError, ValueError):
            raise InputError(f"t = {t} falls outside the years 1 to 9999") from None

    def dates(self, steps: int) -> NDArray[np.datetime64]:
        """The moments of t = 0..steps; in UTC if the origin has a time zone."""
        return np.array([self.at(t) for t in range(steps + 1)], "datetime64[s]")

    def text(self, t: int) -> str:
        return self.at(t).isoformat(" ").removesuffix(" 00:00:00")

    def time_of_year(self, year: int) -> int | None:
        """The t that falls in a year, if steps are whole years."""
        if not self._months or self._months % 12 or not 1000 <= year <= 9999:
            return None
        t, rest = divmod(year - self._origin.year, self._months // 12)
        return None if rest else t

    def time(self, cell: Any, order: str | None) -> int | None:
        """The t of a date, or None if the cell is not one."""
        moment = self._moment(cell, order)
        if moment is None:
            return None
        if (moment.tzinfo is not None) != self._has_zone:
            raise InputError(f"of {cell} and the origin, only one has a time zone: give both one")
        moment, origin = _naive(moment), self._origin
        if self._months:
            months = (moment.year - origin.year) * 12 + moment.month - origin.month
            t = round(months / self._months)
        else:
            t = round((moment - origin).total_seconds() / self._seconds)
        # A spreadsheet keeps times as fractions of a day, so they may be a little off.
        if abs((self.at(t) - moment).total_seconds()) > 0.01:
            raise InputError(f"{cell} falls between two steps: the nearest is {self.text(t)}")
        return t

    def _moment(self, cell: Any, order: str | None) -> datetime | None:
        if isinstance(cell, date) and cell == cell:
            cell = cell.isoformat()
        text = tidy(cell)
        if self._format and (moment := _parse(text, [self._format], [""])):
            return moment
        with suppress(ValueError):
            return datetime.fromisoformat(text)
        if not _EITHER_ORDER.match(text):
            return _parse(text, _DAYS)
        if self._format:
            return None
        found = {each: _parse(text, _ORDERS[each]) for each in ([order] if order else _ORDERS)}
        moments = set(found.values()) - {None}
        if len(moments) > 1:
            raise InputError(
                f"{text} could be {found['day-first']:%d %B} or {found['month-first']:%d %B}: "
                'say which in [dates], as in format = "%d/%m/%Y"'
            )
        return moments.pop() if moments else None


def order_of(cells: Iterable[Any]) -> str | None:
    """Whether a column's dates put the day or the month first, if one of them shows it."""
    texts = (end.strip() for cell in cells for end in tidy(cell).split(".."))
    for text in filter(_EITHER_ORDER.match, texts):
        if len(orders := [each for each in _ORDERS if _parse(text, _ORDERS[each])]) == 1:
            return orders[0]
    return None


def _parse(text: str, days: list[str], clocks: list[str] | None = None) -> datetime | None:
    for clock in clocks or (_CLOCKS if ":" in text else [""]):
        for day in days:
            with suppress(ValueError, re.error):
                return datetime.strptime(text, day + clock)
    return None


def _naive(moment: datetime) -> datetime:
    try:
        return moment.astimezone(UTC).replace(tzinfo=None) if moment.tzinfo else moment
    except OverflowError:
        raise InputError(f"{moment} falls outside the years 1 to 9999") from None


def _step(step: Any) -> tuple[int, int]:
    """A step's length in seconds or in months."""
    text = f"{step.total_seconds()} seconds" if isinstance(step, timedelta) else fold(step)
    if not (match := re.fullmatch(r"(\d{1,12}(?:\.\d+)?)? ?([a-z]+?)s?", text)):
        raise InputError(f'step = {step!r} is not a length of time such as "1 day" or "6 hours"')
    if match[2] not in _SECONDS | _MONTHS:
        raise InputError(f"step = {step!r}: {unknown('unit', match[2], _SECONDS | _MONTHS)}")
    size = float(match[1] or 1) * (_SECONDS | _MONTHS)[match[2]]
    if size < 1 or abs(size - round(size)) > 1e-6:
        raise InputError(f"step = {step!r} must be a whole number of seconds or of months, from 1")
    return (round(size), 0) if match[2] in _SECONDS else (0, round(size))
