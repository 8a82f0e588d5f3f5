import datetime
import io

import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import abmda
from tests.inputs.helpers import observed, written

DAILY = {"origin": "2024-01-01", "step": "1 day"}
HOURS = DAILY | {"step": "6 hours"}
MOVES = {"action": "move"}


def spans(cells, dates=DAILY, where=MOVES, **options):
    table = {"t": cells, "count": 0} if isinstance(cells, list) else cells
    boxes = observed(table, steps=800, dates=dates, where=where, **options).boxes
    return list(zip(boxes.low[:, 0].tolist(), boxes.high[:, 0].tolist(), strict=True))


@pytest.mark.parametrize(
    ("cells", "dates", "expected"),
    [
        (["2024-W02", "2024w3", "2024-W03..2024-W04"], DAILY, [(7, 13), (14, 20), (14, 27)]),
        (["2024-02", "2024/02", "Feb 2024", "February 2024"], DAILY, [(31, 59)] * 4),
        (["2024-Q2", "Q2 2024", "..2024-01"], DAILY, [(91, 181), (91, 181), (0, 30)]),
        (["2024-W02-3", "2024-01-10"], DAILY, [(9, 9)] * 2),
        ([pd.Period("2024-01-10", "W"), pd.Period("2024-02")], DAILY, [(7, 13), (31, 59)]),
        (["2024-W02"], DAILY | {"step": "week"}, [(1, 1)]),
        (["2024-Q2", "2024-04"], DAILY | {"step": "month"}, [(3, 5), (3, 3)]),
        (["2024-Q2", "2024-04-01"], DAILY | {"step": "quarter"}, [(1, 1)] * 2),
        (["2024-01-02", datetime.date(2024, 1, 3)], HOURS, [(4, 7), (8, 11)]),
        (list(pd.to_datetime(["2024-01-02", "2024-01-03"])), HOURS, [(4, 7), (8, 11)]),
        ([pd.Timestamp("2024-01-02")], HOURS, [(4, 4)]),
        (["2024-01-02", "2024-01-02 06:00"], HOURS, [(4, 4), (5, 5)]),
        (["02/2024"], DAILY | {"format": "%m/%Y"}, [(31, 59)]),
        (["2024-02", "2025-00"], DAILY | {"format": "%Y-%W"}, [(7, 13), (366, 370)]),
        (["2024-02"], DAILY | {"format": "%Y-%U"}, [(13, 19)]),
        ([202402, "202501"], DAILY | {"format": "%Y%V"}, [(7, 13), (364, 370)]),
        ([2024, 12], DAILY | {"format": "%Y"}, [(0, 365), (12, 12)]),
        (["01032024", 1032024], DAILY | {"format": "%d%m%Y"}, [(60, 60)] * 2),
        (["2024-01-03", datetime.date(2024, 3, 1)], DAILY | {"format": "%Y-%d-%m"}, [(60, 60)] * 2),
        (["2024-03-01", "1 Mar 2024"], DAILY | {"format": "%m/%d/%Y"}, [(60, 60)] * 2),
    ],
)
def test_a_period_of_events_is_all_its_steps(cells, dates, expected):
    assert spans(cells, dates) == expected


@given(
    day=st.integers(0, 750),
    format=st.sampled_from(["%G-W%V", "%Y week %W", "%U/%Y", "%b %y", "%Y%m", "%y%j", "%m.%d.%y"]),
)
def test_a_formatted_date_is_the_days_that_are_written_so(day, format):
    texts = list(pd.date_range("2024-01-01", periods=801).strftime(format))
    alike = [t for t, text in enumerate(texts) if text == texts[day]]
    dates = {"origin": datetime.date(2024, 1, 1), "step": "day", "format": format}
    assert spans([texts[day]], dates) == [(alike[0], alike[-1])]


def test_months_are_whole_in_a_wide_table_and_in_a_workbook(tmp_path):
    assert spans({"2024-01": [1], "2024-02": [2]}, wide="t") == [(0, 30), (31, 59)]
    book = openpyxl.Workbook()
    book.active.append(["t", "count"])
    for row, shown in enumerate(["mmm-yy", "dd/mm/yyyy"], 2):
        book.active.append([datetime.datetime(2024, 2, 1), 1])
        book.active.cell(row, 1).number_format = shown
    book.save(file := io.BytesIO())
    assert spans(written(tmp_path, file.getvalue())) == [(31, 59), (31, 31)]


def test_agents_are_counted_at_the_start_of_a_period():
    assert spans(["2024-02", "2024-W02"], where={}) == [(31, 31), (7, 7)]
    assert spans(["2024-01..2024-02"], where={}) == [(0, 59)]


@pytest.mark.parametrize(
    ("cells", "dates", "message"),
    [
        (["2024-01"], DAILY | {"step": "week"}, "the month 2024-01 ends between two steps"),
        (["2024-04"], DAILY | {"step": "quarter"}, "ends between two steps: .* 2024-04-01$"),
        (["2026-03"], DAILY, "partly out of range"),
        (["2024-W53"], DAILY, "not a date"),
        (["2024-01-02", "2024-01-03 06:00"], HOURS, "one step or the whole day"),
        (["2024-01-13"], DAILY | {"format": "%Y-%d-%m"}, "does not fit format"),
        (["01.02.24"], DAILY | {"format": "%m.%d.%Y"}, "does not fit format"),
        (["2024/02"], DAILY | {"format": "%Y-%W"}, "does not fit format"),
        (["2024-53"], DAILY | {"format": "%G-%V"}, "does not fit format"),
        ([1], DAILY | {"format": "dd/mm/yyyy"}, "no field"),
        ([1], DAILY | {"format": "%Y-%Q"}, "not one that strptime can read"),
        ([1], DAILY | {"format": "%d/%M/%Y"}, "%m is the month"),
        ([1], DAILY | {"format": "%Y-%m-%d %I:%M"}, "no %p"),
        ([1], DAILY | {"format": "%j"}, "number of a step"),
    ],
)
def test_an_unclear_period_or_format_is_refused(cells, dates, message):
    if "format" in dates:
        dates = dates | {"origin": datetime.date(2024, 1, 1)}
    with pytest.raises(abmda.InputError, match=message):
        spans(cells, dates)


@pytest.mark.parametrize("zone", ["Europe/Berlin", "America/Chicago", "Australia/Sydney"])
@pytest.mark.parametrize("cells", [list, lambda days: list(map(str, days))], ids=["frame", "text"])
@pytest.mark.parametrize("origin", ["zoned", "offset", "plain", "named"])
@pytest.mark.parametrize(("step", "every"), [("day", "D"), ("month", "MS")])
def test_local_midnights_are_days_as_the_clocks_change(zone, cells, origin, step, every):
    days = pd.date_range("2024-03-01", "2024-11-05", freq=every, tz=zone)
    first = {"zoned": days[0], "offset": str(days[0])}.get(origin, "2024-03-01")
    dates = {"origin": first, "step": step} | ({"zone": zone} if origin == "named" else {})
    assert spans(cells(days), dates) == [(t, t) for t in range(len(days))]


def test_a_short_day_has_fewer_hours():
    days = list(pd.date_range("2024-03-30", periods=3, tz="Europe/Berlin"))
    dates = {"origin": "2024-03-30", "step": "hour", "zone": "Europe/Berlin"}
    assert spans(days, dates) == [(0, 23), (24, 46), (47, 70)]


@pytest.mark.parametrize(
    ("cell", "format", "sunday"),
    [
        ("2024-W02", None, "2024-01-07"),
        ("2025-W01", None, "2024-12-29"),
        ("2025-W53", None, "2025-12-28"),
        ("2026-W01", None, "2026-01-04"),
        (202553, "%Y%V", "2025-12-28"),
        ("week 1 of 2026", "week %V of %Y", "2026-01-04"),
    ],
)
def test_weeks_may_start_on_sunday(cell, format, sunday):
    t = (pd.Timestamp(sunday) - pd.Timestamp(DAILY["origin"])).days
    assert spans([cell], DAILY | {"week_starts": "Sunday", "format": format}) == [(t, t + 6)]


def test_epidemiological_weeks_need_their_first_day():
    with pytest.warns(RuntimeWarning, match="week_starts"):
        spans({"epiweek": ["2024-W02"], "count": 0}, columns={"t": "epiweek"})
    with pytest.raises(abmda.InputError, match="not a date"):
        spans(["2024-W53"], DAILY | {"week_starts": "Sunday"})
