"""Forecasts that start from a past time of the posterior."""

import numpy as np
import pytest

import abmda
from abmda import Change, Inject, Observe
from tests.sequential.cases import MOST_Z, Flock, filter_of
from tests.sequential.test_futures import ageing

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # the runs are short
QUICK = {"seed": 1, "cores": 1, "chains": 2, "quiet": True}


def thinning():
    """Of 20 birds, 3 are left at t = 2."""
    return abmda.Study(
        Flock(),
        2,
        parameters={"survival": abmda.Uniform(0, 1)},
        inject=[Inject("fixed", where={"t": 0}, count=20)],
        observe=[Observe("exact-count", where={"t": 2}, count=3)],
    )


def test_a_past_start_is_a_joint_draw_that_has_seen_the_later_readings(tmp_path):
    options = {"out": tmp_path, "sampler": "forward-backward", **QUICK}
    abmda.run(thinning(), draws=300, **options)
    result = abmda.run(thinning(), draws=1000, resume=True, **options)
    scenarios = {"spared": Change(set={"survival": 1})}
    future = abmda.forecast(tmp_path, 1, start=1, scenarios=scenarios, study=thinning())
    again, spared = future.total("all agents").values

    s = np.linspace(0, 1, 2001)[1:-1]
    weight, alive = s**6 * (1 - s**2) ** 17, 3 + 17 * s / (1 + s)  # at t = 1, given s and the 3
    effective = min(result.summary().loc["survival", "ess"], 1000)
    for found, exact in ((spared, alive), (again, s * alive)):
        error = found.std() / effective**0.5
        assert abs(found.mean() - np.average(exact, weights=weight)) < MOST_Z * error
    assert spared.min() >= 3 > again.min()
    theta = result._groups["past"]["theta"].values[:, 0]
    assert np.array_equal(theta, result.posterior["survival"].values[:, ::2].ravel())


def test_agents_with_traits_start_from_their_past_values():
    result = abmda.run(ageing(3), draws=30, trajectories=60, sampler="lineage", **QUICK)
    spared = {"spared": Change(set={"death": 0})}
    draws = abmda.forecast(result, 1, start=2, scenarios=spared, simulations=60).draws
    whole = result.trajectories
    a_year_older = (whole["agent_age"] + 1).where(whole["agent_t"] == 2).sum("agent")
    assert sorted(draws["years"].sel(scenario="spared", t=3).values) == sorted(a_year_older.values)


def test_a_start_that_has_no_draws_is_refused():
    stream = filter_of(thinning(), method="particle", particles=400).update()
    with pytest.raises(abmda.InputError, match="a filter keeps draws of its last time"):
        stream.forecast(1, start=1)
    with pytest.raises(abmda.InputError, match="outside the posterior's times"):
        stream.forecast(1, start=3)
