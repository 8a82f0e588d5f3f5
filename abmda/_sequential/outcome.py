"""A stream as a Result."""

from dataclasses import asdict
from typing import NamedTuple

import numpy as np

from abmda._problem.traits import padded
from abmda._problem.trajectories import spans
from abmda._results.build import Moments, build_result
from abmda._results.groups import Dates
from abmda._results.record import Record
from abmda._results.result import Result
from abmda._results.sample import Sample
from abmda._results.text import counted, listed
from abmda._results.truth import TwinTruth
from abmda._sequential.methods.bootstrap import Bootstrap
from abmda._sequential.methods.interface import FEW
from abmda._sequential.stream import Stream

_END_STATES = 1000


class Origin(NamedTuple):
    """What a result tells of the study that it came from."""

    setup: float  # seconds
    dates: Dates
    run_file: str
    run_file_text: str
    from_python: bool = False
    truth: TwinTruth | None = None


def result_of(stream: Stream, last: int, stopped: str, origin: Origin) -> Result:
    """Over the times up to `last`."""
    position, settings, history = stream.position, stream.settings, stream.history
    timeline, now = stream.rows.timeline, stream.now
    problem, warnings = timeline.problem, [*stream.rows.warnings(), *position.warnings]
    is_baseline = isinstance(position.method, Bootstrap)
    if position.unsound:
        slow = "the chains disagreed, or moved too slowly,"
        fault = "too few particles had weight" if is_baseline else slow
        warnings.append(
            f"In {counted(len(position.unsound), 'window')}, the first at t = "
            f"{position.unsound[0]}, {fault} for the results to be relied on. Use more particles."
        )
    elif position.draws and position.ess < FEW:
        is_held = not is_baseline and position.method.fixed >= 0
        cause = ", since the draws of each chain keep close to its own past" * is_held
        warnings.append(
            f"Only {position.ess:.0f} particles are effective at the end{cause}. Use more."
        )

    theta = np.zeros((0, len(problem.parameters)))
    statistics: np.ndarray = np.zeros((0, len(problem.statistic_names)), np.int64)
    ends, every = np.zeros((0, problem.states), np.int32), 1
    listed_ends = seeds = None
    if position.draws and not stream.collapse:
        theta, occupancy, statistics, agents, seeds = position.draws
        every = -(-len(theta) // _END_STATES)
        ends = occupancy[::every].toarray()
        listed_ends = None if agents is None else padded(list(agents[::every]))
    first, final = spans(problem, problem.statistics)
    draws = {name: statistics[None, :, i] for i, name in enumerate(problem.statistic_names)}
    if unfinished := [name for name, whole in zip(draws, final <= now, strict=True) if not whole]:
        draws = {name: each for name, each in draws.items() if name not in unfinished}
    theta = problem.reported(theta)
    draws |= {each.name: theta[None, :, i] for i, each in enumerate(problem.parameters)}
    ess = dict.fromkeys(draws, position.ess)  # but of the fixed past, it is less and not known
    ess |= {
        problem.statistic_names[i]: np.nan for i in np.flatnonzero(first <= position.method.fixed)
    }
    approximations = position.method.approximations(timeline, settings)
    if unfinished:
        approximations.append(f"Left out, since they reach past t = {now}: {listed(unfinished)}.")

    def moments(name: str) -> Moments:
        return Moments(*history.by_time(name, last + 1, now).swapaxes(0, 1))

    record = Record(
        command="filter",
        sampler=settings.method,
        seed=settings.seed,
        converged=not (stream.collapse or position.unsound or stopped == "interrupted"),
        seconds={"setup": origin.setup, "warmup": 0.0, "sampling": position.seconds},
        stopped="collapsed" if stream.collapse else stopped,
        settings={name: each for name, each in asdict(settings).items() if each is not None},
        warnings=warnings,
        approximations=approximations,
        collapse=stream.collapse,
        run_file=origin.run_file,
        run_file_text=origin.run_file_text,
        from_python=origin.from_python,
    )
    over_time = history.by_time("over_time", now + 1, now).astype(float)
    return build_result(
        problem,
        record,
        draws=draws,
        occupancy=None if is_baseline else moments("smoothed"),
        filtered=moments("filtered"),
        sample=Sample(
            theta[::every],
            ends,
            over_time,
            history.predictions(now),
            history.residuals(now),
            listed_ends,
            None if seeds is None else seeds[::every],
        ),
        windows=history.measures(now),
        particle_ess=ess,
        truth=origin.truth,
        dates=origin.dates,
    )
