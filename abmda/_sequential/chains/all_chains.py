"""Moving every chain over a window, for as long as their draws take to differ."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from abmda._jit import Floats
from abmda._problem.arrays import Trajectory
from abmda._problem.problem import Problem
from abmda._problem.trajectories import NO_PATH, between
from abmda._samplers.choose import choose_sampler
from abmda._samplers.theta.prior import Gaussian
from abmda._samplers.theta.tally import Tallier, Tally, add_tallies
from abmda._sequential.chains.mixing import Mixing, judge
from abmda._sequential.chains.one_chain import (
    ChainDraws,
    ChainStart,
    OutOfReachError,
    Plan,
    move_chain,
)
from abmda._sequential.chains.population import RESERVE, Particle, Past, Population, StoredChain
from abmda._sequential.methods.interface import MOST_DRAWS, Estimate, Turn, joined
from abmda._sequential.windows.timeline import Timeline
from abmda._sequential.windows.window import InitialLaw, Window

_WANTED = 0.6  # correlation between a chain's consecutive draws
_TOO_SLOW = 0.85
_MOST_THINNING = 128
_CHOOSE_EVERY = 16  # windows


class Moved(NamedTuple):
    population: Population
    estimate: Estimate
    mixing: Mixing


def chain_count(particles: int) -> int:
    return math.isqrt(particles - 1) + 1


def move(
    turn: Turn,
    population: Population,
    start: InitialLaw | None = None,
    gaussian: Gaussian | None = None,
) -> Moved:
    """Each chain's last particle must reach `turn.end`. A chain with none starts afresh.

    Raises OutOfReachError if the fixed past cannot stay as it is.
    """
    timeline, chains, fixed = turn.timeline, population.chains, population.fixed
    window, sampler = Window(timeline, fixed, turn.end), population.sampler
    # As the window grows, and now and then as the agents do.
    if not sampler or turn.number.bit_count() == 1 or turn.number % _CHOOSE_EVERY == 0:
        sampler = _choose(window, chains[0], start, turn.settings.sampler or "auto")

    thinning, draws = population.thinning, -(-turn.settings.particles // len(chains))
    for attempt in itertools.count():
        plan = Plan(sampler, draws, round(thinning), start, gaussian)
        drawn, sums = _move_all(turn, fixed, plan, chains, attempt)
        chains = [
            StoredChain(c.past, w.particles, w.tuning) for c, w in zip(chains, drawn, strict=True)
        ]
        share_a_target = fixed < 0 or start is not None
        mixing = judge(timeline.problem, [each.draws for each in drawn], sums, share_a_target)
        longer = math.log(_WANTED) / math.log(min(max(mixing.correlation, 0.3), 0.97))
        thinning = min(max(math.sqrt(thinning * plan.thinning * longer), 1), _MOST_THINNING)
        if mixing.correlation < _TOO_SLOW or plan.thinning == _MOST_THINNING:
            break

    measures = {"steps moved": turn.end - window.origin, "sweeps between draws": plan.thinning}
    population = replace(population, chains=chains, thinning=thinning, sampler=sampler)
    return Moved(population, _estimate(chains, drawn, mixing, measures), mixing)


def _choose(window: Window, chain: StoredChain, start: InitialLaw | None, name: str) -> str:
    if chain.last is None:
        return choose_sampler(window.problem(None), name).sampler.name
    theta, path = chain.last
    return choose_sampler(window.through(path, start)[0], name, theta=theta).sampler.name


def _estimate(
    chains: Sequence[StoredChain],
    drawn: Sequence[ChainDraws],
    mixing: Mixing,
    measures: dict[str, int],
) -> Estimate:
    pairs = zip(chains, (each.draws for each in drawn), strict=True)
    draws = joined([d._replace(statistics=d.statistics + c.past.statistics) for c, d in pairs])
    kept = draws.take(np.arange(0, len(draws.theta), -(-len(draws.theta) // MOST_DRAWS)))
    warnings = list(dict.fromkeys(text for each in drawn for text in each.warnings))
    is_sound = mixing.correlation < _TOO_SLOW
    return Estimate(kept, mixing.moments, mixing.ess, measures, warnings, is_sound)


def refixed(
    turn: Turn, population: Population, fixed: int, *, tallied: bool, kept_whole: bool
) -> Population:
    """Each chain's last particle, with the end of its past moved forwards or back to `fixed`.

    Back beyond the pasts that are kept, `fixed` must be -1, and the chains start afresh.
    """
    timeline, was = turn.timeline, population.fixed
    nothing = Past(NO_PATH, np.zeros(len(timeline.problem.statistic_names), np.int64), 0)
    if not population.chains or fixed < population.floor:
        return Population([StoredChain(nothing, [], {})] * chain_count(turn.settings.particles))
    floor = population.floor if kept_whole else max(population.floor, fixed - RESERVE)
    sign, crossed = 1 if fixed > was else -1, Window(timeline, *sorted([was, fixed]))
    chains = []
    for i, (past, (*_, (theta, recent)), tuning) in enumerate(population.chains):
        path = np.concatenate([past.path, recent])
        if min(was, fixed) < 0:
            past = nothing._replace(ancestor=i)
        elif tallied and past.tally is None:  # it was loaded from a file
            whole = _tally(*Window(timeline, -1, was).through(path))
            past = past._replace(tally=_changed(None, whole))
        if 0 <= fixed != was:
            problem, trajectory = crossed.through(path)
            statistics = past.statistics + sign * problem.totals(problem.statistics, trajectory)
            past = past._replace(statistics=statistics)
            if tallied:
                change = _tally(problem, trajectory)
                change = change._replace(counts=sign * change.counts)
                past = past._replace(tally=_changed(past.tally, change))
        particle = Particle(theta, between(path, fixed, turn.end))
        chains.append(
            StoredChain(past._replace(path=between(path, floor, fixed)), [particle], tuning)
        )
    return replace(population, chains=chains, fixed=fixed, floor=floor)


def _tally(problem: Problem, trajectory: Trajectory) -> Tally:
    return Tallier(problem).count(trajectory, problem.occupancy(trajectory))


def _changed(tally: Tally | None, change: Tally) -> Tally:
    total = add_tallies(tally, change) if tally else change
    return Tally._make(field[total.counts.any(axis=1)] for field in total)


def _move_all(
    turn: Turn, fixed: int, plan: Plan, chains: Sequence[StoredChain], attempt: int
) -> tuple[list[ChainDraws], Floats]:
    jobs = [
        ChainStart(turn.seed(fixed + 1, attempt, i), c.last, c.past.tally, c.tuning)
        for i, c in enumerate(chains)
    ]
    size = -(-len(jobs) // turn.workers.count)
    tasks = [(fixed, turn.end, plan, jobs[i : i + size]) for i in range(0, len(jobs), size)]
    found = []
    for outcome in turn.workers.map(_move_some, turn.timeline, tasks):
        if outcome is None:
            raise OutOfReachError
        found.append(outcome)
    return [each for drawn, _ in found for each in drawn], np.sum([sums for _, sums in found], 0)


def _move_some(
    timeline: Timeline, task: tuple[int, int, Plan, Sequence[ChainStart]]
) -> tuple[list[ChainDraws], Floats] | None:
    """The draws, and their sums of the occupancy, its square and each chain's sum's square.

    Those are whole numbers, so how the chains are shared among workers changes no digit.
    """
    fixed, end, plan, jobs = task
    window, drawn = Window(timeline, fixed, end), []
    total = np.zeros((3, end - fixed, timeline.problem.states))
    for job in jobs:
        sums = np.zeros_like(total[:2])
        try:
            drawn.append(move_chain(window, plan, job, sums))
        except OutOfReachError:
            return None  # not raised, since an error would restart the workers
        total[:2] += sums
        total[2] += sums[0] ** 2
    return drawn, total
