"""Forecasts against the flock's exact recursion."""

import numpy as np
import pytest

import abmda
from tests.sequential.cases import COUNTS, MOST_Z, Flock, filter_of, flock, flock_moments, forward

SEEN, AHEAD = [1, 3, 8], 6


@pytest.fixture(scope="module")
def result():
    return filter_of(flock(SEEN), particles=900).update().result()


def test_means_and_intervals_are_those_of_the_exact_forecast(result):
    found = abmda.forecast(result, AHEAD, simulations=4000)
    mean, sd = (each[len(SEEN) :] for each in flock_moments([*SEEN, *[None] * AHEAD]))
    assert found.occupancy["t"].values.tolist() == list(range(3, 9))
    assert np.abs((found.occupancy["mean"] - mean) / sd).max() < MOST_Z / 30
    assert np.abs(found.occupancy["sd"] / sd - 1).max() < MOST_Z / 30
    below = forward([*SEEN, *[None] * AHEAD])[0][len(SEEN) :].cumsum(axis=1)
    for band, level in (("q05", 0.05), ("q95", 0.95)):
        exact = (below < level).sum(axis=1)
        assert np.abs(found.series[band].sel(series="first") - exact).max() <= 1
    assert "go on arriving" in found.notes[0]

    closed = abmda.forecast(result, AHEAD, arrivals=False)
    assert np.abs((closed.occupancy["mean"] - mean) / sd).max() > MOST_Z / 30


def test_each_simulation_keeps_its_theta_with_its_state():
    """Few survive to the posterior where survival is low, so E[θ n] exceeds E[θ] E[n]."""
    study = abmda.Study(
        Flock(),
        1,
        parameters={"survival": abmda.Uniform(0, 1)},
        inject=[abmda.Inject("fixed", where={"t": 0}, count=30)],
    )
    result = filter_of(study, method="particle", particles=1000).update(until=1).result()
    found = abmda.forecast(result, 1).series.sel(series="all agents")
    assert found["mean"] == pytest.approx(30 / 3, abs=MOST_Z * 9.3 / 1000**0.5)  # not 30 / 4


def test_a_filter_forecasts_within_its_study_and_with_its_dates():
    dates = {"origin": "2024-03-01", "step": "1 day"}
    stream = filter_of(flock(COUNTS[:3], steps=9).replace(dates=dates)).update()
    found = stream.forecast(2)
    assert str(found.series["date"].values[0]).startswith("2024-03-04")
    assert not any("arriving" in note for note in found.notes)


def test_what_cannot_be_forecast_is_refused(result):
    with pytest.raises(abmda.InputError, match="other axes"):
        abmda.forecast(result, 1, study=flock(SEEN).replace(model=Flock(2)))
    with pytest.raises(abmda.InputError, match="no draws of survival"):
        abmda.forecast(result, 1, study=flock(SEEN, survival=abmda.Uniform(0, 1)))
    with pytest.raises(abmda.InputError, match="steps must be"):
        abmda.forecast(result, 0)


def test_raising_steps_does_not_stop_the_arrivals(result):
    same, longer = (
        abmda.forecast(result, 3, study=result._study.replace(steps=steps)) for steps in (2, 4)
    )
    assert longer.series.equals(same.series) and "inject[1]" in longer.notes[0]


def test_arrivals_are_not_carried_on_where_a_later_injection_takes_over(result):
    inject = [abmda.Inject("fixed", where={"t": t}, count=n) for t, n in [("1..2", 9), ("3..", 2)]]
    study = result._study.replace(
        steps=4, inject=inject, parameters={"survival": 0, "detection": 1}
    )
    found = abmda.forecast(result, 3, study=study)
    assert found.series["mean"].sel(series="all agents").values.tolist() == [2, 2, 2]
    assert "The injection at inject[0] stops after t = 2." in found.notes


@pytest.mark.parametrize(
    "stopping",
    [
        abmda.Inject("poisson", {"t": [1, 2], "rate": [3, 4]}),
        abmda.Inject("poisson", where={"t": "1.."}, rate=3, scatter=True),
    ],
)
def test_arrivals_that_cannot_be_carried_on_are_named(result, stopping):
    going_on = abmda.Inject("poisson", where={"t": "1.."}, rate=1)
    with pytest.warns(RuntimeWarning, match=r"inject\[1\] stops after t = 2"):
        abmda.forecast(result, 2, study=result._study.replace(inject=[going_on, stopping]))


@pytest.mark.parametrize(
    ("verdict", "said"), [({"converged": False}, "relied on"), ({"warnings": ["unfit"]}, "unfit")]
)
def test_a_doubt_about_the_posterior_is_warned_of_and_printed(result, verdict, said):
    doubtful = abmda.Result(result._groups, result._about | verdict)
    with pytest.warns(RuntimeWarning, match=said):
        found = abmda.forecast(doubtful, 1, study=result._study, simulations=20)
    assert said in repr(found)


def test_a_study_with_another_prior_is_forecast_from_that_law():
    def study(**parameters):
        thirty = abmda.Inject("fixed", where={"t": 0}, count=30)
        return abmda.Study(Flock(), 1, parameters=parameters, inject=[thirty])

    fitted = study(odds=abmda.Uniform(8, 9), survival=abmda.Beta("odds", 1))
    result = filter_of(fitted, method="particle", particles=200).update(until=0).result()
    harsh = study(odds=abmda.Uniform(8, 9), survival=abmda.Beta(1, "odds"))
    with pytest.warns(RuntimeWarning, match="another prior for survival"):
        found = abmda.forecast(result, 1, study=harsh).series["mean"].sel(series="all agents")
    assert found == pytest.approx(30 * np.log(10 / 9), abs=MOST_Z * 3.3 / 2000**0.5)
    with pytest.warns(RuntimeWarning) as caught:
        abmda.forecast(
            result, 1, study=study(odds=abmda.Beta(1, 1), survival=abmda.Beta("odds", 1))
        )
    assert "odds does not reach survival" in " ".join(str(each.message) for each in caught)
