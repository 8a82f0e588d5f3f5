"""The calendar that ties each t to a moment."""

import copy
import re
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta
from typing import Any
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
from dateutil.relativedelta import relativedelta
from numpy.typing import NDArray

from abmda._errors import InputError, unknown
from abmda._inputs.periods import DateReader, Format, Period
from abmda._inputs.text import fold

_SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": 86400, "week": 604800}
_MONTHS = {"month": 1, "quarter": 3, "year": 12}
_WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
HOW_TO_FLOOR = ". To let each date fall into the step that holds it, write floor = true in [dates]"
_SLACK = (
    0.01  # seconds: a spreadsheet keeps times as fractions of a day, so they may be a little off
)


class Calendar:
    """t = 0 is `origin`, and each t is one `step` later.

    Moments are compared on one clock. That is the `zone`'s own if steps are whole days, so that a
    day may have 23 hours, and otherwise UTC. With `floor`, a date is the step that holds it.
    With steps of whole days, the zone may be the origin's own.
    """

    def __init__(
        self,
        origin: Any,
        step: Any,
        format: str | None = None,
        zone: str | None = None,
        floor: bool = False,
        week_starts: str | None = None,
    ) -> None:
        self.floors, self._zone = floor, None if zone is None else _zone(zone)
        self.week_starts, self._first_day = week_starts, _weekday(week_starts or "Monday")
        self._format = Format(format, self._first_day) if format else None
        self._seconds, self._months = length_of("step", step)
        self._has_zone, self._is_daily = True, self._seconds % _SECONDS["day"] == 0
        if zone is None and self._is_daily:
            self._zone = _own_zone(origin)
        if re.fullmatch(r"[1-9]\d{3}", str(origin)):
            start = datetime(int(origin), 1, 1)
        elif period := self.reader().period(origin):
            start = period.start
        else:
            raise InputError(f"origin = {origin!r} is not a date such as 2024-03-01, or a year")
        self._has_zone = start.tzinfo is not None
        self._is_local = self._zone is not None and self._is_daily
        self._offset = timedelta() if self._zone else start.utcoffset() or timedelta()
        self._start = start
        self._origin = self._on_clock(start)

    def reader(self, cells: Iterable[Any] = ()) -> DateReader:
        has_no_zone = self._is_daily and not (self._zone or self._has_zone)
        return DateReader(self._format, cells, self._first_day, has_no_zone=has_no_zone)

    def at(self, t: int) -> datetime:
        try:
            if self._months:
                months = relativedelta(months=self._months * t)
                return self._origin + self._offset + months - self._offset
            return self._origin + timedelta(seconds=self._seconds * t)
        except (OverflowError, ValueError):
            raise InputError(f"t = {t} falls outside the years 1 to 9999") from None

    def dates(self, steps: int) -> NDArray[np.datetime64]:
        """The moments of t = 0..steps; on the calendar's clock."""
        return np.array([self.at(t) for t in range(steps + 1)], "datetime64[s]")

    def text(self, t: int) -> str:
        if self._zone and not self._is_local:
            return self.at(t).replace(tzinfo=UTC).astimezone(self._zone).isoformat(" ")
        return self.at(t).isoformat(" ").removesuffix(" 00:00:00")

    def time_of_year(self, year: int) -> int | None:
        """The t that falls in a year, if steps are whole years."""
        if not self._months or self._months % 12 or not 1000 <= year <= 9999:
            return None
        t, rest = divmod(year - self._origin.year, self._months // 12)
        return None if rest else t

    def time(self, moment: datetime, cell: Any) -> int:
        """The t of a moment, which `cell` gives."""
        t = self._step_of(moment, cell)
        if not (self.floors or self._is_at(t, self._on_clock(moment))):
            nearest = self.text(self._nearest(self._on_clock(moment)))
            raise InputError(
                f"{cell} falls between two steps: the nearest is {nearest}{HOW_TO_FLOOR}"
            )
        return t

    def holding(self, period: Period, cell: Any) -> tuple[int, int]:
        """The first and last step that a period touches."""
        first = self._step_of(period.start, cell)
        if period.unit == "moment":
            return first, first
        return first, self._floor(self._end(period) - timedelta(seconds=0.5))

    def strict(self) -> "Calendar":
        """This calendar, but a date must fall on a step."""
        other = copy.copy(self)
        other.floors = False
        return other

    def for_days(self) -> "Calendar":
        """The `strict` calendar, in which a date with no offset is in the origin's own time."""
        other = self.strict()
        other._origin, other._offset, other._has_zone = (
            self._origin + self._offset,
            timedelta(),
            False,
        )
        return other

    def closed_by(self, day: Period, cell: Any) -> int | None:
        """The step that ends with this day, unless it is shorter than a day."""
        t = self._step_of(day.start, cell)
        return t if self._is_at(t + 1, self._end(day)) else None

    def times(self, period: Period, cell: Any, of_events: bool) -> tuple[int, int]:
        """The first and last t within a period. A day may also name the step that it begins."""
        first, end = self.time(period.start, cell), self._end(period)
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

    def _step_of(self, moment: datetime, cell: Any) -> int:
        if self._zone is None and (moment.tzinfo is not None) != self._has_zone:
            raise InputError(
                f"of {cell} and the origin, only one has a time zone: give both one, or name the "
                'zone in [dates], as in zone = "Europe/London"'
            )
        t = self._floor(self._on_clock(moment))
        is_wall_time = self._zone and not (self._is_local or moment.tzinfo)
        if is_wall_time and t != self._floor(self._on_clock(moment.replace(fold=1))):
            raise InputError(
                f"the clocks of {self._zone} changed, and showed {cell} twice or never: add its "
                f"offset, as in {moment.replace(tzinfo=self._zone).isoformat(' ')}"
            )
        return t

    def _end(self, period: Period) -> datetime:
        """A local day ends at the next local midnight, even if the offset has changed by then."""
        start, end, unit = period
        if unit != "moment" and self._zone and start.tzinfo:
            is_local = start.utcoffset() == start.astimezone(self._zone).utcoffset()
            end = end.replace(tzinfo=None) if is_local else end
        return self._on_clock(end)

    def _on_clock(self, moment: datetime) -> datetime:
        if self._zone and not (self._is_local or moment.tzinfo):
            moment = moment.replace(tzinfo=self._zone)
        if moment.tzinfo is None:
            return moment
        # At the origin's time of day, an offset that is an hour out shows a change of clocks.
        is_near = abs((moment.utcoffset() or timedelta()) - self._offset) <= timedelta(hours=1)
        if self._is_daily and not self._zone and is_near and moment.time() == self._start.time():
            moment = moment.replace(tzinfo=self._start.tzinfo)
        try:
            return moment.astimezone(self._zone if self._is_local else UTC).replace(tzinfo=None)
        except OverflowError:
            raise InputError(f"{moment} falls outside the years 1 to 9999") from None

    def _floor(self, moment: datetime) -> int:
        t = self._nearest(moment)
        return t - ((self.at(t) - moment).total_seconds() > _SLACK)

    def _nearest(self, moment: datetime) -> int:
        origin = self._origin
        if self._months:
            months = (moment.year - origin.year) * 12 + moment.month - origin.month
            return round(months / self._months)
        return round((moment - origin).total_seconds() / self._seconds)

    def _is_at(self, t: int, moment: datetime) -> bool:
        return abs((self.at(t) - moment).total_seconds()) <= _SLACK


def _zone(name: str) -> ZoneInfo:
    if name not in (known := available_timezones()):
        raise InputError(f"zone = {name!r}: {unknown('time zone', name, sorted(known))}")
    return ZoneInfo(name)


def _own_zone(origin: Any) -> ZoneInfo | None:
    """That of a date and time which knows its zone by name, through zoneinfo or pytz."""
    zone = getattr(origin, "tzinfo", None)
    name = getattr(zone, "key", None) or getattr(zone, "zone", "UTC")
    return None if name == "UTC" or name is None else ZoneInfo(name)


def _weekday(name: str) -> int:
    if fold(name) not in _WEEKDAYS:
        raise InputError(f"week_starts = {name!r}: {unknown('day', name, _WEEKDAYS)}")
    return _WEEKDAYS.index(fold(name))


def length_of(key: str, step: Any) -> tuple[int, int]:
    """A length of time in seconds or in months. `key` is the option that gives it."""
    text = f"{step.total_seconds()} seconds" if isinstance(step, timedelta) else fold(step)
    if not (match := re.fullmatch(r"(\d{1,12}(?:\.\d+)?)? ?([a-z]+?)s?", text)):
        raise InputError(f'{key} = {step!r} is not a length of time such as "1 day" or "6 hours"')
    if match[2] not in _SECONDS | _MONTHS:
        raise InputError(f"{key} = {step!r}: {unknown('unit', match[2], _SECONDS | _MONTHS)}")
    size = float(match[1] or 1) * (_SECONDS | _MONTHS)[match[2]]
    if size < 1 or abs(size - round(size)) > 1e-6:
        raise InputError(f"{key} = {step!r} must be a whole number of seconds or of months, from 1")
    return (round(size), 0) if match[2] in _SECONDS else (0, round(size))
