"""The posterior's log density, written to be obviously right. Every kernel is tested against it."""

import math

import numpy as np
from scipy.special import gammaln, xlogy

from abmda._jit import Floats, Ints
from abmda._problem.arrays import Factors, Tables, Trajectory
from abmda._problem.births import birth_means
from abmda._problem.chances import equal_sites, site_factors
from abmda._problem.hierarchy import Conditional
from abmda._problem.joint import log_readings
from abmda._problem.problem import Problem
from abmda._problem.sums import owners
from abmda._problem.tables import run_term, theta_is_valid, timestep_probabilities
from abmda._tracing.instructions import ROUNDING, SUM_TOLERANCE


def log_density(problem: Problem, trajectory: Trajectory, theta: Floats) -> float:
    """log P(θ) + log P(trajectory | θ) + log P(observations | trajectory, θ)."""
    theta = np.asarray(theta, np.float64)
    prior = log_prior(problem, theta)
    if prior == -math.inf:
        return prior
    forecast = log_forecast(problem, trajectory, theta)
    if forecast == -math.inf:
        return forecast
    return prior + forecast + log_likelihood(problem, trajectory, theta)


def log_prior(problem: Problem, theta: Floats) -> float:
    if not theta_is_valid(problem.tape, problem.tables(theta), theta):
        return -math.inf
    return float(
        sum(
            prior.log_density(theta, x) if isinstance(prior, Conditional) else prior.log_prob(x)
            for (_, prior, *_), x in zip(problem.parameters, theta, strict=True)
        )
    )


def log_forecast(problem: Problem, trajectory: Trajectory, theta: Floats) -> float:
    """The log probability that the model makes the trajectory; -inf if it must be Fermionic."""
    assert problem.traits is None, "counts alone have no density where agents have traits"
    events, injected = trajectory
    occupancy = problem.occupancy(trajectory)
    if (
        (events < 0).any()
        or (injected < 0).any()
        or (events[..., : problem.acts].sum(axis=2) != occupancy[:-1]).any()
        or (problem.fermionic and (events > 1).any())
    ):
        return -math.inf

    start = problem.injections.sums.member_start
    arrived = np.bincount(owners(start), injected, len(start) - 1).astype(np.int64)
    total = _log_factors(problem, problem.injections, problem.tables(theta), arrived)
    total += (gammaln(arrived + 1) - xlogy(arrived, equal_sites(problem.injections))).sum()
    total += _log_factors(
        problem, site_factors(problem.injections), problem.tables(theta), injected
    )
    total -= gammaln(injected + 1).sum()

    for t, state in np.argwhere(occupancy[:-1]):
        p = timestep_probabilities(problem.tape, problem.dynamics, t, state, occupancy[t], theta)
        if not (abs(p.sum() - 1) <= SUM_TOLERANCE and p.min() >= -ROUNDING):
            return -math.inf
        chosen, p = events[t, state, : problem.acts], p[: problem.acts]
        total += gammaln(chosen.sum() + 1) + (xlogy(chosen, p.clip(0)) - gammaln(chosen + 1)).sum()

    young, means = events[..., problem.acts :], np.zeros(events.shape)
    at = slice(None), problem.births.heir, problem.births.column
    means[at] = birth_means(problem, problem.tables(theta), occupancy)
    means = means[..., problem.acts :]
    if not np.isfinite(means).all():
        return -math.inf
    return float(total + (xlogy(young, means) - means - gammaln(young + 1)).sum())


def log_likelihood(problem: Problem, trajectory: Trajectory, theta: Floats) -> float:
    counts = problem.totals(problem.observations.sums, trajectory)
    tables = problem.tables(theta)
    joint = log_readings(problem.tape, problem.joint, tables, counts).sum()
    return _log_factors(problem, problem.observations, tables, counts) + float(joint)


def _log_factors(problem: Problem, factors: Factors, tables: Tables, counts: Ints) -> float:
    terms = zip(
        factors.term_kind.tolist(), counts[owners(factors.term_start)].tolist(), strict=True
    )
    total = sum(run_term(problem.tape, problem.kinds, tables, k, n, tables.theta) for k, n in terms)
    return -math.inf if math.isnan(total) else total
