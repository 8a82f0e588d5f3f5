"""Effective draws a second beside JAGS, for infection in pens and under a kernel.

    apt-get install jags
    python benchmarks/jags.py

Both sides have the same simulated data and priors, run two chains in turn on one core, and are
judged by their slowest parameter. Warm-up counts, and reading the model does not. The script also
gives the largest gap between the two sides' posterior means, in Monte Carlo standard errors.
"""

import argparse
import subprocess
import time
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from chains import names_of, timed_chains
from herds import FIRST, TRUTH, herd
from yardstick import Timed, rates

from abmda._samplers.choose import choose_sampler

_MODEL = """model {{
  background ~ dunif(0, 1)
  spread ~ dunif(0, 1)
  recovery ~ dunif(0, 1)
  sensitivity ~ dunif(0, 1)
  {weights}
  for (i in 1:animals) {{
    ill[i, 1] ~ dbern({first})
    for (t in 1:steps) {{
      escape[i, t] <- exp(-background - spread * {force})
      ill[i, t + 1] ~ dbern(ill[i, t] * (1 - recovery) + (1 - ill[i, t]) * (1 - escape[i, t]))
    }}
  }}
  for (k in 1:tests) {{ positive[k] ~ dbern(sensitivity * ill[animal[k], time[k]]) }}
}}"""
_PENS = {"weights": "", "force": "sum(ill[pen[i]:(pen[i] + 3), t])"}
_KERNEL = {
    "weights": "scale ~ dunif(0, 3)\n"
    "for (i in 1:animals) { for (j in 1:animals) { w[i, j] <- exp(-distance[i, j] / scale) } }",
    "force": "inprod(w[i, ], ill[, t])",
}
# The animals, the steps, the reach of a kernel, JAGS's model and its iterations.
_PROBLEMS = {"pens": (120, 50, None, _PENS, 600), "kernel": (30, 30, np.inf, _KERNEL, 1500)}


def _in_r(values: dict[str, Any]) -> str:
    def written(value: np.ndarray) -> str:
        listed = f"c({', '.join(map(str, value.ravel('F').tolist()))})"
        shape = ", ".join(map(str, value.shape))
        return f"structure({listed}, .Dim = c({shape}))" if value.ndim > 1 else listed

    return "\n".join(f'"{name}" <- {written(np.array(each))}' for name, each in values.items())


def jags_on_herd(name: str, table: Any, tests: Any, names: tuple[str, ...], seed: int) -> Timed:
    animals, steps, reach, parts, iterations = _PROBLEMS[name]
    data = {"animals": animals, "steps": steps, "tests": len(tests), "time": tests.t + 1}
    data |= {"animal": tests.animal + 1, "positive": tests["count"]}
    places = table[["x", "y"]].to_numpy()
    if reach is None:
        data["pen"] = table.pen * 4 + 1
    else:
        data["distance"] = np.linalg.norm(places[:, None] - places, axis=2)
    ill = np.zeros((animals, steps + 1), int)
    ill[tests.animal, tests.t] = tests["count"]
    model = _MODEL.format(first=FIRST, **parts)
    return jags(model, data, {"ill": ill, **TRUTH}, names, iterations, seed)


def jags(
    model: str,
    data: dict[str, Any],
    first: dict[str, Any],
    names: tuple[str, ...],
    iterations: int,
    seed: int,
) -> Timed:
    """One chain's draws of the named variables, from the `first` values."""
    start = _in_r({**first, ".RNG.seed": seed}) + '\n".RNG.name" <- "base::Wichmann-Hill"'
    reading = [
        'model in "model"',
        'data in "data"',
        "compile",
        'parameters in "start"',
        "initialize",
    ]
    sampling = [f"update {iterations // 10}", *(f"monitor {each}" for each in names)]
    sampling += [f"update {iterations}", "coda *"]
    with TemporaryDirectory() as folder:

        def seconds(script: list[str]) -> float:
            Path(folder, "script").write_text("\n".join(script) + "\n")
            began = time.perf_counter()
            subprocess.run(["jags", "script"], cwd=folder, check=True, capture_output=True)
            return time.perf_counter() - began

        files = {"model": model, "data": _in_r(data), "start": start}
        for file, text in files.items():
            Path(folder, file).write_text(text + "\n")
        taken = seconds(reading + sampling) - seconds(reading)
        draws = np.loadtxt(Path(folder, "CODAchain1.txt"))[:, 1].reshape(len(names), -1).T
    return Timed(draws, taken)


def compare(name: str, names: tuple[str, ...], sides: list[list[Timed]]) -> None:
    """Prints how abmda's chains, which come first, stand beside those of JAGS."""
    speeds, sizes, means, variances = [], [], [], []
    for chains in sides:
        rate = np.array(list(rates(names, chains).values()))
        draws = np.concatenate([each.draws for each in chains])
        seconds = sum(each.seconds for each in chains)
        speeds.append(rate.min())
        sizes.append(rate.min() * seconds)
        means.append(draws.mean(axis=0))
        variances.append(draws.var(axis=0) / rate / seconds)
    gap = (abs(means[0] - means[1]) / np.sqrt(sum(variances))).max()
    ours, theirs = speeds
    print(
        f"{name}: abmda {ours:.1f} (ESS {sizes[0]:.0f}), "
        f"JAGS {theirs:.2f} (ESS {sizes[1]:.0f}), ratio {ours / theirs:.0f}, gap {gap:.1f}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=list(_PROBLEMS))
    for name in parser.parse_args().problems:
        study, table, tests = herd(*_PROBLEMS[name][:3])
        problem = study._compile()
        names = names_of(problem)
        sides = [timed_chains(problem, choose_sampler(problem).sampler, 2, 8)]
        sides.append([jags_on_herd(name, table, tests, names, seed) for seed in (1, 2)])
        compare(name, names, sides)


if __name__ == "__main__":
    main()
