"""Where a chain begins: at a simulation from the prior, weighed by the observations, if one fits.

Chains that all began from the empty trajectory could all miss the same mode, and agree.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from abmda._jit import Floats
from abmda._problem.arrays import Trajectory
from abmda._problem.density import log_density
from abmda._problem.problem import Problem
from abmda._samplers.simulator import PriorSimulator, Simulations
from abmda._samplers.theta.first import dispersed_theta, first_theta
from abmda._samplers.theta.importance import effective_count

_WORK = 40_000_000  # of the simulations from the prior
_FEWEST, _FIRST_BATCH = 2, 250
_ENOUGH = 200  # effective simulations, which end them early
_SEVERAL = 3  # effective simulations, for one of them to pass for a draw from the posterior
_FAR_BETTER = 5.0  # in the log likelihood
_MOVE_WORK = (150_000, 3_000_000)  # of the proposals of one move: usually, and at most
_MOVES_A_CROSSING = 5
_FEW_EVENTS, _MUCH_SEEN = 20_000, 0.125


class Start(NamedTuple):
    theta: Floats
    trajectory: Trajectory | None  # None if the walker or the solver must search
    any_fit: tuple[Floats, Trajectory] | None  # a simulation at another θ, should the search fail
    simulations: Simulations  # from the prior, of θ too
    tries: int  # the whole trajectories that are worth proposing in one move
    is_a_draw: bool = False  # so many simulations fit that it passes for one from the posterior


def draw_start(
    simulator: PriorSimulator,
    rng: np.random.Generator,
    *,
    theta_only: bool,
    at_random: bool = False,
) -> Start:
    """`at_random` is for when the θ whose simulation fits best has left a search no way."""
    problem = simulator.problem
    theta = (dispersed_theta if at_random and problem.parameters else first_theta)(problem, rng)
    from_prior = chosen = _simulate(simulator, theta, max(_WORK, simulator.forcing_work), share=1)
    if theta_only:
        return Start(theta, None, None, from_prior, 0)
    if problem.parameters:
        # Few draws of a vague prior come near the observations, though many may fit alike.
        at_first = _simulate(simulator, theta, _WORK // 4, share=0)
        gain = at_first.log_weights.max() - _FAR_BETTER > from_prior.log_weights.max()
        if gain or effective_count(from_prior.log_weights) < _SEVERAL:
            chosen = at_first
    if chosen.accepted:
        is_a_draw = chosen is from_prior and effective_count(chosen.log_weights) >= _SEVERAL
        return Start(*chosen.accepted, None, from_prior, _tries(simulator, chosen), is_a_draw)
    tries = _tries(simulator, from_prior) if from_prior.accepted else 0
    return Start(theta, _only_trajectory(problem, theta), from_prior.accepted, from_prior, tries)


def _simulate(simulator: PriorSimulator, theta: Floats, work: int, *, share: float) -> Simulations:
    """Each parameter is drawn with chance `share`. The one that is accepted last is the draw."""
    least = simulator.least_work(drawing=share > 0)
    found = simulator.run(simulator.thetas(_FEWEST, share), theta, -math.inf)
    while found.work + least <= work and effective_count(found.log_weights) < _ENOUGH:
        done, left = len(found.thetas), work - found.work
        count = min(max(done, _FIRST_BATCH), left * done // found.work + 1)
        more = simulator.run(simulator.thetas(count, share), theta, found.log_weight, left)
        found = more._replace(
            thetas=np.concatenate([found.thetas, more.thetas]),
            log_weights=np.concatenate([found.log_weights, more.log_weights]),
            summaries=np.concatenate([found.summaries, more.summaries]),
            accepted=more.accepted or found.accepted,
            work=found.work + more.work,
        )
    return found


def _tries(simulator: PriorSimulator, simulations: Simulations) -> int:
    """A chain leaves its likeliest state after about max / mean of the likelihoods' tries."""
    logs = simulations.log_weights
    usual, most = (work * len(logs) / simulations.work for work in _MOVE_WORK)
    crossing = len(logs) * math.exp(logs.max() - logsumexp(logs))
    # No other move shifts a rare event to another time, with all that follows from it.
    moves = 1 if simulator.forces_events else _MOVES_A_CROSSING
    wanted = crossing / moves if effective_count(simulations.log_weights) >= _SEVERAL else 0
    return math.ceil(max(usual, min(wanted, most), 1 + bool(simulator.problem.parameters)))


def _only_trajectory(problem: Problem, theta: Floats) -> Trajectory | None:
    """Propagation takes a while on a large problem, so there much must be counted exactly."""
    observations, cells = problem.observations, (problem.steps + 1) * problem.states
    seen = np.diff(observations.sums.member_start)[observations.low == observations.high].sum()
    if (
        problem.traits
        or not seen
        or (cells * problem.actions > _FEW_EVENTS and seen < _MUCH_SEEN * cells)
    ):
        return None
    from abmda._polyhedron.start import only_trajectory

    found = only_trajectory(problem)
    return found if found and log_density(problem, found, theta) > -math.inf else None
