import numpy as np
import pytest
from scipy import stats

import abmda
from abmda._results.sample import REPLICATES, choose_terms, predict
from tests.random_models import specify
from tests.results.prior_results import Drifters, on_a_grid, prior_of


def test_theta_and_the_last_occupancy_stay_paired():
    prior = on_a_grid()
    end = prior.result()._groups["end_state"]
    assert (end["occupancy"].values.reshape(400, -1) == prior.occupancy[:, -1]).all()
    assert (end["theta"].sel(parameter="detection") == prior.theta[:, 1]).all()


def test_bands_sum_up_the_totals_of_each_draw():
    prior = on_a_grid()
    over_time = prior.result()._groups["over_time"]
    assert list(over_time["series"]) == ["all agents", "species = cat", "species = mouse"]
    mice = np.sort(prior.occupancy[:, :, 12:].sum(axis=2), axis=0)
    shown = over_time.sel(series="species = mouse")
    assert shown["mean"].values == pytest.approx(mice.mean(axis=0))
    assert (shown["q05"] == mice[19]).all() and (shown["q95"] == mice[379]).all()
    total = prior.occupancy.sum(axis=2).mean(axis=0)
    assert over_time["mean"].sel(series="all agents").values == pytest.approx(total)


def test_each_row_is_predicted_from_its_own_count():
    prior = on_a_grid()
    entry, t, observed, predicted = prior.sample.predictions
    assert sorted(zip(entry, t, observed, strict=True)) == [(0, 0, 12), (1, 0, 30), (2, 1, 9)]
    assert (predicted[entry == 1] == 30).all()
    deaths = [each.events[:2, :, 0].sum() for each in prior.trajectories[:: 400 // REPLICATES]]
    assert predicted[entry == 2][0].tolist() == deaths


def test_a_reading_is_drawn_with_the_theta_of_its_own_draw():
    problem = on_a_grid().problem
    terms = np.flatnonzero(problem.observations.term_entry == 0)
    counts, theta = np.array([[10], [1000]]), np.array([[0.5, 1.0], [0.5, 0.25]])
    (readings,) = predict(problem, terms, counts, theta, np.random.default_rng(0)).predicted
    first, second = readings.reshape(2, -1)
    assert (first == 10).all()
    assert second.mean() == pytest.approx(250, abs=4.5 * stats.binom(1000, 0.25).std() / 40**0.5)


class OnlyScores(abmda.Poisson):
    def sample(self, rng):
        raise NotImplementedError


def test_an_operator_that_cannot_simulate_costs_only_its_chart(tmp_path):
    observe = [(lambda n: OnlyScores(n + 1), {"t": 1}, 2), ("poisson-count", {"t": 0}, 1)]
    inject = [("fixed", {"t": 0}, {"count": 1})]
    prior = prior_of(specify(Drifters(site=range(2)), 1, inject, observe), draws=8)
    prior.result().save(tmp_path)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert (
        page.count("failed to draw readings") == page.count("inside the 90% interval of the") == 1
    )


def test_a_long_table_does_not_crowd_out_a_short_one():
    tables = [{"t": [1] * rows, "count": [0] * rows} for rows in (3000, 5, 1000)]
    observe = [abmda.Observe("binomial-count", table, p=0.5) for table in tables]
    inject = [abmda.Inject("poisson", rate=1)]
    problem = abmda.Study(Drifters(site=range(2)), 1, inject=inject, observe=observe)._compile()
    terms = choose_terms(problem, np.arange(4005), most=105)
    assert len(set(terms)) == 105
    assert np.bincount(problem.observations.term_entry[terms]).tolist() == [50, 5, 50]


def test_the_priors_curves_are_their_densities():
    curves = on_a_grid().result()._groups["prior_density"].sel(parameter="survival")
    assert curves["density"].values == pytest.approx(stats.beta(8, 2).pdf(curves["value"]))
    assert 0 < curves["value"].min() < on_a_grid().theta[:, 0].min()
