import math
import runpy
from pathlib import Path

import pytest

import abmda


def test_the_unseen_animals_are_poisson_with_the_mean_that_the_rates_give():
    study = abmda.Study(
        abmda.load_model("open-population", sites=["marsh", "wood"]),
        2,
        parameters={"survival": 0.6},
        inject=[
            abmda.Inject("poisson", where={"t": 0}, rate=5.0),
            abmda.Inject("poisson", where={"t": "1..2"}, rate=1.0),
        ],
        observe=[abmda.Observe("binomial-count", where={"t": 2, "site": "wood"}, count=4, p=0.25)],
        statistics={site: {"t": 2, "site": site} for site in ("marsh", "wood")},
    )
    found = abmda.run(study, seed=0, draws=500, cores=1, quiet=True).summary()
    expected = 5 * 0.6**2 + 0.6 + 1
    for site, seen, unseen in (("marsh", 0, expected), ("wood", 4, 0.75 * expected)):
        error = math.sqrt(unseen / found.loc[site, "ess"])
        assert abs(found.loc[site, "mean"] - seen - unseen) < 4.5 * error


@pytest.mark.parametrize("sites", [0, -2, 2.5, True, "marsh", []])
def test_bad_sites_are_refused(sites):
    with pytest.raises(abmda.InputError, match="sites must be"):
        abmda.load_model("open-population", sites=sites)


def test_the_example_recovers_its_truth():
    found = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "survey.py"))
    table = found["table"]
    assert found["result"].converged
    assert ((table["mean"] - table["truth"]).abs() < 4 * table["sd"]).all()
