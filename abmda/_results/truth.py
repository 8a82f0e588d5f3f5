"""The truth of a twin experiment, and how near a posterior comes to it."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from abmda._model.entries import Entry
from abmda._problem.problem import Problem
from abmda._results.bands import Series
from abmda._results.groups import coordinate, over_states

TRUTH_FILE, TRUE_OCCUPANCY_FILE = "truth.json", "true-occupancy.csv"


class TwinTruth(NamedTuple):
    facts: Mapping[str, Any]  # as in truth.json
    occupancy: pd.DataFrame  # t, the axes and the count, for each cell that is not empty

    @classmethod
    def read(cls, folder: Path) -> "TwinTruth | None":
        """None if there are no such files, or if they are not abmda's."""
        try:
            facts = json.loads((folder / TRUTH_FILE).read_text("utf-8"))
            table = pd.read_csv(folder / TRUE_OCCUPANCY_FILE, dtype=str, keep_default_na=False)
        except (OSError, ValueError):
            return None
        return cls(facts, table) if isinstance(facts, dict) else None


def digests(problem: Problem, observations: Sequence[Entry]) -> dict[str, Any]:
    """By these, a run knows that its readings and its statistics are still the twin's."""

    def digest(*arrays: Any) -> str:
        return hashlib.sha256(b"".join(each.tobytes() for each in arrays)).hexdigest()[:16]

    readings = (each.readings for each in observations)
    start, member, of_events = problem.statistics
    summed = problem.traits.summed if problem.traits else np.full(len(of_events), -1)
    return {
        # Single precision, since a real reading may change in its last digit on its way to a file.
        "readings": digest(*(x[~np.isnan(x)].astype("f4") for x in readings if x is not None)),
        "statistics": {
            name: digest(member[start[i] : start[i + 1]], of_events[i], np.int64(summed[i]))
            for i, name in enumerate(problem.statistic_names)
        },
    }


def true_groups(truth: TwinTruth | None, problem: Problem) -> dict[str, xr.Dataset]:
    """What of the truth applies to this problem, which may have another model than the twin's."""
    if truth is None:
        return {}
    facts, now = truth.facts, digests(problem, problem.observation_entries)
    try:
        if facts["digests"]["readings"] != now["readings"]:
            return {}
        same = now["statistics"].items() & facts["digests"]["statistics"].items()
        values = facts["parameters"] | {name: facts["statistics"][name] for name, _ in same}
        values |= problem.derived.of(values.__getitem__)
        group = xr.Dataset(
            {"value": ("variable", np.array(list(values.values()), float))},
            {"variable": coordinate(list(values))},
        )
        groups = {"truth": group}
        counted, occupancy = facts["events"], _occupancy(truth.occupancy, problem)
        if occupancy is not None and all(len(x) == problem.steps for x in counted.values()):
            series = Series(problem.axes)
            changed = set(facts["statistics"]) - {name for name, _ in same}
            counted = {k: x for k, x in counted.items() if k not in changed}
            field = over_states(problem.axes, ["t"], occupancy)
            groups["true_occupancy"] = field.to_dataset(name="occupancy")
            groups["true_over_time"] = _curves(series.names, series.totals(occupancy))
            if counted:
                groups["true_events"] = _curves(list(counted), np.array(list(counted.values())).T)
    except (KeyError, TypeError, ValueError, AttributeError):  # an older or an edited truth.json
        return {}
    return groups


def scores(groups: Mapping[str, xr.Dataset], draws: Mapping[str, np.ndarray]) -> dict[str, Any]:
    """The `twin` of summary.json."""
    true = groups["truth"]["value"].to_series()
    known = {k: true[k] for k in draws if k in true and np.size(draws[k]) and np.isfinite(true[k])}
    ends = {k: np.quantile(draws[k], [0.05, 0.95], method="inverted_cdf") for k in known}
    found: dict[str, Any] = {
        "truth": known,
        "outside": [k for k, (low, high) in ends.items() if not low <= known[k] <= high],
    }
    if "true_occupancy" in groups and "occupancy" in groups:
        mean, sd = (groups["occupancy"][each].values for each in ("mean", "sd"))
        errors = mean - groups["true_occupancy"]["occupancy"].values[: len(mean)]
        if (is_known := ~np.isnan(errors)).any():
            found["rmse"] = np.sqrt(np.mean(errors[is_known] ** 2))
            found["expected_rmse"] = np.sqrt(np.mean(sd[is_known] ** 2))
    if "true_over_time" in groups and "over_time" in groups:
        low, high = (groups["over_time"][each].values for each in ("q05", "q95"))
        totals = groups["true_over_time"]["value"].values[: len(low)]
        # A total that is certain says nothing, and a filter has no estimate at some times.
        if (is_open := ((low < high) | (totals != low)) & ~np.isnan(low)).any():
            found["totals_inside"] = ((low <= totals) & (totals <= high))[is_open].mean()
    return found


def _curves(names: list[str], values: np.ndarray) -> xr.Dataset:
    return xr.Dataset({"value": (("t", "series"), values)}, {"series": coordinate(names)})


def _occupancy(table: pd.DataFrame, problem: Problem) -> np.ndarray | None:
    """[t, S], or None if the twin had other axes, other labels or more times."""
    labels = {"t": range(problem.steps + 1), **problem.axes.labels}
    if list(table.columns[:-1]) != list(labels):
        return None
    places = [
        pd.Index(list(map(str, each))).get_indexer(table.iloc[:, i].astype(str))
        for i, each in enumerate(labels.values())
    ]
    if any((each < 0).any() for each in places):
        return None
    counts = np.zeros([len(each) for each in labels.values()], problem.sum_type)
    counts[tuple(places)] = table.iloc[:, -1].astype(float)
    return counts.reshape(problem.steps + 1, -1)
