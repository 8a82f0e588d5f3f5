"""Tang and Malleson's experiment: predators and prey on a 32 × 32 torus, over 16 steps.

It simulates a true trajectory, counts the agents exactly in 5% of the cells, and infers the rest.
"""

from pathlib import Path

import abmda

STEPS = 16
REGIONS = {"region_1": "0..15", "region_2": "16..23", "region_3": "24..27", "region_4": "28..29"}
OUT = Path("out/demo")


def main() -> None:
    plan = abmda.Study(
        abmda.load_model("predator-prey", size=32),
        STEPS,
        fermionic=True,
        parameters={"predator_death": 0.0556, "prey_birth": 0.1556},
        inject=[abmda.Inject("bernoulli", where={"t": 0}, p=0.05)],
        observe=[abmda.Observe("exact-count")],
        statistics={
            **{name: {"t": STEPS, "x": side, "y": side} for name, side in REGIONS.items()},
            "predators": {"t": STEPS, "species": "predator"},
            "prey": {"t": STEPS, "species": "prey"},
        },
    )
    print("Simulating. The first run also compiles the samplers, which takes half a minute.")
    twin = abmda.simulate(plan, seed=1, share=0.05)
    counts = twin.tables[0]["count"]
    print(f"{len(counts):,} cells were observed, and {(counts > 0).sum()} of them held an agent.")

    result = abmda.run(twin.study, seed=1, out=OUT, overwrite=True)
    result.plot_end_state(truth=twin.occupancy).savefig(OUT / "end-state.png", dpi=150)

    table = result.summary().assign(truth=twin.statistics)
    print(f"\nAgents at t = {STEPS}:\n{table.to_string(float_format='{:.2f}'.format)}")
    print(f"\nThe end state, with the true agents as dots: {OUT / 'end-state.png'}")
    print(f"The full report: {OUT / 'report.html'}")


if __name__ == "__main__":
    main()
