"""One chain's work on one window: mending its forecast, settling, and drawing."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from abmda._errors import InputError, SearchError
from abmda._jit import Floats, Ints, kernel
from abmda._problem.problem import Problem
from abmda._samplers.chain import Chain
from abmda._samplers.choose import choose_sampler
from abmda._samplers.interface import Sampler, State
from abmda._samplers.theta.prior import Gaussian
from abmda._samplers.theta.tally import Tally
from abmda._sequential.chains.population import Particle
from abmda._sequential.methods.interface import Draws
from abmda._sequential.windows.window import InitialLaw, Window

_MOST_WARM_UP = 200  # sweeps. A window is moved again if its chains still disagree
_KEPT_ROWS = 20_000  # of paths, for each chain


class OutOfReachError(Exception):
    """No trajectory was found that joins a chain's fixed past to the observations."""


class Plan(NamedTuple):
    """What all the chains do in a window."""

    sampler: str
    draws: int
    thinning: int
    start: InitialLaw | None = None  # if it is not each chain's own past
    gaussian: Gaussian | None = None  # if θ does not have its priors


class ChainStart(NamedTuple):
    """What one chain brings to a window."""

    seed: list[int]
    particle: Particle | None  # its path may miss observations. With none, a start is searched for
    tally: Tally | None
    tuning: State


class ChainDraws(NamedTuple):
    draws: Draws
    particles: Sequence[Particle]
    tuning: State
    warnings: list[str]


def move_chain(window: Window, plan: Plan, job: ChainStart, sums: Floats) -> ChainDraws:
    """Each draw's occupancy after the fixed past, and its square, are added to `sums` [2, t, S]."""
    chain = _started(window, plan, job)
    chain.retune(plan.thinning)
    times = slice(window.fixed + 1 - window.origin, window.end + 1 - window.origin)
    thetas, lasts, statistics, particles, every = [], [], [], [], 1
    for left in reversed(range(plan.draws)):
        chain.draw()
        occupancy = chain.occupancy()
        _add(occupancy[times], sums)
        thetas.append(chain.theta)
        lasts.append(occupancy[times.stop - 1].copy())
        statistics.append(chain.statistics())
        if left % every == 0:
            particles.append(Particle(chain.theta, window.path(chain.trajectory(), occupancy)))
            if len(particles) == 1:
                every = len(particles[0].path) * plan.draws // _KEPT_ROWS + 1
    draws = Draws(np.array(thetas), sparse.csr_array(np.array(lasts)), np.array(statistics))
    return ChainDraws(draws, particles, chain.tuning(), chain.warnings())


def _started(window: Window, plan: Plan, job: ChainStart) -> Chain:
    if job.particle:
        problem, trajectory = window.through(job.particle.path, plan.start)
        sampler = _sampler(problem, plan.sampler)
        chain = Chain(problem, sampler, job.seed, past=job.tally, gaussian=plan.gaussian)
        try:
            chain.start_at(job.particle.theta, trajectory, job.tuning)
            chain.warm_up(0)
            return chain
        except SearchError:
            if window.fixed >= 0:
                raise OutOfReachError from None
    problem = window.problem(None)
    chain = Chain(problem, _sampler(problem, plan.sampler), job.seed)
    chain.warm_up(_MOST_WARM_UP)
    return chain


def _sampler(problem: Problem, name: str) -> Sampler:
    try:
        return choose_sampler(problem, name).sampler
    except InputError:  # it suited the first chain, whose start is another
        return choose_sampler(problem).sampler


@kernel
def _add(occupancy: Ints, sums: Floats) -> None:
    for t in range(len(occupancy)):
        for state, n in enumerate(occupancy[t]):
            if n:
                sums[0, t, state] += n
                sums[1, t, state] += float(n) ** 2
