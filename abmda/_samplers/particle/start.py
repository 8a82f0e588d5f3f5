"""A start for any sampler, from a particle filter that treats no reading as impossible.

The particle sampler's own search finds a θ near the posterior, within a small budget. One filter
there gives a trajectory that misses few readings or none, and the other sampler mends the rest.
"""

import math
from contextlib import suppress

import numpy as np

from abmda._errors import CollapseError
from abmda._jit import Floats
from abmda._problem.arrays import Trajectory
from abmda._problem.problem import Problem
from abmda._samplers.particle.sampler import ParticleSampler
from abmda._samplers.theta.prior import ThetaPrior

_SEARCH_WORK, _LAST_WORK = 400_000_000, 100_000_000
_PRICE = 20.0  # so high that the last filter misses a reading only if it must
_MOST_STEPS = 3000  # of the search, some of which run no filter


def filtered_start(
    problem: Problem, theta: Floats, rng: np.random.Generator
) -> tuple[Floats, Trajectory] | None:
    walker = ParticleSampler(problem).walker(theta, rng)
    runs, search = walker.runs, walker.search
    densities = walker.densities(ThetaPrior(problem), rng) if problem.parameters else []
    with suppress(CollapseError):
        for _ in range(_MOST_STEPS if densities else 1):
            if (
                walker.find_start()
                or runs.work > _SEARCH_WORK
                or runs.work_of(runs.particles) > _LAST_WORK
            ):
                break
    if walker.kept == -math.inf:
        more = _LAST_WORK / float(runs.work_of(runs.particles))
        runs.particles = min(int(runs.particles * max(more, 1)), runs.most_particles)
        if (found := runs.run(search.centre, _PRICE).log_evidence) == -math.inf:
            return None
        walker.keep(search.centre, found)
    return (densities[0].whole(walker.theta) if densities else theta), walker.trajectory()
