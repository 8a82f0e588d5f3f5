"""θ given a tally, by slice sampling along the axes of its conditional covariance.

Slice sampling needs no gradient and finds its own step, so it takes branches on θ, and a
conditional that narrows a thousandfold as the chain leaves a vague prior.

A prior is a Python object, so the kernel samples under a table of it. The kernel's scan is
reversible, so accepting where it ends with the ratio of prior to table makes the move exact.
"""

import math
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from abmda._jit import Floats, Ints, inline_kernel, kernel
from abmda._problem.problem import Problem
from abmda._problem.tables import run_timestep
from abmda._samplers.interface import State
from abmda._samplers.parameters.curvature import fit_gaussian, stencil
from abmda._samplers.parameters.first import prior_draws
from abmda._samplers.parameters.scale import Scale, constrain, log_density_of
from abmda._samplers.parameters.tally import Scorer, Tally, new_scorer, score
from abmda._samplers.stream import below, uniform

_KNOTS = 257
_REACH = 8.0  # the knots lie at centre + spread * sinh(-8..8)
_WIDTH = 3.0  # of a slice's first interval, in conditional standard deviations
_MOST_WIDTHS = 12
_MOST_SHRINKS = 100


class _Prior(NamedTuple):
    """On the unconstrained scale: a table for each parameter, or else one Gaussian."""

    centre: Floats
    spread: Floats
    table: Floats  # [parameter, knot]
    precision: Floats  # [parameter, parameter], or empty


class _Target(NamedTuple):
    bounds: Floats
    prior: _Prior
    theta: Floats  # this and the next two are scratch
    point: Floats
    order: Ints


_tabulated: WeakKeyDictionary[Problem, _Prior] = WeakKeyDictionary()


class ConditionalUpdate:
    """It serves any problem that has the same parameters and tape."""

    def __init__(self, problem: Problem, rng: np.random.Generator) -> None:
        size = len(problem.parameters)
        self.scale = Scale(problem.parameters)
        if problem not in _tabulated:
            _tabulated[problem] = _tabulate(problem, self.scale)
        scratch = (np.zeros(size), np.zeros(size), np.zeros(size, np.int64))
        self._target = _Target(self.scale.bounds, _tabulated[problem], *scratch)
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
        free, arrays = self.scale.to_free(theta), (self._target, self._scorer, tally)
        offsets = stencil(len(free)) @ self._axes
        values = np.array([_log_target(*arrays, free, offset, 1.0) for offset in offsets])
        if values[0] > -math.inf:
            self._axes = fit_gaussian(self._axes.T, 1.0, values).root.T.copy()

    def state(self) -> State:
        return {"axes": self._axes.copy()}

    def restore(self, state: State) -> None:
        self._axes = np.array(state["axes"])

    def move(self, theta: Floats, tally: Tally) -> Floats:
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
    knots = np.linspace(-_REACH, _REACH, _KNOTS)
    values = scale.to_theta(centre + spread * np.sinh(knots)[:, None])
    table = np.zeros((len(centre), _KNOTS))
    for i, each in enumerate(problem.parameters):
        inside = [v if each.low < v < each.high else None for v in values[:, i].tolist()]
        with np.errstate(all="ignore"):
            found = np.array([-math.inf if v is None else log_density_of(each, v) for v in inside])
        if (finite := np.isfinite(found)).any():  # gaps are bridged: the table must not be zero
            table[i] = np.interp(knots, knots[finite], found[finite])
    return _Prior(centre.copy(), spread, table, np.zeros((0, 0)))


@kernel
def _tabled_prior(prior: _Prior, free: Floats) -> float:
    total = 0.0
    for i, u in enumerate(free):
        at = (math.asinh((u - prior.centre[i]) / prior.spread[i]) / _REACH + 1) / 2
        at = min(max(at, 0.0), 1.0) * (_KNOTS - 1)
        knot = min(int(at), _KNOTS - 2)
        total += (knot + 1 - at) * prior.table[i, knot] + (at - knot) * prior.table[i, knot + 1]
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
    if len(target.prior.precision):
        return _gaussian_prior(target.prior, point) + score(scorer, tally, theta)
    return log_jacobian + _tabled_prior(target.prior, point) + score(scorer, tally, theta)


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
    """Slice along each axis in a random order, and put the resulting θ in `moved`.

    Returns the change in the exact log prior above which that θ is to be accepted.
    """
    tabled = _tabled_prior(target.prior, free)
    here = _log_target(target, scorer, tally, free, axes[0], 0.0)
    if here == -math.inf:
        return math.inf
    _shuffle(target.order, stream)
    for index in target.order:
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
