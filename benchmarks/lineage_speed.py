"""The lineage sampler against the probe on predator-prey-32: effective draws a second, one core.

    python benchmarks/lineage_speed.py ../shared

The two take turns, a chain at a time, so that a noisy machine slows both alike. Our time counts
making the sampler, the start, warm-up and taking the statistics, but not loading the kernels.
"""

import argparse
import time
from pathlib import Path

import numpy as np
from yardstick import Probe, Timed, rates

from abmda._problem.problem import Problem
from abmda._samplers.chain import Chain
from abmda._samplers.lineage.sampler import LineageSampler


def run_chain(problem: Problem, seed: int, draws: int) -> Timed:
    began = time.perf_counter()
    chain = Chain(problem, LineageSampler(problem), seed)
    kept: list[np.ndarray] = []
    while len(kept) < draws:
        if chain.advance():
            kept.append(chain.statistics())
    return Timed(np.array(kept), time.perf_counter() - began)


def main() -> None:
    parser = argparse.ArgumentParser(description="The lineage sampler against the probe.")
    parser.add_argument("shared", type=Path, help="the folder that holds lineage/ and cases/")
    parser.add_argument("--seeds", type=int, default=4)
    parser.add_argument("--draws", type=int, default=4000, help="of ours; the probe takes 8,000")
    options = parser.parse_args()
    probe = Probe(options.shared)
    run_chain(probe.problem, 0, 1)
    chains = [
        (probe.run(seed), run_chain(probe.problem, seed, options.draws))
        for seed in range(1, options.seeds + 1)
    ]
    names = probe.problem.statistic_names
    theirs, ours = (rates(names, list(each)) for each in zip(*chains, strict=True))
    for each in (theirs, ours):
        each["the slowest"] = min(each.values())
    print(f"{'':16}{'probe':>8}{'lineage':>9}{'ratio':>7}")
    for name in ours:
        print(f"{name:16}{theirs[name]:8.0f}{ours[name]:9.0f}{ours[name] / theirs[name]:7.2f}")


if __name__ == "__main__":
    main()
