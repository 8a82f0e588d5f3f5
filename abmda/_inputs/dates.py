"""The calendar that ties each t to a moment."""

import re
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np
from dateutil.relativedelta import relativedelta
from numpy.typing import NDArray

from abmda._errors import InputError, unknown
from abmda._inputs.periods import DateReader, Format, Period
from abmda._inputs.text import fold

_SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": 86400, "week": 604800}
_MONTHS = {"month": 1, "quarter": 3, "year": 12}


class Calendar:
    """t = 0 is `origin`, and each t is one `step` later."""

    def __init__(self, origin: Any, step: Any, format: str | None = None) -> None:
        self._format = Format(format) if format else None
        self._seconds, self._months = _step(step)
        if re.fullmatch(r"[1-9]\d{3}", str(origin)):
            start = datetime(int(origin), 1, 1)
        elif period := self.reader().period(origin):
            start = period.start
        else:
            raise InputError(f"origin = {origin!r} is not a date such as 2024-03-01, or a year")
        self._has_zone = start.tzinfo is not None
        self._origin = _naive(start)

    def reader(self, cells: Iterable[Any] = ()) -> DateReader:
        return DateReader(self._format, cells)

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

    def time(self, moment: datetime, cell: Any) -> int:
        """The t of a moment, which `cell` gives."""
        if (moment.tzinfo is not None) != self._has_zone:
            raise InputError(f"of {cell} and the origin, only one has a time zone: give both one")
        t = self._nearest(_naive(moment))
        if not self._is_at(t, moment):
            raise InputError(f"{cell} falls between two steps: the nearest is {self.text(t)}")
        return t

    def times(self, period: Period, cell: Any, of_events: bool) -> tuple[int, int]:
        """The first and last t within a period. A day may also name the step that it begins."""
        first, end = self.time(period.start, cell), _naive(period.end)
        is_day, is_short = period.unit in ("moment", "day"), end <= self.at(first + 1)
        if (is_day and is_short) if of_events else (is_day or is_short):
            return first, first
        after = self._nearest(end)
        if not self._is_at(after, end):
            steps = dict.fromkeys(map(self.text, (first, max(after - 1, first))))
            raise InputError(
                f"the {period.unit} {cell} ends between two steps: write the steps that it stands "
                f"for, such as {'..'.join(steps)}"
            )
        return first, after - 1

    def _nearest(self, moment: datetime) -> int:
        origin = self._origin
        if self._months:
            months = (moment.year - origin.year) * 12 + moment.month - origin.month
            return round(months / self._months)
        return round((moment - origin).total_seconds() / self._seconds)

    def _is_at(self, t: int, moment: datetime) -> bool:
        # A spreadsheet keeps times as fractions of a day, so they may be a little off.
        return abs((self.at(t) - _naive(moment)).total_seconds()) <= 0.01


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
