"""Where were the phones between their signals? It first simulates the phones and the signals."""

import numpy as np

import abmda

PHONES, SIZE, STEPS = 6, 16, 12

rng = np.random.default_rng(1)
starts = [{"phone": i, "x": rng.integers(SIZE), "y": rng.integers(SIZE)} for i in range(PHONES)]
unobserved = abmda.Study(
    abmda.load_model("phones", phones=PHONES, size=SIZE),
    STEPS,
    inject=[abmda.Inject("fixed", starts, where={"t": 0}, count=1)],
    statistics={f"west_at_{t}": {"t": t, "x": f"..{SIZE // 2 - 1}"} for t in (3, 7, STEPS)},
)
twin = abmda.simulate(unobserved, seed=1)

# A signal is an exact count of 1 in the phone's true cell. Each phone sends one now and then.
visits = twin.occupancy.to_series().loc[lambda count: count > 0].rename("count").reset_index()
signals = visits[visits["t"] > 0].sample(frac=0.3, random_state=1)
study = unobserved.replace(observe=[abmda.Observe("exact-count", signals)])

if __name__ == "__main__":
    result = abmda.run(study, seed=1)
    print(result.summary().assign(truth=twin.statistics).round(2))
