import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from abmda_ecology import capture_tables
from scipy.special import expit, logit

import abmda
from abmda import testing

EXAMPLES = sorted((Path(__file__).parents[1] / "examples").glob("*/run.toml"))
MANY = 100_000
HISTORIES = pd.DataFrame(
    [["x", "A", 0, "B", 0], ["y", 0, "B", None, 0], ["z", "?", 0, 0, "A"]],
    columns=["bird", "2001", "2002", "2003", "2004"],
)


def test_a_site_is_colonised_from_within_reach_and_persists_by_its_covariate():
    table = {"pond": ["full", "near", "far"], "x": [0, 3, 9], "y": [0, 4, 0], "area": [1, 2, 0]}
    model = abmda.load_model(
        "spatial-occupancy", individuals=abmda.Individuals(table), reach=6, covariates=["area"]
    )
    parameters = {"persistence": 0.6, "background": 0.1, "colonisation": 1 / MANY, "scale": 4}
    parameters |= {"area_on_persistence": 0.8, "area_on_colonisation": -0.3}
    first = {"pond": table["pond"], "status": ["occupied", "empty", "empty"]}
    inject = [abmda.Inject("fixed", first, where={"t": 0}, count=MANY)]
    after = abmda.simulate(abmda.Study(model, 1, parameters=parameters, inject=inject), seed=0)
    rates = np.array([(0.1 + math.exp(-5 / 4)) * math.exp(-0.6), 0.1])
    chance = np.array([expit(logit(0.6) + 0.8), *(1 - np.exp(-rates))])
    found = after.occupancy.sel(t=1, status="occupied").values
    assert (abs(found - MANY * chance) < 4.5 * np.sqrt(MANY * chance * (1 - chance))).all()


def alive_at_end(history, mass):
    """The forward algorithm over A, B and dead."""
    survives = expit(logit(np.array([0.8, 0.6])) + 0.5 * mass)
    step = np.eye(3)
    step[:2] = np.column_stack([survives[:, None] * [[0.7, 0.3], [0.1, 0.9]], 1 - survives])
    seen = {"A": [0.5, 0, 0], "B": [0, 0.5, 0], 0: [0.5, 0.5, 1]}
    first, *later = history[np.argmax([cell != 0 for cell in history]) :]
    law = np.array({"A": [1, 0, 0], "B": [0, 1, 0], "?": [0.2, 0.8, 0]}[first])
    for cell in later:
        law = law @ step * seen.get(cell, 1)
    return law[:2] / law.sum()


def test_capture_histories_have_the_posterior_of_the_forward_algorithm():
    histories = HISTORIES.assign(**{"2005": 0})
    birds = abmda.Individuals({"bird": histories["bird"], "mass": [0, 1, -1]})
    first, later = capture_tables(histories, "AB")
    rates = {"survival_A": 0.8, "survival_B": 0.6, "move_A_B": 0.3, "move_B_A": 0.1}
    study = abmda.Study(
        abmda.load_model(
            "multistate-recapture", individuals=birds, states=["A", "B"], covariates=["mass"]
        ),
        4,
        parameters=rates | {"mass_on_survival": 0.5},
        inject=[abmda.Inject("fixed", first, count=1, chances={"state": {"A": 0.2, "B": 0.8}})],
        observe=[abmda.Observe("binomial-count", later, p=0.5)],
        statistics={b + s: {"t": 4, "bird": b, "state": s} for b in "xyz" for s in "AB"},
    )
    table = abmda.run(study, seed=0, ess=2000, cores=1, quiet=True).summary()
    exact = np.ravel(list(map(alive_at_end, histories.values[:, 1:], birds["mass"])))
    assert (abs(table["mean"] - exact) < 4.5 * np.sqrt(exact * (1 - exact) / table["ess"])).all()


def test_a_history_with_an_unknown_state_is_refused():
    with pytest.raises(abmda.InputError, match="row 0: 2003 = 'B' is not 0 or one of the states"):
        capture_tables(HISTORIES, ["A"])


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.parent.name)
@pytest.mark.filterwarnings("ignore:Not converged")  # so few draws are enough here
def test_a_run_file_recovers_its_truth(example, tmp_path):
    drawn = abmda.simulate(example, seed=1, share=0.9)
    drawn.save(tmp_path)
    testing.check_trace(drawn.study)
    result = abmda.run(tmp_path / "run.toml", seed=1, chains=2, draws=800, cores=1, quiet=True)
    table = result.summary().assign(truth=drawn.parameters | drawn.statistics)
    assert table["r_hat"].max() < 1.1 and not result.warnings
    assert ((table["mean"] - table["truth"]).abs() < 4 * table["sd"]).all()
