"""Do forecasts cover the truth, and how tight is the difference that a small change makes?

python benchmarks/forecasts.py [twins]
"""

import sys
import warnings
from typing import Any

import numpy as np

import abmda
from abmda import Change, Inject

FITTED, AHEAD = 10, 14


def coverage(twins: int) -> None:
    """Of the 90% interval of a fortnight's deaths, where each twin's truth is from the prior."""
    counts = {"t": range(0, FITTED + 1, 2), "count": [0] * (FITTED // 2 + 1)}
    study = abmda.Study(
        abmda.load_model("open-population", sites=1),
        FITTED + AHEAD,
        parameters={"survival": abmda.Beta(14, 6), "recruitment": abmda.Gamma(8, 2)},
        inject=[
            Inject("poisson", where={"t": 0}, rate=10),
            Inject("poisson", where={"t": "1.."}, rate="recruitment"),
        ],
        observe=[abmda.Observe("binomial-count", counts, p=0.7)],
        statistics={"deaths": {"action": "die"}},
    )
    rng, ranks, covered = np.random.default_rng(0), [], []
    for seed in range(twins):
        twin = abmda.simulate(study, seed=seed)
        truth = twin.events.sel(action="die")[FITTED:].sum().item()
        options: Any = {"sampler": "forward-backward", "chains": 1, "draws": 300, "cores": 1}
        result = abmda.run(twin.study.replace(steps=FITTED), seed=seed, quiet=True, **options)
        total = abmda.forecast(result, AHEAD, simulations=1000).total("deaths").values
        low, high = np.quantile(total, [0.05, 0.95], method="inverted_cdf")
        covered.append(low <= truth <= high)
        ranks.append((total < truth).mean() + rng.random() * (total == truth).mean())
    inside = np.mean(np.abs(np.array(ranks) - 0.5) < 0.45)
    print(
        f"{np.mean(covered):.1%} of {twins} intervals hold the truth, and {inside:.1%} with ties "
        f"broken at random. By chance that is 90% ± {(0.09 / twins) ** 0.5:.1%}."
    )
    print("Ranks by fifths:", np.histogram(ranks, 5, (0, 1))[0])


def tightness(name: str, study: abmda.Study, parameter: str) -> None:
    """The sd of the difference that 1% of a parameter makes to a fortnight's total."""
    stream = abmda.Filter(study, method="particle", particles=1000, seed=1, cores=1).update(until=0)
    less = {"less": Change(scale={parameter: 0.99})}
    before, after = stream.forecast(AHEAD, scenarios=less, simulations=1000).total("counted").values
    paired, apart = (after - before).std(), np.hypot(before.std(), after.std())
    print(
        f"{name}: total {before.mean():.0f}, difference {(after - before).mean():.2f} with sd "
        f"{paired:.2f}, against {apart:.1f} if unrelated: {apart / paired:.0f} times tighter"
    )


def studies() -> dict[str, tuple[abmda.Study, str]]:
    herd = abmda.Individuals({"cow": range(40), "x": np.arange(40) % 8, "y": np.arange(40) // 8})
    town = abmda.Study(
        abmda.load_model("town", people=10_000),
        1,
        parameters={"infection": 0.6, "onset": 0.5, "removal": 0.25},
        inject=[Inject("fixed", {"health": ["S", "I"], "count": [9950, 50]}, where={"t": 0})],
        statistics={"counted": {"action": "infect"}},
    )
    cows = abmda.Study(
        abmda.load_model("individual-epidemic", individuals=herd, kernel="exponential"),
        1,
        parameters={"background": 0.001, "recovery": 0.2, "spread": 0.1, "scale": 1},
        inject=[
            Inject("fixed", where={"t": 0, "cow": "0..2", "health": "I"}, count=1),
            Inject("fixed", where={"t": 0, "cow": "3..", "health": "S"}, count=1),
        ],
        statistics={"counted": {"action": "infect"}},
    )
    grid = abmda.Study(
        abmda.load_model("predator-prey", size=8),
        1,
        inject=[Inject("fixed", where={"t": 0}, count=20, scatter=True)],
        statistics={"counted": {"species": "prey"}},
    )
    return {
        "An epidemic in a town": (town, "infection"),
        "Individuals under a kernel": (cows, "spread"),
        "Predators and prey": (grid, "prey_birth"),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # one short chain cannot show that it has converged
    for name, (study, parameter) in studies().items():
        tightness(name, study, parameter)
    coverage(int(sys.argv[1]) if len(sys.argv) > 1 else 200)
