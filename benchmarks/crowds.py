"""Effective draws a second on crowds, on one core, starts and warm-up counted.

python benchmarks/crowds.py growth          # one town, from 10,000 people to ten million
python benchmarks/crowds.py probe SHARED    # the case `town`, beside a C++ sampler for it
"""

import argparse
import io
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from chains import least_rate
from towns import outbreak
from yardstick import Timed, built, rates, timed

import abmda

_SECONDS, _ITERATIONS = 6, 8000


def probe(shared: Path) -> float:
    found = []
    with TemporaryDirectory() as folder:
        program = built(shared / "crowds" / "probe.cpp", folder)
        for seed in (1, 2):
            town = shared / "cases/town/probe.txt"
            text, seconds = timed(program, "guided", town, seed, _ITERATIONS)
            draws = np.loadtxt(io.StringIO(text))
            found.append(Timed(draws[:, np.ptp(draws, axis=0) > 0], seconds))
    return min(rates(tuple(map(str, range(found[0].draws.shape[1]))), found).values())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", choices=["growth", "probe"])
    parser.add_argument("shared", type=Path, nargs="?", default=Path("../shared"))
    given = parser.parse_args()
    if given.task == "probe":
        ours = least_rate(abmda.load(given.shared / "cases/town/run.toml"), _SECONDS)
        theirs = probe(given.shared)
        print(f"abmda {ours:.0f}, the probe {theirs:.0f}, ratio {ours / theirs:.1f}")
        return
    speeds = {10**k: least_rate(outbreak(1, 10**k).study, _SECONDS / 2) for k in range(4, 8)}
    for people, speed in speeds.items():
        print(
            f"{people:12,} people {speed:6.0f}   time, to the smallest {speeds[10**4] / speed:.2f}"
        )


if __name__ == "__main__":
    main()
