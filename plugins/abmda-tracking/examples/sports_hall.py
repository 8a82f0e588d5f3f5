"""Where did people stand when the exits opened? Two tripwires count those who pass, but not who.

It first simulates the people and the tripwires' counts.
"""

import abmda

WIDTH, HEIGHT, PEOPLE, STEPS = 16, 9, 12, 16
WIRES = ({"x": 2, "action": "west"}, {"x": WIDTH - 3, "action": "east"})

# Each wire runs across the hall, and counts the steps over it toward its exit.
readings = [{"t": t, **wire, "count": 0} for t in range(STEPS) for wire in WIRES]
plan = abmda.Study(
    abmda.load_model("sports-hall", width=WIDTH, height=HEIGHT),
    STEPS,
    inject=[abmda.Inject("fixed", where={"t": 0}, count=PEOPLE, scatter=True)],
    observe=[abmda.Observe("exact-count", readings)],  # simulating fills in the counts
    statistics={
        "began_in_west": {"t": 0, "x": f"..{WIDTH // 2 - 1}"},
        "began_in_middle": {"t": 0, "x": f"{WIDTH // 4}..{3 * WIDTH // 4 - 1}"},
        "inside_midway": {"t": STEPS // 2},
    },
)
twin = abmda.simulate(plan, seed=1)
study = twin.study

if __name__ == "__main__":
    result = abmda.run(study, seed=1)
    print(result.summary().assign(truth=twin.statistics).round(2))
