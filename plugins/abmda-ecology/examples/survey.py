"""Recover survival, recruitment and detection from repeated counts, which it first simulates."""

from itertools import product

import pandas as pd

import abmda

SITES, YEARS, VISITS = 40, 6, 3

visits = pd.DataFrame(product(range(YEARS), range(SITES), range(VISITS)))
visits.columns = ["t", "site", "visit"]
visits["count"] = 0  # simulating fills these in
study = abmda.Study(
    abmda.load_model("open-population", sites=SITES),
    YEARS - 1,
    parameters={
        "abundance": abmda.Uniform(0, 20),
        "survival": abmda.Uniform(0, 1),
        "recruitment": abmda.Uniform(0, 5),
        "detection": abmda.Uniform(0, 1),
    },
    inject=[
        abmda.Inject("poisson", where={"t": 0}, rate="abundance"),
        abmda.Inject("poisson", where={"t": f"1..{YEARS - 1}"}, rate="recruitment"),
    ],
    observe=[abmda.Observe("binomial-count", visits, ignore=["visit"], p="detection")],
    statistics={"last_total": {"t": YEARS - 1}},
)
truth = {"abundance": 3.0, "survival": 0.7, "recruitment": 0.8, "detection": 0.5}
twin = abmda.simulate(study, seed=1, parameters=truth)
result = abmda.run(twin.study, seed=1, cores=1, quiet=True)
table = result.summary().assign(truth=twin.parameters | twin.statistics)
print(table.to_string())
