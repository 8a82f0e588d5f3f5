"""Forecasts of readings, where the hidden agents' future is known."""

import numpy as np
import pandas as pd
import pytest

import abmda
from tests.results.surveys import Stayers
from tests.sequential.cases import filter_of

NOW, SIMULATIONS = 6, 1000
pytestmark = pytest.mark.filterwarnings("ignore:.*posterior")  # its particles are few


@pytest.fixture(scope="module")
def result():
    """Site a has 10 agents for ever, and site b has 20."""
    study = abmda.Study(
        Stayers(site=["a", "b"]),
        NOW,
        parameters={"survival": 1.0},
        inject=[abmda.Inject("fixed", {"site": ["a", "b"], "count": [10, 20]}, where={"t": 0})],
    )
    return filter_of(study, method="particle", particles=20).update(until=NOW).result()


def forecast(result, *observe, steps=7):
    study = result._study.replace(observe=list(observe), steps=NOW + 3)
    return abmda.forecast(result, steps, study=study, simulations=SIMULATIONS)


def test_each_selector_and_their_total_follow_the_operator(result, tmp_path):
    table = {"t": [2, 2, 2, 5], "site": list("aabb"), "count": [4, 6, 9, 11]}
    found = forecast(result, abmda.Observe("binomial-count", table, p=0.5))
    total, a, b = (found.readings.isel(series=i) for i in range(3))
    assert b["series"] == "reported: binomial_count, site=b"
    error = 4.5 * (30 / 4 / SIMULATIONS) ** 0.5
    for each, mean in (total, 15), (a, 5), (b, 10):
        assert each["mean"].dropna("t").values == pytest.approx([mean] * 7, abs=error)
    assert total["observed"].dropna("t").to_series().to_dict() == {2: 14}  # a is not read at 5
    assert found.plot().axes[2].lines[-1].get_xydata().tolist() == [[2, 9], [5, 11]]
    found.save(tmp_path)
    assert len(pd.read_csv(tmp_path / "forecast-readings.csv")) == 3 * 7 + 4


def test_spans_of_events_keep_their_rhythm(result):
    table = {"t": ["1..3"], "count": [90]}
    found = forecast(result, abmda.Observe("exact-count", table, where={"action": "move"}))
    assert found.readings["mean"].dropna("t").to_pandas().iloc[:, 0].to_dict() == {9: 90, 12: 90}
    arrivals = found.series["mean"].sel(series="reported: exact_count").dropna("t")
    assert arrivals["t"].values.tolist() == [10, 13]


def test_a_row_for_the_future_gives_its_covariates_and_the_latest_are_kept(result):
    table = {"t": [3, 8], "effort": [1, 2], "value": [33, np.nan]}
    found = forecast(
        result, abmda.Observe("gaussian", table, sd=1e-9, scale="effort", offset="t"), steps=3
    )
    assert found.readings["mean"].values[NOW + 1 :, 0] == pytest.approx([37, 68, 69])
    assert any("latest values" in note for note in found.notes)


def test_running_totals_are_left_out_with_a_note(result):
    found = forecast(
        result, abmda.Observe("poisson-count", {"t": ["0..1", "0..2"], "count": [60, 90]})
    )
    assert found.readings is None and any("overlap" in note for note in found.notes)


@pytest.mark.parametrize("last", [(3, 14, None), (NOW + 1, None, None)])
def test_every_part_is_forecast_whichever_the_latest_row_leaves_empty(result, last):
    table = pd.DataFrame([(1, 16, 7), (2, 13, None), last], columns=["t", "one", "two"])
    passes = abmda.Observe("removal-count", table, passes=["one", "two"], p=0.5)
    found = forecast(result, passes, steps=1)
    total, error = found.readings.isel(series=0), 4.5 * (30 * 3 / 16 / SIMULATIONS) ** 0.5
    assert total["mean"].sel(t=NOW + 1) == pytest.approx(30 * 3 / 4, abs=error)
    assert total["observed"].dropna("t").values.tolist() == [23]
    assert any("every part: one, two" in note for note in found.notes)


def test_a_filter_goes_on_from_the_rows_that_it_was_given_last(result):
    gauge = abmda.Observe("gaussian", {"t": [0], "gain": [1], "value": [30]}, sd=1e-3, scale="gain")
    stream = filter_of(result._study.replace(observe=[gauge]), method="particle").update()
    stream.update({"t": [1], "gain": [2], "value": [60]})
    assert stream.forecast(1).readings["mean"].sel(t=2).item() == pytest.approx(60, abs=0.01)
