"""Infer a town's rate of infection week by week from its reported cases, and forecast the reports.

python town.py [WEEKS]
"""

import math
import sys

import abmda

PEOPLE, AHEAD = 100_000, 2
WEEKS = int(sys.argv[1]) if __name__ == "__main__" and sys.argv[1:] else 6


def twin_experiment(weeks: int) -> abmda.Simulation:
    days = [{"t": t, "count": 0} for t in range(7 * weeks)]  # simulating fills the counts in
    study = abmda.Study(
        abmda.load_model("town", people=PEOPLE, period=7),
        7 * weeks,
        parameters={
            "drift": abmda.HalfNormal(0.2),
            # The weeks to come have no readings, so they follow the walk.
            "infection": abmda.RandomWalk(
                abmda.LogNormal(math.log(0.5), 0.4),
                "drift",
                scale="log",
                over={"week": weeks + AHEAD},
            ),
            "onset": 0.3,
            "removal": 0.25,
            "reported": abmda.Beta(12, 18),
        },
        inject=[abmda.Inject("fixed", {"t": 0, "health": ["S", "I"], "count": [PEOPLE - 40, 40]})],
        observe=[
            abmda.Observe(
                "negative-binomial-count",
                days,
                where={"action": "onset"},
                rate="reported",
                dispersion=30,
                background=0.1,
            )
        ],
        statistics={"infected": {"action": "infect"}},
    )
    # People take care as the cases rise, and then relax.
    weekly = {f"infection[{k}]": 0.35 + 0.17 * math.cos(k / 2.2) for k in range(weeks + AHEAD)}
    return abmda.simulate(study, seed=1, parameters=weekly | {"drift": 0.2, "reported": 0.4})


twin = twin_experiment(WEEKS)
result = abmda.run(twin.study, seed=1, quiet=True)
table = result.summary().assign(truth=twin.parameters | twin.statistics)
print(table.to_string())
print(abmda.forecast(result, 7 * AHEAD).readings.to_dataframe().to_string())
