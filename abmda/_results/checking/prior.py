"""Draws from the prior: θ, a trajectory, and new readings of it."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from abmda._errors import InputError
from abmda._jit import Floats, Ints
from abmda._problem.problem import Problem
from abmda._problem.simulation import draw_theta, simulate
from abmda._problem.trajectories import statistics_of
from abmda._results.bands import Series
from abmda._results.checking.observed import CountDraws, ObservedRows
from abmda._results.checking.predictive import Predictor
from abmda._results.groups import draws_group

_FEWEST = 10  # draws, unless they take ten times the work that was allowed
_TRIES = 20  # for each draw that is wanted
# About the nanoseconds of a simulation, of each parameter, event and injected agent, and of one
# that fails.
_CALL_WORK, _PARAMETER_WORK, _EVENT_WORK, _AGENT_WORK, _FAULT_WORK = 2e5, 1e4, 5, 100, 1e6
_FREELY = (
    "Too few simulations were Fermionic, so the model runs freely: the Fermionic assumption is not "
    "imposed on the prior."
)


class PriorSimulation(NamedTuple):
    theta: Floats
    statistics: Ints | Floats
    counts: Ints  # as in `CountDraws`
    over_time: Ints | Floats


class PriorDraws(NamedTuple):
    groups: dict[str, xr.Dataset]  # `prior` and `prior_predictive`, or none if all draws failed
    over_time: Floats  # [draw, t, series], as in `Series`
    notes: list[str]


def draw_prior(
    predictor: Predictor, count: int, rng: np.random.Generator, work: float = math.inf
) -> PriorDraws:
    """`count` draws, or those that about `work` nanoseconds allow. No clock is read."""
    return prior_groups(predictor, *simulate_prior(predictor.rows, count, rng, work), rng)


def simulate_prior(
    rows: ObservedRows, count: int, rng: np.random.Generator, work: float
) -> tuple[list[PriorSimulation], list[str]]:
    """The simulations that succeeded, and notes on those that did not."""
    problem, notes = rows.problem, []
    found, faults = run_simulations(
        rows, problem.fermionic, count, rng, work / (1 + problem.fermionic)
    )
    if problem.fermionic and len(found) < min(count, _FEWEST if work < math.inf else count):
        (found, faults), notes = run_simulations(rows, False, count, rng, work), [_FREELY]
    if failed := faults.total():
        notes.append(
            f"{failed:,} of {failed + len(found):,} simulations from the prior failed, and are "
            f"left out. The commonest cause: {faults.most_common(1)[0][0]}."
        )
    return found, notes


def prior_groups(
    predictor: Predictor, found: list[PriorSimulation], notes: list[str], rng: np.random.Generator
) -> PriorDraws:
    rows, problem = predictor.rows, predictor.rows.problem
    if not found:
        return PriorDraws({}, np.zeros((0, 0, 0)), notes)
    theta, statistics, counts, over_time = map(np.array, zip(*found, strict=True))
    names = [*problem.statistic_names, *(each.name for each in problem.parameters)]
    columns = dict(zip(names, [*statistics.T, *problem.reported(theta).T], strict=True))
    columns |= problem.derived.of(columns.__getitem__, (len(theta),))
    # With no variable of its own, a run watches these.
    columns = columns or {f"agents_at_{t}": over_time[:, t, 0] for t in (0, problem.steps)}
    groups = {"prior": draws_group({name: each[None] for name, each in columns.items()})}
    if len(rows.row):
        given = CountDraws(np.arange(len(theta)), theta[None], counts[None])
        groups["prior_predictive"] = predictor.predictive_group(given, rng)
    noted = {"note": " ".join(notes)} if notes else {}
    return PriorDraws({k: each.assign_attrs(noted) for k, each in groups.items()}, over_time, notes)


def work_of_simulation(problem: Problem) -> float:
    events = problem.steps * problem.states * problem.actions
    work = _CALL_WORK + _PARAMETER_WORK * len(problem.parameters) + _EVENT_WORK * events
    if problem.simulator:
        work += problem.simulator.work[0] + problem.steps * problem.simulator.work[1]
    return work


def run_simulations(
    rows: ObservedRows,
    fermionic: bool,
    count: int,
    rng: np.random.Generator,
    allowed: float,
    new_theta: Callable[[], Floats] | None = None,
) -> tuple[list[PriorSimulation], Counter[str]]:
    """θ is drawn again after each rejection, since the posterior's prior is joint.

    It comes from the priors, unless `new_theta` gives it.
    """
    problem, series = rows.problem, Series(rows.problem.axes)
    free: Problem = replace(problem, fermionic=False)
    each = work_of_simulation(problem)
    found: list[PriorSimulation] = []
    faults, work = Counter[str](), 0.0
    for _ in range(count * _TRIES):
        is_short = len(found) < _FEWEST and not fermionic
        if len(found) == count or work > allowed * (10 if is_short else 1):
            break
        work += each
        try:
            theta = new_theta() if new_theta else draw_theta(problem, rng)
            trajectory = simulate(free, theta, rng)
            occupancy = problem.occupancy(trajectory)
        except InputError as error:
            faults[str(error)] += 1
            work += _FAULT_WORK
            continue
        if not problem.simulator:
            work += _AGENT_WORK * (trajectory.injected.sum() - problem.injections.low.sum())
        if not (fermionic and trajectory.events.max(initial=0) > 1):
            statistics = statistics_of(problem, trajectory, occupancy)
            counts = rows.counts(trajectory, occupancy)
            found.append(PriorSimulation(theta, statistics, counts, series.totals(occupancy)))
    return found, faults
