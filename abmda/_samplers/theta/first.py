"""A first θ. A plain draw from a vague prior can fill the world with agents that nobody saw."""

import math
from collections.abc import Callable
from weakref import WeakKeyDictionary

import numpy as np

from abmda._errors import InputError
from abmda._jit import Floats
from abmda._problem.arrays import Tables
from abmda._problem.priors import priors_of
from abmda._problem.problem import Problem
from abmda._problem.simulation import draw_theta
from abmda._samplers.theta.forward import log_likelihood, try_simulating
from abmda._samplers.theta.scale import Scale

_WORK = 3_000_000  # cells and terms, over all the simulations
_FEWEST_TRIES, _MOST_TRIES = 8, 300
_MOST_WEIGHING = 3_000_000  # weights of weighted sums, over all the simulations
_MISS = 5.0  # the log probability lost for each agent by which a count is out of its bounds
_CROWDING = 0.3  # and by each reading, for each factor of e in the agents that a cell holds
_PRIOR_DROP = 2.0
_VAGUE_DROP = 4.0  # more, since the weight of such a prior is mostly where nothing can be seen
_SHRINKAGES = (1.0, 1.0, 0.1, 0.01)
_STEPS = (0.3, 1.0, 3.0)
_DEPTH = 15.0  # a vague prior may be too high by this many factors of e
_PRIOR_DRAWS = 32

_drawn: WeakKeyDictionary[Problem, Floats] = WeakKeyDictionary()


def prior_draws(problem: Problem) -> Floats:
    """A few valid θ from the prior, the same for every chain."""
    if problem not in _drawn:
        rng = np.random.default_rng(0)
        _drawn[problem] = np.array([draw_theta(problem, rng) for _ in range(_PRIOR_DRAWS)])
    return _drawn[problem]


def first_theta(problem: Problem, rng: np.random.Generator) -> Floats:
    """The θ, of some from the prior and some near the best so far, whose simulation fits best.

    One simulation each is a rough judge, which leaves the chains' choices far apart.
    """
    if not problem.parameters:
        return np.zeros(0)
    scale, best = Scale(problem.parameters), draw_theta(problem, rng)
    tables = problem.tables(best)
    work = problem.steps * problem.states + len(problem.observations.term_kind)
    weighing = problem.steps * len(problem.tape.weights.slot)
    tries = max(min(_WORK // max(work, 1), _MOST_TRIES), _FEWEST_TRIES)
    tries = min(tries, _MOST_WEIGHING // max(weighing, 1) + 1)
    return better_theta(problem, best, lambda x: _fit(problem, scale, tables, x, rng), tries, rng)


def better_theta(
    problem: Problem,
    best: Floats,
    fit_of: Callable[[Floats], float],
    tries: int,
    rng: np.random.Generator,
) -> Floats:
    """The best fit of a random search, whose steps are long enough to leave a plateau."""
    scale, best_fit = Scale(problem.parameters), fit_of(best)
    typical = np.median(scale.to_free(prior_draws(problem)), axis=0)
    for attempt in range(tries):
        if attempt < tries // 8 or best_fit == -math.inf:
            theta = dispersed_theta(problem, rng)
            # Wide priors on coefficients give absurd rates, so try them shrunk towards zero too.
            free = scale.to_free(theta) * rng.choice(_SHRINKAGES)
        else:
            theta, free, i = best, scale.to_free(best), rng.integers(len(best))
            if scale.priors[i].is_vague and rng.random() < 0.3:
                free[i] = _usual(rng, 1)[0]
            elif math.isfinite(scale.bounds[i, 0]) and rng.random() < 0.5:
                # A rate that is far too high saturates, and no small step leaves that plateau.
                free[i] = typical[i] - _DEPTH * rng.random()
            else:
                free[i] += rng.normal() * rng.choice(_STEPS)
        theta = _where_prior_allows(scale, theta, free)
        if (fit := fit_of(theta)) > best_fit:
            best, best_fit = theta, fit
    return best


def dispersed_theta(problem: Problem, rng: np.random.Generator) -> Floats:
    """A draw from the prior, or for a very vague one often from the range that models use."""
    theta = draw_theta(problem, rng)
    if not any(vague := [each.is_vague for each in priors_of(problem)]):
        return theta
    scale = Scale(problem.parameters)
    free = np.where(
        vague & (rng.random(len(theta)) < 0.8), _usual(rng, len(theta)), scale.to_free(theta)
    )
    theta = _where_prior_allows(scale, theta, free)
    if not scale.priors.hyperparameters:
        return theta
    roots = {i: theta[i] for i, each in enumerate(scale.priors) if not each.has_parents}
    try:
        return scale.priors.draw(rng, roots)
    except InputError:
        return theta


def _usual(rng: np.random.Generator, size: int) -> Floats:
    return rng.normal(-1, 3, size)


def _where_prior_allows(scale: Scale, theta: Floats, free: Floats) -> Floats:
    """θ with each parameter moved to `free`, unless its prior is much lower there.

    Either scale may vouch for it: a uniform is flat on its own, a vague gamma on the other.
    """
    point = scale.to_free(theta)
    for i in np.flatnonzero(free != point):
        moved, prior = np.where(np.arange(len(free)) == i, free, point), scale.priors[i]
        varied, stretch = (
            scale.to_theta(moved),
            scale.log_jacobian(moved) - scale.log_jacobian(point),
        )
        if not stretch > -math.inf or prior.log_density(float(varied[i])) == -math.inf:
            continue
        gain = prior.plain_log_density(varied[i]) - prior.plain_log_density(theta[i])
        if prior.has_parents or not prior.is_vague:  # a vague one's children are drawn again
            gain += scale.priors.log_hierarchy(varied) - scale.priors.log_hierarchy(theta)
        if max(gain, gain + stretch) > -_PRIOR_DROP - _VAGUE_DROP * prior.is_vague:
            theta, point = varied, moved
    return theta


def _fit(
    problem: Problem, scale: Scale, tables: Tables, theta: Floats, rng: np.random.Generator
) -> float:
    simulated = try_simulating(problem, tables, theta, rng, fermionic=False)
    if simulated is None:
        return -math.inf
    trajectory, occupancy = simulated
    fit = log_likelihood(problem, tables, trajectory, occupancy, price=_MISS)
    pairs = zip(scale.priors, theta.tolist(), strict=True)
    fit += sum(prior.plain_log_density(value) for prior, value in pairs)
    fit += scale.priors.log_hierarchy(theta) + scale.log_jacobian(scale.to_free(theta))
    readings = max(len(problem.observations.term_kind), 1)
    return fit - _CROWDING * readings * math.log1p(occupancy.mean())
