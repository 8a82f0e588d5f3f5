"""The basis sampler on predator-prey-32, on one core: set-up, speed against the probe, memory.

    python benchmarks/basis_speed.py ../shared

It takes about three minutes. Run it twice if numba's cache is cold.
"""

import argparse
import resource
import time
from pathlib import Path

import numpy as np
from yardstick import CASE, Probe, Timed, rates

import abmda
from abmda._samplers.basis.sampler import BasisSampler
from abmda._samplers.chain import Chain

_AUTHORS = 1 / 470  # of the probe's rate for region_1


def timed_chain(chain: Chain, draws: int) -> Timed:
    """The search for a start and warm-up are counted."""
    kept: list[np.ndarray] = []
    began = time.perf_counter()
    while len(kept) < draws:
        if chain.advance():
            kept.append(chain.statistics())
    return Timed(np.array(kept), time.perf_counter() - began)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("shared", type=Path, help="the folder that holds lineage/ and cases/")
    parser.add_argument("--seeds", type=int, default=4, help="chains, of ours and of the probe")
    parser.add_argument("--draws", type=int, default=1000, help="of each of our chains")
    parser.add_argument("--probe-draws", type=int, default=8000)
    options = parser.parse_args()

    began = time.perf_counter()
    problem = abmda.load(options.shared / CASE / "run.toml")._compile()
    sampler = BasisSampler(problem)
    print(f"set-up, from the run file to the basis: {time.perf_counter() - began:.1f} s")
    seeds = range(1, options.seeds + 1)
    chains = [timed_chain(Chain(problem, sampler, seed), options.draws) for seed in seeds]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024  # Linux counts in kB
    print(f"peak memory of the process, which holds one chain at a time: {peak:.0f} MB")

    ours = rates(problem.statistic_names, chains)
    probe = Probe(options.shared).rates(options.seeds, options.probe_draws)
    print(f"{'ESS a second':16}{'basis':>8}{'probe':>8}{'share':>10}")
    for name, rate in ours.items():
        print(f"{name:16}{rate:8.1f}{probe[name]:8.1f}{f'1/{probe[name] / rate:.0f}':>10}")
    times = ours["region_1"] / (_AUTHORS * probe["region_1"])
    print(f"region_1: {times:.0f} times the rate of the authors' program")


if __name__ == "__main__":
    main()
