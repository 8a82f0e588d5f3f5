"""A short trial of samplers, for problems whose structure does not show which is best.

Each sampler runs two chains from their own starts. Its *cost* is the work for one effective draw
of the slowest number that is watched. Work is counted, in about nanoseconds, and never timed, so a
seed fixes the result.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from abmda._errors import ImpossibleError, InputError, SearchError
from abmda._jit import Floats
from abmda._problem.arrays import Trajectory
from abmda._problem.problem import Problem
from abmda._samplers.chain import Chain, Phase
from abmda._samplers.interface import Sampler
from abmda._samplers.warm_up import correlation_time

_CHAINS = 2
_WORK = 300_000_000  # of each chain
_FEWEST_SWEEPS, _MOST_SWEEPS = 24, 240
_CALL_WORK, _PARAMETER_WORK, _CELL_WORK = 150_000, 150_000, 10  # of a sweep, besides the walker's
_PROJECTIONS, _PERIOD = 6, 1021  # sums of the occupancy with random weights, which repeat
_CREDIBLE = 12  # effective draws. Chains that hardly move seem to give a few
_SLOW_CELLS = 10  # the draws that a run takes for each effective one, if cells may be slow
_FAST = 4_000_000  # a cost at which a run takes a second or two, so no other is worth loading
_MARGIN = 1.5  # by which a later sampler must be cheaper


class Score(NamedTuple):
    sampler: Sampler
    cost: float = math.inf  # if the trial was too short to tell
    has_failed: bool = False  # it was frozen, or cut short
    has_start: bool = True


def fits_a_trial(problem: Problem, agents: float) -> bool:
    """Could chains make enough sweeps? `agents` is the total over all times."""
    return _FEWEST_SWEEPS * (_overhead(problem) + 1000 * agents) <= _WORK


def best_in_trial(problem: Problem, samplers: Iterable[Sampler], seed: int) -> Score:
    """The first, unless another is clearly better. No more are taken once one is fast."""
    trial, scores = _Trial(problem, seed), []
    for sampler in samplers:
        scores.append(trial.score(sampler))
        if scores[-1].cost <= _FAST:
            break
    for i, score in enumerate(scores):
        if score.sampler.starts_by_solver and not score.has_start and trial.starts:
            scores[i] = trial.score(score.sampler)
    best = scores[0]
    for score in scores[1:]:
        takes_over = best.has_failed or not best.has_start
        if _MARGIN * score.cost < best.cost or (
            takes_over and score.has_start and not score.has_failed
        ):
            best = score
    return best


def _overhead(problem: Problem) -> int:
    cells = (problem.steps + 1) * problem.states
    return _CALL_WORK + _PARAMETER_WORK * len(problem.parameters) + _CELL_WORK * cells


class _TrialChain(Chain):
    def counted_advance(self) -> int:
        walker, before = self._walker, self._walker.work_done if self._walker else 0
        self.advance()
        return walker.work_done - before if walker else 0

    def numbers(self) -> Floats:
        return self._watched()


class _Trial:
    def __init__(self, problem: Problem, seed: int) -> None:
        self._problem, self._seed = problem, seed
        self._weights = np.random.default_rng(seed).normal(size=(_PERIOD, _PROJECTIONS))
        self.starts: list[tuple[Floats, Trajectory]] = []

    def score(self, sampler: Sampler) -> Score:
        series, work = [], 0.0
        spares = self.starts[:_CHAINS] if sampler.starts_by_solver else []
        for index in range(_CHAINS):
            chain = _TrialChain(self._problem, sampler, [self._seed, index])
            # The integer program runs by the clock, so another chain's start stands in for it.
            chain.search.solver_seconds = None
            chain.search.spare = spares[index % len(spares)] if spares else None
            try:
                values, spent = self._run(chain)
            except (SearchError, ImpossibleError):  # the run itself will say why
                return Score(sampler, has_start=False)
            except InputError:
                return Score(sampler, has_failed=True)
            if chain.walker.is_cut_short():
                return Score(sampler, has_failed=True)
            if len(values) < _FEWEST_SWEEPS:
                return Score(sampler)
            series.append(values)
            work += np.diff(spent)[len(spent) // 3 :].mean()
        kept = min(map(len, series)) * 2 // 3
        draws = np.array([each[-kept:] for each in series])
        if not np.ptp(draws[..., :_PROJECTIONS], axis=1).any():
            return Score(sampler, has_failed=True)
        # Chains that disagree show, end to end, as a long correlation time.
        time = max(map(correlation_time, np.concatenate(draws).T))
        is_credible = _CHAINS * kept >= _CREDIBLE * time
        sweeps = max(time, _SLOW_CELLS * sampler.has_slow_cells)
        return Score(sampler, work / _CHAINS * sweeps if is_credible else math.inf)

    def _run(self, chain: _TrialChain) -> tuple[list[Floats], list[int]]:
        """After each sweep, the numbers that are watched and the work so far."""
        values: list[Floats] = []
        spent, work = [], 0
        while work < _WORK and len(values) < _MOST_SWEEPS:
            work += chain.counted_advance() + _overhead(self._problem)
            if chain.sweeps > len(values):
                if not values:
                    path = Trajectory(*map(np.array, chain.trajectory()))
                    self.starts.append((chain.theta, path))
                occupancy = chain.occupancy().ravel()
                cells = np.flatnonzero(occupancy)
                projections = occupancy[cells] @ self._weights[cells % _PERIOD]
                values.append(np.concatenate([projections, chain.numbers()]))
                spent.append(work)
        if chain.phase == Phase.START:
            raise SearchError("the trial ended before the search did")
        return values, spent
