"""A line list gives the entry of the table that was counted beforehand, however it is saved."""

import bz2
import gzip
import lzma
from collections import Counter
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import abmda
from tests.inputs.helpers import Still, observed, written

DAYS = {"origin": "2024-03-28", "step": "1 day"}
START = datetime(2024, 3, 28)
CASES = pd.DataFrame(
    {
        "id": ["a", "b", "c", "d", "e"],
        "date": [START + timedelta(hours=h) for h in (24, 47.9, 30, 99, 143)],
        "species": ["cat", "cat", "mouse", "cat", "mouse"],
    }
)


def counts(table, name="exact-count", *, dates=DAYS, t="1..5", line_list=True, **keywords):
    entry = observed(table, name, dates=dates, where={"t": t}, line_list=line_list, **keywords)
    return entry.readings.astype(int).tolist()


def as_file(path, write):
    write(path)
    return path


def text(**options):
    return lambda path: CASES.to_csv(path, **{"index": False} | options)


def packed(compress):
    return lambda path: path.write_bytes(compress(CASES.to_csv().encode()))


WRITERS = {
    "csv": text(),
    "index": text(index=True),
    "european": text(sep=";", date_format="%d.%m.%Y %H:%M", encoding="utf-16"),
    "american": text(date_format="%m/%d/%Y %I:%M %p"),
    "days": text(date_format="%d %b %Y", sep="\t"),
    "gzip": packed(gzip.compress),
    "bzip2": packed(bz2.compress),
    "xz": packed(lzma.compress),
    "parquet": CASES.to_parquet,
    "polars' parquet": pl.from_pandas(CASES).write_parquet,
    "workbook": lambda path: CASES.to_excel(path, index=False),
}


@pytest.mark.parametrize("form", [*WRITERS, "pandas", "polars", "lazy", "arrow", "rows"])
def test_each_form_gives_the_problem_of_the_counted_table(form, tmp_path):
    polar = pl.from_pandas(CASES)
    frames = {"pandas": CASES, "polars": polar, "lazy": polar.lazy(), "arrow": polar.to_arrow()}
    frames["rows"] = CASES.to_dict("records")
    table = frames[form] if form in frames else as_file(tmp_path / "cases.xlsx", WRITERS[form])
    counted = {"t": np.repeat(range(1, 6), 2), "species": ["cat", "mouse"] * 5}
    counted["count"] = [2, 1, 0, 0, 0, 0, 1, 0, 0, 1]
    period = {"t": "2024-03-29..2024-04-02"}
    listed = abmda.Observe("poisson-count", table, line_list=True, where=period)
    first, second = (
        abmda.Study(abmda.load_model("cat-mouse"), 6, observe=[each], dates=DAYS)._compile()
        for each in (listed, abmda.Observe("poisson-count", counted))
    )
    assert first.fingerprint == second.fingerprint


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.lists(st.integers(0, 6 * 24 * 60 - 61), min_size=1), st.integers(1, 4))
def test_a_moment_falls_into_its_local_day_as_the_clocks_change(minutes, span):
    zone = ZoneInfo("Europe/Berlin")
    first = START.replace(tzinfo=zone).astimezone(UTC)
    moments = [first + timedelta(minutes=each) for each in minutes]
    by_span = Counter((x.astimezone(zone).date() - START.date()).days // span for x in moments)
    table, dates = {"date": [x.isoformat() for x in moments]}, DAYS | {"zone": zone.key}
    found = counts(table, dates=dates, t="0..5", line_list={"steps": span})
    assert found == [by_span[k] for k in range(-(-6 // span))]


def test_short_steps_are_elapsed_time_and_a_repeated_hour_needs_its_offset():
    dates = {"origin": "2024-10-27 00:00", "step": "1 hour", "zone": "Europe/London"}
    table = {"t": ["2024-10-27 01:30+01:00", "2024-10-27 01:30+00:00", "2024-10-27 02:30"]}
    assert counts(table, dates=dates) == [1, 1, 1, 0, 0]
    with pytest.raises(abmda.InputError, match="twice or never"):
        counts({"t": ["2024-10-27 01:30"]}, dates=dates)


def test_weekly_steps_need_a_period_of_whole_weeks():
    weeks, table = DAYS | {"step": "1 week", "floor": True}, CASES[["date"]]
    assert counts(table, dates=weeks, t="2024-03-28..2024-04-10") == [5, 0]
    for partial in ("2024-03-28..2024-04-04", "2024-03-29..2024-04-10", "2024-03-28..2024-04-06"):
        with pytest.raises(abmda.InputError, match="whole steps"):
            counts(table, dates=weeks, t=partial)


def test_groups_add_up_a_flag_says_any_and_an_empty_list_is_all_zeros(tmp_path):
    assert counts({"t": [1, 1.5, 4], "count": [2, 3, 1]}, dates=None) == [5, 0, 0, 1, 0]
    assert counts({"t": [1, 1, 4]}, "presence") == [1, 0, 0, 1, 0]
    (tmp_path / "none.csv").write_text("id,date\n")
    with pytest.warns(RuntimeWarning, match="none.csv has only a header"):
        assert counts(tmp_path / "none.csv") == [0] * 5


def test_arrivals_may_be_a_line_list():
    listed = abmda.Inject("fixed", CASES, line_list=True, where={"t": "1..5", "side": "left"})
    study = abmda.Study(abmda.load_model("cat-mouse"), 6, inject=[listed], dates=DAYS)
    arrived = abmda.simulate(study, seed=1).occupancy.sum(["species", "side"]).diff("t")
    assert arrived.values.tolist() == [3, 0, 0, 1, 1, 0]


TOWNS = Still(town=["Ayr", "Bude", "Cley"], age=["young", "old"])
IMPORTS = {"t": [0, 1, 1, 4, 5], "town": ["Ayr", "Cley", "Cley", "Ayr", "Cley"]}


@pytest.mark.parametrize("span", [1, 3])
@pytest.mark.parametrize(
    "keywords",
    [{}, {"scatter": True}, {"chances": {"age": {"young": 0.5, "old": 0.5}}}],
    ids=["plain", "scatter", "chances"],
)
@pytest.mark.parametrize(("name", "each"), [("fixed", 1), (lambda count: 2 * count, 2)])
def test_each_row_is_injected_once_whatever_it_leaves_open(span, keywords, name, each):
    where = {"t": "0..5", "town": ["Ayr", "Cley"]}
    listed = abmda.Inject(name, IMPORTS, line_list={"steps": span}, where=where, **keywords)
    agents = abmda.simulate(abmda.Study(TOWNS, 5, inject=[listed]), seed=1).occupancy.sum("age")
    assert (agents.sel(t=[2, 5]) / each).values.tolist() == [[1, 0, 2], [2, 0, 3]]


def test_chances_cannot_repeat_a_row_over_an_axis_that_it_leaves_open():
    chances = {"age": {"old": 1}}
    listed = abmda.Inject("fixed", {"t": [1]}, line_list=True, where={"t": "*"}, chances=chances)
    with pytest.raises(abmda.InputError, match="must arrive at one town"):
        abmda.Study(TOWNS, 5, inject=[listed])


def test_other_places_are_dropped_by_name():
    table = {"t": [1, 1, 1, 1], "town": ["Ayr", "Deal", "Bude", "Cley"]}
    given = {"model": TOWNS, "where": {"t": 1, "town": ["Ayr", "Cley"]}}
    with pytest.raises(abmda.InputError, match=r"row 1: unknown town label 'Deal'.*outside ="):
        observed(table, line_list=True, **given)
    with pytest.warns(RuntimeWarning, match=r"rows 1, 2: .*town 'Bude', 'Deal'"):
        assert observed(table, line_list={"outside": "drop"}, **given).readings.tolist() == [1, 1]


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"keep": {"status": "confirmed"}}, [1, 0, 1, 0, 0]),
        ({"keep": {"status": ["Confirmed", "probable"], "local": True}}, [1, 1, 0, 0, 0]),
        ({"drop": {"status": ["", "discarded"], "age": 40}}, [0, 1, 1, 0, 0]),
    ],
)
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_rows_can_be_filtered_before_their_dates_are_read(tmp_path, options, expected):
    text = "t,Status,local,age\n1,confirmed,Y,40.0\n2,probable,yes,7\n3,CONFIRMED.,N,\n"
    path = written(tmp_path, text + "never,discarded,Y,9\n4,NA,Y,9\n")
    assert counts(path, line_list=options) == expected
    with pytest.warns(RuntimeWarning, match="no row has Status = 'probible'"):
        counts(path, line_list={"keep": {"status": ["confirmed", "probible"]}})


def test_a_flag_in_rs_table_is_not_the_header_t(tmp_path):
    path = written(tmp_path, '"","date","died"\n"1",2024-03-29,T\n"2",2024-03-30,F\n')
    assert counts(path) == [1, 1, 0, 0, 0]
    assert counts(written(tmp_path, "date,died,wound\n2024-03-30,T,side")) == [0, 1, 0, 0, 0]


@pytest.mark.parametrize(("option", "cell"), [("undated", ""), ("outside", "2042-03-29")])
def test_rows_that_cannot_be_counted_are_reported(option, cell, tmp_path):
    (path := tmp_path / "cases.csv").write_text(f"id,date\n1,2024-03-29\n2,{cell}\n")
    with pytest.raises(abmda.InputError, match=f"line 3: 1 of 2 rows has .*{option} = "):
        counts(path)
    with pytest.warns(RuntimeWarning, match="line 3: 1 of 2 rows .* uncounted"):
        assert counts(path, line_list={option: "drop"}) == [1, 0, 0, 0, 0]


@pytest.mark.parametrize(
    ("table", "keywords", "message"),
    [
        ({"onset": ["2024-03-29"]}, {}, "which column has each row's date"),
        ({"date": ["2024-03"]}, {}, "could be any of the steps"),
        ({"date": ["soon"]}, {}, "row 0: .*not a date"),
        ({"t": [1], "species": [None]}, {}, "species is empty"),
        ({"t": [1], "species": ["*"]}, {}, "each row has one species"),
        ({"t": [1], "rate": [2]}, {"name": "poisson-count"}, "cannot give rate"),
        ({"t": [1, 2], "count": [2, None]}, {}, "row 1: count is empty"),
        ({"t": [1]}, {"line_list": {"step": 7}}, "did you mean 'steps'"),
        ({"t": [1]}, {"name": "interval"}, "interval cannot use"),
    ],
)
def test_mistakes_are_explained(table, keywords, message):
    with pytest.raises(abmda.InputError, match=message):
        counts(table, **keywords)


def test_the_period_must_be_stated():
    with pytest.raises(abmda.InputError, match=r"what period .* \"2024-03-28\.\.2024-04-02\""):
        observed(CASES, line_list=True, dates=DAYS)


# Gzip's header holds the time, and workers that collect at different times must agree on the ids.
@pytest.mark.parametrize(
    "data", [gzip.compress(b"t,count\n1,2\n")[:-6], b"PAR1\0\0PAR1"], ids=["gzip", "parquet"]
)
def test_a_damaged_file_is_refused(data, tmp_path):
    (tmp_path / "table").write_bytes(data)
    with pytest.raises(abmda.InputError, match=r"table is .*(damaged|not a Parquet)"):
        observed(tmp_path / "table")


def test_a_twin_is_a_counted_table_and_a_filter_takes_no_second_list(tmp_path):
    CASES.to_csv(tmp_path / "cases.csv.gz", index=False)
    (tmp_path / "run.toml").write_text(
        'steps = 6\nmodel.name = "cat-mouse"\ndates = { origin = 2024-03-28, step = "1 day" }\n'
        '[[observe]]\nname = "poisson-count"\nfile = "cases.csv.gz"\nline_list = true\n'
        'where = { t = "1..5" }\n'
    )
    abmda.simulate(tmp_path / "run.toml", seed=1).save(tmp_path / "twin")
    assert "10 observations" in repr(abmda.load(tmp_path / "twin" / "run.toml"))
    with pytest.raises(abmda.InputError, match="no further table"):
        abmda.Filter(tmp_path / "run.toml", cores=1).update(CASES)


def test_a_functions_own_argument_wins_over_the_option():
    entry = observed({"t": [1], "count": [2]}, lambda n, line_list: n, line_list=3)
    assert entry.arguments == {"line_list": 3}


def test_on_request_a_survey_falls_into_its_step_but_events_are_not_merged():
    weeks = DAYS | {"step": "1 week", "floor": True}
    table = {"date": ["2024-04-03 09:00", "2024-04-04", "2024-04-06"], "count": [1, 2, 3]}
    assert observed(table, dates=weeks).boxes.low[:, 0].tolist() == [0, 1, 1]
    with pytest.raises(abmda.InputError, match=r"row 2: .*line_list = true"):
        observed(table, dates=weeks, where={"action": "*"})


@pytest.mark.parametrize("cell", ["2024Q3", "2024/Q3", "Q3/2024", "3Q2024", "Quarter 3, 2024"])
def test_quarters(cell):
    quarters = {"origin": 2024, "step": "1 quarter"}
    assert counts({"t": [cell]}, dates=quarters) == [0, 1, 0, 0, 0]
