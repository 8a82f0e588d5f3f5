"""From what a run or a filter has gathered to its Result."""

import math
import platform
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict
from importlib.metadata import entry_points, version
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from abmda._jit import Floats
from abmda._model.axes import Axes
from abmda._model.roster import rosters
from abmda._model.vectors import is_share
from abmda._problem.arrays import Trajectory
from abmda._problem.hierarchy import Conditional
from abmda._problem.problem import Parameter, Problem
from abmda._problem.readings import reading_terms
from abmda._problem.sums import owners
from abmda._problem.traits import agents_of, padded
from abmda._problem.trajectories import agent_columns, agent_dimension
from abmda._results.advice import in_python
from abmda._results.bands import Series, bands
from abmda._results.checking.fresh import GROUP as FRESH
from abmda._results.checking.fresh import judged
from abmda._results.checking.loo import leave_one_out
from abmda._results.diagnostics import Diagnosis, diagnose
from abmda._results.events import EventSeries
from abmda._results.groups import (
    Dates,
    bands_group,
    coordinate,
    draws_group,
    field_group,
    over_states,
    with_times,
)
from abmda._results.layers import grid_of
from abmda._results.misfit import misfits
from abmda._results.record import Record
from abmda._results.result import Result
from abmda._results.sample import Sample
from abmda._results.text import listed
from abmda._results.truth import TwinTruth, scores, true_groups

_CURVE_POINTS = 200
_LIBRARIES = ("abmda", "numpy", "numba", "scipy", "xarray")


class Moments(NamedTuple):
    """[t, S], from t = 0 on. NaN where there is no estimate."""

    mean: Floats
    sd: Floats


def build_result(
    problem: Problem,
    record: Record,
    *,
    draws: Mapping[str, np.ndarray],
    occupancy: Moments | None = None,
    filtered: Moments | None = None,
    sample: Sample | None = None,
    standard: Mapping[str, xr.Dataset] | None = None,
    trajectories: Sequence[Trajectory] = (),
    events: Floats | None = None,
    truth: TwinTruth | None = None,
    windows: Mapping[str, Sequence[float] | np.ndarray] | None = None,
    particle_ess: Mapping[str, float] | None = None,
    dates: Dates = None,
) -> Result:
    """Label everything, and diagnose the draws.

    `draws` has [chain, draw] for each statistic and free parameter, and whatever else was watched.
    `standard` holds ArviZ's other groups, and `events` some draws of `EventSeries.counts`.
    A filter gives its particles as one chain, with each variable's `particle_ess`, and
    in `windows` a column `t` and any other measures of each window, named as the report shows them.
    """
    shape = np.shape(next(iter(draws.values()), ()))
    derived = problem.derived.of(draws.__getitem__, shape) if draws else {}
    draws = {**draws, **derived}
    axes, groups = problem.axes, {"posterior": draws_group(draws), **(standard or {})}
    groups |= true_groups(truth, problem)
    if events is not None and events.size:
        series = EventSeries(problem)
        summed = np.where(series.is_counted[..., None], bands(series.by_step(events)), np.nan)
        groups["events"] = bands_group(series.names, summed, dates)
    for name, moments in {"occupancy": occupancy, "filtered": filtered}.items():
        if moments is not None:
            groups[name] = field_group(axes, moments._asdict(), dates)
    groups |= _individuals(axes) | _read_cells(problem, groups)
    free = [each for each in problem.parameters if np.size(draws.get(each.name, ()))]
    if free:
        groups["prior_density"] = _prior_curves(free, draws)
    if sample is not None:
        groups |= _sample_groups(problem, sample, dates)
    if trajectories:
        groups["trajectories"] = _trajectories(problem, trajectories, dates)
    if windows:
        columns = {name: ("t", np.asarray(each)) for name, each in windows.items()}
        groups["windows"] = xr.Dataset(columns)
    variables = {name: diagnose(values) for name, values in draws.items()}
    if record.command == "filter":  # particles are no chain
        for name, each in variables.items():
            ess = (particle_ess or {}).get(name, math.nan)
            variables[name] = Diagnosis(each.mean, each.sd, ess, math.nan)
    residuals = sample.residuals if sample else None
    unfit = misfits(problem, residuals, converged=record.converged) if residuals else []
    warnings = [*unfit, *record.warnings, *_undefined(derived)]
    about = {
        **asdict(record),
        "warnings": list(map(in_python, warnings)) if record.from_python else warnings,
        "variables": {name: each._asdict() for name, each in variables.items()},
        "problem": _describe(problem),
        "versions": _versions(),
    }
    if FRESH in groups:
        about["fresh_fit"] = list(judged(groups))
    if "truth" in groups:
        about["twin"] = scores(groups, draws)
    if "log_likelihood" in groups:
        loo = leave_one_out(groups["log_likelihood"])
        about["loo"] = loo.describe()
        if loo.doubts:  # for those who read the file with ArviZ
            groups["log_likelihood"].attrs["warning"] = (
                f"Do not trust LOO: {'; and '.join(loo.doubts)}."
            )
    return Result(groups, about)


def _undefined(derived: Mapping[str, Floats]) -> list[str]:
    names = [name for name, each in derived.items() if not np.isfinite(each).all()]
    return [
        f"Some draws of {listed(names)} are not finite, so there is no mean. Look in the formula "
        "for a division by zero, or the log or root of a negative number."
    ] * bool(names)


def _read_cells(problem: Problem, groups: Mapping[str, xr.Dataset]) -> dict[str, xr.Dataset]:
    """For a map: the cells that were read, and those where a reading was above zero.

    A reading of more than a quarter of the states says little about where anything is.
    """
    field = groups.get("occupancy", groups.get("filtered"))
    if field is None or grid_of(field["mean"]) is None:
        return {}
    observations, size = problem.observations, (problem.steps + 1) * problem.states
    start, member, of_events = observations.sums
    factor, readings = owners(start), np.zeros(len(observations.term_entry))
    for index, entry in enumerate(problem.observation_entries):
        assert entry.readings is not None
        mine = observations.term_entry == index
        readings[mine] = entry.readings[observations.term_row[mine]]
    is_found = np.bincount(owners(observations.term_start), readings > 0, len(of_events)) > 0
    cell = member // np.where(of_events, problem.actions, 1)[factor]
    times = cell[start[1:] - 1] // problem.states - cell[start[:-1]] // problem.states + 1
    is_local = (4 * np.diff(start) <= times * problem.states)[factor]
    marks = np.zeros((2, size), np.int8)
    marks[0, cell[is_local]] = marks[1, cell[is_local & is_found[factor]]] = 1
    read, found = marks.reshape(2, problem.steps + 1, -1)
    return {"read": field_group(problem.axes, {"is_read": read, "is_found": found})}


def _individuals(axes: Axes) -> dict[str, xr.Dataset]:
    """Which axis labels individuals, if one does, and their coordinates."""
    for name, roster in rosters(axes.labels).items():
        points = np.reshape(list(map(roster.covariate, roster.coordinates)), (-1, len(roster))).T
        group = xr.Dataset(
            {"coordinates": (("individual", "coordinate"), points)},
            {"coordinate": coordinate(roster.coordinates)},
            {"axis": axes.names.index(name)},
        )
        return {"individuals": group}
    return {}


def _prior_curves(parameters: Sequence[Parameter], draws: Mapping[str, np.ndarray]) -> xr.Dataset:
    """Each prior's density around the draws."""
    value, density = np.zeros((2, len(parameters), _CURVE_POINTS))
    for i, each in enumerate(parameters):
        low, high = np.min(draws[each.name]), np.max(draws[each.name])
        margin = (high - low or abs(high) or 1.0) / 2
        ends = max(low - margin, each.low), min(high + margin, each.high)
        value[i] = np.linspace(*ends, _CURVE_POINTS + 2)[1:-1]
        if isinstance(each.prior, Conditional) or is_share(each.name):
            density[i] = math.nan
            continue  # its own prior has no closed form
        for j, point in enumerate(value[i].tolist()):
            with suppress(ArithmeticError, ValueError):  # a user's prior may fail far from its mass
                density[i, j] = math.exp(each.prior.log_prob(point))
    dimensions = ("parameter", "point")
    return xr.Dataset(
        {"value": (dimensions, value), "density": (dimensions, density)},
        {"parameter": coordinate([each.name for each in parameters])},
    )


def _sample_groups(problem: Problem, sample: Sample, dates: Dates) -> dict[str, xr.Dataset]:
    axes = problem.axes
    groups = {"over_time": bands_group(Series(axes).names, sample.over_time, dates)}
    if len(sample.last):
        groups["end_state"] = xr.Dataset(
            {
                "theta": (("sample", "parameter"), sample.theta),
                "occupancy": over_states(axes, ["sample"], sample.last),
            },
            {"parameter": coordinate([each.name for each in problem.parameters])},
        )
        if sample.seeds is not None:
            groups["end_state"]["seeds_"] = ("sample", "seed_"), sample.seeds
        if sample.agents is not None:
            dimensions = ("sample", agent_dimension(axes), "state_and_traits")
            groups["end_state"]["agents_at_end"] = xr.Variable(
                dimensions, sample.agents, {"traits": " ".join(axes.traits)}
            )
    if sample.predictions is not None and len(sample.predictions.entry):
        columns = sample.predictions._asdict()
        groups["predicted"] = xr.Dataset(
            {name: (("row", "replicate")[: each.ndim], each) for name, each in columns.items()}
        )
    return groups


def _trajectories(problem: Problem, trajectories: Sequence[Trajectory], dates: Dates) -> xr.Dataset:
    axes = problem.axes
    occupancy = np.stack([problem.occupancy(each) for each in trajectories])
    events = np.stack([each.events for each in trajectories])
    group = xr.Dataset(
        {
            "occupancy": over_states(axes, ["sample", "t"], occupancy),
            "events": over_states(axes, ["sample", "step"], events, ["action"]),
        },
        {"step": np.arange(problem.steps), "action": coordinate(axes.actions)},
    )
    tables = [agent_columns(problem, x) for x in map(agents_of, trajectories) if x]
    for name, first in tables[0].items() if tables else ():
        filler = {"f": np.nan, "i": -1}.get(first.dtype.kind, "")
        group[name] = ("sample", agent_dimension(axes)), padded([x[name] for x in tables], filler)
    return with_times(group, dates)


def _describe(problem: Problem) -> dict[str, Any]:
    entry = problem.observations.term_entry[reading_terms(problem)]
    rows = np.bincount(entry[entry >= 0], minlength=len(problem.observation_entries))
    return {
        "steps": problem.steps,
        "fermionic": problem.fermionic,
        "axes": dict(zip(problem.axes.names, problem.axes.shape, strict=True)),
        **({"traits": list(problem.axes.traits)} if problem.traits else {}),
        "fixed_parameters": dict(problem.fixed_parameters),
        "priors": {each.name: each.prior.describe() for each in problem.parameters},
        "derived": problem.derived.describe(),
        "observations": [
            {"operator": each.name, "source": each.source, "rows": count}
            for each, count in zip(problem.observation_entries, rows, strict=True)
        ],
        "fingerprint": problem.fingerprint,
    }


def _versions() -> dict[str, str]:
    plugins = {p.dist.name: p.dist.version for p in entry_points(group="abmda") if p.dist}
    libraries = {name: version(name) for name in _LIBRARIES}
    return {**libraries, **plugins, "python": platform.python_version()}
