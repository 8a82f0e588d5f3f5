"""Lists of labels and of times, wherever a selector is written."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import abmda
from abmda._model.selectors import describe, join
from abmda._problem.sums import sums_of
from tests.inputs.helpers import Still, observed

ROW = Still(x=range(5), kind=["a", "b", "c"])
START = abmda.Inject(
    "fixed", {"x": range(5), "count": [1, 2, 4, 8, 16]}, where={"t": 0, "kind": "a"}
)


def some(most):
    return st.lists(st.integers(0, most), min_size=1, max_size=4)


@given(st.lists(st.tuples(some(3), some(4), some(2)), min_size=1, max_size=3))
def test_a_list_selects_its_own_cells_and_no_others(chosen):
    statistics = {
        f"s{i}": {"t": t, "x": x, "kind": ["abc"[k] for k in kind]}
        for i, (t, x, kind) in enumerate(chosen)
    }
    given = abmda.Study(ROW, 3, statistics=statistics)._specification()
    sums = sums_of(given.axes, join(given.axes, list(given.statistics.values())))
    cells = np.arange(60).reshape(4, 5, 3)
    for each, members in zip(chosen, np.split(sums.member, sums.member_start[1:-1]), strict=True):
        assert members.tolist() == np.unique(cells[np.ix_(*each)]).tolist()


@pytest.mark.parametrize(
    "x",
    [[0, 2, 4], (4, "2", 0.0), {0, 2, 4}, range(0, 5, 2), np.arange(3) * 2, pd.Series([0, 2, 4])],
)
def test_a_list_may_be_any_collection(x):
    entry = observed(None, model=ROW, where={"t": ["0..1", 3], "x": x}, count=1)
    assert describe(entry.axes, entry.boxes, 0) == "t=[0..1, 3], x=[0, 2, 4]"


def test_readings_with_the_same_ends_keep_their_own_sums():
    lists = [[0, 4], [0, 2, 4], "0..4", [0, "3.."]]
    observe = [abmda.Observe("exact-count", where={"t": 1, "x": x}, count=0) for x in lists]
    twin = abmda.simulate(abmda.Study(ROW, 1, inject=[START], observe=observe), seed=1)
    assert [table["count"].item() for table in twin.tables] == [17, 21, 31, 25]
    assert sorted(twin.study._compile().observations.low) == [17, 21, 25, 31]


def test_a_design_and_an_operator_by_label_keep_to_the_list():
    def weighted(n):
        return sum(n[x] for x in range(5))

    where = {"t": 0, "x": [1, 3], "kind": "a"}
    observe = [
        abmda.Observe("exact-count", where=where),
        abmda.Observe(abmda.operator(by="x")(weighted), where=where, count=0),
    ]
    cells, whole = abmda.simulate(
        abmda.Study(ROW, 0, inject=[START], observe=observe), share=1, seed=1
    ).tables
    assert (cells[["x", "count"]].values.tolist(), whole["count"].item()) == ([[1, 2], [3, 8]], 10)


@pytest.mark.parametrize("scatter", [False, True])
def test_an_injection_reaches_only_the_listed(scatter):
    where = {"t": [0, 2], "x": [0, 3], "kind": "b"}
    study = abmda.Study(
        ROW, 2, inject=[abmda.Inject("fixed", where=where, count=50, scatter=scatter)]
    )
    agents = abmda.simulate(study, seed=1).occupancy.sum("kind").values
    assert (agents[2] > 0).tolist() == [True, False, False, True, False]
    assert (agents[1].sum(), agents[2].sum()) == (agents[0].sum(), 50 if scatter else 200)


def test_a_formula_reads_the_covariates_of_the_listed():
    herd = abmda.Individuals({"cow": ["a", "b", "c"], "calves": [1, 2, 4]})
    born = abmda.Inject("fixed", where={"cow": ["a", "c"]}, count="calves")
    twin = abmda.simulate(abmda.Study(Still(**herd.axes), 0, inject=[born]), seed=1)
    assert twin.occupancy.values.tolist() == [[1, 0, 4]]


@pytest.mark.parametrize(
    ("table", "x", "message"),
    [
        ({"x": [0, 1]}, [0, 2], "row 1: the row lies outside"),
        ({"x": ["0..2"]}, [0, 2], "row 0: the row lies outside"),
        ({"t": [0]}, [], "selects nothing"),
        ({"t": [0]}, [0, 7], "unknown x label '7'"),
    ],
)
def test_mistakes_are_explained(table, x, message):
    with pytest.raises(abmda.InputError, match=message):
        observed(table | {"count": 0}, model=ROW, where={"x": x})


def test_a_filter_and_its_forecast_keep_the_lists(tmp_path):
    def study(x):
        seen = abmda.Observe("exact-count", {"t": [0], "count": [17]}, where={"x": x})
        ends = {"ends": {"t": [0, 2], "x": [0, 4]}}
        return abmda.Study(ROW, 2, inject=[START], observe=[seen], statistics=ends)

    running = abmda.Filter(study([0, 4]), method="particle", particles=20, seed=1, cores=1)
    running.update({"t": [1], "count": [17]})
    running.save(tmp_path / "filter")
    with pytest.raises(abmda.InputError):
        abmda.Filter.load(tmp_path / "filter", study([0, 2, 4]), cores=1)
    running = abmda.Filter.load(tmp_path / "filter", study([0, 4]), cores=1)
    running.update({"t": [2], "count": [17]})
    ahead = abmda.forecast(running.result(), 3, study=study([0, 4]), simulations=20)
    ends, reported = (ahead.series["mean"].values[:, k].tolist() for k in (-2, -1))
    assert (ahead.series["series"][-2], ends, reported) == ("ends", [17] * 3, [17] * 3)
