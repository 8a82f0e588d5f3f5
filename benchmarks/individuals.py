"""Effective draws a second on four data sets of individuals, beside a C++ sampler for each.

    python benchmarks/individuals.py ../shared [CASE ...]

Both sides run on one core, and are judged by their slowest variable, warm-up counted.
"""

import argparse
import io
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from chains import names_of, timed_chains
from yardstick import Timed, built, rates, timed

import abmda
from abmda._samplers.choose import choose_sampler

# Each case's program and its arguments, and the seconds for which one of our chains runs.
_CASES = {
    "ecoli-cattle": ("ecoli", "tests.csv 50 6000 {seed}", 6),
    "tswv": ("tswv", "plants.csv 7 7 0.001 24 3000 {seed}", 15),
    "fire-32": ("fire", "32 30 0.0003 sensor.csv {seed} 20000 4", 20),
    "hagelloch": ("hagelloch", "children.csv 30 12000 {seed}", 20),
}


def yardstick(shared: Path, case: str, chains: int) -> float:
    name, arguments, _ = _CASES[case]
    found = []
    with TemporaryDirectory() as folder:
        program = built(shared / "individuals" / f"{name}.cpp", folder)
        for seed in range(1, chains + 1):
            given = arguments.format(seed=seed).split()
            text, seconds = timed(program, *given, cwd=shared / "cases" / case)
            draws = np.loadtxt(io.StringIO(text.replace(",", " ")), skiprows=1)
            has_dropped_warm_up = name == "fire"
            found.append(Timed(draws[0 if has_dropped_warm_up else len(draws) // 10 :], seconds))
    return min(rates(tuple(map(str, range(draws.shape[1]))), found).values())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("shared", type=Path)
    parser.add_argument("cases", nargs="*", default=list(_CASES))
    parser.add_argument("--chains", type=int, default=2)
    given = parser.parse_args()
    print(f"{'case':14}{'slowest':18}{'ours':>8}{'C++':>8}{'share':>8}")
    for case in given.cases:
        problem = abmda.load(given.shared / "cases" / case / "run.toml")._compile()
        sampler = choose_sampler(problem).sampler
        ours = rates(
            names_of(problem), timed_chains(problem, sampler, given.chains, _CASES[case][2])
        )
        slowest, theirs = (
            min(ours, key=ours.__getitem__),
            yardstick(given.shared, case, given.chains),
        )
        shares = f"{ours[slowest]:8.1f}{theirs:8.1f}{ours[slowest] / theirs:8.2f}"
        print(f"{case:14}{slowest:18}{shares}", flush=True)


if __name__ == "__main__":
    main()
