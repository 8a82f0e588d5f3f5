"""A simulator in filters and forecasts, against the Kalman filter."""

import numpy as np
import pytest

import abmda
from abmda._problem.simulators import streams
from tests.simulators.cases import DECAY, READINGS, CompiledDrift, Drift, drift_study, kalman

LAST = len(READINGS)


def filtered(study, particles, **options):
    with abmda.Filter(study, particles=particles, seed=1, **{"cores": 1} | options) as stream:
        return stream.update().result()


def errors(result):
    """Of the filtered means, in standard errors, going by the filter's own effective particles."""
    means, covariances, _ = kalman()
    ess = result._groups["windows"]["effective particles"].values[1:]
    found = result.filtered["mean"].values[1:, 0]
    return abs(found - means[:, 0]) / np.sqrt(covariances[:, 0, 0] / ess)


@pytest.fixture(scope="module")
def compiled():
    return filtered(drift_study(CompiledDrift()), 10_000)


def test_a_compiled_simulator_agrees_with_the_kalman_filter(compiled):
    assert drift_study(CompiledDrift())._compile().simulator.loop
    assert errors(compiled).max() < 4
    np.testing.assert_allclose(compiled.filtered["sd"][1:, 0] ** 2, kalman()[1][:, 0, 0], rtol=0.12)
    assert compiled.converged and not compiled.warnings


def test_so_does_one_with_a_generator_of_its_own_but_not_if_copies_keep_one_stream(monkeypatch):
    def agrees():
        result = filtered(drift_study(Drift()), 400)
        return errors(result).max() < 4 and result.converged, len(
            np.unique(result.posterior["last"])
        )

    is_right, distinct = agrees()
    assert is_right and distinct > 150
    monkeypatch.setattr(streams, "reseed", lambda *_: None)
    is_right, distinct = agrees()
    assert not is_right and distinct < 50


def test_a_forecast_goes_on_from_the_hidden_states_and_a_scenario_shifts_it(compiled):
    means, covariances, _ = kalman()
    pushed = {"pushed": abmda.Change(set={"push": 0.7})}
    draws = abmda.forecast(compiled, 1, scenarios=pushed, simulations=2000).draws
    base, other = draws["last"].values[..., 0]
    variance = DECAY**2 * covariances[-1, 0, 0] + 1
    assert abs(base.mean() - (DECAY * means[-1, 0] - 0.3)) < 4 * np.sqrt(variance / 1000)
    assert base.var() == pytest.approx(variance, rel=0.15)
    np.testing.assert_allclose(other - base, 1.0)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("model", [Drift, CompiledDrift])
def test_neither_workers_nor_saving_change_a_draw(model, tmp_path):
    study = drift_study(model(), parameters={"push": abmda.Normal(0, 0.5)})
    with abmda.Filter(study, particles=100, seed=1, cores=2) as stream:
        stream.update(until=4).save(tmp_path / "saved")
    with abmda.Filter.load(tmp_path / "saved", study, cores=1) as stream:
        assert stream.update().result().posterior.equals(filtered(study, 100).posterior)


def test_a_changed_simulator_is_not_taken_for_the_one_that_was_fitted(compiled, tmp_path):
    with pytest.raises(abmda.InputError, match="run again from the same seeds"):
        abmda.forecast(compiled, 1, study=drift_study(Drift()), simulations=20)
    with abmda.Filter(drift_study(CompiledDrift()), particles=100, seed=1, cores=1) as stream:
        stream.update(until=2).save(tmp_path / "saved")
    with pytest.raises(abmda.InputError, match="the model at t = 0"):
        abmda.Filter.load(tmp_path / "saved", drift_study(Drift()))


def test_a_collapse_says_what_suits_many_readings():
    study = drift_study(CompiledDrift())
    sharp = study.replace(observe=[abmda.Observe("gaussian", where={"t": 1}, value=0, sd=1e-7)])
    with pytest.raises(abmda.SearchError, match=r"collapsed at t = 1.*timestep on counts"):
        filtered(sharp, 100)


def test_what_needs_agents_is_refused(compiled):
    with pytest.raises(abmda.InputError, match="use the method particle"):
        filtered(drift_study(Drift()), 100, method="cycle")
    with pytest.raises(abmda.InputError, match="cannot reach into a simulator's state"):
        abmda.forecast(compiled, 1, scenarios={"cull": abmda.Change(remove=0.5)})
    with pytest.raises(abmda.InputError, match="takes no injections"):
        drift_study(Drift(), inject=[abmda.Inject("fixed", count=1)])
    with pytest.raises(abmda.InputError, match="has no actions"):
        abmda.Study(Drift(), 2, statistics={"moves": {"action": "*"}})
