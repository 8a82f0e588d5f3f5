"""Filters on a twin experiment: stable predator-prey, with 5% of cells counted at each step.

    python -m pip install --no-deps --target RIVALS particles==0.4 joblib
    PYTHONPATH=RIVALS python benchmarks/filters.py [--detection 0.8]

`particles` asks for numpy < 2, though the part used here does not need it: hence its own folder.
Resample-move runs first, and every other method is sized by a trial to take as much CPU time.
"""

import argparse
import pickle
from collections.abc import Callable
from functools import partial
from itertools import islice
from time import process_time
from typing import Any

import numpy as np
import pandas as pd
import psutil
from rivals import Ensembles, Experiment, bootstrap, kalman, no_assimilation

import abmda
from abmda._running.workers import Workers
from abmda._sequential.settings import settle
from abmda._sequential.stream import Stream

REGION = 8  # squares a side
SPIN_UP = 10  # steps that are not scored
TRIAL = 8  # windows, the later half of which are timed
PSEUDO_DRAWS = 10  # of the long-run frequencies, so that no ensemble gives a cell's count no chance
USUAL = ["cycle", "bootstrap", "Kalman", "no assimilation"]
Method = Callable[[int], Ensembles]


def twin(side: int, steps: int, detection: float, seed: int) -> Any:
    counting = abmda.Observe("binomial-count", p=detection)
    study = abmda.Study(
        abmda.load_model("stable-predator-prey", size=side),
        steps,
        inject=[
            abmda.Inject("poisson", where={"t": 0}, rate=0.05),
            abmda.Inject("poisson", where={"t": "1.."}, rate=0.002),
        ],
        observe=[abmda.Observe("exact-count") if detection == 1 else counting],
    )
    return abmda.simulate(study, seed=seed, share=0.05)


def ours(problem: Any, seed: int, size: int, states: list[int], **settings: Any) -> Ensembles:
    """It leaves the bytes of its state after each window in `states`."""
    stream = Stream(problem, settle({"seed": seed, "particles": size} | settings))
    for _ in stream.advance(problem.steps, Workers()):
        assert stream.position.draws is not None
        states.append(len(pickle.dumps(stream.position)))
        yield stream.position.draws.occupancy.toarray()


def regions(ensemble: np.ndarray, side: int) -> np.ndarray:
    blocks = ensemble.reshape(len(ensemble), 2, side // REGION, REGION, side // REGION, REGION)
    return blocks.sum(axis=(3, 5)).reshape(len(ensemble), -1)


def scores(ensemble: np.ndarray, truth: np.ndarray, usual: np.ndarray, side: int) -> dict:
    """`usual` is how often a cell has none, one, and more."""
    fitting = (ensemble.clip(max=2) == truth.clip(max=2)).sum(axis=0)
    chance = (fitting + PSEUDO_DRAWS * usual[truth.clip(max=2)]) / (len(ensemble) + PSEUDO_DRAWS)
    totals, true = regions(ensemble, side), regions(truth[None], side)[0]
    error, variance = totals.mean(axis=0) - true, totals.var(axis=0) + 1 / 12
    low, high = np.quantile(totals, [0.05, 0.95], axis=0, method="inverted_cdf")
    return {
        "cell error": np.mean((ensemble.mean(axis=0) - truth) ** 2),
        "cell log score": np.log(chance).mean(),
        "region error": np.mean(error**2),
        "region log score": np.mean(-0.5 * (error**2 / variance + np.log(2 * np.pi * variance))),
        # An interval of whole numbers holds more than 90% of its own draws.
        "claimed": np.mean((low <= totals) & (totals <= high)),
        "covered": np.mean((low <= true) & (true <= high)),
    }


def follow(ensembles: Ensembles, truth: np.ndarray, side: int) -> pd.DataFrame:
    """A row for each time that the method reaches. Scoring is not timed."""
    usual, rows = np.bincount(truth.clip(max=2).ravel()) / truth.size, []
    began = process_time()
    for ensemble, true in zip(ensembles, truth, strict=False):
        cost = {"seconds": process_time() - began, "MB": psutil.Process().memory_info().rss / 1e6}
        rows.append(cost | scores(ensemble, true, usual, side))
        began = process_time()
    return pd.DataFrame(rows)


def size_for(method: Method, seconds_a_window: float) -> int:
    size = 100
    for _ in range(2):
        windows, seconds = method(size), []
        for _ in range(TRIAL):
            began = process_time()
            is_over = next(windows, None) is None
            seconds.append(process_time() - began)
            if is_over:
                break
        taken = float(np.mean(seconds[len(seconds) // 2 :]))
        size = max(round(size * min(seconds_a_window / taken, 30)), 16)
    return size


def summary(table: pd.DataFrame, size: int, times: int) -> dict[str, Any]:
    if len(table) < times:
        return {"size": size, "collapsed at": str(len(table))}
    found = table[SPIN_UP:].mean().drop("MB").to_dict()
    roots = {name: found[name] ** 0.5 for name in ("cell error", "region error")}
    return {"size": size} | found | roots | {"seconds": table["seconds"].sum()}


def main(arguments: argparse.Namespace) -> None:
    side, seed, detection = arguments.side, arguments.seed, arguments.detection
    simulation = twin(side, arguments.steps, detection, seed)
    problem = simulation.study._compile()
    truth = simulation.occupancy.values.reshape(problem.steps + 1, -1)
    print(f"{truth.sum(axis=1).mean():.0f} agents on average, detection {detection}", flush=True)
    own = partial(ours, problem, seed + 1)
    states: list[int] = []
    list(islice(own(16, [], lag=1), 4))  # loads the kernels

    first = follow(own(arguments.particles, states, lag=arguments.lag), truth, side)
    costs = first[["seconds", "MB"]].assign(state_MB=np.array(states) / 1e6)
    costs["agents"] = truth.sum(axis=1)
    quarters = costs.groupby(1 + np.arange(len(costs)) * 4 // len(costs)).mean()
    print("resample-move, the mean for a window in each quarter:", quarters.round(3), sep="\n")

    timeline = Stream(problem, settle({})).rows.timeline
    experiment = Experiment(timeline, detection, seed + 2)
    methods: dict[str, Method] = {
        "cycle": partial(own, states=[], method="cycle"),
        "grouped": partial(own, states=[], method="cycle", family="grouped"),
        "bootstrap": partial(bootstrap, experiment),
        "softened": partial(bootstrap, experiment, softened=True),
        "Kalman": partial(kalman, experiment),
        "no assimilation": partial(no_assimilation, experiment),
    }
    rows = {"resample-move": summary(first, arguments.particles, len(truth))}
    for name in arguments.others:
        size = size_for(methods[name], first["seconds"].mean())
        rows[name] = summary(follow(methods[name](size), truth, side), size, len(truth))
    print(pd.DataFrame.from_dict(rows, orient="index").to_string(float_format="{:.4f}".format))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--detection", type=float, default=1.0)
    parser.add_argument("--side", type=int, default=32)
    parser.add_argument("--steps", type=int, default=200)
    parser.add_argument("--particles", type=int, default=144)
    parser.add_argument("--lag", type=int)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--others", nargs="*", default=USUAL, help="methods after resample-move")
    main(parser.parse_args())
