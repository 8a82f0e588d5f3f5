"""Running the laps of `auto`'s race on the workers. `_samplers/race.py` says who runs next."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from time import monotonic
from typing import Any, Protocol

import numpy as np

from abmda._errors import AbmdaError, InputError, SearchError
from abmda._problem.trajectories import from_nonzeros
from abmda._running.segments import Job, Lap, Segment, SegmentResult
from abmda._running.storage.checkpoint import Checkpoint, Point
from abmda._samplers.chain import Chain, Phase
from abmda._samplers.race import PROJECTIONS, Entrant, Lane, Race, Rival
from abmda._samplers.start_search import is_quickly_solved
from abmda._samplers.warm_up import WATCHED

_PERIOD = 1021  # after which the projections' random weights repeat
_SOLVER_WORK = 1e7  # for each event, as a guess
_SLOW = 4e10  # of all the work, by which the user is told if nothing has mixed
_ADVICE = (
    "Try fewer steps, noisier operators, fewer free parameters or narrower priors, and check the "
    "priors with `abmda prior`."
)


class Track(Protocol):
    """What a race needs of the run, whose `job` and `now` it sets to those of each sampler."""

    job: Job
    now: Checkpoint

    @property
    def must_hurry(self) -> bool: ...

    def warm_up_round(
        self, work: Any, chains: Sequence[int], **details: Any
    ) -> dict[int, SegmentResult]: ...

    def before_hurrying(self, work: Callable[[], None]) -> bool: ...

    def say(self, text: str) -> None: ...


class Racing:
    def __init__(self, track: Track, rivals: Sequence[Rival]) -> None:
        self._track, self._problem, self._first = track, track.job.problem, (track.job, track.now)
        self._race = Race(track.job.sampler, rivals, track.job.chains)
        self._places = {self._race.favourite: self._first}
        self._on_track, self._has_told = self._race.favourite, False
        events = self._problem.steps * self._problem.states * self._problem.actions
        self._solver_work = _SOLVER_WORK * events * (not is_quickly_solved(self._problem))

    def decide(self) -> None:
        """Leave the track with the winner's chains, where they stand."""
        race, track = self._race, self._track
        while not (race.is_over() or track.must_hurry):
            if (leader := race.leader()).sampler is None:
                self._admit(leader)
            else:
                self._lap(leader)
            if race.spent > _SLOW and not (self._has_told or race.winner().is_measured):
                self._has_told = True
                track.say(f"No sampler is mixing yet. {race.account()} {_ADVICE}")
        winner = race.winner()
        if isinstance(winner.failure, AbmdaError):
            raise winner.failure
        self._turn_to(winner)
        names = [each.name for each in self._problem.parameters]
        warning = race.disagreement([*names, *WATCHED, *self._problem.statistic_names])
        now = replace(track.now, earlier_warnings=[warning] if warning else [])
        if winner is not race.favourite:
            now = replace(now, choice=f"it did better than {race.favourite.name} in a race")
        track.now = now

    @property
    def advice(self) -> str:
        """For a run that does not converge: what the race found, if nothing in it mixed."""
        race = self._race
        has_rivals = any(each.spent or each.failure for each in race.entrants[1:])
        is_needed = has_rivals and not race.winner().is_measured
        return f"no sampler mixed in warm-up. {race.account()} {_ADVICE[:-1]}" if is_needed else ""

    def _admit(self, rival: Entrant) -> None:
        place = self._spare()
        theta = place.theta if place else np.full(len(self._problem.parameters), np.nan)
        try:
            if not self._track.before_hurrying(partial(self._race.admit, rival, theta)):
                rival.promise = math.inf
        except InputError:  # it cannot take this problem
            rival.promise = math.inf
        if rival.sampler:
            job, now = self._first
            rival.sampler.switches = job.sampler.switches
            identity = replace(now.identity, sampler=rival.name)
            self._places[rival] = (
                replace(job, sampler=rival.sampler),
                replace(now, identity=identity),
            )

    def _turn_to(self, entrant: Entrant) -> None:
        track = self._track
        self._places[self._on_track] = track.job, track.now
        job, now = self._places[entrant]
        track.job, track.now = job, replace(now, seconds=track.now.seconds)
        self._on_track = entrant

    def _lap(self, entrant: Entrant) -> None:
        self._turn_to(entrant)
        entrant.begin_lap()
        is_cheap = entrant is self._race.favourite and not self._solver_work
        spare = None if is_cheap else self._spare()
        waiting = [k for k, lane in enumerate(entrant.lanes) if lane.needs_start]
        # It has waited for its turn at the solver. One start will do for all its chains.
        solving = waiting[:1] if not (spare or is_cheap) else []
        while not self._track.must_hurry and (chains := solving or entrant.running()):
            left = {k: entrant.budget - entrant.lanes[k].work for k in chains}
            lap = Lap(left, spare, is_cheap or bool(solving))
            for k, outcome in self._track.warm_up_round(run_lap, chains, lap=lap).items():
                _note(entrant, entrant.lanes[k], outcome)
            if entrant.failure or solving:
                return
            if all(entrant.lanes[k].needs_start for k in entrant.running()):
                break
        if all(lane.needs_start for lane in entrant.lanes) and not self._spare():
            entrant.promise = max(entrant.promise, self._solver_work)
        entrant.measure()

    def _spare(self) -> Point | None:
        """Where a chain of the best sampler that has any start stands."""
        self._places[self._on_track] = self._track.job, self._track.now
        ranked = sorted(self._places, key=self._race.outlook)
        return next((x for each in ranked for x in self._places[each][1].points if x), None)


def _note(entrant: Entrant, lane: Lane, outcome: SegmentResult) -> None:
    lap = outcome.lap
    lane.work_at += [lane.work + each for each in lap.work_at]
    lane.numbers += lap.numbers
    lane.work, lane.needs_start = lane.work + lap.work, lap.needs_start
    lane.is_settled = outcome.phase == Phase.SAMPLING
    entrant.failure = entrant.failure or outcome.failure


def run_lap(job: Job, segment: Segment, chain: Chain, outcome: SegmentResult) -> None:
    """Warm up until the lap's work is done, noting each sweep. A settled chain just goes on."""
    lap, lane, end = segment.lap, outcome.lap, monotonic() + segment.seconds
    weights = np.random.default_rng(0).normal(size=(_PERIOD, PROJECTIONS))
    was_settled, search = chain.phase == Phase.SAMPLING, chain.search
    while lane.work < lap.work_left[segment.chain]:
        if chain.needs_spare and not lap.may_solve:
            if lap.spare is None:
                lane.needs_start = True
                return
            search.spare = lap.spare.theta, from_nonzeros(job.problem, lap.spare.trajectory)
        if not lap.may_solve:
            search.solver_seconds = None
        outcome.turn_to(chain.doing)
        work, sweeps = chain.work_done, chain.sweeps
        try:
            chain.advance()
        except SearchError as error:
            outcome.failure = error
            return
        lane.work += chain.work_done - work
        if chain.sweeps > sweeps:
            occupancy = chain.occupancy().ravel()
            cells = np.flatnonzero(occupancy)
            lane.numbers.append(
                np.append(occupancy[cells] @ weights[cells % _PERIOD], chain.watched())
            )
            lane.work_at.append(lane.work)
        if (chain.phase == Phase.SAMPLING and not was_settled) or monotonic() >= end:
            break
    if chain.phase != Phase.START and chain.walker.is_cut_short():
        outcome.failure = "it needs more agents than it can hold"
