"""`auto` on one core, beside plain particle MCMC in C++ that was written for each model.

python benchmarks/few_totals.py ../shared [CASE ...] [--seed 1]

Each rate is the least effective draws a second. abmda's counts its set-up, its race and the warm-up
of four chains. The yardstick starts near the mode, and is told how many particles to use.
"""

import argparse
import io
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
from yardstick import built

import abmda
from abmda._results.diagnostics import effective_size

# The yardstick's model, its particles and its iterations.
CASES = {
    "virus-totals": ("virus", 80, 4000),
    "tristan": ("tristan", 120, 4000),
    "sis-totals": ("sis", 600, 8000),
    "great-tits": ("tits", 150, 10_000),
}


def yardstick_rate(program: Path, case: Path, seed: int) -> float:
    model, particles, iterations = CASES[case.name]
    began, arguments = time.perf_counter(), map(str, (model, case, seed, particles, iterations))
    done = subprocess.run([program, *arguments], capture_output=True, text=True, check=True)
    seconds, draws = time.perf_counter() - began, np.loadtxt(io.StringIO(done.stdout))
    return min(effective_size(column[None]) for column in draws.T) / seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("shared", type=Path)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--seed", type=int, default=1)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        program = built(given.shared / "particles" / "probe.cpp", folder)
        for case in (given.shared / "cases" / name for name in given.cases):
            began = time.perf_counter()
            result = abmda.run(abmda.load(case / "run.toml"), seed=given.seed, cores=1, quiet=True)
            ours = result.summary()["ess_bulk"].min() / (time.perf_counter() - began)
            theirs = yardstick_rate(program, case, given.seed)
            print(
                f"{case.name}: {ours:.1f} against {theirs:.1f}, which is {ours / theirs:.2f} times",
                flush=True,
            )


if __name__ == "__main__":
    main()
