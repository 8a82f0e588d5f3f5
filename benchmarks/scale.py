"""How the lineage sampler's time and memory grow with area, observations and steps. One core.

    python benchmarks/scale.py [area] [observed] [steps]

Each row is predator-prey, not Fermionic, with exact counts of a share of the cells of a simulated
truth. The time is that for an ESS of 400 of the total population (all agents at all times), warm-up
included, averaged over some truths. The memory is the most that a chain and its Problem hold.
"""

import argparse
import pickle
import time
import tracemalloc
from typing import NamedTuple

import numpy as np

import abmda
from abmda._problem.problem import Problem
from abmda._results.diagnostics import effective_size
from abmda._samplers.chain import Chain
from abmda._samplers.lineage.sampler import LineageSampler

ESS = 400
ARRIVALS = 0.002  # into each cell at each step, in the stable variant


class Setting(NamedTuple):
    size: int = 32
    steps: int = 16
    share: float = 0.05
    stable: bool = False


SERIES = {
    "area": [Setting(), Setting(size=100)],
    "observed": [Setting(share=0.01), Setting(), Setting(share=0.2)],
    "steps": [Setting(stable=True), Setting(steps=160, stable=True)],
}


def simulated(setting: Setting, seed: int) -> Problem:
    size, steps, share, stable = setting
    inject = [abmda.Inject("bernoulli", where={"t": 0}, p=0.05)]
    if stable:
        inject.append(abmda.Inject("poisson", where={"t": f"1..{steps}"}, rate=ARRIVALS))
    study = abmda.Study(
        abmda.load_model("stable-predator-prey" if stable else "predator-prey", size=size),
        steps,
        inject=inject,
        observe=[abmda.Observe("exact-count")],
    )
    return abmda.simulate(study, seed=seed, share=share).study._compile()


def measure(problem: Problem, seed: int, draws: int) -> list[float]:
    """Seconds to the ESS: of the total, and of the slowest of the totals at one time."""
    began = time.perf_counter()
    chain = Chain(problem, LineageSampler(problem), seed)
    while not chain.advance():
        pass
    warm = time.perf_counter()
    totals: list[np.ndarray] = []
    while len(totals) < draws:
        if chain.advance():
            totals.append(chain.occupancy().sum(axis=1, dtype=np.int32))
    sampling, by_time = time.perf_counter() - warm, np.array(totals).T
    total = effective_size([by_time.sum(axis=0)])
    first_middle_last = by_time[[0, problem.steps // 2, -1]]
    slowest = min(effective_size([each]) for each in first_middle_last)
    return [warm - began + sampling * ESS / ess for ess in (total, slowest)]


def megabytes(problem: Problem) -> float:
    tracemalloc.start()
    chain = Chain(problem, LineageSampler(problem), 0)
    while chain.sweeps < 10:
        chain.advance()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    arrays = (problem.dynamics, problem.observations, problem.injections)
    return (peak + len(pickle.dumps(arrays))) / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description="How the lineage sampler scales.")
    parser.add_argument("series", nargs="*", help=f"any of {', '.join(SERIES)}; all by default")
    parser.add_argument("--truths", type=int, default=3)
    parser.add_argument("--draws", type=int, default=1500)
    options = parser.parse_args()
    measure(simulated(Setting(size=8), 0), 0, 10)  # loads the kernels
    print("size steps observed    pins  seconds  ratio  slowest of t=0, T/2, T     MB  ratio")
    for name in options.series or SERIES:
        first = None
        for setting in SERIES[name]:
            problems = [simulated(setting, seed) for seed in range(1, options.truths + 1)]
            times = [measure(each, seed, options.draws) for seed, each in enumerate(problems)]
            (total, slowest), memory = np.mean(times, axis=0), megabytes(problems[0])
            seen = np.mean([each.observations.low.sum() for each in problems])
            first = first or (total, memory)
            print(
                f"{setting.size:4}{setting.steps:6}{setting.share:9.0%}{seen:8.0f}{total:9.1f}"
                f"{total / first[0]:7.1f}{slowest:24.1f}{memory:7.1f}{memory / first[1]:7.1f}",
                flush=True,
            )
        print()


if __name__ == "__main__":
    main()
