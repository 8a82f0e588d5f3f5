"""Whole runs of the examples at their full size, on data that they simulate.

    python benchmarks/large_examples.py ../shared [town] [hall] [noisy-hall] [--seed 1]

The yardstick is the probe's time, on one core, for 400 effective draws of predator-prey-32.
"""

import argparse
import contextlib
import io
import runpy
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from yardstick import Probe

import abmda

ROOT = Path(__file__).parents[1]
Experiment = tuple[abmda.Study, dict[str, Any], dict[str, float]]  # with statistics, and the truth


def town() -> Experiment:
    with contextlib.redirect_stdout(io.StringIO()):  # it fits a few weeks, which fills the cache
        example = runpy.run_path(str(ROOT / "plugins/abmda-epidemics/examples/town.py"))
    twin = example["twin_experiment"](20)
    return twin.study, {}, twin.parameters | twin.statistics


def hall(seen: float) -> Experiment:
    return runpy.run_path(str(ROOT / "examples/hall.py"))["twin_experiment"](seen)


EXAMPLES: dict[str, Callable[[], Experiment]] = {
    "town": town,
    "hall": partial(hall, 1.0),
    "noisy-hall": partial(hall, 0.8),
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("shared", type=Path, help="the folder that holds lineage/ and cases/")
    parser.add_argument("examples", nargs="*", default=list(EXAMPLES))
    parser.add_argument("--seed", type=int, nargs="+", default=[1])
    options, failed = parser.parse_args(), False
    probe = 400 / min(Probe(options.shared).rates(seeds=1).values())
    for name in options.examples:
        study, statistics, truth = EXAMPLES[name]()
        for seed in options.seed:
            began = time.perf_counter()
            result = abmda.run(study, statistics=statistics, seed=seed, quiet=True)
            seconds, table = time.perf_counter() - began, result.summary().assign(truth=truth)
            covered = ((table.q05 <= table.truth) & (table.truth <= table.q95)).sum()
            print(
                f"{name:11} seed {seed}{seconds:7.1f} s {seconds / probe:5.1f} x probe  converged: "
                f"{result.converged}; 90% intervals cover {covered} of {len(table)}",
                flush=True,
            )
            failed |= not result.converged
    return failed


if __name__ == "__main__":
    sys.exit(main())
