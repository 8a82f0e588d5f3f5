"""`forecast`: the model run forward from the posterior of a run or a filter."""

import os
import warnings
from collections.abc import Mapping
from itertools import chain, count
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from abmda._api.run import as_study
from abmda._errors import InputError
from abmda._inputs.limits import check_model
from abmda._inputs.study import Study
from abmda._jit import Floats
from abmda._model.vectors import declared_name
from abmda._problem.compile import compile_problem
from abmda._problem.priors import conditionals, priors_of
from abmda._problem.problem import Problem
from abmda._results import charts
from abmda._results.bands import BANDS
from abmda._results.files import as_folder, write_netcdf
from abmda._results.groups import bands_group, field_group, over_states
from abmda._results.result import Result
from abmda._results.tables import write_csv, write_fields
from abmda._results.text import listed
from abmda._running.settings import whole
from abmda._sequential.arrivals import Horizon, prolonged
from abmda._sequential.forecast import outlook
from abmda._sequential.future_readings import FutureReadings, NoForecastError
from abmda._sequential.methods.interface import Draws, each_list
from abmda._sequential.rows.added import with_rows
from abmda._sequential.windows.timeline import Timeline

if TYPE_CHECKING:
    from matplotlib.figure import Figure

File = str | os.PathLike[str]
SIMULATIONS = 2000
_UNRELIABLE = "The posterior has not converged, so this forecast is not to be relied on."


class Forecast:
    """What `forecast` returns. Intervals are given by the quantiles q05, q25, q50, q75 and q95."""

    def __init__(
        self, groups: Mapping[str, xr.Dataset], about: Mapping[str, Any], past: xr.Dataset
    ) -> None:
        self._groups, self._about, self._past = dict(groups), dict(about), past

    @property
    def occupancy(self) -> xr.Dataset:
        """`mean`, `sd` and the quantiles over (t, the model's axes)."""
        return self._groups["occupancy"]

    @property
    def series(self) -> xr.Dataset:
        """`mean` and the quantiles over (t, series): totals of agents, the statistics, and
        the readings. What counts events stands at the end of their step."""
        return self._groups["series"]

    @property
    def readings(self) -> xr.Dataset | None:
        """What will be reported, over (t, series): `mean` and the quantiles, after what was
        `observed`. Each stands at the last time that it selects, as in its table."""
        return self._groups.get("readings")

    @property
    def notes(self) -> list[str]:
        """What the forecast assumes, and what makes it doubtful."""
        return [*self._about["warnings"], *self._about["notes"]]

    def summary(self) -> pd.DataFrame:
        """`series` with a row for each time and series."""
        return self.series.to_dataframe()

    def plot(self) -> "Figure":
        """A fan chart of each series: readings after those observed, agents after their past."""
        from abmda._results.plots import with_intervals

        if self.readings is None:
            return with_intervals(charts.fans(self.series, self._past))
        hidden = self.series.drop_sel(series=self.readings["series"].values)
        return with_intervals(charts.reading_fans(self.readings) + charts.fans(hidden, self._past))

    def save(self, folder: File) -> None:
        """Write forecast.nc, .csv and .png, and forecast-occupancy.csv and -readings.csv."""
        from abmda._results.plots import write_png

        folder = as_folder(folder)
        write_netcdf(folder / "forecast.nc", self._groups, self._about)
        write_csv(folder / "forecast.csv", self.summary().reset_index())
        fields = {str(name): each for name, each in self.occupancy.data_vars.items()}
        write_fields(folder / "forecast-occupancy.csv", fields)
        if self.readings is None:
            (folder / "forecast-readings.csv").unlink(missing_ok=True)  # an older forecast's
        else:
            table = self.readings.to_dataframe().dropna(how="all", subset=["mean", "observed"])
            columns = [*["date"] * ("date" in table), "observed", *BANDS]
            write_csv(folder / "forecast-readings.csv", table[columns].reset_index())
        write_png(folder / "forecast.png", self.plot())

    def __repr__(self) -> str:
        last = self.series["t"].values[-1]
        return "\n".join([f"Forecast for t = {last}", str(self.summary().loc[last]), *self.notes])


def forecast(
    result: Result | File,
    steps: int,
    *,
    study: Study | File | None = None,
    simulations: int = SIMULATIONS,
    arrivals: bool = True,
    seed: int | None = None,
) -> Forecast:
    """Run `steps` further from a Result, or from the folder that holds one.

    Each simulation starts from a joint draw of the last occupancy and θ. `study` defaults to the
    result's own. Its injections apply as written and, with `arrivals`, those whose range of times
    ends at its last time go on past it. Each `Observe` goes on reading its selectors. `seed`
    defaults to the result's.
    """
    steps = whole("steps", 0 if steps is None else steps, 1, 10**6) or 0
    simulations = whole("simulations", simulations, 20, 10**6) or SIMULATIONS
    seed = whole("seed", seed, 0, 2**128)
    result = result if isinstance(result, Result) else Result.load(result)
    about, groups = result._about, result._groups
    seed = about["seed"] if seed is None else seed
    if "end_state" not in groups:
        raise InputError(
            f"there is no posterior to forecast from: {about['collapse'] or 'no draws'}"
        )
    doubts = [] if result.converged else [_UNRELIABLE]
    doubts += [f"Of the posterior: {each}" for each in result.warnings]
    study = _study_of(result, doubts) if study is None else as_study(study)
    now = int(groups["over_time"]["t"][-1])
    if study.steps < now:
        raise InputError(f"the posterior is for t = {now}, but the study has {study.steps} steps")
    end, given = now + steps, study._specification()
    if study is result._study:
        given = with_rows(given, vars(result).get("_added", {}))
    check_model(given.model.axes, given.model.actions, end)
    horizon = Horizon(now, end, about["problem"]["steps"], arrivals)
    specification, notes, stopped = prolonged(given, horizon)
    problem, doubts = compile_problem(specification), doubts + stopped
    if problem.statistic_names:
        notes.append("Each statistic is taken at each time of the forecast, not at its own times.")
    if problem.fermionic:
        notes.append(
            "The model runs freely: the Fermionic assumption is not imposed on the future."
        )
    rng = np.random.default_rng([seed, now, 1])
    draws = _draws(problem, groups["end_state"], simulations, rng)
    draws = draws._replace(theta=_as_given(problem, about, draws.theta, rng, notes, doubts))
    readings = _future_readings(problem, now, end, simulations, notes)
    names, series, fields = outlook(Timeline(problem), draws, now, end, readings, rng)
    reported, dates = (
        _distinct([x for each in readings for x in each.names], names),
        study._dates(end),
    )
    series = np.hstack([series, *(each.by_arrival[now + 1 :] for each in readings)])
    found = {
        "occupancy": field_group(problem.axes, fields, dates, now + 1),
        "series": bands_group([*names, *reported], series, dates, now + 1),
    }
    if readings:
        observed = ("t", "series"), np.hstack([each.observed for each in readings])
        by_time = np.hstack([each.by_time for each in readings])
        found["readings"] = bands_group(reported, by_time, dates).assign(observed=observed)
    facts = {"from": now, "steps": steps, "simulations": simulations, "seed": seed}
    facts |= {"notes": notes, "warnings": doubts}
    for doubt in doubts:
        warnings.warn(doubt, RuntimeWarning, stacklevel=2)
    return Forecast(found, facts, groups["over_time"].dropna("t"))


def _future_readings(
    problem: Problem, now: int, end: int, simulations: int, notes: list[str]
) -> list[FutureReadings]:
    found = []
    for entry in problem.observation_entries:
        try:
            found.append(future := FutureReadings(problem, entry, now, end))
        except NoForecastError as why:
            notes.append(f"The readings of {entry.source} are not forecast: {why}.")
            continue
        notes += future.notes
        if future.most_simulations < simulations:
            notes.append(f"{entry.source} is read in {future.most_simulations:,} simulations only.")
    return found


def _distinct(names: list[str], taken: list[str]) -> list[str]:
    found = dict.fromkeys(taken)
    for name in names:
        tries = chain([name], (f"{name} ({number})" for number in count(2)))
        found[next(each for each in tries if each not in found)] = None
    return list(found)[len(set(taken)) :]


def _study_of(result: Result, doubts: list[str]) -> Study:
    if result._study is not None:
        return result._study
    path, text = result._about["run_file"], result._about["run_file_text"]
    if not (path and text and os.path.exists(path)):
        why = f"its run file {path} is gone" if text else "it was not made from a run file"
        raise InputError(f"a forecast needs the result's study, and {why}. Give --run, or study=")
    study = as_study(path)
    if study._text != text:
        doubts.append(f"{path} has changed since the posterior was made, and is used as it is now.")
    return study


def _as_given(
    problem: Problem,
    about: Mapping[str, Any],
    theta: Floats,
    rng: np.random.Generator,
    notes: list[str],
    doubts: list[str],
) -> Floats:
    """θ, with fresh draws of each parameter whose prior is not the one that was fitted."""
    fixed, priors = (about["problem"][key] for key in ("fixed_parameters", "priors"))
    names = [each.name for each in problem.parameters]
    moved = [name for name, value in problem.fixed_parameters.items() if fixed.get(name) != value]
    if moved:
        notes.append(f"The study gives other values than the posterior had to {listed(moved)}.")

    def law(described: str) -> str:
        """A function is described at an example that depends on which parameters are free."""
        return described if names == list(priors) else described.partition(", which at ")[0]

    redrawn = [x.name for x in problem.parameters if law(x.prior.describe()) != law(priors[x.name])]
    kept = [i for i, name in enumerate(names) if name not in redrawn]
    for i, prior in conditionals(problem.parameters):
        parents = [x for x in (*moved, *redrawn) if x in prior.free or x in prior.fixed]
        if parents and i in kept:
            doubt = (
                f"The change to {listed(parents)} does not reach {declared_name(names[i])}, "
                "which keeps its posterior draws although its prior reads that."
            )
            doubts += [doubt] * (doubt not in doubts)
    if not redrawn:
        return theta
    doubts.append(
        f"The study has another prior for {listed(redrawn)} than was fitted. The forecast draws "
        "from that law afresh, and drops what the readings said of it."
    )
    return np.array([priors_of(problem).draw(rng, {i: row[i] for i in kept}) for row in theta])


def _draws(problem: Problem, ends: xr.Dataset, size: int, rng: np.random.Generator) -> Draws:
    occupancy, known = ends["occupancy"], ends["parameter"].values.tolist()
    expected = over_states(problem.axes, [], np.zeros(problem.states))
    same = occupancy.dims[1:] == expected.dims and all(
        occupancy[axis].values.tolist() == expected[axis].values.tolist() for axis in expected.dims
    )
    if not same:
        raise InputError("the study's model has other axes or labels than the posterior's")
    if missing := [each.name for each in problem.parameters if each.name not in known]:
        raise InputError(f"the posterior has no draws of {listed(missing)}: give it a number")
    theta = ends["theta"].values[:, [known.index(each.name) for each in problem.parameters]]
    chosen = np.resize(rng.permutation(len(theta)), size)
    last = sparse.csr_array(occupancy.values.reshape(len(theta), -1))
    statistics = np.zeros((size, len(problem.statistic_names)), np.int64)
    return Draws(
        np.ascontiguousarray(theta[chosen]),
        last[chosen],
        statistics,
        _agents(problem, ends, chosen),
    )


def _agents(problem: Problem, ends: xr.Dataset, chosen: np.ndarray) -> np.ndarray | None:
    stored, traits = ends.get("agents_at_end"), problem.traits
    if list(problem.axes.traits) != ([] if stored is None else stored.attrs["traits"].split()):
        raise InputError("the study's model has other traits than the posterior's")
    if stored is None or traits is None:
        return None
    values = stored.values[..., 1:]
    is_beyond = (values < traits.low - 1e-9) | (values > traits.high + 1e-9)
    if (is_beyond & np.isfinite(values)).any() or (
        np.fmod(values, 1)[..., traits.is_whole] > 0
    ).any():
        raise InputError("the posterior's traits have values that the study's model never gives")
    return each_list(each[~np.isnan(each[:, 0])] for each in stored.values)[chosen]
