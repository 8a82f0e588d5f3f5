"""Totals of weeks or months that one day dates, and cumulative counts."""

import numpy as np
import pandas as pd
import pytest

import abmda
from tests.inputs.helpers import Still, observed, written

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

DAILY = {"origin": "2024-01-01", "step": "1 day"}
SUNDAYS = ["2024-01-07", "2024-01-14", "2024-01-21"]
WEEKS = [(0, 6), (7, 13), (14, 20)]
OUTBREAK = np.array([1, 0, 4, 9, 21, 17, 8, 3, 0, 1])


def read(table, dates=DAILY, where=None, **options):
    where = {"action": "move"} if where is None else where
    entry = observed(table, steps=400, dates=dates, where=where, **options)
    spans = zip(entry.boxes.low[:, 0].tolist(), entry.boxes.high[:, 0].tolist(), strict=True)
    return [(*span, n) for span, n in zip(spans, entry.readings, strict=True) if n == n]


@pytest.mark.parametrize(
    ("cells", "totals", "dates", "expected"),
    [
        (SUNDAYS, "week ending", DAILY, WEEKS),
        (SUNDAYS, "week-starting", DAILY, [(6, 12), (13, 19), (20, 26)]),
        (SUNDAYS, "week ending", DAILY | {"step": "week"}, [(0, 0), (1, 1), (2, 2)]),
        (SUNDAYS[:1], "week ending", DAILY | {"step": "12 hours"}, [(0, 13)]),
        (SUNDAYS[1:2], "2 weeks ending", DAILY, [(0, 13)]),
        (SUNDAYS, "week ending", DAILY | {"origin": "2024-01-01 00:00+09:00"}, WEEKS),
        ([6, 13, 20], "week ending", DAILY, WEEKS),
        ([6, 13, 20], "7 steps ending", None, WEEKS),
        (["0..6", "2024-W02", "2024-01-21"], "week ending", DAILY, WEEKS),
        (["2024-01-31", "2024-02-29"], "month ending", DAILY, [(0, 30), (31, 59)]),
        (["2024-01-01", "2024-02-01"], "month starting", DAILY, [(0, 30), (31, 59)]),
        (["2024-06-30"], "quarter ending", DAILY | {"step": "month"}, [(3, 5)]),
    ],
)
def test_a_declared_total_covers_its_period(cells, totals, dates, expected):
    expected = [(*each, 2) for each in expected]
    assert read({"t": cells, "count": 2}, dates, totals=totals) == expected
    assert read({cell: [2] for cell in cells}, dates, totals=totals, wide="t") == expected


def test_cumulative_counts_become_what_is_new_since_the_last_reading():
    table = {
        "t": [5, 2, 3, 2, 6, 4],
        "side": ["left", "left", "left", "right", "right", "right"],
        "count": [9, 4, None, 1, 8, 1],
    }
    new = [(3, 5, 5), (0, 2, 4), (0, 2, 1), (5, 6, 7), (3, 4, 0)]
    assert read(table, cumulative=True) == new
    assert read(table, cumulative="from first row") == [new[0], *new[3:]]
    assert read(table, where={"action": "move", "t": "1.."}, cumulative=True)[1] == (1, 2, 4)


@pytest.mark.parametrize(
    ("options", "expected"),
    [({"totals": "week ending"}, [2, 7, 13]), ({"cumulative": True}, [2, 5, 6])],
)
def test_a_total_is_injected_once(options, expected):
    arrivals = abmda.Inject("fixed", {"t": SUNDAYS, "count": [2, 5, 6]}, **options)
    study = abmda.Study(Still(site=["a", "b"]), 20, inject=[arrivals], dates=DAILY)
    agents = abmda.simulate(study, seed=1).occupancy.sum("site")
    assert agents.sel(t=[6, 13, 20]).values.tolist() == expected


@pytest.mark.parametrize(
    ("table", "columns", "key", "advice"),
    [
        ({"t": SUNDAYS, "count": [3, 9, 4]}, {}, "totals", "week ending"),
        ({"t": ["2024-02-01", "2024-03-01", "2024-04-01"], "count": 0}, {}, "totals", "month"),
        ({"Week of": SUNDAYS[:1], "count": 3}, {"t": "Week of"}, "totals", "week ending"),
        ({"t": range(10), "count": OUTBREAK.cumsum()}, {}, "cumulative", "never fall"),
        ({"t": [1, 2], "cumCases": [3, 5]}, {"count": "cumCases"}, "cumulative", "is called"),
    ],
)
def test_what_looks_undeclared_is_warned_of(table, columns, key, advice):
    with pytest.warns(RuntimeWarning, match=f"{advice}.*{key} = false"):
        read(table, columns=columns)
    read(table, columns=columns, **{key: False})
    read(table, columns=columns, where={})  # a census may be weekly, and may only grow


@pytest.mark.parametrize(
    "table",
    [
        {"t": range(10), "count": OUTBREAK},
        {"t": range(8), "count": 2 ** np.arange(8)},
        {"t": [1, 8, 10, 19, 22], "count": [1, 0, 2, 0, 0]},
        {"t": [f"0..{t}" for t in range(10)], "count": OUTBREAK.cumsum()},
    ],
)
def test_ordinary_counts_are_not(table):
    read(table)


def test_a_header_can_show_totals_where_there_are_no_dates():
    with pytest.warns(RuntimeWarning, match='"7 steps ending"'):
        read({"week_end": [6, 13], "count": 1}, None, columns={"t": "week_end"})


@pytest.mark.parametrize(
    ("cells", "options", "message"),
    [
        (
            ["2024-01-03", 9],
            {"totals": "week ending"},
            r"row 0: .* t = -4..2, which reaches outside",
        ),
        (SUNDAYS[:2], {"totals": "weekly"}, "week ending"),
        (SUNDAYS[:2], {"totals": "week starting", "dates": DAILY | {"step": "week"}}, "begin and"),
        ([6, 13], {"totals": "week ending", "dates": None}, r"needs \[dates\]"),
        ([2, 1], {"cumulative": True}, "row 0: the cumulative count falls by 2"),
        ([1, 1], {"cumulative": True}, "row 1: an earlier row"),
        ([1, 2], {"cumulative": True, "where": {}}, "give `where` an action"),
    ],
)
def test_mistakes_are_explained(cells, options, message):
    with pytest.raises(abmda.InputError, match=message):
        read({"t": cells, "count": [3, 5]}, **options)


def test_a_functions_own_arguments_win():
    def sensor(n, totals, **others):
        return n

    entry = observed({"t": [1], "count": [2]}, sensor, totals=1, cumulative=2)
    assert entry.arguments == {"totals": 1, "cumulative": 2}


def test_a_twin_has_the_spans_written_out(tmp_path):
    written(tmp_path, "date,count\n" + "".join(f"{day},\n" for day in SUNDAYS))
    text = (
        'steps = 21\nmodel.name = "cat-mouse"\ndates = { origin = 2024-01-01, step = "day" }\n'
        '[[observe]]\nname = "poisson-count"\nfile = "counts.csv"\nwhere.action = "move"\n'
        'totals = "week ending"\ncumulative = true\n'
    )
    path = written(tmp_path, text, "run.toml")
    abmda.simulate(path, seed=1).save(tmp_path / "twin")
    assert pd.read_csv(tmp_path / "twin/counts.csv")["t"].tolist() == ["0..6", "7..13", "14..20"]
    assert "3 observations" in repr(abmda.load(tmp_path / "twin/run.toml"))
    with pytest.raises(abmda.InputError, match="no further table"):
        abmda.load(path)._entry(0, {"t": [20], "count": [9]})
