import math
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import abmda
from abmda import testing

FARM = Path(__file__).parents[1] / "examples" / "farm" / "run.toml"
MANY = 100_000
# The ill are at the origin. `far` shares their house, and lies beyond the reach.
PEOPLE = abmda.Individuals(
    {
        "person": ["ill", "near", "far", "apart"],
        "house": [1, 2, 1, None],
        "age": [0, 1, -2, 0],
        "x": [0, 3, 30, 40],
        "y": [0, 4, 0, 0],
    }
)


def twin(steps, parameters, people, **arguments):
    model = abmda.load_model("individual-epidemic", individuals=PEOPLE, **arguments)
    inject = [abmda.Inject("fixed", where={"t": 0, **where}, count=MANY) for where in people]
    return abmda.simulate(abmda.Study(model, steps, parameters=parameters, inject=inject), seed=0)


def is_share(count, chance):
    return np.all(abs(count - MANY * chance) <= 4.5 * np.sqrt(MANY * chance * (1 - chance)))


@pytest.mark.parametrize(
    ("kernel", "shape", "at_five"),
    [
        ("exponential", {"scale": 4}, math.exp(-5 / 4)),
        ("gaussian", {"scale": 4}, math.exp(-25 / 32)),
        ("power", {"scale": 4, "power": 3}, (9 / 4) ** -3),
    ],
)
def test_groups_distance_and_covariates_make_the_force_of_infection(kernel, shape, at_five):
    rates = {"background": 0.05, "within_house": 0.3 / MANY, "spread": 2 / MANY, "recovery": 0.4}
    people = [{"health": "S", "person": "near..apart"}, {"health": "I", "person": "ill"}]
    arguments = {"groups": ["house"], "covariates": ["age"], "kernel": kernel, "reach": 10}
    parameters = rates | shape | {"effect_age": 0.5}
    after = twin(1, parameters, people, dt=0.5, immunity=False, **arguments).occupancy.sel(t=1)
    forces = np.array([(0.05 + 2 * at_five) * math.exp(0.5), 0.35 * math.exp(-1), 0.05])
    assert is_share(after.sel(health="I").values[1:], 1 - np.exp(-0.5 * forces))
    assert is_share(after.sel(health="S", person="ill").item(), 1 - math.exp(-0.2))


def test_the_latent_stage_lasts_a_gamma_time():
    parameters = {"background": 0, "recovery": 0.1, "latent_mean": 1.5, "latent_shape": 3}
    events = twin(6, parameters, [{"health": "E1", "person": "ill"}], latent=8, dt=0.5).events
    onsets = events.sel(action="onset").sum(["person", "health"]).values
    assert is_share(onsets, np.diff(stats.gamma(3, scale=0.5).cdf(0.5 * np.arange(7))))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"individuals": "people.csv"}, r"\[individuals\] table"),
        ({"groups": ["class"]}, "'class', which is not a column"),
        ({"covariates": ["house"]}, "row 3: house is empty"),
        ({"kernel": "cauchy"}, "kernel must be one of"),
        ({"reach": 3}, "reach bounds a kernel"),
        ({"immunity": "no"}, "true or false"),
        ({"latent": -1}, "whole number from 1"),
    ],
)
def test_a_bad_argument_is_refused(arguments, cause):
    with pytest.raises(abmda.InputError, match=cause):
        abmda.load_model("individual-epidemic", **{"individuals": PEOPLE} | arguments)


@pytest.mark.filterwarnings("ignore:Not converged")  # so few draws are enough here
def test_the_farm_recovers_its_truth(tmp_path):
    drawn = abmda.simulate(FARM, seed=1, share=0.6)
    drawn.save(tmp_path)
    testing.check_trace(drawn.study)
    result = abmda.run(tmp_path / "run.toml", seed=1, chains=2, draws=800, cores=1, quiet=True)
    table = result.summary().assign(truth=drawn.parameters | drawn.statistics)
    assert table["r_hat"].max() < 1.1 and not result.warnings
    assert ((table["mean"] - table["truth"]).abs() < 4 * table["sd"]).all()
