"""The baselines: the bootstrap particle filter, and importance sampling from the prior.

Both only simulate and weigh. They differ in that importance sampling never resamples.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import sparse

from abmda._errors import SearchError
from abmda._jit import Flags, Floats, Ints
from abmda._problem.arrays import Factors
from abmda._problem.problem import Problem
from abmda._problem.ragged import take_sums
from abmda._problem.simulation import Fault, draw_theta
from abmda._problem.simulators.runner import COLLAPSE_ADVICE
from abmda._problem.trait_programs import without_traits
from abmda._running.storage.archive import Arrays
from abmda._running.storage.signature import Keys, selector_keys
from abmda._samplers.invalid import REAL_CHANCE, InvalidProbabilities, invalid_for_traits
from abmda._sequential.methods.interface import (
    FEW,
    MOST_DRAWS,
    Draws,
    Estimate,
    Turn,
    draws_arrays,
    draws_of,
    each_list,
    joined,
    moments_of,
)
from abmda._sequential.settings import FilterSettings
from abmda._sequential.windows.ensemble import (
    effective_size,
    log_likelihoods,
    normalised,
    resample,
)
from abmda._sequential.windows.replaying import with_seeds
from abmda._sequential.windows.stepping import step_to
from abmda._sequential.windows.timeline import Timeline, take_terms

_BLOCK = 2000  # particles in one task. It fixes the draws, so it cannot depend on the workers
_COLLAPSED = 2.0  # effective particles


class _Batch(NamedTuple):
    particles: Draws | int  # or at first, how many
    counts: Ints  # [particle, factor]: so far, of the factors in `begun`
    begun: Ints
    watched: Factors
    is_due: Flags  # [factor]
    now: int
    end: int
    seed: list[int]


class _Propagated(NamedTuple):
    particles: Draws
    counts: Ints  # of the factors that are not yet due
    log_likelihood: Floats
    fitting: Ints  # [factor that is due]: the particles to which it gives a positive likelihood
    faulty: int
    warnings: list[str]


@dataclass(frozen=True)
class Bootstrap:
    now: int = -1
    fixed: int = -1  # where it last resampled
    particles: Draws | None = None
    log_weights: Floats = field(default_factory=lambda: np.zeros(0))
    # The observed sums that have begun and are not yet due, and each particle's count so far.
    open_keys: Keys = field(default_factory=lambda: np.zeros(0, np.uint64))
    open_counts: Ints = field(default_factory=lambda: np.zeros((0, 0), np.int64))

    def too_late(self, timeline: Timeline, terms: Ints) -> Flags:
        sums = take_sums(timeline.problem.observations.sums, timeline.factor[terms])
        return (timeline.begins[terms] <= self.now) & ~np.isin(selector_keys(sums), self.open_keys)

    def after(self, turn: Turn) -> tuple["Bootstrap", Estimate]:
        timeline, rng = turn.timeline, np.random.default_rng(turn.seed(0))
        terms = np.union1d(turn.fresh, timeline.straddling(turn.end))
        watched = timeline.observations(terms)
        first_terms = terms[watched.term_start[:-1]]
        is_due, keys = timeline.due[first_terms] <= turn.end, selector_keys(watched.sums)
        _, begun, columns = np.intersect1d(keys, self.open_keys, return_indices=True)

        chosen, log_weights = self._survivors(turn, rng)
        blocks = []
        for first, particles in self._blocks(turn, chosen, rng):
            size = particles if isinstance(particles, int) else len(particles.theta)
            some, seed = chosen[first : first + size], turn.seed(1, first)
            counts = self.open_counts[some][:, columns] if len(begun) else np.zeros(0, np.int64)
            blocks.append(
                _Batch(particles, counts, begun, watched, is_due, turn.now, turn.end, seed)
            )
        outcomes = turn.workers.map(_simulate, timeline, blocks)

        log_weights = log_weights + np.concatenate([each.log_likelihood for each in outcomes])
        weights = normalised(log_weights)
        if (ess := effective_size(weights)) < _COLLAPSED:
            raise SearchError(_why(turn, outcomes, first_terms[is_due], weights))
        alive = np.flatnonzero(weights)
        particles, weights = (
            joined([each.particles for each in outcomes]).take(alive),
            weights[alive],
        )
        counts = np.vstack([each.counts for each in outcomes])[alive]
        measures = {}
        if timeline.problem.parameters:  # θ never moves, so particles of one θ count as one
            _, family = np.unique(particles.theta, axis=0, return_inverse=True)
            by_theta = np.bincount(family.ravel(), weights).astype(float)
            measures["effective values of θ"] = effective_size(by_theta)
        if (runner := timeline.problem.simulator) and not runner.copies_part:
            assert particles.seeds is not None  # so the heirs of one start count as one
            _, family = np.unique(particles.seeds[:, 0], return_inverse=True)
            measures["effective starts"] = effective_size(
                np.bincount(family, weights).astype(float)
            )
        drawn = rng.permutation(resample(weights, min(turn.settings.particles, MOST_DRAWS), rng))
        estimate = Estimate(
            particles.take(drawn),
            moments_of(particles.occupancy, weights),
            ess := min([ess, *measures.values()]),
            measures,
            [text for each in outcomes for text in each.warnings],
            is_sound=ess >= FEW,
        )
        fixed = turn.now if turn.settings.method == "particle" else -1
        later = Bootstrap(turn.end, fixed, particles, log_weights[alive], keys[~is_due], counts)
        return later, estimate

    def approximations(self, timeline: Timeline, settings: FilterSettings) -> list[str]:
        return []

    def arrays(self, timeline: Timeline) -> dict[str, np.ndarray]:
        assert self.particles is not None
        names = ("now", "fixed", "log_weights", "open_keys", "open_counts")
        return draws_arrays(self.particles) | {k: np.asarray(getattr(self, k)) for k in names}

    @classmethod
    def of_arrays(cls, timeline: Timeline, arrays: Arrays) -> "Bootstrap":
        rest = (arrays[name] for name in ("log_weights", "open_keys", "open_counts"))
        times = int(arrays["now"]), int(arrays["fixed"])
        return cls(*times, draws_of(arrays, timeline.problem.states), *rest)

    def _blocks(
        self, turn: Turn, chosen: Ints, rng: np.random.Generator
    ) -> Iterator[tuple[int, Draws | int]]:
        """Where each task's particles begin among the `chosen`, and those particles."""
        problem, size = turn.timeline.problem, len(chosen)
        if not problem.simulator:
            for first in range(0, size, _BLOCK):
                some = chosen[first : first + _BLOCK]
                yield first, len(some) if self.particles is None else self.particles.take(some)
            return
        # The seeds fix the draws, so each worker can have one block, whose parents it mostly holds.
        every = self.particles.take(chosen) if self.particles else _unborn(problem, size, rng)
        every = with_seeds(every, turn.end, rng)
        for some in np.array_split(np.arange(size), min(turn.workers.count, size)):
            yield int(some[0]), every.take(some)

    def _survivors(self, turn: Turn, rng: np.random.Generator) -> tuple[Ints, Floats]:
        settings = turn.settings
        if self.particles is None:
            return np.arange(settings.particles), np.zeros(settings.particles)
        # A simulator's states are dear to copy, so they are resampled only when they must be.
        runner, effective = (
            turn.timeline.problem.simulator,
            effective_size(normalised(self.log_weights)),
        )
        if settings.method == "importance" or (
            runner and effective >= runner.resampled_below * settings.particles
        ):
            return np.arange(len(self.log_weights)), self.log_weights
        chosen = resample(normalised(self.log_weights), settings.particles, rng)
        return chosen, np.zeros(len(chosen))


def _unborn(problem: Problem, size: int, rng: np.random.Generator) -> Draws:
    """Particles before t = 0, each with a θ from the priors."""
    theta = np.zeros((size, 0))
    if problem.parameters:
        theta = np.array([draw_theta(problem, rng) for _ in range(size)])
    occupancy = sparse.csr_array((size, problem.states), dtype=np.int32)
    statistics: Ints = np.zeros((size, len(problem.statistic_names)), np.int64)
    nobody = np.zeros((0, 1 + len(problem.axes.traits)))
    return Draws(
        theta, occupancy, statistics, each_list([nobody] * size) if problem.traits else None
    )


def _simulate(timeline: Timeline, block: _Batch) -> _Propagated:
    problem, rng = timeline.problem, np.random.default_rng(block.seed)
    given = block.particles
    draws = _unborn(problem, given, rng) if isinstance(given, int) else given
    theta = draws.theta
    counts: np.ndarray = np.zeros((len(theta), len(block.is_due)), problem.sum_type)
    if len(block.begun):
        counts[:, block.begun] = block.counts
    faulty, invalid = np.zeros(len(theta), bool), InvalidProbabilities(without_traits(problem))
    for t in range(block.now + 1, block.end + 1):
        occupancy, (step, draws) = draws.occupancy, step_to(timeline, t, draws, rng)
        if (cut := step.faults == Fault.INVALID).mean() >= REAL_CHANCE:
            invalid.look(occupancy[[cut.argmax()]].toarray(), theta[cut.argmax()], t - 1)
            if problem.traits:
                invalid.message = invalid.message or invalid_for_traits(t - 1)
        faulty |= step.faults != 0
        counts += step.totals(problem, block.watched.sums)
    terms = np.flatnonzero(np.repeat(block.is_due, np.diff(block.watched.term_start)))
    due = take_terms(block.watched, problem.kinds, terms)
    scores = log_likelihoods(problem, due, counts[:, block.is_due], theta)
    return _Propagated(
        draws,
        counts[:, ~block.is_due],
        np.where(faulty, -np.inf, scores.sum(axis=1)),
        (scores > -np.inf).sum(axis=0),
        int(faulty.sum()),
        invalid.warnings(),
    )


def _why(turn: Turn, outcomes: list[_Propagated], terms: Ints, weights: Floats) -> str:
    size, problem = len(weights), turn.timeline.problem
    name = "the particle filter" if turn.settings.method == "particle" else "importance sampling"
    if weights.any():
        cause = f"one of {size:,} particles has {weights.max():.0%} of the weight"
    elif sum(each.faulty for each in outcomes) == size:
        fault = "is not Fermionic" if problem.fermionic else "has probabilities that are not valid"
        cause = f"every one of {size:,} forecasts {fault}"
    else:
        cause = f"each of {size:,} forecasts has likelihood zero"
    fitting = np.sum([each.fitting for each in outcomes], axis=0)
    if len(terms) and fitting.min() < size:
        cause += (
            f". Of the window's {len(terms):,} observed sums the hardest to meet is "
            f"{problem.where(terms[fitting.argmin()])}, which {fitting.min():,} forecasts fit"
        )
    advice = f". {COLLAPSE_ADVICE}" if problem.simulator else ""
    return f"{name} collapsed at t = {turn.end}: {cause}{advice}"
