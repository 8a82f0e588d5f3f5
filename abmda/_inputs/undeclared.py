"""Signs that a table holds a week's totals or running totals, though its entry does not say so."""

import re
from collections.abc import Sequence

import numpy as np

from abmda._inputs.dates import Calendar
from abmda._inputs.text import fold
from abmda._inputs.totals import series_of
from abmda._jit import Floats, Ints
from abmda._model.selectors import Boxes

_DAYS = {  # the least and the most in each
    "week": (7, 7),
    "2 weeks": (14, 14),
    "4 weeks": (28, 28),
    "month": (28, 31),
    "quarter": (89, 92),
    "year": (365, 366),
}
_ENDS = re.compile(r"(week|wk|month|quarter).?(of|end|start|begin|commenc)|\bw/[ec]\b")
_EPIWEEK = re.compile(r"epi.?w|epidemiological.?week|mmwr|cdc")
_WEEK_NUMBER = re.compile(r"\d{4}[- ]?w?\d\d?")
_CUMULATIVE = re.compile(
    r"(?<![a-z])(cum(?![a-z])|a?c?cumul|kumul|cumsum|cumcase|running)|to.?date"
)
_MANY_RISES, _SOME_RISES, _ROWS_AFTER_STEEPEST = 10, 4, 3
_RISES_TO_A_FALL = 20  # a running total is now and then revised downwards


def of_totals(
    header: str, boxes: Boxes, counts: Floats | None, calendar: Calendar | None
) -> str | None:
    """Rows of single steps that are a week or a month apart. `header` is that of their times."""
    is_read = np.ones(len(boxes.low), bool) if counts is None else ~np.isnan(counts)
    if (boxes.low[:, 0] < boxes.high[:, 0]).any() or not is_read.any():
        return None
    series, t = series_of(boxes, np.flatnonzero(is_read)), boxes.low[:, 0]
    named = _ENDS.search(fold(header))
    unit = {None: "week", "wk": "week"}.get(named[1], named[1]) if named else None
    if calendar is None:
        gap = np.diff(np.unique(t)).min(initial=t.max() + 1)
        unit = f"{gap} steps" if named and 1 < gap <= t.max() else None
    else:
        step = (calendar.at(1) - calendar.at(0)).days
        longer = [each for each, (least, _) in _DAYS.items() if least > 1.5 * step]
        spaced = _spacing(t, series, calendar) if boxes.of_events.any() else None
        unit = next((each for each in (spaced, unit) if each in longer), None)
    return unit and (
        f"each row is taken for one step alone, but they look like totals by {unit}. If they "
        f'are, write totals = "{unit} ending" or "{unit} starting", for the day that dates them. '
        "If not, write totals = false"
    )


def _spacing(t: Ints, series: Sequence[Ints], calendar: Calendar) -> str | None:
    """The length of time that lies between most of the rows, if it is a usual one for totals."""
    times, which = np.unique(t, return_inverse=True)
    moments = np.array([calendar.at(each) for each in times.tolist()], "datetime64[s]")
    gaps = np.concatenate([np.diff(moments[which[rows]]) for rows in series])
    days = gaps[gaps > np.timedelta64(0, "D")] / np.timedelta64(1, "D")
    fits = {unit: np.sum((least <= days) & (days <= most)) for unit, (least, most) in _DAYS.items()}
    if calendar.text(int(times[0]))[5:] not in ("01-01", "12-31"):
        del fits["year"]  # births, say, may well fall in one step of each year
    unit = max(fits, key=fits.__getitem__)
    return unit if fits[unit] > max(len(days) / 2, 1) else None


def of_cumulative(header: str, boxes: Boxes, counts: Floats) -> str | None:
    """New cases may rise for a while too, but seldom for long, or after the rise has slowed."""
    series = [x for x in series_of(boxes, np.flatnonzero(~np.isnan(counts))) if len(x) > 1]
    if any((boxes.low[rows[1:], 0] <= boxes.high[rows[:-1], 0]).any() for rows in series):
        return None  # they are repeats, or like 0..6 and 0..13 they already select running totals
    changes = [np.diff(counts[rows]) for rows in series]
    rises, falls = (sum(int((sign * each > 0).sum()) for each in changes) for sign in (1, -1))

    def keeps_rising(each: Floats) -> bool:
        is_suspect = np.argmax(each[::-1]) >= _ROWS_AFTER_STEEPEST or "total" in fold(header)
        return bool((each > 0).sum() >= (_SOME_RISES if is_suspect else _MANY_RISES))

    if _CUMULATIVE.search(fold(re.sub("(?<=[a-z])(?=[A-Z])", " ", header))) and rises >= 4 * falls:
        sign = f"their column is called {header!r}"
    elif (
        boxes.of_events.any()
        and rises >= _RISES_TO_A_FALL * falls
        and any(map(keeps_rising, changes))
    ):
        sign = f"they {'hardly ever' if falls else 'never'} fall"
    else:
        return None
    return (
        f"the counts are taken as new in each row, but {sign}. If they are running totals, write "
        "cumulative = true. If not, write cumulative = false"
    )


def of_epiweeks(header: str, cells: Sequence[object], calendar: Calendar | None) -> str | None:
    if calendar is None or calendar.week_starts or not _EPIWEEK.search(fold(header)):
        return None
    if not any(_WEEK_NUMBER.fullmatch(fold(cell)) for cell in cells):
        return None
    return (
        f"the weeks of {header!r} are taken to begin on Monday, but epidemiological weeks often "
        'begin on Sunday. Say which in [dates], as in week_starts = "Sunday"'
    )
