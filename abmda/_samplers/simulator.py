"""Independence Metropolis-Hastings on whole trajectories, with the prior as the proposal.

A trajectory is simulated, perhaps with a new θ from its prior, and is accepted by the ratio of the
*weights*. A weight is the likelihood, corrected for any `rare` event that was forced. That crosses
between modes in one step, but only while the observations are few. Run from no state at all, it
draws one of its simulations about in proportion to their weights.

Some trajectories are too large to simulate. Their weight is infinite, so that a chain which stands
at one stays there: a move that could leave it but never return would cut it off the posterior.

Work is counted in units of about a nanosecond, and never timed.
"""

import math
from typing import NamedTuple

import numpy as np

from abmda._jit import Floats, Ints, allocating_kernel, kernel, shared
from abmda._model.distributions import SciPyPrior
from abmda._problem.agents import MOST_ROWS, follow_agents
from abmda._problem.arrays import Factors, Sums, Trajectory
from abmda._problem.hierarchy import Conditional
from abmda._problem.injecting import can_inject, inject
from abmda._problem.joint import Joint, log_reading
from abmda._problem.priors import priors_of
from abmda._problem.problem import Problem
from abmda._problem.simulation import Fault, run_steps
from abmda._problem.stepper import Stepper, new_stepper
from abmda._problem.sums import totals
from abmda._problem.tables import follow_theta, log_factor, set_theta, theta_is_valid
from abmda._problem.traits import with_agents
from abmda._problem.trajectories import statistics_of
from abmda._samplers.invalid import REAL_CHANCE
from abmda._samplers.rare import (
    FORCED_SHARE,
    RareEvents,
    force_arrival,
    log_boost,
    rare_events,
)
from abmda._samplers.warm_up import WATCHED, watch, watched, watched_count

KEEP, REFUSE = math.nan, math.inf  # in a proposal of θ: leave this parameter; reject the proposal
_DRAWING_TRIES = 5
_DRAW_WORK, _DEAR_DRAW_WORK = 6000, 80_000  # of one parameter
_CELL_WORK, _TERM_WORK, _AGENT_WORK = 100, 20, 20  # an occupied cell; a term; a random arrival
_FOLLOWING_WORK, _ROW_WORK = 150_000, 400  # of a simulation with traits, and of each of its agents


class Simulations(NamedTuple):
    thetas: Floats  # [simulation, parameter]
    log_weights: Floats
    summaries: Floats  # [simulation, number]: as from `warm_up.watched`, where the weight is not 0
    accepted: tuple[Floats, Trajectory] | None  # the last that was
    log_weight: float  # where the chain ends
    invalid: Ints  # the occupancy of one that fitted as well until it met invalid probabilities
    chance: float  # the sum of the chances of being accepted
    work: int


class _Arrays(NamedTuple):
    stepper: Stepper
    injections: Factors
    observations: Factors
    statistics: Sums
    joint: Joint
    rare: RareEvents
    work: int  # of any simulation


class _SimulationRows(NamedTuple):
    """A row for each simulation, as in `Simulations`."""

    thetas: Floats
    logs: Floats
    summaries: Floats
    most_work: int


def watched_in(problem: Problem, trajectory: Trajectory, occupancy: Ints) -> Floats:
    """The numbers of `warm_up.watched`, with any statistics of traits."""
    if problem.simulator:  # its measures need not be whole
        by_time = occupancy.sum(axis=1, dtype=float)
        sums = [
            by_time[0],
            by_time[-1],
            by_time.sum(),
            (occupancy @ np.arange(problem.states)).sum(),
        ]
        sums += [
            np.square(occupancy, dtype=float).sum(),
            *statistics_of(problem, trajectory, occupancy),
        ]
        return np.array(sums[: watched_count(problem.statistics)])
    numbers = watched(problem.statistics, occupancy, trajectory.events)
    if problem.traits:
        statistics = numbers[len(WATCHED) :]
        statistics[:] = statistics_of(problem, trajectory, occupancy)[: len(statistics)]
    return numbers


class PriorSimulator:
    def __init__(self, problem: Problem, rng: np.random.Generator) -> None:
        self.problem, self._rng, self._priors = problem, rng, priors_of(problem)
        self._tables = problem.tables(np.full(len(problem.parameters), np.nan))
        dynamics, observations = problem.dynamics, problem.observations
        by_step = problem.states * (problem.actions + 4) + 3 * problem.features
        by_step += 5 * len(dynamics.slot_feature) + 20 * len(problem.tape.weights.slot)
        by_step += 30 * len(problem.births.heir) + 20 * len(problem.births.slot_feature)
        work = 2000 + problem.steps * by_step + 2 * len(observations.sums.member)
        work += _TERM_WORK * (len(observations.term_kind) + len(problem.sites))
        work += _FOLLOWING_WORK * bool(problem.traits)
        factors = (problem.injections, observations, problem.statistics, problem.joint)
        stepper = new_stepper(problem, self._tables, problem.fermionic)
        rare, self.forcing_work = rare_events(problem, int(work))
        self.forces_events = any(map(len, rare))
        self._model = _Arrays(stepper, *factors, rare, int(work))
        is_dear = (isinstance(each.prior, SciPyPrior | Conditional) for each in problem.parameters)
        self._drawing_work = sum(_DEAR_DRAW_WORK if each else _DRAW_WORK for each in is_dear)

    def least_work(self, *, drawing: bool) -> int:
        """The least work that one simulation takes."""
        return self._model.work + drawing * self._drawing_work

    def thetas(self, count: int, share: float) -> Floats:
        """Proposals, in which each family of parameters is drawn anew with chance `share`."""
        rng, priors = self._rng, self._priors
        found = np.full((count, len(priors)), KEEP)
        for row, k in np.argwhere(rng.random((count, len(priors.families))) < share).tolist():
            if not priors.try_redrawing(
                found[row], first := priors.families[k][0], rng, _DRAWING_TRIES
            ):
                found[row, first] = REFUSE
        return found

    def some_thetas(self, count: int) -> Floats:
        """Proposals that each change about half the parameters."""
        return self.thetas(count, max(1 / max(len(self._priors.families), 1), 0.5))

    def log_weight(self, theta: Floats, trajectory: Trajectory, occupancy: Ints) -> float:
        if self.problem.traits and occupancy.sum(dtype=np.int64) > MOST_ROWS:
            return math.inf
        return _log_weight_at(self._model, theta, Trajectory(*trajectory), occupancy)

    def run(
        self, proposals: Floats, theta: Floats, here: float, most_work: int = 2**62
    ) -> Simulations:
        """Go on from a state whose log weight is `here`. It stops early once past `most_work`.

        Stopping so would bias a move, but does no harm to a start.
        """
        theta, thetas = np.array(theta, np.float64), proposals.copy()
        logs = np.full(len(thetas), -np.inf)
        summaries = np.zeros((len(thetas), watched_count(self.problem.statistics)))
        given = _SimulationRows(thetas, logs, summaries, most_work), theta, here
        if self.problem.traits:
            done, kept, here, chance, work = self._run_with_traits(*given)
            invalid: Ints = np.zeros((0, self.problem.states), np.int32)  # left to the walker
        else:
            kept = self.problem.empty_trajectory()
            done, accepted, here, chance, work, invalid = _run(self._model, *given, kept, self._rng)
            kept = kept if accepted else None
        work += int(np.isfinite(proposals[:done]).sum()) * self._drawing_work // max(len(theta), 1)
        last = (theta, kept) if kept else None
        return Simulations(
            thetas[:done], logs[:done], summaries[:done], last, here, invalid, chance, work
        )

    def _run_with_traits(
        self, batch: _SimulationRows, theta: Floats, here: float
    ) -> tuple[int, Trajectory | None, float, float, int]:
        """As `_run`. It is not a kernel, since the laws of the traits are Python."""
        problem, tables, rng = self.problem, self._tables, self._rng
        (thetas, logs, summaries, most_work), kept, chance, work = batch, None, 0.0, 0
        for i, proposed in enumerate(thetas):
            if work >= most_work:
                return i, kept, here, chance, work
            work += self._model.work
            proposed[:] = np.where(np.isnan(proposed), theta, proposed)
            if REFUSE in proposed or not theta_is_valid(problem.tape, tables, proposed):
                continue
            set_theta(problem.dynamics, problem.kinds, tables, proposed)
            events, injected = counts = problem.empty_trajectory()
            arrays = problem.tape, problem.kinds, tables, problem.injections
            failed, steps = inject(*arrays, injected, rng)
            work += _AGENT_WORK * steps
            if failed >= 0:
                continue
            given = injected, events, rng, problem.fermionic
            fault, _, occupancy, agents = follow_agents(problem, tables, *given)
            work += _ROW_WORK * len(agents.links)
            if fault or (there := self.log_weight(proposed, counts, occupancy)) == -math.inf:
                continue
            trajectory = with_agents(counts, agents)
            logs[i], summaries[i] = there, watched_in(problem, trajectory, occupancy)
            chance += math.exp(min(there - here, 0.0))
            if there - here > -rng.exponential():
                kept, here, theta[:] = trajectory, there, proposed
        return len(thetas), kept, here, chance, work


@allocating_kernel
def _run(
    model: _Arrays,
    batch: _SimulationRows,
    theta: Floats,
    here: float,
    kept: Trajectory,
    rng: np.random.Generator,
) -> tuple[int, bool, float, float, int, Ints]:
    """It completes each row of `thetas`, and leaves in `theta` and `kept` the last accepted."""
    stepper, injections, thetas = model.stepper, model.injections, batch.thetas
    tape, dynamics, kinds, tables = stepper.tape, stepper.dynamics, stepper.kinds, stepper.tables
    events, injected = np.zeros(kept.events.shape, np.int32), np.zeros(len(kept.injected), np.int32)
    accepted, chance, work = False, 0.0, 0
    invalid: Ints = np.zeros((0, len(dynamics.slot_start) - 1), np.int32)
    for i in range(len(thetas)):
        proposed = thetas[i]  # numba knows that this is contiguous, but not an iterator's row
        if work >= batch.most_work:
            return i, accepted, here, chance, work, invalid
        work += model.work
        is_allowed = is_kept = True
        for j in range(len(theta)):
            is_allowed &= proposed[j] != REFUSE
            is_kept &= math.isnan(proposed[j])
            proposed[j] = theta[j] if math.isnan(proposed[j]) else proposed[j]
        if not (is_allowed and theta_is_valid(tape, tables, proposed)):
            continue
        if follow_theta(dynamics, kinds, tables, proposed):
            work += model.work + tables.term.size // 2
        failed, steps = inject(tape, kinds, tables, injections, injected, rng)
        work += _AGENT_WORK * steps
        if failed >= 0:
            continue
        factor, event = _choose_forced(model.rare, rng)
        if factor >= 0 and not force_arrival(stepper, injections, factor, injected, rng):
            continue
        sites = injections.sums.member
        fault, t, occupancy = run_steps(stepper, sites, injected, events, event, rng)
        work += _CELL_WORK * int(np.count_nonzero(occupancy))
        if fault == Fault.INVALID.value and is_kept and max(factor, event) < 0:
            so_far = _log_likelihood(model, events, occupancy, t)
            invalid = occupancy[: t + 1] if so_far > here + math.log(REAL_CHANCE) else invalid
        if fault:
            continue
        there = _log_likelihood(model, events, occupancy, len(occupancy))
        if there == -math.inf:
            continue
        there -= log_boost(model.rare, stepper, injections, events, injected, occupancy)
        batch.logs[i] = there
        watch(model.statistics, occupancy, events, batch.summaries[i])
        chance += math.exp(min(there - here, 0.0))
        if there - here > -rng.exponential():
            accepted, here = True, there
            _copy(proposed, theta)
            _copy(events.ravel(), kept.events.ravel())
            _copy(injected, kept.injected)
    return len(thetas), accepted, here, chance, work, invalid


@allocating_kernel
def _choose_forced(rare: RareEvents, rng: np.random.Generator) -> tuple[int, int]:
    """An injection's factor and an event, of which at least one is -1."""
    count = len(rare.factors) + len(rare.events)
    if not count or rng.random() >= FORCED_SHARE:
        return -1, -1
    i = int(rng.random() * count) - len(rare.factors)
    return (rare.factors[i], -1) if i < 0 else (-1, rare.events[i])


@kernel
def _copy(source: Ints | Floats, target: Ints | Floats) -> None:
    for i in range(len(source)):
        target[i] = source[i]


@allocating_kernel
def _log_weight_at(model: _Arrays, theta: Floats, drawn: Trajectory, occupancy: Ints) -> float:
    stepper, injections = model.stepper, model.injections
    follow_theta(stepper.dynamics, stepper.kinds, stepper.tables, theta)
    if not can_inject(stepper.tape, stepper.kinds, stepper.tables, injections, drawn.injected):
        return math.inf
    boost = log_boost(model.rare, stepper, injections, drawn.events, drawn.injected, occupancy)
    return _log_likelihood(model, drawn.events, occupancy, len(occupancy)) - boost


@allocating_kernel
@shared
def _log_likelihood(model: _Arrays, events: Ints, occupancy: Ints, t: int) -> float:
    """Of the observations that are complete by time t."""
    tape, kinds, tables = model.stepper.tape, model.stepper.kinds, model.stepper.tables
    observations, total = model.observations, 0.0
    sums, (_, states, actions) = observations.sums, events.shape
    counts, joint = totals(sums, occupancy, events), model.joint
    for factor, n in enumerate(counts):
        end = t * states * actions if sums.of_events[factor] else (t + 1) * states
        if sums.member[sums.member_start[factor + 1] - 1] < end:
            total += log_factor(tape, kinds, tables, observations, factor, n)
            if len(joint.program):
                for i in range(joint.reader_start[factor], joint.reader_start[factor + 1]):
                    reading = joint.reader[i] + 0  # as 64 bits
                    term = joint.term[reading]
                    if (
                        observations.term_start[factor]
                        <= term
                        < observations.term_start[factor + 1]
                    ):
                        total += log_reading(tape, joint, tables, reading, counts)
            if total == -math.inf:
                break
    return total
