"""Whole runs with free parameters or noisy sensors: their wall time, and the checker's verdict.

    python benchmarks/parameters.py ../shared [CASE ...] [--seed 1] [--cores 2]

`free-rate` is predator-prey-32 with a uniform(0, 1) prior on prey_birth, and `free-rates` has one
on prey_eaten too. A case with no known answer, such as those or `foragers-32`, need only converge.
The yardstick is the probe's time, on one core, for 400 effective draws of predator-prey-32.
"""

import argparse
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

from yardstick import CASE, Probe

import abmda

BOTH = ("lineage", "basis")
SAMPLERS = {
    "eyam": ("auto",),
    "boarding-school": ("auto",),
    "woodpecker": ("auto",),
    "free-rates": ("auto",),
    "cat-mouse-sensors": BOTH,
    "predator-prey-rates": BOTH,
    "population-stream": (*BOTH, "forward-backward"),
}


FREED = {"free-rate": ("prey_birth",), "free-rates": ("prey_birth", "prey_eaten")}


def with_free_rates(case: Path, folder: Path, rates: tuple[str, ...]) -> Path:
    prior = '{ prior = "uniform", low = 0.0, high = 1.0 }'
    lines = [
        "\n".join(f"{rate} = {prior}" for rate in rates) if line.startswith("prey_birth") else line
        for line in (case / "run.toml").read_text().splitlines()
    ]
    (folder / "run.toml").write_text("\n".join(lines))
    (folder / "counts.csv").write_bytes((case / "counts.csv").read_bytes())
    return folder


def measure(shared: Path, name: str, flags: list[str]) -> tuple[float, bool, str]:
    """The wall time, whether all is well, and a line that says so."""
    with TemporaryDirectory() as folder:
        out, case = Path(folder, "out"), shared / "cases" / name
        if name in FREED:
            case = with_free_rates(shared / CASE, Path(folder), FREED[name])
        began = time.perf_counter()
        command = [sys.executable, "-m", "abmda", "run", str(case / "run.toml"), "--out", str(out)]
        subprocess.run([*command, "--quiet", *flags], check=True)
        seconds, result = time.perf_counter() - began, abmda.Result.load(out)
        verdict = "converged" if result.converged else "not converged"
        if not (case / "expected.json").exists():
            return (
                seconds,
                result.converged,
                f"{verdict}, least ESS {result.summary().ess.min():.0f}",
            )
        check = [sys.executable, str(shared / "cases" / "check.py"), str(case), str(out)]
        done = subprocess.run(check, capture_output=True, text=True)
        last = (done.stdout or done.stderr).splitlines()[-1]
        return seconds, result.converged and not done.returncode, f"{verdict}, {last}"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("shared", type=Path, help="the folder that holds lineage/ and cases/")
    parser.add_argument("cases", nargs="*", default=list(SAMPLERS))
    parser.add_argument("--seed", default="1")
    parser.add_argument("--cores", default="2")
    options, failed = parser.parse_args(), False
    probe = 400 / min(Probe(options.shared).rates(seeds=1).values())
    for name in options.cases:
        for sampler in SAMPLERS.get(name, ("auto",)):
            flags = ["--sampler", sampler, "--seed", options.seed, "--cores", options.cores]
            seconds, is_well, line = measure(options.shared, name, flags)
            ratio = f"{seconds / probe:5.1f} x probe"
            print(f"{name:20} {sampler:17}{seconds:6.1f} s {ratio}  {line}", flush=True)
            failed |= not is_well
    return failed


if __name__ == "__main__":
    sys.exit(main())
