"""Reading a table: time and memory at each size, against pandas.read_csv on the same file.

python -m benchmarks.tables
"""

import argparse
import resource
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd

import abmda

SIZE, STEPS = 100, 100


def write(path: Path, rows: int) -> None:
    rng = np.random.default_rng(1)
    table = {
        "t": rng.integers(STEPS + 1, size=rows),
        "species": rng.choice(["predator", "prey"], rows),
        "x": rng.integers(SIZE, size=rows),
        "y": rng.integers(SIZE, size=rows),
        "effort": rng.normal(size=rows).round(6),  # nearly every cell differs: the worst case
        "count": rng.poisson(1, rows),
    }
    pd.DataFrame(table).to_csv(path, index=False)


def measure(path: Path) -> tuple[float, float, float]:
    """Our seconds, our rise in peak memory in MB, and pandas' seconds."""
    model, study = abmda.load_model("predator-prey", size=SIZE), abmda.Study
    before, start = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.perf_counter()
    study(model, STEPS, observe=[abmda.Observe("binomial-count", path, p="logistic(effort)")])
    after, middle = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.perf_counter()
    pd.read_csv(path)
    return middle - start, (after - before) / 1024, time.perf_counter() - middle


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, nargs="+", default=[100_000, 1_000_000])
    # A new process for each step, since a peak of memory never comes down.
    pool = ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1)
    with pool, tempfile.TemporaryDirectory() as folder:
        for rows in parser.parse_args().rows:
            pool.submit(write, path := Path(folder, "counts.csv"), rows).result()
            ours, memory, theirs = pool.submit(measure, path).result()
            print(f"{rows:>9,} rows: {ours:.2f} s ({ours / theirs:.0f} × pandas), {memory:.0f} MB")


if __name__ == "__main__":
    main()
