"""The agents here are fixed, so that any draw from the prior is one from the posterior."""

import math
import re

import numpy as np
import pytest
from scipy import stats

import abmda
from abmda._results.misfit import misfits
from abmda._results.residuals import residuals_of
from tests.inputs.helpers import Still

N, ROWS = 20, 10_000


class Cauchy(abmda.Distribution):
    def __init__(self, centre):
        self.centre = centre

    def log_prob(self, value):
        return -math.log1p((value - self.centre) ** 2)  # without its constant

    def sample(self, rng):
        return self.centre + rng.standard_cauchy()


class OwnPoisson(abmda.Poisson):
    pass


def coin(n):
    return n + 1 if abmda.random() < 0.3 else n


@abmda.operator(reading="real")
def cauchy(n):
    return Cauchy(n)


@abmda.operator(reading="real")
def normal(n):
    return abmda.Normal(n, 2)


def poisson(n):
    return abmda.Poisson(n)


def own_poisson(n):
    return OwnPoisson(n)


LAWS = {
    "poisson": (poisson, stats.poisson(N)),
    "rare": (lambda n: abmda.Poisson(n / 1000), stats.poisson(N / 1000)),
    "binomial": (lambda n: abmda.Binomial(n, 0.9), stats.binom(N, 0.9)),
    "negative": (lambda n: abmda.NegativeBinomial(n, 0.5), stats.nbinom(0.5, 0.5 / (N + 0.5))),
    "bernoulli": (lambda n: abmda.Bernoulli(n / 100), stats.bernoulli(0.2)),
    "normal": (normal, stats.norm(N, 2)),
    "own": (own_poisson, stats.poisson(N)),
    "heavy": (cauchy, stats.cauchy(N)),
    "simulator": (coin, stats.bernoulli(0.3, loc=N)),
}


def study_of(operator, readings, t=0, rate=None):
    inject = abmda.Inject("fixed", where={"t": 0}, count=N)
    if rate:
        inject = abmda.Inject("poisson", where={"t": 0}, rate=rate)
    observe = [abmda.Observe(operator, {"t": t, "count": readings})]
    return abmda.Study(Still(site=["a"]), max(np.max(t), 1), inject=[inject], observe=observe)


def judged(operator, readings):
    problem, rng = study_of(operator, readings)._compile(), np.random.default_rng(0)
    terms, counts = np.arange(len(readings)), np.full((1, len(readings)), N)
    residuals = residuals_of(problem, terms, counts, np.zeros((1, 0)), rng)
    return residuals, " ".join(misfits(problem, residuals))


@pytest.mark.parametrize("law", LAWS)
def test_a_right_model_has_standard_normal_residuals_and_no_warning(law):
    operator, truth = LAWS[law]
    residuals, warning = judged(operator, truth.rvs(ROWS, random_state=1))
    assert residuals.rows == ROWS and not warning
    assert residuals.total / ROWS == pytest.approx(0, abs=4 / ROWS**0.5)
    assert residuals.squares / ROWS == pytest.approx(1, abs=4 * (2 / ROWS) ** 0.5)


@pytest.mark.parametrize("operator", ["exact-count", lambda n: abmda.Binomial(n, 1.0)])
def test_certain_readings_give_no_warning(operator):
    assert not judged(operator, [N])[1]


@pytest.mark.parametrize("operator", [poisson, own_poisson])
def test_one_wild_reading_among_ten_thousand_is_named(operator):
    readings = stats.poisson(N).rvs(ROWS, random_state=2)
    readings[7777] = 70
    residuals, warning = judged(operator, readings)
    assert re.search("row 7777 has 70 where about (19|20) is", warning) and "scatter" not in warning
    assert residuals.tail == pytest.approx(stats.poisson(N).sf(69), rel=0.6)


@pytest.mark.parametrize("operator", [poisson, own_poisson])
@pytest.mark.parametrize(
    ("truth", "finding"),
    [(stats.randint(10, 31), "1.4 times as widely"), (stats.poisson(17), "too low")],
)
def test_a_fault_that_no_one_reading_shows_is_found(operator, truth, finding):
    _, warning = judged(operator, truth.rvs(400, random_state=3))
    assert finding in warning and "is expected" not in warning


@pytest.mark.filterwarnings("ignore:.*outside their predictions")
def test_a_run_and_a_filter_warn_at_the_top_of_the_report(tmp_path):
    t = np.repeat([0, 1, 2], 10)
    for readings, is_unfit in (([2, 45] * 15, True), ([18, 25, 21] * 10, False)):
        study = study_of(poisson, readings, t, rate=N)
        stream = abmda.Filter(study, particles=200, seed=1, cores=1)
        stream.update()
        for result in (abmda.run(study, seed=1, cores=1, quiet=True), stream.result()):
            assert any("outside their predictions" in w for w in result.warnings) == is_unfit
            result.save(tmp_path, overwrite=True)
            top = (tmp_path / "report.html").read_text("utf-8").partition("</section>")[0]
            assert ("outside their predictions" in top) == is_unfit
            assert not (is_unfit and "ready to use" in top)
