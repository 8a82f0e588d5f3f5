"""How long results take to write, and how large they are, for a large problem.

    python benchmarks/report.py [--size 100] [--steps 160] [--out DIR]

The draws come from the prior, since only their sizes matter. The yardstick is matplotlib drawing
the report's traces and autocorrelations alone.
"""

import argparse
import tempfile
from io import BytesIO
from pathlib import Path
from time import perf_counter

import numpy as np

import abmda
from abmda._problem.problem import Problem
from abmda._problem.simulation import draw_theta, simulate
from abmda._results import charts, plots
from abmda._results.build import Moments, build_result
from abmda._results.record import Record
from abmda._results.sample import Sketcher

ROWS, PARAMETERS, STATISTICS, CHAINS, DRAWS = 11_000, 12, 8, 4, 5000


def large_problem(size: int, steps: int, rng: np.random.Generator) -> Problem:
    ends = {"t": steps + 1, "x": size, "y": size}
    table: dict[str, np.ndarray] = {
        name: rng.integers(end, size=ROWS) for name, end in ends.items()
    }
    table |= {"count": rng.poisson(0.1, ROWS)}
    table |= {f"z{i}": rng.normal(size=ROWS) for i in range(PARAMETERS)}
    score = " + ".join(f"b{i} * z{i}" for i in range(PARAMETERS))
    return abmda.Study(
        abmda.load_model("stable-predator-prey", size=size),
        steps,
        parameters={f"b{i}": abmda.Normal(0, 1) for i in range(PARAMETERS)},
        inject=[abmda.Inject("poisson", rate=0.002)],
        observe=[abmda.Observe("binomial-count", table, p=f"1 / (1 + exp({score}))")],
    )._compile()


def main(size: int, steps: int, out: Path) -> None:
    rng = np.random.default_rng(0)
    problem = large_problem(size, steps, rng)
    sketcher, theta = Sketcher(problem), draw_theta(problem, rng)
    trajectory = simulate(problem, theta, rng)
    sketch = sketcher.sketch(trajectory, problem.occupancy(trajectory), theta)
    names = [*(f"statistic_{i}" for i in range(STATISTICS)), *(p.name for p in problem.parameters)]
    draws = {name: rng.normal(size=(CHAINS, DRAWS)) for name in names}
    noise = rng.random((steps + 1, problem.states))  # the hardest field to compress

    began = perf_counter()
    result = build_result(
        problem,
        Record(sampler="prior", seed=0, converged=True, seconds={}),
        draws=draws,
        occupancy=Moments(noise, noise),
        sample=sketcher.sample(np.tile(sketch, (sketcher.most, 1)), rng),
    )
    built = perf_counter()
    result.save(out, overwrite=True)
    saved = perf_counter()
    panels = [charts.trace(name, each) for name, each in draws.items()]
    panels += [charts.autocorrelations(name, {name: each}) for name, each in draws.items()]
    plots._panels(panels).savefig(BytesIO(), format="svg")
    yardstick = perf_counter() - saved

    print(f"predicting and diagnosing {built - began:.2f} s, writing {saved - built:.2f} s")
    print(f"yardstick {yardstick:.2f} s, ratio {(saved - began) / yardstick:.2f}")
    for path in sorted(out.iterdir()):
        print(f"{path.name:15} {path.stat().st_size / 1e6:8.3f} MB")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=100)
    parser.add_argument("--steps", type=int, default=160)
    parser.add_argument("--out", type=Path)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        main(given.size, given.steps, given.out or Path(folder))
