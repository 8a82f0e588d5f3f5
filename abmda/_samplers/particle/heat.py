"""The particle sampler's first heat in `auto`'s race: a few filters at the leader's θ.

Their noise says how many particles a chain would need, and so what a whole run would cost.
"""

import numpy as np

from abmda._jit import Floats
from abmda._problem.problem import Problem
from abmda._samplers.particle.runs import noise_of
from abmda._samplers.particle.sampler import ParticleSampler
from abmda._samplers.race import DRAWS, Admission

_RUNS = 6  # with each number of particles
_SHARE = 0.04  # of the leader's outlook, that the heat may take
_HOPE = 0.5  # of what the heat foretells, since the leader's θ may not yet be a good one
_USABLE = 1.6  # noise, from which the best number of particles can be foreseen
_COLLAPSED = 1.5e11  # the promise of a filter that has collapsed
_PROPOSALS = (1.5, 0.3)  # for each effective draw with no noise; and more for each parameter
_WARM_UP = (600, 200)  # runs of the filter, in all the chains; and more for each parameter


def first_heat(problem: Problem, seed: int, theta: Floats, outlook: float) -> Admission:
    """A filter that collapses may only have had a poor θ, so its promise is poor but not nil."""
    sampler = ParticleSampler(problem)
    walker = sampler.walker(theta, np.random.default_rng(seed))
    if np.isnan(theta).any():
        # No chain has a start yet. Effects that it sums out leave it far fewer parameters to move.
        return Admission(sampler, is_promising=walker.local is not None)
    runs, theta, size, budget = walker.runs, walker.theta, len(walker.theta), _SHARE * outlook
    while True:
        before = runs.work
        noise = noise_of(np.array([runs.run(theta).log_evidence for _ in range(_RUNS)]))
        if noise < _USABLE:
            break
        if runs.least_noise(noise) > 2 * _USABLE or not runs.resize(noise):
            return Admission(sampler, _COLLAPSED)
        if runs.work + 4 * (runs.work - before) > budget:
            return Admission(None, 3 * outlook)
    particles, cost = runs.best_particles(noise)
    drawing = DRAWS * cost * (_PROPOSALS[0] + _PROPOSALS[1] * size)
    warming = float(runs.work_of(particles)) * (_WARM_UP[0] + _WARM_UP[1] * size)
    return Admission(sampler, _HOPE * (drawing + warming), is_promising=True)
