"""Simulation-based calibration: the rank of the truth among a posterior's draws is uniform.

    python benchmarks/calibration.py [SAMPLER ...] [--problems 200]

Each problem draws θ from its prior, then a trajectory, then noisy counts. Beside θ, the number of
agents, the log likelihood and any statistics are ranked: a sampler that ignored the counts would
pass on θ alone.
Exits 0 if no histogram of ranks departs from uniform.
"""

import argparse
import math
import sys
import time
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from towns import planned

import abmda
from abmda._problem.arrays import Trajectory
from abmda._problem.problem import Problem
from abmda._samplers.chain import Chain
from abmda._samplers.choose import choose_sampler
from abmda._samplers.theta.forward import log_likelihood

SAMPLERS = ("lineage", "basis", "forward-backward", "crowds", "traits")
_SAMPLER_OF = {"crowds": "basis", "traits": "lineage"}
DRAWS = 9
THINNING = {"lineage": 20, "basis": 20, "forward-backward": 3, "crowds": 4, "traits": 10}
FALSE_ALARM = 0.01  # for all of one sampler's histograms together


class Ponds(abmda.Model):
    """Frogs breed unless crowded, in ponds that have nothing to do with each other."""

    def __init__(self) -> None:
        self.axes, self.actions = {"pond": range(3)}, ("die", "live", "breed")
        self.parameters = {"death": None, "birth": None}

    def timestep(self, agent: abmda.Agent, world: abmda.World, p: Any) -> dict[str, float]:
        birth = p.birth / world.count(pond=agent.pond)
        return {"die": p.death, "breed": birth, "live": 1 - p.death - birth}

    def effect(self, agent: abmda.Agent, action: str) -> list[abmda.Agent]:
        return [agent] * self.actions.index(action)


class Reserves(abmda.Model):
    """Animals on a ring walk while they have fat to spare, and share it with their young."""

    def __init__(self) -> None:
        fat = abmda.Trait(lambda agent, p: abmda.Gamma(4, 4 / p.first_fat))
        self.axes, self.actions = {"place": range(3), "fat": fat}, ("die", "feed", "walk", "breed")
        self.parameters = {"first_fat": None, "birth": None}

    def timestep(self, agent: abmda.Agent, world: abmda.World, p: Any) -> dict[str, float]:
        if agent.fat <= 0:
            return {"die": 1.0}
        birth, walk = p.birth / world.count(place=agent.place), 1 / (1 + math.exp(1 - agent.fat))
        return {"breed": birth, "walk": (1 - birth) * walk, "feed": (1 - birth) * (1 - walk)}

    def effect(self, agent: abmda.Agent, action: str) -> list[abmda.Agent]:
        if action == "walk":
            return [agent.replace(place=(agent.place + 1) % 3, fat=agent.fat - 1)]
        if action == "feed":
            return [agent.replace(fat=agent.fat + 0.5)]
        return [agent.replace(fat=agent.fat / 2)] * 2 if action == "breed" else []


def studies(sampler: str) -> list[abmda.Study]:
    """The families of problems that a sampler can do, which take turns."""
    if sampler == "crowds":
        return [planned(1, 20_000, 60)]
    seen = {"density": abmda.Gamma(4, 4), "detection": abmda.Beta(4, 2)}
    counts = [abmda.Observe("binomial-count", p="detection")]
    if sampler == "traits":
        reserves = abmda.Study(
            Reserves(),
            4,
            parameters=seen | {"first_fat": abmda.Uniform(0.5, 3), "birth": abmda.Uniform(0, 0.4)},
            inject=[abmda.Inject("poisson", where={"t": 0}, rate="2 * density")],
            observe=counts,
            statistics={f"fat_at_{t}": {"t": t, "fat": "sum"} for t in (0, 4)},
        )
        return [reserves]
    ponds = abmda.Study(
        Ponds(),
        3,
        parameters=seen | {"death": abmda.Uniform(0, 0.4), "birth": abmda.Uniform(0, 0.6)},
        inject=[abmda.Inject("poisson", where={"t": 0}, rate="2 * density")],
        observe=counts,
    )
    rates = {"prey_birth": abmda.Uniform(0, 0.4), "prey_eaten": abmda.Uniform(0, 0.5)}
    hunt = abmda.Study(
        abmda.load_model("predator-prey", size=3),
        3,
        parameters=seen | rates,
        inject=[abmda.Inject("poisson", where={"t": 0}, rate="0.25 * density")],
        observe=counts,
    )
    return [ponds] if sampler == "forward-backward" else [ponds, hunt]


def quantities(problem: Problem, theta: np.ndarray, trajectory: Trajectory) -> dict[str, float]:
    occupancy = problem.occupancy(trajectory)
    fit = log_likelihood(problem, problem.tables(theta), trajectory, occupancy)
    free = {each.name: value for each, value in zip(problem.parameters, theta, strict=True)}
    return free | {"agents": occupancy.sum(), "log likelihood": fit}


def ranks(sampler: str, seeds: Iterable[int], **mistaken: abmda.Distribution) -> pd.DataFrame:
    """A row of ranks from 0 to DRAWS for each seed. The sampler is told the `mistaken` priors."""
    families, rows = studies(sampler), []
    for seed in seeds:
        twin = abmda.simulate(families[seed % len(families)], seed=seed, share=0.5)
        study = twin.study
        if mistaken:
            study = study.replace(parameters={**study._specification().parameters, **mistaken})
        problem = study._compile()
        start = twin.occupancy.values[0].ravel().astype(np.int32)
        events = twin.events.values.reshape(problem.steps, problem.states, -1).astype(np.int32)
        theta = np.array([twin.parameters[each.name] for each in problem.parameters])
        truth = pd.Series(quantities(problem, theta, Trajectory(events, start)) | twin.statistics)
        chosen = choose_sampler(problem, _SAMPLER_OF.get(sampler, sampler)).sampler
        chain, draws = Chain(problem, chosen, [seed, 1]), []
        for _ in range(DRAWS):
            for _ in range(THINNING[sampler]):
                while not chain.advance():
                    pass
            statistics = dict(zip(problem.statistic_names, chain.statistics(), strict=True))
            draws.append(quantities(problem, chain.theta, chain.trajectory()) | statistics)
        over = pd.DataFrame(draws) - truth
        below, ties = (over < 0).sum(), (over == 0).sum()
        rows.append(below + np.random.default_rng([seed, 2]).integers(ties + 1))
    return pd.DataFrame(rows)


def uniformity(found: pd.Series) -> float:
    """The least p-value of three tests, corrected for their number: of shape, bias and spread."""
    values, every = found.dropna().to_numpy(int), np.arange(DRAWS + 1)
    shape = stats.chisquare(np.bincount(values, minlength=DRAWS + 1)).pvalue
    moments = [
        2
        * stats.norm.sf(abs(score[values].mean() - score.mean()) * len(values) ** 0.5 / score.std())
        for score in (every, (every - DRAWS / 2) ** 2)
    ]
    return min(3 * min(shape, *moments), 1.0)


def departures(found: pd.DataFrame) -> list[str]:
    return [str(name) for name in found if uniformity(found[name]) < FALSE_ALARM / found.shape[1]]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("samplers", nargs="*", default=SAMPLERS)
    parser.add_argument("--problems", type=int, default=200)
    options, failed = parser.parse_args(), False
    for sampler in options.samplers:
        began = time.process_time()
        found = ranks(sampler, range(options.problems))
        print(f"{sampler}: {options.problems} problems in {time.process_time() - began:.0f} s")
        for name, column in found.items():
            counts = np.bincount(column.dropna().to_numpy(int), minlength=DRAWS + 1)
            print(f"  {name:15}{''.join(f'{n:4}' for n in counts)}   p = {uniformity(column):.3f}")
        wrong = departures(found)
        print(f"  not uniform: {', '.join(wrong)}" if wrong else "  uniform")
        failed |= bool(wrong)
    return failed


if __name__ == "__main__":
    sys.exit(main())
