import arviz
import numpy as np
import pytest

import abmda
from tests.results.prior_results import Drifters
from tests.results.surveys import drawn_counts, survey
from tests.results.test_stored import command

COUNTS = drawn_counts(20, survival=0.7, p=0.9)


def test_the_readings_are_set_against_the_priors_expectation():
    found = abmda.prior_predictive(survey(COUNTS, p=0.9), draws=1000, seed=1)
    means = found.readings["binomial_count"].mean("binomial_count_row").values
    assert means.mean() == pytest.approx(
        2.7 * (1 / 2 + 1 / 3) / 2, abs=4.5 * means.std() / 1000**0.5
    )
    assert found.summary().loc["binomial_count", "observed"] == COUNTS.mean() and not found.warnings
    dots = found.plot().axes[0].lines[-1]
    assert dots.get_xydata().tolist() == [[1, COUNTS[:, 0].mean()], [2, COUNTS[:, 1].mean()]]


@pytest.mark.parametrize(
    ("prior", "side"), [(abmda.Beta(2, 20), "high"), (abmda.Beta(90, 1), "low")]
)
def test_priors_that_hardly_allow_the_readings_are_warned_of(prior, side):
    study = survey(COUNTS, p=0.9).replace(parameters={"survival": prior})
    (warning,) = abmda.prior_predictive(study, draws=200, seed=1).warnings
    assert f"too {side} for the priors" in warning


def test_a_fermionic_prior_weighs_theta_by_its_chance_of_being_so():
    """Of two agents, one must die and one move: the chance is 2s(1 - s), so s is Beta(3, 2)."""
    study = abmda.Study(
        Drifters(site=[0]),
        1,
        fermionic=True,
        parameters={"survival": abmda.Beta(2, 1)},
        inject=[abmda.Inject("fixed", where={"t": 0}, count=2)],
    )
    survival = abmda.prior_predictive(study, draws=600, seed=1).prior["survival"]
    assert survival.mean() == pytest.approx(0.6, abs=4.5 * 0.2 / 600**0.5)
    crowd = study.replace(inject=[abmda.Inject("fixed", where={"t": 0}, count=3)])
    assert "runs freely" in abmda.prior_predictive(crowd, draws=20, seed=1).warnings[0]


def test_the_command_writes_a_picture_and_groups_for_arviz(tmp_path, capsys):
    (tmp_path / "seen.csv").write_text("t,count\n0,1\n1,0\n")
    (tmp_path / "run.toml").write_text(
        'steps = 1\nmodel = { name = "cat-mouse" }\n'
        'inject = [{ name = "poisson", where = { t = 0 }, rate = 0.5 }]\n'
        'observe = [{ name = "binomial-count", file = "seen.csv", p = 0.5 }]\n'
    )
    assert (
        command("prior", tmp_path / "run.toml", "--out", tmp_path, "--draws", 50, "--seed", 1) == 0
    )
    assert "seen" in capsys.readouterr().out and (tmp_path / "prior.png").stat().st_size
    stored = arviz.from_netcdf(tmp_path / "prior.nc")
    assert stored.prior_predictive["seen"].shape == (1, 50, 2)
    assert np.array_equal(stored.observed_data["seen"], [1, 0])
