"""Each prior that has no parents as a table, since kernels cannot call a Python object."""

import math
from itertools import pairwise
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from abmda._jit import Floats, Ints, inline_kernel, kernel
from abmda._problem.priors import Prior
from abmda._problem.problem import Problem
from abmda._problem.sums import starts
from abmda._samplers.theta.first import prior_draws
from abmda._samplers.theta.scale import Scale, constrain

_KNOTS = 129  # at first, at centre + spread * sinh(-8..8)
_REACH = 8.0
_HALVINGS, _MOST_KNOTS = 14, 1000
_ERROR = 0.02  # allowed in a table, and as much again for each 2 that the prior is below its peak
_DEEPEST = 1e4  # below its peak, where a table is no longer refined


class PriorTables(NamedTuple):
    """Knots are on the unconstrained scale. A parameter that has parents has none."""

    spread: Floats  # [parameter]: about its prior's standard deviation
    knot_start: Ints  # [parameter + 1]
    knot: Floats
    table: Floats  # [knot]: the log density of θ itself
    below: Floats  # [knot]: about the share of the prior that lies below it


_tabulated: WeakKeyDictionary[Problem, PriorTables] = WeakKeyDictionary()


def tables_of(problem: Problem) -> PriorTables:
    if problem not in _tabulated:
        _tabulated[problem] = _tabulate(problem, Scale(problem.parameters))
    return _tabulated[problem]


def _tabulate(problem: Problem, scale: Scale) -> PriorTables:
    draws = scale.to_free(prior_draws(problem))
    lower, centre, upper = np.percentile(draws, [16, 50, 84], axis=0)
    spread = ((upper - lower) / 2).clip(1e-300)
    first = centre + spread * np.sinh(np.linspace(-_REACH, _REACH, _KNOTS))[:, None]
    known: dict[tuple[int, float, float], Floats] = {}  # a vector's elements may share one prior
    tables = []
    for i, (each, prior) in enumerate(zip(problem.parameters, scale.priors, strict=True)):
        if (key := (id(each.prior), each.low, each.high)) not in known:
            has_table = not prior.has_parents
            known[key] = (
                _table(prior, scale.bounds[i], first[:, i]) if has_table else np.zeros((0, 3))
            )
        tables.append(known[key])
    knot, table, share = np.concatenate(tables).T.copy()
    return PriorTables(spread, starts(np.array([len(each) for each in tables])), knot, table, share)


def _table(prior: Prior, bounds: Floats, knots: Floats) -> Floats:
    """Rows of a knot, the log density there, and the share below it.

    Each gap is halved while a line fits it badly: a very vague prior is level for hundreds of
    units, and then falls away within one.
    """

    def row(free: float) -> tuple[float, float, float]:
        theta = np.empty(1)
        log_jacobian = constrain(bounds[None], np.array([free]), theta)
        with np.errstate(all="ignore"):
            value = prior.log_density(float(theta[0])) if log_jacobian > -math.inf else -math.inf
        return free, value, value + log_jacobian

    rows = [row(free) for free in sorted({0.0, *knots.tolist()})]
    gaps, peak = list(pairwise(rows)), max(height for *_, height in rows)
    for _ in range(_HALVINGS):
        poor = []
        for left, right in gaps if len(rows) < _MOST_KNOTS else []:
            if max(left[2], right[2]) > peak - _DEEPEST:
                middle = row((left[0] + right[0]) / 2)
                depth = max(peak - max(left[2], middle[2], right[2]), 0)
                if not abs(middle[1] - (left[1] + right[1]) / 2) < _ERROR * (1 + depth / 2):
                    rows.append(middle)
                    poor += [(left, middle), (middle, right)]
        gaps = poor
    # Where the prior is zero the table is bridged, since it must not be.
    kept = sorted({each for each in rows if each[1] > -math.inf}) or [(0.0, 0.0, 0.0)]
    knot, value, height = np.array(kept).T
    density = np.exp(height - height.max())
    weight = np.cumsum([0, *(np.diff(knot) * (density[1:] + density[:-1]))])
    return np.column_stack([knot, value, weight / (weight[-1] or 1)])


@kernel
def log_tabled(prior: PriorTables, free: Floats) -> float:
    total = 0.0
    for i, u in enumerate(free):
        total += line_at(prior, i, u)[0]
    return total


@inline_kernel
def line_at(prior: PriorTables, i: int, u: float) -> tuple[float, float]:
    """The height and the slope of one parameter's table."""
    knot, table = prior.knot, prior.table
    left, right = prior.knot_start[i], prior.knot_start[i + 1] - 1
    if right < left:
        return 0.0, 0.0
    if not knot[left] < u < knot[right]:  # fall faster than any Jacobian can rise
        end, slope = (left, 2.0) if u <= knot[left] else (right, -2.0)
        return table[end] + slope * (u - knot[end]), slope
    gap = gap_of(knot, left, right, u)
    slope = (table[gap + 1] - table[gap]) / (knot[gap + 1] - knot[gap])
    return table[gap] + slope * (u - knot[gap]), slope


@inline_kernel
def density_in(prior: PriorTables, gap: int) -> float:
    return (prior.below[gap + 1] - prior.below[gap]) / (prior.knot[gap + 1] - prior.knot[gap])


@inline_kernel
def gap_of(rising: Floats, first: int, last: int, value: float) -> int:
    """The last place from `first` up to `last - 1` that holds no more than the value."""
    left, right = int(first), int(last)
    while right - left > 1:
        middle = (left + right) // 2
        left, right = (middle, right) if rising[middle] <= value else (left, middle)
    return left
