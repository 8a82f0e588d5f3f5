"""Dates as people write them. Each names a period: a moment, a day, a week, a month or more."""

import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, date, datetime, time, timedelta
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

from dateutil.relativedelta import relativedelta

from abmda._errors import InputError
from abmda._inputs.text import tidy

_LENGTHS = {
    "moment": relativedelta(),
    "day": relativedelta(days=1),
    "week": relativedelta(weeks=1),
    "month": relativedelta(months=1),
    "quarter": relativedelta(months=3),
    "year": relativedelta(years=1),
}
_YEAR_FIRST = ["%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d"]
_MONTHS = ["%Y-%m", "%Y/%m"]
_DOTTED = ["%d.%m.%Y", "%d.%m.%y"]
_NAMED = [
    form.replace("%b", month)
    for form in ("%d %b %Y", "%d-%b-%Y", "%d-%b-%y", "%d%b%Y", "%b %d, %Y", "%b %d %Y", "%b %Y")
    for month in ("%b", "%B")
]
_ORDERS = {
    "day-first": ["%d/%m/%Y", "%d-%m-%Y", "%d/%m/%y"],
    "month-first": ["%m/%d/%Y", "%m-%d-%Y", "%m/%d/%y"],
}
_CLOCKS = ("%H:%M", "%H:%M:%S", "%I:%M %p", "%I:%M:%S %p")
_EITHER_ORDER = re.compile(r"\d\d?[/-]\d\d?[/-]\d\d")
_ISO_WEEK = re.compile(r"(\d{4})[- ]?W(\d\d?)", re.IGNORECASE)
_Q = r"(?:(?:Q|Qtr ?|Quarter )([1-4])|([1-4])Q)"
_QUARTER = re.compile(rf"(\d{{4}})[-/.:_ ]?{_Q}|{_Q}(?:[-/._ ]|, )?(\d{{4}})", re.IGNORECASE)
_WITH_CLOCK = re.compile(r"(.*?),? (\d\d?:.*)")
# The directives that give the year, the month, the day, the hour, the minute and the second.
_FIELDS = ("YyGcx", "mbBjUWVcx", "djcx", "HIcX", "McX", "ScX")
_EXAMPLE = datetime(2001, 11, 23, 16, 45, 56, tzinfo=UTC)
_WEEKS, _WEEKDAYS = set("UWV"), set("aAuw")


class Period(NamedTuple):
    start: datetime
    end: datetime  # the first moment after it; `start` itself for a moment
    unit: str


def _week(year: int, number: int, first_day: int) -> Period:
    """Week 1 is the first with four days in the year, by ISO 8601 and by the CDC's MMWR alike."""
    fourth = datetime(year, 1, 4)
    start = fourth + timedelta(days=-((fourth.weekday() - first_day) % 7), weeks=number - 1)
    if (start + timedelta(days=3)).year != year:
        raise ValueError(f"{year} has no week {number}")
    return _period(start, "week")


def _period(start: datetime, unit: str) -> Period:
    return Period(start, start if unit == "moment" else start + _LENGTHS[unit], unit)


class Format:
    """A user's `strptime` format. Left alone, `strptime` ignores what it cannot use."""

    def __init__(self, text: str, first_day: int = 0) -> None:
        self.text, self._first_day = text, first_day
        letters = set(re.findall("%(.)", text))
        self._is_weekly = bool(letters & _WEEKS) and not letters & set("dj")
        self._pattern = text.replace("%Y", "%G") if "V" in letters else text
        given = [bool(letters & set(field)) for field in _FIELDS]
        given[2] |= self._is_weekly and bool(letters & _WEEKDAYS)
        if any(given[3:]):
            self._unit = "moment"
        elif given[2] or not given[1]:
            self._unit = "day" if given[2] else "year"
        else:
            self._unit = "week" if self._is_weekly else "month"
        self._first_weekday = "0" if "U" in letters else "1"
        self._ends_with_year = self._unit == "week" and "V" not in letters
        self.order = "".join(re.findall("%([Ymd])", text.replace("%y", "%Y")))
        if fault := self._fault(letters, given):
            raise InputError(f'format = {text!r} {fault}. An example is "%d/%m/%Y %H:%M"')
        self.is_number = _EXAMPLE.strftime(self._pattern).isdecimal()

    def _fault(self, letters: set[str], given: list[bool]) -> str:
        if not any(given):
            return "has no field of a date or a time"
        with suppress(ValueError):
            written = _EXAMPLE.strftime(self._pattern)
            if written.isdecimal() and len(written) < 4:
                return "cannot be told from the number of a step"
            if self.period(written) is not None:
                if re.search("10+1", "".join(str(int(each)) for each in given)):
                    return "skips a field: %m is the month, and %M the minute"
                return "has %I but no %p" if "I" in letters and "p" not in letters else ""
        return "is not one that strptime can read"

    def period(self, text: str) -> Period | None:
        # A spreadsheet drops the first zero of 01032024.
        for written in (text, f"0{text}") if text.isdecimal() else (text,):
            with suppress(ValueError, OverflowError, re.error):
                if self._first_day and self._unit == "week" and not self._ends_with_year:
                    return self._own_week(written)
                found = self._parse(written)
                # strptime takes 1032024 for 10 March, and a 53rd week for next year's first.
                again = found.start.strftime(self._pattern)
                if written.isdecimal() and again != written:
                    continue
                if not self._is_weekly or _numbers(again) == _numbers(written):
                    return found
        return None

    def _own_week(self, text: str) -> Period:
        """strptime's %V begins on Monday, so the week's number is read as a day of the year."""
        if text.isdecimal() and len(text) != len(_EXAMPLE.strftime(self._pattern)):
            raise ValueError(text)
        read = datetime.strptime(text, self._pattern.replace("%G", "%Y").replace("%V", "%j"))
        return _week(read.year, read.timetuple().tm_yday, self._first_day)

    def _parse(self, text: str) -> Period:
        if self._unit != "week":
            return _period(datetime.strptime(text, self._pattern), self._unit)
        start = datetime.strptime(f"{text} {self._first_weekday}", f"{self._pattern} %w")
        week = _period(start, "week")
        if not self._ends_with_year:
            return week
        year = _period(datetime.strptime(text, self._pattern).replace(month=1, day=1), "year")
        return Period(max(week.start, year.start), min(week.end, year.end), "week")


class DateReader:
    """Reads one column's dates. Its other `cells` settle those that could be read two ways."""

    def __init__(
        self, format: Format | None, cells: Iterable[Any], first_day: int, *, has_no_zone: bool
    ) -> None:
        """Weeks begin `first_day` days after Monday. `has_no_zone` is said of the calendar."""
        self.format, self._cells = format, list(cells)
        self._first_day, self._has_no_zone = first_day, has_no_zone

    def period(self, cell: Any) -> Period | None:
        """None if the cell is not a date."""
        found = self._as_written(cell)
        if found and found.start.tzinfo and self._has_no_zone and self._holds_local_midnights:
            return _period(found.start.replace(tzinfo=None), "day")
        return found

    @cached_property
    def _holds_local_midnights(self) -> bool:
        """Such a column means days, whatever its zone."""
        starts = [period.start for period in map(self._as_written, self._ends) if period]
        is_column = len(starts) > 1 or any(isinstance(x, datetime) for x in self._cells)
        return is_column and all(each.time() == time() for each in starts)

    def _as_written(self, cell: Any) -> Period | None:
        with suppress(OverflowError, ValueError):  # such as the year 9999, which has no end
            if isinstance(cell, date) and cell == cell:
                start = datetime.fromisoformat(cell.isoformat())
                is_day = not isinstance(cell, datetime) or self._holds_only_midnights
                return _period(start, "day" if is_day else "moment")
            if hasattr(cell, "start_time"):  # a pandas Period
                start, end = (each.start_time.to_pydatetime() for each in (cell, cell + 1))
                lengths = (unit for unit in _LENGTHS if start + _LENGTHS[unit] == end)
                return Period(start, end, next(lengths, "period"))
            if not isinstance(cell, float):  # 2024.1 may have been 2024.10
                return self._of_text(tidy(cell))
        return None

    @cached_property
    def days_with_clocks(self) -> set[date]:
        """The days on which some cell gives a time."""
        found = set()
        for cell in self._ends:
            with suppress(InputError):
                if (period := self.period(cell)) and period.unit == "moment":
                    found.add(period.start.date())
        return found

    def _of_text(self, text: str) -> Period | None:
        if self.format and (found := self.format.period(text)):
            return found
        if week := _ISO_WEEK.fullmatch(text):
            return _week(int(week[1]), int(week[2]), self._first_day)
        if quarter := _QUARTER.fullmatch(text):
            number, year = sorted(map(int, filter(None, quarter.groups())))
            return _period(datetime(year, 3 * number - 2, 1), "quarter")
        # Beside a format, only the forms that cannot go against it are read.
        order = self.format.order if self.format else None
        if order != "Ydm" and not (self.format and self.format.is_number and text.isdecimal()):
            with suppress(ValueError):
                return _period(datetime.fromisoformat(text), "day" if len(text) < 11 else "moment")
        if not _EITHER_ORDER.match(text):
            forms = _YEAR_FIRST * (order != "Ydm") + _DOTTED * (order in (None, "dmY"))
            return _parse(text, forms + _MONTHS * (order not in ("Y", "Ydm")) + _NAMED)
        if self.format:
            return None
        orders = [self._order] if self._order else _ORDERS
        readings = {each: period for each in orders if (period := _parse(text, _ORDERS[each]))}
        if len(set(readings.values())) > 1:
            first, second = (f"{each.start:%d %B}" for each in readings.values())
            raise InputError(
                f"{text} could be {first} or {second}: say which in [dates], as in "
                'format = "%d/%m/%Y"'
            )
        return next(iter(readings.values()), None)

    @cached_property
    def _ends(self) -> list[Any]:
        parts = (tidy(c).split("..") if isinstance(c, str) else [c] for c in self._cells)
        return [end.strip() if isinstance(end, str) else end for each in parts for end in each]

    @cached_property
    def _order(self) -> str | None:
        """Whether the day or the month comes first, if one of the dates shows it."""
        for text in filter(_EITHER_ORDER.match, map(str, self._ends)):
            if len(orders := [each for each in _ORDERS if _parse(text, _ORDERS[each])]) == 1:
                return orders[0]
        return None

    @cached_property
    def _holds_only_midnights(self) -> bool:
        """pandas keeps a column of days as their midnights."""
        moments = [cell for cell in self._cells if isinstance(cell, datetime)]
        return len(moments) > 1 and all(each.time() == time() for each in moments)


def _parse(text: str, forms: list[str]) -> Period | None:
    day, clock = timed.groups() if (timed := _WITH_CLOCK.fullmatch(text)) else (text, None)
    if not (found := _first_fit(day, tuple(forms))):
        return None
    if clock is None:
        return _period(found[0], "day" if "%d" in found[1] else "month")
    at = _first_fit(clock, _CLOCKS)
    return at and _period(datetime.combine(found[0], at[0].time()), "moment")


@lru_cache(1 << 17)  # a long list of moments repeats its days and its clocks
def _first_fit(text: str, forms: tuple[str, ...]) -> tuple[datetime, str] | None:
    for form in forms:
        with suppress(ValueError):
            return datetime.strptime(text, form), form
    return None


def _numbers(text: str) -> list[int]:
    return list(map(int, re.findall(r"\d+", text)))
