"""Running the model forward from draws of its posterior."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from abmda._jit import Floats
from abmda._results.bands import BANDS, Series, bands
from abmda._sequential.future_readings import FutureReadings
from abmda._sequential.methods.interface import Draws, moments_of
from abmda._sequential.windows.stepping import step_to
from abmda._sequential.windows.timeline import Timeline

_DENSE_NUMBERS = 4_000_000  # sorted at once, for the intervals of occupancy


class Outlook(NamedTuple):
    names: list[str]  # of the series: totals, and then statistics
    series: Floats  # [t, series, band]
    occupancy: dict[str, np.ndarray]  # [t, S] for sd and each band


def run_on(
    timeline: Timeline, draws: Draws, now: int, end: int, rng: np.random.Generator
) -> Iterator[tuple[int, Draws]]:
    """The draws at each later time up to `end`."""
    for t in range(now + 1, end + 1):
        _, draws = step_to(timeline, t, draws, rng, strict=True)
        yield t, draws


def outlook(
    timeline: Timeline,
    draws: Draws,
    now: int,
    end: int,
    readings: Sequence[FutureReadings],
    rng: np.random.Generator,
) -> Outlook:
    """Each of `readings` is shown every step."""
    problem, totals = timeline.problem, Series(timeline.problem.axes)
    names = list(totals.names)
    for name in problem.statistic_names:
        names.append(f"{name} (statistic)" if name in names else name)
    series = np.zeros((end - now, len(names), len(BANDS)))
    fields = np.zeros((end - now, problem.states, 1 + len(BANDS)), np.float32)
    width, height = (max(_DENSE_NUMBERS // n, 1) for n in draws.occupancy.shape)
    (for_readings,) = rng.spawn(1)
    for t in range(now + 1, end + 1):
        afresh = draws._replace(statistics=np.zeros_like(draws.statistics))
        step, draws = step_to(timeline, t, afresh, rng, strict=True)
        occupancy = step.occupancy
        for each in readings:
            each.note(step, draws.theta, for_readings)
        rows = range(0, occupancy.shape[0], height)
        summed = np.vstack([totals.totals(occupancy[i : i + height].toarray()) for i in rows])
        series[t - now - 1] = bands(np.hstack([summed, draws.statistics]))
        field = fields[t - now - 1]
        field[:, 0] = moments_of(occupancy).sd[0]
        for i in range(0, problem.states, width):
            field[i : i + width, 1:] = bands(occupancy[:, i : i + width].toarray())
    named = dict(zip(("sd", *BANDS), np.moveaxis(fields, -1, 0), strict=True))
    return Outlook(names, series, {name: named[name] for name in ("mean", "sd", *BANDS[1:])})
