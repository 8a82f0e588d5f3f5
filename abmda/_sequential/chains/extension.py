"""Carrying the particles into a new window: by forecasts, resampled if their weights allow."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from abmda._jit import Floats, Ints
from abmda._problem.sums import starts
from abmda._problem.trajectories import Path, between
from abmda._sequential.chains.mixing import dependence
from abmda._sequential.chains.population import Particle, Population, StoredChain
from abmda._sequential.methods.interface import Turn
from abmda._sequential.windows.ensemble import (
    Step,
    effective_size,
    log_likelihoods,
    normalised,
    replay,
    resample,
    simulate_on,
)

_TRIAL = 8  # forecasts for each chain, that show whether weighing is worth it
_PROMISING = 2.5  # effective forecasts among those
_WANTED = 4  # effective forecasts for each chain
_SIGNIFICANT = 2.0  # standard errors of a correlation
_DRAWS_WORTH_ONE = 4
_FORGOTTEN = 0.25  # a correlation that explains too little of the present to matter


def extended(turn: Turn, population: Population, since: int) -> Population:
    """Each chain's last particle up to `since`, and from there a forecast that is not weighed."""
    lasts = [chain.particles[-1] for chain in population.chains]
    paths = [_whole(c, last, -1, since) for c, last in zip(population.chains, lasts, strict=True)]
    theta, members = np.array([last.theta for last in lasts]), np.arange(len(lasts))
    last, rng = replay(turn.timeline, since, paths), np.random.default_rng(turn.seed(0))
    steps = simulate_on(turn.timeline, last, turn.end, members, theta, rng)
    chains = [
        _with(chain, theta[i], between(lasts[i].path, -1, since), steps, i)
        for i, chain in enumerate(population.chains)
    ]
    return replace(population, chains=chains)


def weighed(turn: Turn, population: Population) -> tuple[Population, bool] | None:
    """A particle for each chain, drawn from forecasts in proportion to their likelihood.

    Also returns whether they were drawn from all chains' forecasts. Each such resampling loses
    some pasts for good, so if the pasts' weights differ only by chance, each chain keeps to its
    own. None if too few forecasts carry the weight, as when all have likelihood zero.
    """
    timeline, count, rng = (
        turn.timeline,
        len(population.chains),
        np.random.default_rng(turn.seed(1)),
    )
    problem, observations = timeline.problem, timeline.observations(turn.fresh)
    first = int(timeline.begins[turn.fresh].min(initial=turn.now))
    if first <= population.floor:
        return None
    pool = [(chain, each) for chain in population.chains for each in chain.particles]
    theta = np.array([particle.theta for _, particle in pool])
    shares = np.array([1 / len(chain.particles) for chain, _ in pool])
    paths = [_whole(chain, particle, first - 1, turn.now) for chain, particle in pool]
    known = [replay(timeline, t, paths) for t in range(first, turn.now + 1)]
    so_far = np.sum([step.totals(problem, observations.sums) for step in known], axis=0)

    def forecasts(size: int) -> tuple[Ints, list[Step], Floats]:
        members = resample(shares, size, rng)
        steps = simulate_on(timeline, known[-1], turn.end, members, theta[members], rng)
        counts = sum((step.totals(problem, observations.sums) for step in steps), so_far[members])
        log_weights = log_likelihoods(problem, observations, counts, theta[members]).sum(axis=1)
        for step in steps:
            log_weights[step.faults != 0] = -np.inf
        return members, steps, normalised(log_weights)

    if (promise := effective_size(forecasts(_TRIAL * count)[2])) < _PROMISING:
        return None
    size = max(round(_WANTED * count * _TRIAL * count / promise), turn.settings.particles)
    members, steps, weights = forecasts(size)
    if effective_size(weights) < count:
        return None
    sizes = np.array([len(chain.particles) for chain in population.chains])
    owner = np.repeat(np.arange(count), sizes)[members]
    is_later = 2 * (members - starts(sizes)[owner]) >= sizes[owner]
    across = _pasts_differ(
        weights, owner, np.where(sizes[owner] > 1, is_later, np.arange(size) % 2)
    )
    chosen = resample(weights, count, rng) if across else _one_each(weights, owner, rng)
    chains = []
    for i in chosen:
        chain, particle = pool[members[i]]
        chains.append(_with(chain, particle.theta, particle.path, steps, i))
    return replace(population, chains=chains), across


def memory(turn: Turn, population: Population, steps: int) -> float:
    """A standard score that the particles' present depends on how they stood `steps` before.

    It is for particles that have no fixed past yet. Later, chains that share a past would hide it.
    """
    paths = [each.path for chain in population.chains for each in chain.particles]
    size = max(len(population.chains), len(paths) / _DRAWS_WORTH_ONE)
    first, last = (
        replay(turn.timeline, t, paths).occupancy.toarray().astype(float)
        for t in (max(turn.now - steps, 0), turn.now)
    )
    return dependence(first, last, size, beyond=_FORGOTTEN)


def _pasts_differ(weights: Floats, owner: Ints, half: Ints) -> bool:
    """Do the two halves of each chain's forecasts agree on which chains deserve more weight?"""
    part, parts = 2 * owner + half, 2 * (owner[-1] + 1)
    means = np.bincount(part, weights, parts) / np.bincount(part, minlength=parts).clip(1)
    first, second = (means.reshape(-1, 2) - means.mean()).T
    spread = math.sqrt((first @ first) * (second @ second) / len(first))
    return bool(first @ second > _SIGNIFICANT * spread + 1e-9 * means.mean() ** 2)


def _one_each(weights: Floats, owner: Ints, rng: np.random.Generator) -> Ints:
    """One of each chain's forecasts by weight, or its last if none fits."""
    with np.errstate(divide="ignore"):
        luck = np.log(weights) + rng.gumbel(size=len(weights))
    return np.lexsort([luck, owner])[np.bincount(owner).cumsum() - 1]


def _whole(chain: StoredChain, particle: Particle, after: int, end: int) -> Path:
    return np.concatenate([between(path, after, end) for path in (chain.past.path, particle.path)])


def _with(
    chain: StoredChain, theta: Floats, path: Path, steps: Sequence[Step], member: int
) -> StoredChain:
    longer = np.concatenate([path, *(step.path(member) for step in steps)])
    return chain._replace(particles=[Particle(theta, longer)])
