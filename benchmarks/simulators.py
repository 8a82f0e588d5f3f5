"""Twin experiments on four of Mesa's own examples, and one of them beside pyABC.

    pip install plugins/abmda-mesa pyabc
    python benchmarks/simulators.py twins [NAME ...]
    taskset -c 0 python benchmarks/simulators.py abc

`twins` fits one free parameter of each model, and says whether the run converged within the limit
and whether its 95% interval covers the truth.

`abc` gives both sides the same Schelling town, readings and prior, on one core. The reference is
importance sampling from the prior. After each generation of pyABC, and for runs of ours of growing
length, it prints the seconds and the greatest gap between their distribution function and the
reference's. pyABC is given the operator's noise to simulate, and its default distance and schedule.
"""

import argparse
import logging
import tempfile
import time
import warnings
from datetime import timedelta
from typing import Any, NamedTuple

import numpy as np
from abmda_mesa import Mesa
from scipy import stats

import abmda
from abmda._problem.simulators.mesa_tables import forget_neighbourhoods

_SEEN = 0.6  # the chance that each agent is counted
_GOOD_ENOUGH = 0.05  # a gap between distribution functions


class Twin(NamedTuple):
    arguments: dict[str, Any]
    reporters: list[str]
    steps: int
    parameter: str
    prior: tuple[float, float]
    truth: float


_SMALL = {"width": 10, "height": 10}
TWINS = {
    "Schelling": Twin(_SMALL | {"density": 0.7}, ["happy"], 5, "homophily", (0.2, 0.8), 0.55),
    "WolfSheep": Twin(
        _SMALL | {"initial_sheep": 25, "initial_wolves": 10},
        ["Wolves", "Sheep"],
        6,
        "wolf_reproduce",
        (0.0, 0.3),
        0.12,
    ),
    "VirusOnNetwork": Twin(
        {"num_nodes": 60, "initial_outbreak_size": 4},
        ["Infected"],
        8,
        "virus_spread_chance",
        (0.0, 0.6),
        0.25,
    ),
    "EpsteinCivilViolence": Twin(
        _SMALL | {"citizen_vision": 2, "cop_vision": 2},
        ["active", "arrested"],
        4,
        "legitimacy",
        (0.3, 0.9),
        0.6,
    ),
}


def simulated(name: str, seed: int) -> abmda.Simulation:
    twin = TWINS[name]
    plan = abmda.Study(
        Mesa(f"mesa.examples.{name}", arguments=twin.arguments, reporters=twin.reporters),
        twin.steps,
        parameters={twin.parameter: abmda.Uniform(*twin.prior)},
        observe=[abmda.Observe("binomial-count", where={"t": "1.."}, p=_SEEN)],
    )
    return abmda.simulate(plan, seed=seed, share=1, parameters={twin.parameter: twin.truth})


def twins(names: list[str], seed: int, seconds: float, cores: int | None) -> None:
    print("| Model | Parameter | Truth | 95% interval | Covers | Converged | Seconds |")
    for name in names:
        twin, study, began = TWINS[name], simulated(name, seed).study, time.monotonic()
        result = abmda.run(study, seed=seed, seconds=seconds, cores=cores, quiet=True)
        low, high = np.quantile(result.posterior[twin.parameter], [0.025, 0.975])
        print(
            f"| {name} | {twin.parameter} | {twin.truth} | {low:.3f} to {high:.3f} | "
            f"{low <= twin.truth <= high} | {result.converged} | {time.monotonic() - began:.0f} |",
            flush=True,
        )


def beside_abc(seed: int, seconds: float, references: int) -> None:
    import pyabc
    from mesa.examples import Schelling

    twin, rng = TWINS["Schelling"], np.random.default_rng(seed)
    truth = simulated("Schelling", seed)
    readings = truth.tables[0]["count"].to_numpy(int)

    def happy(homophily: float) -> np.ndarray:
        town, found = (
            Schelling(**twin.arguments, homophily=homophily, seed=int(rng.integers(2**32))),
            [],
        )
        for _ in range(twin.steps):
            if town.running:
                town.step()
            found.append(town.happy)
        # Mesa would keep every town alive, which would slow the rival unfairly.
        getattr(type(town.agents[0]), "_ids", {}).clear()
        forget_neighbourhoods()
        return np.array(found)

    values = np.sort(rng.uniform(*twin.prior, references))
    weights = np.array([stats.binom.pmf(readings, happy(x), _SEEN).prod() for x in values])
    reference = weights.cumsum() / weights.sum()
    print(f"The reference has {weights.sum() ** 2 / (weights @ weights):.0f} effective draws.")

    def report(who: str, took: float, draws: Any, shares: Any) -> None:
        own = np.array([shares[draws <= x].sum() for x in values]) / shares.sum()
        gap = abs(own - reference).max()
        print(
            f"| {who} | {took:.0f} s | {gap:.3f} |" + " good enough" * bool(gap < _GOOD_ENOUGH),
            flush=True,
        )

    for ess in (100, 400, 1600):
        began = time.monotonic()
        try:
            result = abmda.run(
                truth.study, seed=seed, ess=ess, seconds=seconds, cores=1, quiet=True
            )
        except abmda.SearchError:
            print(f"| abmda, ess = {ess} | {time.monotonic() - began:.0f} s | no draws |")
            break
        draws = result.posterior[twin.parameter].values.ravel()
        report(f"abmda, ess = {ess}", time.monotonic() - began, draws, np.ones(len(draws)))

    logging.getLogger("ABC").setLevel(logging.ERROR)
    low, high = twin.prior
    abc = pyabc.ABCSMC(
        lambda p: {"seen": rng.binomial(happy(p["homophily"]), _SEEN)},
        pyabc.Distribution(homophily=pyabc.RV("uniform", low, high - low)),
        pyabc.PNormDistance(),
        population_size=max(references // 40, 20),
        sampler=pyabc.SingleCoreSampler(),
    )
    with tempfile.TemporaryDirectory() as folder:
        abc.new(f"sqlite:///{folder}/abc.db", {"seen": readings})
        history = abc.run(max_walltime=timedelta(seconds=seconds))
        ends = history.get_all_populations().set_index("t")["population_end_time"]
        for t in range(history.max_t + 1):
            frame, shares = history.get_distribution(t=t)
            took = (ends[t] - ends[-1]).total_seconds()
            report(f"pyABC, generation {t}", took, frame["homophily"].to_numpy(), shares)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["twins", "abc"])
    parser.add_argument("names", nargs="*", default=list(TWINS))
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--seconds", type=float, default=600, help="of each run, at most")
    parser.add_argument("--cores", type=int)
    parser.add_argument("--references", type=int, default=20_000, help="simulations from the prior")
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    if given.what == "twins":
        twins(given.names, given.seed, given.seconds, given.cores)
    else:
        beside_abc(given.seed, given.seconds, given.references)
