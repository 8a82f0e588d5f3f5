"""Ticks on an axis of dates: at whole years, months, days or hours, and named briefly."""

from collections.abc import Mapping
from typing import Any

import numpy as np

_MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")
_MONDAY = 4  # the first, in days from numpy's epoch
_SPACINGS = [
    *((unit, n) for unit in "sm" for n in (1, 2, 5, 10, 15, 30)),
    *(("h", n) for n in (1, 2, 3, 6, 12)),
    *(("D", n) for n in (1, 2, 7, 14, 28)),
    *(("M", n) for n in (1, 2, 3, 6)),
    *(("Y", n * 10**power) for power in range(6) for n in (1, 2, 5)),
]


def date_ticks(
    dates: Mapping[int, str], low: float, high: float, letters: float
) -> tuple[dict[float, str], str]:
    """Ticks for the times from `low` to `high` that fit in so many letters, and the axis's label.

    The label holds what the ticks leave out, such as the year.
    """
    t = np.array([each for each in sorted(dates) if low <= each <= high])
    if len(t) < 2:
        return {each: dates[each] for each in t.tolist()}, ""
    moments = np.array([dates[each] for each in t.tolist()], "M8[ms]")
    step, is_weekly = np.diff(moments).min(), not (np.diff(moments) % np.timedelta64(7, "D")).any()
    for unit, size in _SPACINGS:
        kind: Any = f"M8[{unit}]"
        first, last = moments[[0, -1]].astype(kind).astype(np.int64).tolist()
        origin = first if unit == "D" and is_weekly else _MONDAY * (unit == "D")
        if (last - first) // size > letters or (size == 28 and not is_weekly):
            continue
        marks = np.arange(first + (origin - first) % size, last + 1, size).astype(kind)
        marks = marks[marks >= moments[0]]
        names = [_name(each, unit) for each in marks]
        is_too_fine = (np.diff(marks.astype(moments.dtype)) < 0.9 * step).any()
        if len(marks) > 1 and not is_too_fine and len(names) * (len(names[0]) + 3) <= letters:
            x = np.interp(marks.astype(moments.dtype).astype(float), moments.astype(float), t)
            ends = dict.fromkeys(_rest(each, unit) for each in moments[[0, -1]])
            return dict(zip(x.tolist(), names, strict=True)), " to ".join(ends)
    return {each: dates[each] for each in t[[0, -1]].tolist()}, ""


def _name(moment: np.datetime64, unit: str) -> str:
    year, month, day, clock = _fields(moment)
    by_unit = {"Y": year, "M": f"{month} {year}", "D": f"{day} {month}", "s": clock}
    return by_unit.get(unit, f"{day} {month}" if clock == "00:00:00" else clock[:5])


def _rest(moment: np.datetime64, unit: str) -> str:
    year, month, day, _ = _fields(moment)
    return {"Y": "", "M": "", "D": year}.get(unit, f"{day} {month} {year}")


def _fields(moment: np.datetime64) -> tuple[str, str, int, str]:
    date, clock = str(moment.astype("M8[s]")).split("T")
    year, month, day = date.rsplit("-", 2)
    return year, _MONTHS[int(month) - 1], int(day), clock
