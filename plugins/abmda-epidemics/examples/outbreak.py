"""Recover an outbreak's two rates from noisy counts of the ill, which it first simulates."""

import abmda

days = [{"t": t, "count": 0} for t in range(2, 17, 2)]  # simulating fills the counts in
study = abmda.Study(
    abmda.load_model("sir", dt=1.0),
    16,
    parameters={"infection": abmda.Uniform(0, 0.1), "removal": abmda.Uniform(0, 2)},
    inject=[
        abmda.Inject("fixed", where={"t": 0, "health": "S"}, count=115),
        abmda.Inject("fixed", where={"t": 0, "health": "I"}, count=5),
    ],
    observe=[
        abmda.Observe("binomial-count", days, where={"health": "I"}, p=0.6),
    ],
    statistics={"never_ill": {"t": 16, "health": "S"}},
)
twin = abmda.simulate(study, seed=1, parameters={"infection": 0.007, "removal": 0.3})
result = abmda.run(twin.study, seed=1, cores=1, quiet=True)
table = result.summary().assign(truth=twin.parameters | twin.statistics)
print(table.to_string())
