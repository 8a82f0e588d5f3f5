"""What the report adds to the draws: events, fresh runs, a twin's truth and a forecast."""

import json

import numpy as np
import pytest

import abmda
from abmda._results.checking.fits import PredictiveFit
from abmda._results.checking.fresh import _is_unlike
from tests.results.prior_results import SCRIPT
from tests.results.surveys import Stayers, fitted

SITES, STEPS = 20, 6
RUN_FILE = """steps = 3
model = { name = "cat-mouse" }
inject = [{ name = "poisson", where = { t = 0 }, rate = "rate" }]
observe = [{ name = "binomial-count", file = "counts.csv", p = 0.9 }]
parameters = { rate = { prior = "gamma", shape = 4, rate = 4 } }
statistics = { cats = { t = 3, species = "cat" }, mice = { t = 3, species = "mouse" } }
"""


def woods(recruits):
    site, t = np.indices((SITES, STEPS + 1)).reshape(2, -1)
    rows = {"site": site, "t": t, "count": [None] * len(t)}
    return abmda.Study(
        Stayers(site=range(SITES)),
        STEPS,
        parameters={"survival": 0.5, "rate": abmda.Gamma(4, 2)},
        inject=[abmda.Inject("poisson", where={"t": "0.."}, rate=recruits)],
        observe=[abmda.Observe("binomial-count", rows, p=0.7)],
        statistics={SCRIPT: {"action": "die", "site": "0..4"}},
    )


@pytest.fixture(scope="module")
def twin():
    return abmda.simulate(woods("rate * exp(-0.3 * t)"), seed=1, parameters={"rate": 3})


@pytest.fixture(scope="module")
def result(twin):
    return fitted(twin.study, ess=100)


def test_the_curves_of_events_balance_the_agents(result):
    events = result._groups["events"]["mean"]
    agents = result.occupancy["mean"].sum("site").values
    deaths, arrivals = (events.sel(series=x).values for x in ("action = die", events.series[-1]))
    assert np.allclose(agents[:-1] - deaths + arrivals, agents[1:], atol=1)
    assert events.sel(series=SCRIPT).sum() == pytest.approx(
        result.posterior[SCRIPT].mean(), abs=0.5
    )


def test_fresh_runs_show_up_a_wrong_model_and_pass_the_right_one(twin, result, tmp_path):
    steady = twin.study.replace(inject=[abmda.Inject("poisson", where={"t": "0.."}, rate="rate")])
    fitted(steady, ess=100, out=tmp_path)
    report = (tmp_path / "report.html").read_text()
    assert "does not reproduce the readings" in report and "ready to use" not in report
    assert "ready to use" in result._repr_html_()


def test_readings_that_are_one_of_the_runs_are_seldom_unlike_them():
    rng = np.random.default_rng(0)
    growth = np.exp(rng.normal(0.1, 0.2, (2000, 30)).cumsum(axis=1))
    runs = rng.poisson(growth * (rng.random((2000, 1)) < 0.7)).astype(float)
    fits = (PredictiveFit(0, np.arange(30), x, rng.choice(runs, 200).T) for x in runs[:400])
    assert sum(_is_unlike(fit, 1e-3) for fit in fits) <= 7  # at most 2 are expected


def test_a_twin_is_scored_against_its_truth(twin, result):
    scores = result._about["twin"]
    assert scores["truth"] == twin.parameters | twin.statistics
    errors = result.occupancy["mean"] - twin.occupancy
    assert scores["rmse"] == pytest.approx(float((errors**2).mean() ** 0.5))
    assert scores["rmse"] == pytest.approx(scores["expected_rmse"], rel=0.3)
    deaths = result._groups["true_events"]["value"].sel(series="action = die")
    assert (deaths.values == twin.events.sel(action="die").sum("site").values).all()


@pytest.mark.filterwarnings("ignore:Not converged")
def test_a_truth_on_disk_serves_only_the_readings_and_statistics_that_it_is_of(tmp_path):
    (tmp_path / "plan.toml").write_text(RUN_FILE)
    twin = abmda.simulate(tmp_path / "plan.toml", seed=1, share=0.5)
    twin.save(tmp_path / "twin")
    run_file, counts = tmp_path / "twin" / "run.toml", tmp_path / "twin" / "counts.csv"

    def truth():
        fitted(run_file, sampler="lineage", draws=10, out=tmp_path / "out", overwrite=True)
        return json.loads((tmp_path / "out" / "summary.json").read_text()).get("twin", {})

    run_file.write_text(RUN_FILE.replace("mice = { t = 3", "mice = { t = 2"))
    assert truth()["truth"] == {**twin.parameters, "cats": twin.statistics["cats"]}
    counts.write_text("t,count\n1,2\n")
    assert not truth()


def test_the_report_shows_a_forecast_of_its_own_posterior_only(twin, result, tmp_path):
    result.save(tmp_path)
    future = abmda.forecast(result, 2, scenarios={SCRIPT: abmda.Change(remove=0.5)}, simulations=50)
    future.save(tmp_path)
    report = (tmp_path / "report.html").read_text()
    assert "Forecast and scenarios" in report and SCRIPT not in report
    shown = (twin.study, result, future, abmda.prior_predictive(twin.study, draws=20, seed=1))
    for page in (each._repr_html_() for each in shown):
        assert "<table" in page and "image/png" in page and "<script" not in page
    fitted(twin.study, ess=100, seed=2).save(tmp_path, overwrite=True)
    assert 'id="forecast"' not in (tmp_path / "report.html").read_text()
