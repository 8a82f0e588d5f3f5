"""The bootstrap filter of an `abmda.Simulator`.

Python loops over the times. At each, one call steps all the particles and another weighs them.
A particle is its row of seeds, so the chosen one's whole trajectory is found by replaying it.
"""

import math
from typing import NamedTuple

import numpy as np

from abmda._jit import Floats, Ints, kernel
from abmda._problem.arrays import Trajectory
from abmda._problem.problem import Problem
from abmda._problem.simulators.streams import new_seeds
from abmda._problem.simulators.weighing import Weigher
from abmda._problem.sums import owners
from abmda._problem.trajectories import spans
from abmda._samplers.particle.filter import MEMORY, FilterRun, normalise, resample

_MEMORY = 4 * MEMORY  # a state of Python objects may take a megabyte
_TIME_WORK = 100_000  # of Python's, at each time
_MOST_REPLAYED = 20  # steps, beyond which a copy is taken to cost no more


class _TimeSums(NamedTuple):
    """What the observed sums take from the measures of one time."""

    states: Ints
    factors: Ints  # that each of those is added to
    due: Ints  # the factors that are then complete
    open: Ints  # those that have begun, and are not


class SimulatorFilter:
    particles_multiple = 1

    def __init__(self, problem: Problem) -> None:
        assert problem.simulator
        self._problem, self._runner = problem, problem.simulator
        self._weigh, self._times = Weigher(problem, problem.observations), _times(problem)
        each = self._runner.size + 8 * (
            problem.steps + 4 * problem.states + len(problem.observations.low)
        )
        self.most_particles = max(_MEMORY // each, 16)
        self._chosen: tuple[Floats, Ints, Floats] | None = None  # θ, seeds and the last measures

    def estimate(
        self, theta: Floats, particles: int, seed: int, price: float = math.inf
    ) -> FilterRun:
        """It stops at the last reading, and a particle of no weight is stepped no further."""
        problem, runner, rng = self._problem, self._runner, np.random.default_rng(seed)
        seeds, shown = new_seeds(rng, particles, problem.steps + 1), problem.reported(theta)
        thetas, values = (np.tile(x, (particles, 1)) for x in (theta, runner.values(shown[None])))
        log_weights, weights = np.zeros(particles), np.ones(particles)
        sums = np.zeros((particles, len(problem.observations.low)))
        strain, parents = np.zeros(sums.shape[1]), np.zeros(particles, np.int64)
        place = np.full(particles, -1)  # of each particle's state in the ensemble
        measures = np.zeros((particles, problem.states))  # by place
        ensemble, log_evidence, work, self._chosen = runner.ensemble(), 0.0, 0, None

        for t, now in enumerate(self._times):
            (live,) = (log_weights > -math.inf).nonzero()
            some = slice(None) if len(live) == particles else live
            expected = None if runner.loop else measures[place[some]]
            measures = runner.advance(ensemble, t, place[some], values[some], seeds[some], expected)
            _add_up(now, measures, live, place, sums)
            work += _TIME_WORK + len(live) * runner.work[t > 0]
            if not len(now.due):
                continue
            logs = self._weigh(sums, thetas, now.due, price)
            log_mean, effective = _reweigh(logs, now.due, log_weights, weights, strain)
            if (log_evidence := log_evidence + log_mean) == -math.inf:
                return FilterRun(log_evidence, work, strain)
            if effective < runner.resampled_below * particles and t + 1 < len(self._times):
                resample(weights, rng.random(), parents)
                place, log_weights[:] = place[parents], 0.0
                seeds[:, : t + 1] = seeds[parents, : t + 1]
                if len(now.open):
                    sums[:, now.open] = sums[:, now.open][parents]
                if not runner.loop:
                    repeats = int(np.count_nonzero(np.diff(parents) == 0))
                    work += repeats * (runner.work[0] + min(t, _MOST_REPLAYED) * runner.work[1])
        one = rng.choice(particles, p=weights / weights.sum())
        self._chosen = shown, seeds[one], measures[place[one]]
        return FilterRun(log_evidence, work, strain)

    def path(self) -> Trajectory:
        assert self._chosen, "the last estimate was zero"
        (theta, seeds, last), t = self._chosen, len(self._times) - 1
        measures = self._runner.replay(theta, seeds)
        if t >= 0:
            self._runner.check_repeats(measures[t], last, t)
        return self._runner.trajectory(measures, seeds)

    def warnings(self) -> list[str]:
        return []


def _times(problem: Problem) -> list[_TimeSums]:
    """Up to that of the last reading."""
    sums, found = problem.observations.sums, []
    first, last = spans(problem, sums)
    time, state = np.divmod(sums.member, problem.states)
    order, owner = np.argsort(time, kind="stable"), owners(sums.member_start)
    cuts = np.searchsorted(time[order], np.arange(last.max(initial=-1) + 2))
    for t in range(len(cuts) - 1):
        members = order[cuts[t] : cuts[t + 1]]
        due, is_open = np.flatnonzero(last == t), (first <= t) & (t < last)
        found.append(_TimeSums(state[members], owner[members], due, np.flatnonzero(is_open)))
    return found


@kernel
def _add_up(now: _TimeSums, measures: Floats, live: Ints, place: Ints, sums: Floats) -> None:
    """Add each live particle's measures to its sums, and note which row of them is its own."""
    for row in range(len(live)):
        place[live[row]] = row
        for k in range(len(now.states)):
            sums[live[row], now.factors[k]] += measures[row, now.states[k]]


@kernel
def _reweigh(
    logs: Floats, due: Ints, log_weights: Floats, weights: Floats, strain: Floats
) -> tuple[float, float]:
    """Take in the readings one after another, and note their strains. Returns as `normalise`."""
    log_mean, effective = normalise(log_weights, weights)
    for k in range(len(due)):
        for i in range(len(weights)):
            log_weights[i] += logs[i, k]
        before = effective
        gain, effective = normalise(log_weights, weights)
        if gain == -math.inf:
            strain[due[k]] = math.inf
            return gain, 0.0
        log_mean, strain[due[k]] = log_mean + gain, 1 / effective - 1 / before
    return log_mean, effective
