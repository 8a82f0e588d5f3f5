"""The density of θ given a tally, on the unconstrained scale, in a form that kernels can score."""

import math
from typing import NamedTuple

import numpy as np

from abmda._jit import Floats, kernel
from abmda._problem.hierarchy import OUTPUTS, Hierarchy, log_hierarchy
from abmda._problem.priors import priors_of
from abmda._problem.problem import Problem
from abmda._problem.tables import run_timestep
from abmda._samplers.theta.prior_tables import PriorTables, log_tabled, tables_of
from abmda._samplers.theta.scale import Scale, constrain
from abmda._samplers.theta.tally import Scorer, Tally, score


class Quadratic(NamedTuple):
    """A further term of the log density. Its arrays are empty if there is none."""

    centre: Floats
    slope: Floats
    precision: Floats


class Target(NamedTuple):
    bounds: Floats
    has_priors: bool  # or the quadratic replaces them
    tables: PriorTables
    hierarchy: Hierarchy
    quadratic: Quadratic
    barred: Floats  # the last point that the tally forbade, or NaN
    theta: Floats  # from here on, scratch
    point: Floats
    registers: Floats
    outputs: Floats


def new_target(problem: Problem) -> Target:
    size, hierarchy = len(problem.parameters), priors_of(problem).hierarchy
    none = Quadratic(np.zeros(0), np.zeros(0), np.zeros((0, 0)))
    scratch = map(np.zeros, (size, size, hierarchy.tape.registers, OUTPUTS))
    bounds, barred = Scale(problem.parameters).bounds, np.full(size, np.nan)
    return Target(bounds, True, tables_of(problem), hierarchy, none, barred, *scratch)


def with_gaussian(target: Target, mean: Floats, covariance: Floats) -> Target:
    """With a Gaussian on the unconstrained scale in place of the priors."""
    precision = np.ascontiguousarray(np.linalg.inv(covariance))
    quadratic = Quadratic(np.array(mean, float), np.zeros(len(mean)), precision)
    return target._replace(has_priors=False, quadratic=quadratic)


@kernel
def log_target(
    target: Target, scorer: Scorer, tally: Tally, free: Floats, axis: Floats, step: float
) -> float:
    """The density at `free + step * axis`, which it leaves in `target.point`."""
    point, theta = target.point, target.theta
    for i in range(len(free)):
        point[i] = free[i] + step * axis[i]
    total = constrain(target.bounds, point, theta)
    if not total > -math.inf:
        return -math.inf
    for check in scorer.tape.checks:  # these read no input
        if not run_timestep(scorer.tape, check, point, theta, scorer.registers, scorer.outputs):
            return -math.inf
    if target.has_priors:
        total += log_tabled(target.tables, point)
        total += log_hierarchy(target.hierarchy, theta, target.registers, target.outputs)
        if total == -math.inf:
            return total
    found = score(scorer, tally, theta)
    if found == -math.inf:
        for i in range(len(point)):
            target.barred[i] = point[i]
    return (total if target.has_priors else 0.0) + _log_quadratic(target.quadratic, point) + found


@kernel
def _log_quadratic(quadratic: Quadratic, free: Floats) -> float:
    total, centre = 0.0, quadratic.centre
    for i in range(len(centre)):
        rise = quadratic.slope[i]
        for j in range(len(centre)):
            rise -= quadratic.precision[i, j] * (free[j] - centre[j]) / 2
        total += rise * (free[i] - centre[i])
    return total
