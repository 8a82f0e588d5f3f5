"""Follow an epidemic along three villages, of which only the outer two report their new cases."""

import networkx as nx

import abmda

# Simulating fills the counts in.
reports = [
    {"t": f"{t}..{t + 1}", "patch": patch, "count": 0} for t in range(0, 12, 2) for patch in "ac"
]
study = abmda.Study(
    abmda.load_model("patch-seir", graph=nx.path_graph("abc")),
    12,
    parameters={
        "infection": abmda.Gamma(2, 50),
        "coupling": 0.3,
        "onset": 0.9,
        "removal": 0.4,
    },
    inject=[
        abmda.Inject("fixed", where={"t": 0, "health": "S"}, count=20),
        abmda.Inject("fixed", where={"t": 0, "health": "I", "patch": "a"}, count=3),
    ],
    observe=[abmda.Observe("binomial-count", reports, where={"action": "onset"}, p=0.7)],
    statistics={"infected_in_b": {"patch": "b", "action": "infect"}},
)
twin = abmda.simulate(study, seed=1, parameters={"infection": 0.035})
result = abmda.run(twin.study, seed=1, cores=1, quiet=True)
table = result.summary().assign(truth=twin.parameters | twin.statistics)
print(table.to_string())
