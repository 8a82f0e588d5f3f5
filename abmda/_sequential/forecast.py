"""Running the model forward from draws of its posterior."""

from collections.abc import Iterator
from itertools import pairwise, starmap
from typing import NamedTuple

import numpy as np

from abmda._errors import InputError
from abmda._jit import Floats, Ints
from abmda._problem.simulators.streams import new_seeds
from abmda._problem.sums import starts
from abmda._results.bands import BANDS, Series, bands
from abmda._sequential.methods.interface import Draws, each_list, moments_of
from abmda._sequential.scenario import Scenario
from abmda._sequential.windows.ensemble import Step
from abmda._sequential.windows.replaying import simulated_futures
from abmda._sequential.windows.stepping import step_to, taken
from abmda._sequential.windows.timeline import Timeline

_DENSE_NUMBERS = 4_000_000  # sorted at once, for the intervals of occupancy
_KEPT_NUMBERS = 20_000_000  # in the draws of one scenario


class Outlook(NamedTuple):
    """Its series are the totals of agents, then the statistics, and then the readings."""

    series: Floats  # [t, series, band]
    draws: Floats  # [future, t, series], of as many futures as there is room for
    occupancy: dict[str, np.ndarray]  # [t, S] for sd and each band
    doubts: list[str]


def run_on(
    timeline: Timeline, draws: Draws, now: int, end: int, rng: np.random.Generator
) -> Iterator[tuple[int, Draws]]:
    """The draws at each later time up to `end`."""
    for t in range(now + 1, end + 1):
        _, draws = step_to(timeline, t, draws, rng, strict=True)
        yield t, draws


def _simulated(scenario: Scenario, draws: Draws) -> list[Step]:
    """All the steps of a simulator's futures. Their seeds are the same in every scenario."""
    times, later = range(scenario.start, scenario.end), []
    for t in times:
        phase, _ = scenario.before_step(t, draws)
        problem = phase.timeline.problem
        assert problem.simulator
        later.append(problem.simulator.values(problem.reported(phase.theta)))
    futures = scenario.numbers.futures
    seeds = np.hstack(
        [new_seeds(scenario.numbers.generator("seeds", t), futures, 1) for t in times]
    )
    try:
        return simulated_futures(scenario.baseline.timeline.problem, draws, later, seeds)
    except InputError as error:
        raise InputError(f"{scenario.prefix}{error}") from None


def outlook(scenario: Scenario, draws: Draws) -> Outlook:
    """Run each of the draws through a scenario."""
    start, end, numbers, first = scenario.start, scenario.end, scenario.numbers, scenario.baseline
    problem, futures = first.timeline.problem, len(draws.theta)
    totals, doubts = Series(problem.axes), []
    size = len(totals.names) + len(problem.statistic_names)
    size += sum(len(each.names) for each in first.readings)
    series = np.zeros((end - start, size, len(BANDS)))
    room = max(_KEPT_NUMBERS // series[..., 0].size, 1)
    kept = np.full((min(futures, room), end - start, size), np.nan)
    fields = np.zeros((end - start, problem.states, 1 + len(BANDS)), np.float32)
    width, height = (max(_DENSE_NUMBERS // n, 1) for n in draws.occupancy.shape)
    counts: list[Ints | None] = [None] * len(first.readings)
    if draws.agents is not None:
        named = (
            np.column_stack([each, np.arange(len(each), dtype=float)]) for each in draws.agents
        )
        draws = draws._replace(agents=each_list(named))
    simulated = _simulated(scenario, draws) if problem.simulator else []

    for i, t in enumerate(range(start + 1, end + 1)):
        phase, draws = scenario.before_step(t - 1, draws)
        afresh = draws._replace(theta=phase.theta, statistics=np.zeros_like(draws.statistics))
        rng, keys = numbers.generator("injections", t), numbers.keys("actions", t)
        try:
            if simulated:
                step, draws = taken(problem, simulated[i], afresh)
            else:
                step, draws = step_to(phase.timeline, t, afresh, rng, strict=True, keys=keys)
        except InputError as error:
            raise InputError(f"{scenario.prefix}{error}") from None
        occupancy = step.occupancy
        rows = range(0, futures, height)
        summed = np.vstack([totals.totals(occupancy[j : j + height].toarray()) for j in rows])
        parts: list[np.ndarray] = [summed, draws.statistics]
        for k, each in enumerate(phase.readings):
            counts[k], read, failed = each.read(step, counts[k], phase.theta, numbers, f"read {k}")
            parts.append(read)
            if failed:
                doubts.append(f"{scenario.prefix}Some readings of {each.source} cannot be drawn.")
        edges = pairwise(starts(np.array([part.shape[1] for part in parts])))
        for part, columns in zip(parts, starmap(slice, edges), strict=True):
            series[i, columns], kept[: len(part), i, columns] = bands(part), part[:room]
        fields[i, :, 0] = moments_of(occupancy).sd[0]
        for j in range(0, problem.states, width):
            fields[i, j : j + width, 1:] = bands(occupancy[:, j : j + width].toarray())
    by_band = dict(zip(("sd", *BANDS), np.moveaxis(fields, -1, 0), strict=True))
    ordered = {name: by_band[name] for name in ("mean", "sd", *BANDS[1:])}
    return Outlook(series, kept, ordered, [*scenario.doubts(), *doubts])
