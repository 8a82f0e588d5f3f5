"""Each check passes abmda on the oracle's own study, and fails it on one that differs."""

import dataclasses

import numpy as np
import pytest

import abmda
from tests.studies.case import draw_case
from tests.studies.checks import CHECKS, SUSPECT, hold
from tests.studies.features import FACTORS
from tests.studies.scores import normalised, score_draws, score_mean

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

PLAIN = {factor: max(levels, key=levels.get) for factor, levels in FACTORS.items()} | {
    "space": "one site",
    "injection": "poisson",
    "operator": "gaussian",
    "readings": "a dozen",
}
SAMPLER = ["forward-backward"]


@pytest.fixture(scope="module")
def case():
    return draw_case(0, PLAIN)


def verdicts(case, study, checks=tuple(CHECKS)):
    return {x.check.split()[0]: x.verdict for x in hold(case, study, checks, SAMPLER)}


def test_every_check_passes_on_the_right_target(case, tmp_path):
    assert verdicts(case, case.study(tmp_path)) == dict.fromkeys(CHECKS, "agreed")


def test_every_check_fails_on_a_wrong_target(case, tmp_path):
    extra = case.injections[0]._replace(keywords={"where": {"t": "0..", "health": "I"}, "count": 6})
    wrong = dataclasses.replace(case, injections=[*case.injections, extra._replace(name="fixed")])
    assert verdicts(case, wrong.study(tmp_path)) == dict.fromkeys(CHECKS, "failed")


def test_a_posterior_that_ignores_the_readings_fails(case, tmp_path):
    study = case.study(tmp_path).replace(observe=[])
    assert verdicts(case, study, ["posterior"]) == {"posterior": "failed"}


@pytest.mark.parametrize("error", [abmda.InputError("not today"), ZeroDivisionError()])
def test_a_crash_or_a_refusal_by_auto_fails(case, tmp_path, monkeypatch, error):
    def run(*arguments, **options):
        raise error

    monkeypatch.setattr(abmda, "run", run)
    assert [x.verdict for x in hold(case, case.study(tmp_path), ["loo"], ["auto"])] == ["failed"]


@pytest.mark.parametrize("rate", [0.002, 0.3, 50])
def test_right_draws_are_seldom_suspected_even_of_what_is_rare(rate):
    rng, scores = np.random.default_rng(1), []
    for _ in range(300):
        # The weights turn draws of one Poisson law into those of another.
        values = rng.poisson(1.05 * rate, 1000)
        weights, draws = normalised(-values * np.log(1.05)), rng.poisson(rate, 60)
        scores += score_draws("n", draws, len(draws), values, weights).values()
        scores.append(score_mean(draws.mean(), len(draws), values, weights))
    assert sum(abs(each.z) > SUSPECT for each in scores) <= 3  # normal scores would give 0.4
