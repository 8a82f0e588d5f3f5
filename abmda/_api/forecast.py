"""`forecast`: the model run forward from the posterior of a run or a filter."""

import os
import warnings
from collections.abc import Mapping, Sequence
from itertools import chain, count
from typing import Any

import numpy as np
import xarray as xr

from abmda._api.forecast_result import Forecast, Setting
from abmda._api.forecast_start import first_draws
from abmda._api.run import as_study
from abmda._errors import InputError
from abmda._inputs.changes import BASELINE, Change, read_scenarios
from abmda._inputs.limits import check_model
from abmda._inputs.places import Places
from abmda._inputs.run_file import is_same_study, plans_of
from abmda._inputs.scenarios import ScenarioReader, time_of
from abmda._inputs.study import Study
from abmda._model.entries import Specification
from abmda._model.simulator import actions_of
from abmda._problem.compile import compile_problem
from abmda._results.bands import BANDS, Series
from abmda._results.groups import Dates, bands_group, coordinate, field_group, with_times
from abmda._results.report.forecasts import past_of, stamp_of
from abmda._results.result import Result
from abmda._running.settings import whole
from abmda._sequential.arrivals import Horizon, prolonged
from abmda._sequential.forecast import Outlook, outlook
from abmda._sequential.more_labels import compile_with_enough_labels, with_more_labels
from abmda._sequential.new_values import circumstances_of
from abmda._sequential.rows.added import with_rows
from abmda._sequential.scenario import ForecastPhase, Scenario, phase_of
from abmda._sequential.windows.common_numbers import CommonNumbers

File = str | os.PathLike[str]
SIMULATIONS = 2000
_UNRELIABLE = "The posterior has not converged, so this forecast is not to be relied on."
_NO_EFFECT = (
    "The scenario {!r} has no effect on any future. A change does not reach a parameter that the "
    "simulator reads only at its start."
)
_CHANGED = "{} has changed since the posterior was made, and is used as it is now."


def forecast(
    result: Result | File,
    steps: int,
    *,
    scenarios: Mapping[str, Change | Sequence[Change]] | None = None,
    start: Any = None,
    study: Study | File | None = None,
    simulations: int = SIMULATIONS,
    arrivals: bool = True,
    seed: int | None = None,
) -> Forecast:
    """Run `steps` further from a Result, or from the folder that holds one.

    Each simulation starts from a joint draw of the agents and θ, at the posterior's last time or at
    an earlier `start`, which is a t or a date. It is run as it is, which is the baseline, and with
    the same random numbers under each of the `scenarios`. Those default to the run file's.

    `study` defaults to the result's own. Its injections apply as written and, with `arrivals`,
    those whose range of times ends at its last time go on past it. Each `Observe` goes on reading
    its selectors. `seed` defaults to the result's. It warns of whatever makes it doubtful.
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
    start = _start(study, start, int(groups["over_time"]["t"][-1]))
    horizon = Horizon(start, start + steps, about["problem"]["steps"], arrivals)
    check_model(study.model.axes, actions_of(study.model), horizon.end)
    added = result._added if study is result._study else {}

    def prolong(study: Study) -> tuple[Specification, list[str], list[str]]:
        return prolonged(with_rows(study._specification(), added), horizon)

    specification, notes, stopped = prolong(study)
    plans = own = plans_of(study)
    if scenarios is not None:
        plans = own._replace(
            scenarios=read_scenarios(scenarios, Places()), places=Places(), model_of=None
        )
    problem, more = compile_with_enough_labels(specification, study.steps)
    specification, doubts = with_more_labels(specification, more), doubts + stopped
    if problem.simulator:
        notes = []  # they are of injections
    notes += [
        f"Each later {each} has new parameters, drawn from their priors given the rest."
        for each in more
    ]
    if problem.statistic_names:
        notes.append("Each statistic is taken at each time of the forecast, not at its own times.")
    if problem.fermionic:
        notes.append(
            "The model runs freely: the Fermionic assumption is not imposed on the future."
        )
    rng = np.random.default_rng([seed, start, 1])
    numbers = CommonNumbers(rng, simulations)
    draws = first_draws(problem, result, start, simulations, more, rng, notes, doubts)
    baseline = phase_of(problem, draws.theta, horizon, notes)
    circumstances = circumstances_of(specification, problem, draws.theta)
    reader = ScenarioReader(
        study, plans, circumstances, horizon, lambda each: with_more_labels(prolong(each)[0], more)
    )
    shared = baseline, circumstances, horizon, numbers
    planned = {BASELINE: Scenario(None, [], *shared)}
    planned |= {name: Scenario(name, reader.read(name), *shared) for name in plans.scenarios}

    found = {}
    for name, scenario in planned.items():
        seen = outlook(scenario, draws)
        found[name] = _groups(seen, baseline, horizon, study._dates(horizon.end))
        doubts += seen.doubts
        if (
            problem.simulator
            and name != BASELINE
            and found[name]["draws"].equals(found[BASELINE]["draws"])
        ):
            doubts.append(_NO_EFFECT.format(name))
    if len(seen.draws) < simulations:
        notes.append(f"There is room to keep the draws of {len(seen.draws):,} simulations only.")
    facts = {"from": start, "steps": steps, "simulations": simulations, "seed": seed}
    facts |= {
        "posterior": stamp_of(groups),
        "notes": notes,
        "warnings": list(dict.fromkeys(doubts)),
    }
    past = past_of(groups, start)
    outcomes = {k: (own.places.of("outcomes", k), each) for k, each in own.outcomes.items()}
    future = Forecast(found, Setting(facts, past, study._calendar, outcomes))
    future._declared()  # so that a faulty outcome is refused now
    for doubt in facts["warnings"]:
        warnings.warn(doubt, RuntimeWarning, stacklevel=2)
    return future


def _start(study: Study, given: Any, last: int) -> int:
    if study.steps < last:
        raise InputError(f"the posterior is for t = {last}, but the study has {study.steps} steps")
    start = last if given is None else time_of(study._selection, "start", given)
    if not 0 <= start <= last:
        raise InputError(f"start = {given} is outside the posterior's times, t = 0 to {last}")
    return start


def _groups(
    seen: Outlook, phase: ForecastPhase, horizon: Horizon, dates: Dates
) -> dict[str, xr.Dataset]:
    problem, readings, first = phase.timeline.problem, phase.readings, horizon.start + 1
    names = list(Series(problem.axes).names)
    for name in problem.statistic_names:
        names.append(f"{name} (statistic)" if name in names else name)
    reported = _distinct([name for each in readings for name in each.names], names)
    draws = xr.Dataset(
        {"value": (("draw", "t", "series"), seen.draws)},
        {"draw": np.arange(len(seen.draws)), "series": coordinate([*names, *reported])},
    )
    found = {
        "occupancy": field_group(problem.axes, seen.occupancy, dates, first),
        "series": bands_group([*names, *reported], seen.series, dates, first),
        "draws": with_times(draws, dates, first),
    }
    if readings:
        before = np.full((first, len(reported), len(BANDS)), np.nan)
        by_arrival = np.concatenate([before, seen.series[:, len(names) :]])
        parts = np.split(
            by_arrival, np.cumsum([len(each.names) for each in readings[:-1]], dtype=int), axis=1
        )
        by_time = np.hstack([each.by_time(x) for each, x in zip(readings, parts, strict=True)])
        observed = ("t", "series"), np.hstack([each.observed for each in readings])
        found["readings"] = bands_group(reported, by_time, dates).assign(observed=observed)
    return found


def _distinct(names: list[str], taken: list[str]) -> list[str]:
    found = dict.fromkeys(taken)
    for name in names:
        tries = chain([name], (f"{name} ({number})" for number in count(2)))
        found[next(each for each in tries if each not in found)] = None
    return list(found)[len(set(taken)) :]


def _study_of(result: Result, doubts: list[str]) -> Study:
    if (study := result._study) is not None:
        if study._reach() != result._reach:
            problem = compile_problem(with_rows(study._specification(), result._added))
            if problem.fingerprint != result._about["problem"]["fingerprint"]:
                doubts.append(_CHANGED.format("The study's code"))
        return study
    path, text = result._about["run_file"], result._about["run_file_text"]
    if not (path and text and os.path.exists(path)):
        why = f"its run file {path} is gone" if text else "it was not made from a run file"
        raise InputError(f"a forecast needs the result's study, and {why}. Give --run, or study=")
    study = as_study(path)
    if not is_same_study(study._text or "", text):
        doubts.append(_CHANGED.format(path))
    return study
