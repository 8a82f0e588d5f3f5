"""Timing one chain on one core."""

import time

import numpy as np
from yardstick import Timed, rates

from abmda import Study
from abmda._problem.problem import Problem
from abmda._samplers.chain import Chain
from abmda._samplers.choose import choose_sampler
from abmda._samplers.interface import Sampler


def names_of(problem: Problem) -> tuple[str, ...]:
    return (*problem.statistic_names, *(each.name for each in problem.parameters))


def timed_chains(problem: Problem, sampler: Sampler, chains: int, seconds: float) -> list[Timed]:
    """Chains of one length, which the first reaches in `seconds`. Starts and warm-up count."""
    Chain(problem, sampler, 0).warm_up(5)  # loads the kernels
    found: list[Timed] = []
    for seed in range(1, chains + 1):
        rows: list[list[float]] = []
        chain, began = Chain(problem, sampler, seed), time.perf_counter()
        while (
            len(rows) < len(found[0].draws)
            if found
            else len(rows) < 100 or time.perf_counter() < began + seconds
        ):
            chain.draw()
            rows.append([*chain.statistics(), *chain.theta])
        found.append(Timed(np.array(rows), time.perf_counter() - began))
    return found


def least_rate(study: Study, seconds: float) -> float:
    """The slowest variable's effective draws a second, in two chains of `auto`'s sampler."""
    problem = study._compile()
    chains = timed_chains(problem, choose_sampler(problem, whole_run=True).sampler, 2, seconds)
    return min(rates(names_of(problem), chains).values())
