"""A simulator under the particle sampler."""

import numpy as np
import pytest
from scipy.special import logsumexp
from scipy.stats import norm

import abmda
from abmda._results.diagnostics import diagnose
from abmda._samplers.particle.simulated import SimulatorFilter
from tests.simulators.cases import DECAY, NOISE, READINGS, CompiledDrift, Drift, drift_study, kalman

FREE = {"push": abmda.Normal(0, 0.5)}


def z_score(draws, mean):
    found = diagnose(draws.values)
    return (found.mean - mean) / (found.sd / np.sqrt(found.ess))


def test_the_estimate_of_the_evidence_is_unbiased():
    runs = SimulatorFilter(drift_study(CompiledDrift(), parameters=FREE)._compile())
    logs = np.array([runs.estimate(np.array([-0.3]), 20, seed).log_evidence for seed in range(500)])
    error = (
        np.exp(logs - logs.mean()).std() / np.exp(logs - logs.mean()).mean() / np.sqrt(len(logs))
    )
    found = logsumexp(logs) - np.log(len(logs))
    assert abs(found - kalman(-0.3)[2]) < 4 * error < abs(found - kalman(0.2)[2])


@pytest.fixture(scope="module")
def fitted():
    return abmda.run(drift_study(CompiledDrift(), parameters=FREE), seed=1, cores=1, quiet=True)


def test_the_posterior_is_the_kalman_filters(fitted):
    means, covariances, _ = kalman(0.0, 0.5)
    assert fitted.converged and not fitted.warnings
    for i, name in enumerate(["last", "push"]):
        draws = fitted.posterior[name]
        assert abs(z_score(draws, means[-1, i])) < 4
        assert abs(z_score((draws - means[-1, i]) ** 2, covariances[-1, i, i])) < 4
    assert fitted.occupancy["mean"][2, 0] == pytest.approx(float(fitted.posterior["second"].mean()))


def test_a_forecast_may_start_at_the_end_or_earlier(fitted):
    for start, name in ((len(READINGS), "last"), (2, "second")):
        future = abmda.forecast(fitted, 1, start=start, simulations=1000).draws["last"]
        expected = (DECAY * fitted.posterior[name] + fitted.posterior["push"]).mean()
        assert abs(future.mean() - expected) < 4 * future.std() / np.sqrt(300)


@pytest.mark.filterwarnings("ignore")
def test_a_comparison_has_the_exact_leave_one_out_score_or_doubts_it(fitted):
    # Each state is a sum of the first, the push and the shocks so far, so the readings are normal.
    times = np.arange(1, len(READINGS) + 1)
    shocks = np.tril(DECAY ** (times[:, None] - times).clip(0))
    effects = np.column_stack([DECAY**times, 0.5 * shocks.sum(axis=1), shocks])
    precision = np.linalg.inv(effects @ effects.T + NOISE**2 * np.eye(len(times)))
    residuals = precision @ READINGS / precision.diagonal()
    exact = norm.logpdf(residuals, 0, precision.diagonal() ** -0.5).sum()
    row = abmda.compare([fitted, fitted]).iloc[0]
    assert row["elpd"] == pytest.approx(exact, abs=1 if row["trusted"] else 2.5)


@pytest.mark.filterwarnings("ignore")
def test_a_run_resumes_on_other_workers_with_the_same_draws(tmp_path):
    study = drift_study(CompiledDrift()).replace(statistics={})
    options = {"seed": 1, "chains": 2, "quiet": True}
    abmda.run(study, out=tmp_path, draws=8, cores=1, **options)
    resumed = abmda.run(study, out=tmp_path, draws=16, cores=2, resume=True, **options)
    assert resumed.posterior.equals(abmda.run(study, draws=16, cores=1, **options).posterior)
    with pytest.raises(abmda.InputError, match="changed: the model"):
        abmda.run(study.replace(model=Drift()), out=tmp_path, resume=True, cores=1, **options)


class Cold(abmda.Model):
    axes, actions, parameters = {"health": ("well", "ill")}, ("stay", "change"), {"spread": None}

    def timestep(self, agent, world, p):
        escape = 0.7 if agent.health == "ill" else (1 - p.spread) ** world.count(health="ill")
        return {"stay": escape, "change": 1 - escape}

    def effect(self, agent, action):
        is_ill = (agent.health == "ill") == (action == "stay")
        return [agent.replace(health="ill" if is_ill else "well")]


class SimulatedCold(abmda.Simulator):
    axes, parameters = Cold.axes, Cold.parameters

    def start(self, p, rng):
        return 6, 2

    def step(self, state, t, p, rng):
        well, ill = state
        change = rng.binomial(well, 1 - (1 - p.spread) ** ill) - rng.binomial(ill, 0.3)
        return well - change, ill + change

    def measure(self, state):
        return state


def test_a_model_that_is_written_both_ways_has_one_posterior():
    """One reading spans two times, and one is of two sums."""
    sample = {"t": [3], "positives": [2]}
    shared = {
        "parameters": {"spread": abmda.Uniform(0, 0.5)},
        "statistics": {"ill": {"t": 4, "health": "ill"}},
        "observe": [
            abmda.Observe("binomial-count", where={"t": "1..2", "health": "ill"}, count=4, p=0.7),
            abmda.Observe("tested-sample", sample, by="health", positive="ill", tested=4),
        ],
    }
    start = abmda.Inject("fixed", {"health": ["well", "ill"], "count": [6, 2]}, where={"t": 0})
    studies = (
        abmda.Study(Cold(), 4, inject=[start], **shared),
        abmda.Study(SimulatedCold(), 4, **shared),
    )
    timestep = abmda.run(studies[0], seed=1, cores=1, quiet=True).posterior
    runs, rng = SimulatorFilter(problem := studies[1]._compile()), np.random.default_rng(1)
    # Draws from the prior, weighed by the filter's estimates, are from the exact posterior.
    draws = {"spread": rng.uniform(0, 0.5, 500), "ill": np.zeros(500)}
    weights = np.zeros(500)
    for i, spread in enumerate(draws["spread"]):
        if weight := np.exp(runs.estimate(np.array([spread]), 6, i).log_evidence):
            weights[i], draws["ill"][i] = weight, problem.occupancy(runs.path())[4, 1]
    effective = weights.sum() ** 2 / (weights @ weights)
    for name, values in draws.items():
        one = diagnose(timestep[name].values)
        error = one.sd * np.sqrt(1 / one.ess + 1 / effective)
        assert abs(np.average(values, weights=weights) - one.mean) < 4 * error
        assert error < one.sd / 10


def test_no_other_sampler_takes_a_simulator():
    with pytest.raises(abmda.InputError, match="only the particle sampler"):
        abmda.run(drift_study(Drift()), sampler="basis", cores=1, quiet=True)
