"""θ given a tally, by slice sampling along the axes of its conditional covariance.

Slice sampling needs no gradient and finds its own step, so it takes branches on θ, and a
conditional that narrows a thousandfold as the chain leaves a vague prior.

A prior is a Python object, so the kernel samples under a table of it. The kernel's scan is
reversible, so accepting where it ends with the ratio of prior to table makes the move exact.

Slices do not cross a deep valley, so each scan also proposes parameters from their tables.
"""

import math
from itertools import pairwise
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from abmda._jit import Floats, Ints, inline_kernel, kernel
from abmda._problem.priors import Prior
from abmda._problem.problem import Problem
from abmda._problem.sums import starts
from abmda._problem.tables import run_timestep
from abmda._samplers.interface import State
from abmda._samplers.parameters.curvature import fit_gaussian, stencil
from abmda._samplers.parameters.first import prior_draws
from abmda._samplers.parameters.scale import Scale, constrain
from abmda._samplers.parameters.tally import Scorer, Tally, new_scorer, score
from abmda._samplers.stream import below, uniform

_KNOTS = 129  # at first, at centre + spread * sinh(-8..8)
_REACH = 8.0
_HALVINGS, _MOST_KNOTS = 14, 1000
_ERROR = 0.02  # allowed in a table, and as much again for each 2 that the prior is below its peak
_DEEPEST = 1e4  # below its peak, where a table is no longer refined
_LEAPING_WORK = 200  # rows of the tally that are scored
_WIDTH = 3.0  # of a slice's first interval, in conditional standard deviations
_MOST_WIDTHS = 12
_MOST_SHRINKS = 100


class _Prior(NamedTuple):
    """On the unconstrained scale: a table for each parameter, or else one Gaussian."""

    centre: Floats
    spread: Floats
    knot_start: Ints  # [parameter + 1]
    knot: Floats
    table: Floats  # [knot]: the log density of θ itself
    below: Floats  # [knot]: about the share of the prior that lies below it
    precision: Floats  # [parameter, parameter], or empty


class _Target(NamedTuple):
    bounds: Floats
    prior: _Prior
    theta: Floats  # this and the next two are scratch
    point: Floats
    order: Ints
    barred: Floats  # the last point that the tally forbade, or NaN


_tabulated: WeakKeyDictionary[Problem, _Prior] = WeakKeyDictionary()


class ConditionalUpdate:
    """It serves any problem that has the same parameters and tape."""

    def __init__(self, problem: Problem, rng: np.random.Generator) -> None:
        size = len(problem.parameters)
        self.scale = Scale(problem.parameters)
        if problem not in _tabulated:
            _tabulated[problem] = _tabulate(problem, self.scale)
        scratch = (np.zeros(size), np.zeros(size), np.zeros(size + 1, np.int64))
        self._target = _Target(
            self.scale.bounds, _tabulated[problem], *scratch, np.full(size, np.nan)
        )
        self._scorer, self._rng = new_scorer(problem), rng
        self._axes = np.diag(self._target.prior.spread.clip(max=1.0))
        # A cache of the last result, since it is usually the next argument.
        self._last: tuple[bytes, float] = (b"", 0.0)

    def replace_prior(self, mean: Floats, covariance: Floats) -> None:
        """Use a Gaussian on the unconstrained scale in place of the priors. It is not state."""
        precision = np.ascontiguousarray(np.linalg.inv(covariance))
        prior = self._target.prior._replace(centre=np.array(mean, float), precision=precision)
        self._target = self._target._replace(prior=prior)

    def tune(self, theta: Floats, tally: Tally) -> None:
        """Take the axes from the curvature at θ, over about a standard deviation."""
        points = self.scale.to_free(theta) + stencil(len(theta)) @ self._axes
        values = np.array([self.log_density(tally, point) for point in points])
        self._axes = fit_gaussian(self._axes.T, 1.0, values).root.T.copy()

    def log_density(self, tally: Tally, free: Floats) -> float:
        """On the unconstrained scale, with the table for the prior."""
        return _log_target(self._target, self._scorer, tally, free, free, 0.0)

    @property
    def barred(self) -> Floats | None:
        """A point of the last move's slices that the prior allows and the tally does not."""
        return None if math.isnan(self._target.barred[0]) else self._target.barred.copy()

    def state(self) -> State:
        return {"axes": self._axes.copy()}

    def restore(self, state: State) -> None:
        self._axes = np.array(state["axes"])

    def move(self, theta: Floats, tally: Tally) -> Floats:
        self._target.barred[0] = math.nan
        free, moved = self.scale.to_free(theta), np.empty(len(theta))
        stream = self._rng.bit_generator.random_raw(4)
        allowed = _scan(self._target, self._scorer, tally, self._axes, stream, free, moved)
        if allowed == math.inf:
            return theta
        if self._target.prior.precision.size:
            return moved
        key, before = self._last
        if key != theta.tobytes():
            before = self.scale.log_prior(theta)
        after = self.scale.log_prior(moved)
        if not after - before > allowed:
            moved, after = theta, before
        self._last = (moved.tobytes(), after)
        return moved


def _tabulate(problem: Problem, scale: Scale) -> _Prior:
    draws = scale.to_free(prior_draws(problem))
    lower, centre, upper = np.percentile(draws, [16, 50, 84], axis=0)
    spread = ((upper - lower) / 2).clip(1e-300)
    first = centre + spread * np.sinh(np.linspace(-_REACH, _REACH, _KNOTS))[:, None]
    tables = [_table(*each) for each in zip(scale.priors, scale.bounds, first.T, strict=True)]
    knot, table, share = np.concatenate(tables).T.copy()
    start = starts(np.array([len(each) for each in tables]))
    return _Prior(centre.copy(), spread, start, knot, table, share, np.zeros((0, 0)))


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
def _tabled_prior(prior: _Prior, free: Floats) -> float:
    total, knot, table = 0.0, prior.knot, prior.table
    for i, u in enumerate(free):
        left, right = prior.knot_start[i], prior.knot_start[i + 1] - 1
        if not knot[left] < u < knot[right]:  # fall faster than any Jacobian can rise
            end = left if u <= knot[left] else right
            total += table[end] - 2 * abs(u - knot[end])
            continue
        gap = _gap_of(knot, left, right, u)
        share = (u - knot[gap]) / (knot[gap + 1] - knot[gap])
        total += (1 - share) * table[gap] + share * table[gap + 1]
    return total


@kernel
def _gaussian_prior(prior: _Prior, free: Floats) -> float:
    total = 0.0
    for i, u in enumerate(free):
        for j, v in enumerate(free):
            total -= (u - prior.centre[i]) * prior.precision[i, j] * (v - prior.centre[j]) / 2
    return total


@kernel
def _log_target(
    target: _Target, scorer: Scorer, tally: Tally, free: Floats, axis: Floats, step: float
) -> float:
    """The density at `free + step * axis`, which it leaves in `target.point`."""
    point, theta = target.point, target.theta
    for i in range(len(free)):
        point[i] = free[i] + step * axis[i]
    log_jacobian = constrain(target.bounds, point, theta)
    if not log_jacobian > -math.inf:
        return -math.inf
    for check in scorer.tape.checks:  # these read no input
        if not run_timestep(scorer.tape, check, point, theta, scorer.registers, scorer.outputs):
            return -math.inf
    found = score(scorer, tally, theta)
    if found == -math.inf:
        for i in range(len(point)):
            target.barred[i] = point[i]
    if len(target.prior.precision):
        return _gaussian_prior(target.prior, point) + found
    return log_jacobian + _tabled_prior(target.prior, point) + found


@kernel
def _leap(
    target: _Target, scorer: Scorer, tally: Tally, stream: Ints, free: Floats, here: float
) -> float:
    """Propose one parameter at a time from its table, evenly between two knots.

    The ratio is the target's, over that of the two gaps' chances for each unit of their widths.
    """
    prior, size = target.prior, len(free)
    for _ in range(_LEAPING_WORK // (len(tally.program) + size) + 1):
        i = below(stream, size)
        first, last, old = prior.knot_start[i], prior.knot_start[i + 1] - 1, free[i]
        if not prior.knot[first] < old < prior.knot[last]:
            continue
        gap = _gap_of(prior.below, first, last, uniform(stream))
        back = _density_in(prior, _gap_of(prior.knot, first, last, old))
        free[i] = prior.knot[gap] + uniform(stream) * (prior.knot[gap + 1] - prior.knot[gap])
        there = _log_target(target, scorer, tally, free, free, 0.0)
        if uniform(stream) * _density_in(prior, gap) < back * math.exp(there - here):
            here = there
        else:
            free[i] = old
    target.barred[0] = math.nan  # a point so far off says nothing of the posterior's edge
    return here


@inline_kernel
def _density_in(prior: _Prior, gap: int) -> float:
    return (prior.below[gap + 1] - prior.below[gap]) / (prior.knot[gap + 1] - prior.knot[gap])


@inline_kernel
def _gap_of(rising: Floats, first: int, last: int, value: float) -> int:
    """The last place from `first` up to `last - 1` that holds no more than the value."""
    left, right = int(first), int(last)
    while right - left > 1:
        middle = (left + right) // 2
        left, right = (middle, right) if rising[middle] <= value else (left, middle)
    return left


@inline_kernel
def _shuffle(order: Ints, stream: Ints) -> None:
    for i in range(len(order)):
        j = below(stream, i + 1)
        order[i] = order[j]
        order[j] = i


@kernel
def _scan(
    target: _Target,
    scorer: Scorer,
    tally: Tally,
    axes: Floats,
    stream: Ints,
    free: Floats,
    moved: Floats,
) -> float:
    """Slice along each axis, and leap, in a random order, and put the resulting θ in `moved`.

    Returns the change in the exact log prior above which that θ is to be accepted.
    """
    tabled = _tabled_prior(target.prior, free)
    here = _log_target(target, scorer, tally, free, axes[0], 0.0)
    if here == -math.inf:
        return math.inf
    _shuffle(target.order, stream)
    for index in target.order:
        if index == len(free):
            if not len(target.prior.precision):
                here = _leap(target, scorer, tally, stream, free, here)
            continue
        axis, level = axes[index], here + math.log1p(-uniform(stream))
        left = -_WIDTH * uniform(stream)
        right, leftward = left + _WIDTH, below(stream, _MOST_WIDTHS)
        for _ in range(leftward):
            if _log_target(target, scorer, tally, free, axis, left) < level:
                break
            left -= _WIDTH
        for _ in range(_MOST_WIDTHS - 1 - leftward):
            if _log_target(target, scorer, tally, free, axis, right) < level:
                break
            right += _WIDTH
        for _ in range(_MOST_SHRINKS):
            step = left + (right - left) * uniform(stream)
            there = _log_target(target, scorer, tally, free, axis, step)
            if there >= level:
                here = there
                for i in range(len(free)):
                    free[i] = target.point[i]
                break
            left, right = (step, right) if step < 0 else (left, step)
    constrain(target.bounds, free, moved)
    return _tabled_prior(target.prior, free) - tabled + math.log1p(-uniform(stream))
