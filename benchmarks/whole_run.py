"""`abmda run` on predator-prey-32 with its defaults, from starting the process to its exit.

    python benchmarks/whole_run.py ../shared

The yardstick is the time that the probe, on one core, needs for 400 effective draws of its slowest
statistic. A first run, which is not counted, warms numba's cache.
"""

import argparse
import json
import subprocess
import sys
import time
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from typing import Any

from yardstick import CASE, Probe


def timed(run_file: Path, seed: int, cores: int) -> tuple[float, dict[str, Any]]:
    """The wall time, and summary.json."""
    with TemporaryDirectory() as out:
        flags = ["--out", out, "--seed", str(seed), "--cores", str(cores), "--quiet"]
        began = time.perf_counter()
        subprocess.run([sys.executable, "-m", "abmda", "run", run_file, *flags], check=True)
        return time.perf_counter() - began, json.loads(Path(out, "summary.json").read_text())


def main() -> None:
    parser = argparse.ArgumentParser(description="The wall time of a whole abmda run.")
    parser.add_argument("shared", type=Path, help="the folder that holds lineage/ and cases/")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--cores", type=int, default=2)
    options = parser.parse_args()
    run_file, walls = options.shared / CASE / "run.toml", []
    timed(run_file, 0, options.cores)
    for seed in range(1, options.seeds + 1):
        wall, summary = timed(run_file, seed, options.cores)
        stages = ", ".join(f"{name} {each:.1f}" for name, each in summary["seconds"].items())
        print(f"seed {seed}: {wall:.1f} s ({stages}), converged: {summary['converged']}")
        walls.append(wall)
    probe = 400 / min(Probe(options.shared).rates(seeds=2).values())
    print(f"median {median(walls):.1f} s, probe {probe:.1f} s, ratio {median(walls) / probe:.2f}")


if __name__ == "__main__":
    main()
