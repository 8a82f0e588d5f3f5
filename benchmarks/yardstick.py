"""The yardstick for speed: the C++ probe's effective draws a second on predator-prey-32.

    python benchmarks/yardstick.py ../shared

Other benchmarks import `Probe`, so that they are compared with it in the same run.
"""

import argparse
import subprocess
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

import abmda
from abmda._results.diagnostics import effective_size

CASE = "cases/predator-prey-32"
_SIZE, _STEPS, _THINNING = 32, 16, 2000


class Timed(NamedTuple):
    """One chain."""

    draws: np.ndarray  # [draw, statistic]
    seconds: float  # warm-up included


def rates(names: tuple[str, ...], chains: list[Timed]) -> dict[str, float]:
    """Each statistic's effective draws a second, over all the chains."""
    draws = np.array([chain.draws for chain in chains])
    seconds = sum(chain.seconds for chain in chains)
    return {name: effective_size(draws[:, :, i]) / seconds for i, name in enumerate(names)}


def built(source: Path, folder: str) -> Path:
    program = Path(folder, source.stem)
    subprocess.run(["g++", "-O3", "-march=native", "-std=c++20", source, "-o", program], check=True)
    return program


def timed(program: Path, *arguments: object, cwd: Path | None = None) -> tuple[str, float]:
    """What it prints, and the seconds that it takes."""
    command, began = [str(each) for each in (program, *arguments)], time.perf_counter()
    done = subprocess.run(command, cwd=cwd, check=True, capture_output=True, text=True)
    return done.stdout, time.perf_counter() - began


class Probe:
    """The probe, built from its source under `shared`."""

    def __init__(self, shared: Path) -> None:
        self._counts = shared / CASE / "counts.csv"
        self._folder = tempfile.TemporaryDirectory()
        self._program = built(shared / "lineage" / "probe.cpp", self._folder.name)
        self.problem = abmda.load(shared / CASE / "run.toml")._compile()

    def run(self, seed: int, draws: int = 8000) -> Timed:
        """The case's statistics. The probe writes every time, and that is not held against it."""
        out = Path(self._folder.name, "draws.i8")

        def seconds(first_time: int) -> float:
            arguments = (_SIZE, _STEPS, self._counts, 1, seed, draws, _THINNING, first_time, out)
            return timed(self._program, *arguments)[1]

        least = min(seconds(_STEPS), seconds(0))  # one seed, so the same chain
        occupancy, sums = np.fromfile(out, np.int8).reshape(draws, -1), self.problem.statistics
        out.unlink()
        members = np.split(sums.member, sums.member_start[1:-1])
        return Timed(np.column_stack([occupancy[:, each].sum(axis=1) for each in members]), least)

    def rates(self, seeds: int = 4, draws: int = 8000) -> dict[str, float]:
        chains = [self.run(seed, draws) for seed in range(1, seeds + 1)]
        return rates(self.problem.statistic_names, chains)


def main() -> None:
    parser = argparse.ArgumentParser(description="The probe's effective draws a second.")
    parser.add_argument("shared", type=Path, help="the folder that holds lineage/ and cases/")
    parser.add_argument("--seeds", type=int, default=4)
    parser.add_argument("--draws", type=int, default=8000)
    options = parser.parse_args()
    for name, rate in Probe(options.shared).rates(options.seeds, options.draws).items():
        print(f"{name:16}{rate:8.1f}")


if __name__ == "__main__":
    main()
