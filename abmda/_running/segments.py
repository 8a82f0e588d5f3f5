"""A worker's part of a run. A *segment* takes one chain from one saved state to the next.

A chain's draws do not depend on where its segments end, so their length may follow the clock.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from time import monotonic
from typing import NamedTuple, TypeVar

import numpy as np

from abmda._errors import SearchError
from abmda._jit import Floats
from abmda._problem.problem import Problem
from abmda._problem.trajectories import flattened, from_nonzeros, nonzeros
from abmda._results.checking.recorder import Recorder
from abmda._results.events import EventSeries
from abmda._results.past import most_pasts, past_row
from abmda._results.sample import Sketcher
from abmda._running.compiling import CompileClock
from abmda._running.convergence.variables import Functions, Variables
from abmda._running.storage.checkpoint import Point
from abmda._running.storage.summaries import Summaries, stride_for
from abmda._running.watchdog import OvertimeError, aside, by_deadline
from abmda._samplers.chain import Chain, Phase
from abmda._samplers.interface import Sampler, State
from abmda._samplers.race import Lane

SCOUTING_DRAWS = 20
_LEAST_SECONDS = 0.5  # that a segment gets, besides loading its kernels
_Item = TypeVar("_Item")


@dataclass(frozen=True)
class Job:
    """What all segments of a run share."""

    problem: Problem
    sampler: Sampler
    seed: int
    chains: int
    functions: Functions
    trajectories: int  # how many whole ones to return

    @cached_property
    def sketcher(self) -> Sketcher:
        return Sketcher(self.problem)

    @cached_property
    def recorder(self) -> Recorder:
        return Recorder(self.problem, self.sampler)

    @cached_property
    def events(self) -> EventSeries:
        return EventSeries(self.problem)

    @cached_property
    def pasts(self) -> int:
        """For each chain, at most."""
        return max(
            most_pasts(self.problem) // self.chains, 2 * -(-self.trajectories // self.chains)
        )

    def strides(self, draws: int) -> tuple[int, int, int, int]:
        """Of `draws` a chain, which are kept as sketches, whole trajectories, records and pasts."""
        return (
            stride_for(draws, self.sketcher.most // self.chains),
            stride_for(draws, 2 * -(-self.trajectories // self.chains)),
            stride_for(draws, self.recorder.most // self.chains),
            stride_for(draws, self.pasts),
        )


class Lap(NamedTuple):
    """What a segment is given, if it is part of a lap of `auto`'s race."""

    work_left: Mapping[int, float] = {}  # by chain
    spare: Point | None = None  # another chain's place, for one that can find no start of its own
    may_solve: bool = True


class Segment(NamedTuple):
    work: Callable[[Job, "Segment", Chain, "SegmentResult"], None]
    chain: int
    state: State  # empty at first
    point: Point | None  # to start from, if there is no state
    earlier: int  # the draws that it already has
    most_seconds: float = math.inf  # after which it is cut off
    solver_seconds: float = math.inf
    seconds: float = 0.0  # of warm-up
    hurry: bool = False  # end the warm-up as soon as there is a start
    draws: range = range(0)
    cells: Sequence[int] | None = None  # as in Variables
    lap: Lap = Lap()


@dataclass
class SegmentResult:
    state: State = field(default_factory=dict)
    point: Point | None = None
    phase: Phase = Phase.START
    sweeps: int = 0
    warnings: list[str] = field(default_factory=list)
    values: Floats = field(default_factory=lambda: np.zeros((0, 0)))  # [draw, variable]
    summaries: Summaries | None = None
    lap: Lane = field(default_factory=Lane)
    failure: SearchError | str = ""  # of a sampler in a race
    working: float = 0.0  # seconds
    overhead: float = 0.0
    compiling: float = 0.0
    doing: str = "setting up a chain"  # the last thing that it worked on
    spent: dict[str, float] = field(default_factory=dict)  # seconds, by what it was doing
    since: float = 0.0
    clock: CompileClock = field(default_factory=CompileClock)

    def turn_to(self, doing: str) -> None:
        now = monotonic() - self.clock.seconds
        self.spent[self.doing] = self.spent.get(self.doing, 0.0) + now - self.since
        self.doing, self.since = doing, now


def run_segment(job: Job, segment: Segment) -> SegmentResult:
    """If it is cut off, the arguments of OvertimeError are its `doing` and `spent`."""
    began = monotonic()
    outcome = SegmentResult(since=began)
    work = partial(_advance, job, segment, outcome)
    # The user's statistics may hold objects that work only in the caller's thread.
    if segment.work is warm_up or not job.functions:
        work = partial(aside, work)
    try:
        with outcome.clock as clock:
            by_deadline(lambda: began + segment.most_seconds + clock.seconds, _LEAST_SECONDS, work)
    except OvertimeError:
        outcome.turn_to(outcome.doing)
        raise OvertimeError(outcome.doing, dict(outcome.spent)) from None
    outcome.turn_to(outcome.doing)
    outcome.overhead, outcome.compiling = monotonic() - began - outcome.working, clock.seconds
    return outcome


def _advance(job: Job, segment: Segment, outcome: SegmentResult) -> None:
    chain = _chain_of(job, segment)
    restored = monotonic()
    outcome.turn_to(chain.doing)
    segment.work(job, segment, chain, outcome)
    outcome.working = monotonic() - restored
    outcome.state = {name: np.array(each) for name, each in chain.state().items()}
    if chain.phase != Phase.START:
        outcome.point = Point(chain.theta.copy(), nonzeros(chain.trajectory()))
    outcome.phase, outcome.sweeps = chain.phase, chain.sweeps
    outcome.warnings = chain.warnings()


def warm_up(job: Job, segment: Segment, chain: Chain, outcome: SegmentResult) -> None:
    end = monotonic() + segment.seconds
    while chain.phase != Phase.SAMPLING:
        if segment.hurry and chain.phase == Phase.WARM_UP:
            chain.end_warm_up()
            return
        outcome.turn_to(chain.doing)
        chain.advance()
        if monotonic() >= end:
            return


def scout(job: Job, segment: Segment, chain: Chain, outcome: SegmentResult) -> None:
    """Draw until a declared variable moves. If none does, sum up what the occupancy did."""
    variables, summaries = Variables(job.problem, job.functions), Summaries.empty(job.problem)
    values = np.zeros((SCOUTING_DRAWS, variables.declared))
    for count, row in _drawn(chain, enumerate(values, 1)):
        variables.measure(chain, row)
        summaries.count(chain.occupancy())
        outcome.values = values[:count]
        if (row != values[0]).any():
            return
    outcome.summaries = summaries


def sample(job: Job, segment: Segment, chain: Chain, outcome: SegmentResult) -> None:
    variables = Variables(job.problem, job.functions, segment.cells)
    outcome.values = np.zeros((len(segment.draws), len(variables.names)))
    outcome.summaries = summaries = Summaries.empty(job.problem)
    sketch_stride, whole_stride, record_stride, past_stride = job.strides(segment.draws.stop)
    for draw, row in _drawn(chain, zip(segment.draws, outcome.values, strict=True)):
        variables.measure(chain, row)
        occupancy = chain.occupancy()
        summaries.count(occupancy)
        if draw % sketch_stride == 0:
            sketch = job.sketcher.sketch(chain.trajectory(), occupancy, chain.theta)
            summaries.sketches.put(segment.chain, draw, sketch)
        if job.trajectories and draw % whole_stride == 0:
            summaries.trajectories.put(segment.chain, draw, flattened(chain.trajectory()))
        if draw % record_stride == 0:
            summaries.records.put(segment.chain, draw, job.recorder.record(chain))
            counts = job.events.counts(chain.trajectory(), occupancy)
            summaries.events.put(segment.chain, draw, counts)
        if job.pasts and draw % past_stride == 0:
            past = past_row(chain.trajectory(), occupancy, chain.theta, job.problem)
            summaries.pasts.put(segment.chain, draw, past)
    summaries.tries.update(chain.tries())
    summaries.credit(segment.chain, len(segment.draws))
    if segment.draws:
        summaries.latest.put(
            segment.chain, 0, job.sketcher.observed(chain.trajectory(), chain.theta)
        )


def _chain_of(job: Job, segment: Segment) -> Chain:
    # A chain that starts again must not use the random numbers of its earlier draws.
    key = (segment.chain, segment.earlier) if segment.earlier else (segment.chain,)
    chain = Chain(job.problem, job.sampler, np.random.SeedSequence(job.seed, spawn_key=key))
    chain.search.solver_seconds = segment.solver_seconds
    if segment.state:
        chain.restore({name: each.copy() for name, each in segment.state.items()})
    elif segment.point:
        chain.start_at(segment.point.theta, from_nonzeros(job.problem, segment.point.trajectory))
    return chain


def _drawn(chain: Chain, items: Iterable[_Item]) -> Iterator[_Item]:
    """Each of `items`, after a new draw."""
    for item in items:
        chain.draw()
        yield item
