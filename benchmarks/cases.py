"""Run the cases with known answers, and hold each result against their checker.

python benchmarks/cases.py ../shared [WORD ...]    # only the runs whose title has a WORD
"""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

_BOTH = [
    "cat-mouse",
    "predator-prey-4",
    "predator-prey-crowded",
    "cat-mouse-sensors",
    "predator-prey-rates",
    "population-stream",
    "predator-prey-32",
]
_AUTO = [*_BOTH, "phones", "eyam", "boarding-school", "woodpecker"]
_AUTO += ["fire-3", "ecoli-cattle", "tswv", "fire-32", "hagelloch", "lynx"]
_AUTO += ["london-road", "town", "city", "consett", "six-towns"]
_AUTO += ["foragers-4", "ovenbird", "cat-mouse-camera"]
_AUTO += ["virus-totals", "tristan", "sis-totals", "hepatitis-sera", "kikwit"]
_AUTO += ["sars", "great-tits", "mallards", "hoopoe", "salamanders", "wolves", "schelling-mesa"]


class Run(NamedTuple):
    case: str
    command: str
    options: tuple[str, ...] = ()
    exit_code: int = 0

    @property
    def title(self) -> str:
        return " ".join([self.command, self.case, *self.options])


RUNS = [
    *(Run(case, "run", ("--sampler", "auto")) for case in _AUTO),
    *(Run(case, "run", ("--sampler", "lineage")) for case in [*_BOTH, "phones"]),
    *(Run(case, "run", ("--sampler", "basis")) for case in _BOTH),
    *(Run(case, "filter") for case in ("phones", "population-stream")),
    Run("phones", "filter", ("--method", "particle", "--particles", "100000"), exit_code=4),
    *(Run(case, "run", exit_code=3) for case in ("impossible-cats", "impossible-phone")),
]


def holds(run: Run, cases: Path, seed: int) -> bool:
    """Print the run's wall time and the checker's verdict, or the error that it ended with."""
    with tempfile.TemporaryDirectory() as out:
        command = [run.command, str(cases / run.case / "run.toml"), *run.options]
        command += ["--out", out, "--seed", str(seed), "--quiet"]
        began = time.perf_counter()
        done = _python("-m", "abmda", *command)
        seconds = time.perf_counter() - began
        good, said = done.returncode == run.exit_code, done.stderr
        if good and run.exit_code == 0:
            what = ["filtered"] if run.command == "filter" else []
            checked = _python(str(cases / "check.py"), str(cases / run.case), out, *what)
            good = checked.returncode == 0
            said += checked.stdout.splitlines()[-1] if good else checked.stdout + checked.stderr
    print(
        f"{'ok  ' if good else 'FAIL'} {run.title:50} {seconds:6.1f} s  {said.strip()}", flush=True
    )
    return good


def _python(*arguments: str) -> subprocess.CompletedProcess[str]:
    return subprocess.run([sys.executable, *arguments], capture_output=True, text=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("shared", type=Path)
    parser.add_argument("words", nargs="*", default=[""])
    parser.add_argument("--seed", type=int, default=1)
    given = parser.parse_args()
    chosen = [run for run in RUNS if any(word in run.title for word in given.words)]
    results = [holds(run, given.shared / "cases", given.seed) for run in chosen]
    print(f"{sum(results)} passed, {results.count(False)} failed")
    sys.exit(not results or not all(results))


if __name__ == "__main__":
    main()
