"""A worker's part of a run. A *leg* takes one chain from one saved state to the next.

A chain's draws do not depend on where its legs end, so their length may follow the clock.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from time import monotonic
from typing import NamedTuple, TypeVar

import numpy as np

from abmda._jit import Floats
from abmda._problem.problem import Problem
from abmda._problem.trajectories import flattened, from_nonzeros, nonzeros
from abmda._results.sample import Sketcher
from abmda._running.checkpoint import Point
from abmda._running.compiling import CompileClock
from abmda._running.tally import Tally, stride_for
from abmda._running.watch import Functions, Watch
from abmda._samplers.chain import Chain, Phase
from abmda._samplers.interface import Sampler, State

SCOUTING_DRAWS = 20
_Item = TypeVar("_Item")


@dataclass(frozen=True)
class Job:
    """What all legs of a run share."""

    problem: Problem
    sampler: Sampler
    seed: int
    chains: int
    functions: Functions
    trajectories: int  # how many whole ones to return

    @cached_property
    def sketcher(self) -> Sketcher:
        return Sketcher(self.problem)

    def strides(self, draws: int) -> tuple[int, int]:
        """Of `draws` a chain, which are kept as sketches, and which as whole trajectories."""
        return (
            stride_for(draws, self.sketcher.most // self.chains),
            stride_for(draws, 2 * -(-self.trajectories // self.chains)),
        )


class OvertimeError(Exception):
    """A leg's draws were not done within its `most_seconds`."""


class Leg(NamedTuple):
    work: Callable[[Job, "Leg", Chain, "Outcome"], None]
    chain: int
    state: State  # empty at first
    point: Point | None  # to start from, if there is no state
    earlier: int  # the draws that it already has
    most_seconds: float = math.inf  # for what cannot be cut into legs: a draw, or the solver
    seconds: float = 0.0  # of warm-up
    hurry: bool = False  # end the warm-up as soon as there is a start
    draws: range = range(0)
    cells: Sequence[int] | None = None  # as in Watch


@dataclass
class Outcome:
    state: State = field(default_factory=dict)
    point: Point | None = None
    phase: Phase = Phase.START
    sweeps: int = 0
    warnings: list[str] = field(default_factory=list)
    values: Floats = field(default_factory=lambda: np.zeros((0, 0)))  # [draw, variable]
    tally: Tally | None = None
    working: float = 0.0  # seconds
    overhead: float = 0.0
    compiling: float = 0.0


def run_leg(job: Job, leg: Leg) -> Outcome:
    began, outcome = monotonic(), Outcome()
    with CompileClock() as clock:
        chain = _chain_of(job, leg)
        restored = monotonic()
        leg.work(job, leg, chain, outcome)
        outcome.working = monotonic() - restored
        outcome.state = {name: np.array(each) for name, each in chain.state().items()}
        if chain.phase != Phase.START:
            outcome.point = Point(chain.theta.copy(), nonzeros(chain.trajectory()))
        outcome.phase, outcome.sweeps = chain.phase, chain.sweeps
        outcome.warnings = chain.warnings()
    outcome.overhead, outcome.compiling = monotonic() - began - outcome.working, clock.seconds
    return outcome


def warm_up(job: Job, leg: Leg, chain: Chain, outcome: Outcome) -> None:
    end = monotonic() + leg.seconds
    while chain.phase != Phase.SAMPLING:
        if leg.hurry and chain.phase == Phase.WARM_UP:
            chain.end_warm_up()
            return
        chain.advance()
        if monotonic() >= end:
            return


def scout(job: Job, leg: Leg, chain: Chain, outcome: Outcome) -> None:
    """Draw until a declared variable moves. If none does, tally what the occupancy did."""
    watch, tally = Watch(job.problem, job.functions), Tally.empty(job.problem)
    values = np.zeros((SCOUTING_DRAWS, watch.declared))
    for count, row in _drawn(chain, enumerate(values, 1), leg.most_seconds):
        watch.measure(chain, row)
        tally.count(chain.occupancy())
        outcome.values = values[:count]
        if (row != values[0]).any():
            return
    outcome.tally = tally


def sample(job: Job, leg: Leg, chain: Chain, outcome: Outcome) -> None:
    watch = Watch(job.problem, job.functions, leg.cells)
    outcome.values = np.zeros((len(leg.draws), len(watch.names)))
    outcome.tally = tally = Tally.empty(job.problem)
    sketch_stride, whole_stride = job.strides(leg.draws.stop)
    for draw, row in _drawn(chain, zip(leg.draws, outcome.values, strict=True), leg.most_seconds):
        watch.measure(chain, row)
        occupancy = chain.occupancy()
        tally.count(occupancy)
        if draw % sketch_stride == 0:
            sketch = job.sketcher.sketch(chain.trajectory(), occupancy, chain.theta)
            tally.sketches.put(leg.chain, draw, sketch)
        if job.trajectories and draw % whole_stride == 0:
            tally.trajectories.put(leg.chain, draw, flattened(chain.trajectory()))
    if leg.draws:
        tally.latest.put(leg.chain, 0, job.sketcher.observed(chain.trajectory(), chain.theta))


def _chain_of(job: Job, leg: Leg) -> Chain:
    # A chain that starts again must not use the random numbers of its earlier draws.
    key = (leg.chain, leg.earlier) if leg.earlier else (leg.chain,)
    chain = Chain(job.problem, job.sampler, np.random.SeedSequence(job.seed, spawn_key=key))
    chain.solver_seconds = leg.most_seconds
    if leg.state:
        chain.restore({name: each.copy() for name, each in leg.state.items()})
    elif leg.point:
        chain.start_at(leg.point.theta, from_nonzeros(job.problem, leg.point.trajectory))
    return chain


def _drawn(chain: Chain, items: Iterable[_Item], seconds: float) -> Iterator[_Item]:
    """Each of `items`, after a new draw."""
    end = monotonic() + seconds
    with CompileClock() as clock:
        for item in items:
            is_drawn = False
            while not is_drawn:
                if monotonic() - clock.seconds > end:
                    raise OvertimeError
                is_drawn = chain.advance()
            yield item
