"""Readings and injected numbers as the guide sees them, by differences on the tape."""

import math

from abmda._jit import kernel
from abmda._problem.injecting import mode_of
from abmda._problem.limits import MOST_AGENTS, MOST_SUMMED
from abmda._problem.tables import log_factor
from abmda._samplers.guided.guide import SCARCE, Guide

_BLUR, _REACH = 0.5, 4  # a variance, and the counts that are summed on each side
_GENTLE = 0.1  # a curvature below which a large count needs no blur
_STEEPEST = 2.0  # of the slope that goes on below zero
_WIDEST_HOLE = 2**20
_TAIL, _POINTS = 12.0, 48  # a law is summed on so many points, until it has fallen so far
_SHORT = 200  # a range that is summed whole


@kernel
def log_reading(guide: Guide, factor: int, n: float) -> float:
    if not 0 <= n <= MOST_SUMMED:
        return -math.inf
    return log_factor(guide.tape, guide.kinds, guide.tables, guide.observations, factor, int(n))


@kernel
def log_number(guide: Guide, factor: int, n: float) -> float:
    if not 0 <= n <= MOST_AGENTS:
        return -math.inf
    return log_factor(guide.tape, guide.kinds, guide.tables, guide.injections, factor, int(n))


@kernel
def expand_reading(guide: Guide, factor: int, n: float) -> tuple[float, float, float]:
    """The log likelihood at a real count, its gradient, and minus its second derivative."""
    if n >= SCARCE:
        centre, spacing = float(math.floor(n + 0.5)), 1.0 + math.floor(math.sqrt(n) / 8)
        middle, offset = log_reading(guide, factor, centre), n - centre
        below = log_reading(guide, factor, centre - spacing)
        above = log_reading(guide, factor, centre + spacing)
        gradient, curvature = (
            (above - below) / 2 / spacing,
            (2 * middle - above - below) / spacing**2,
        )
        if abs(curvature) < _GENTLE and abs(gradient) < math.inf:
            height = middle + offset * (gradient - curvature * offset / 2)
            return height, gradient - curvature * offset, max(curvature, 0.0)
    height, gradient, curvature = _blurred(guide, factor, n)
    if n < SCARCE and log_reading(guide, factor, 0.0) == -math.inf:
        # Someone must be there, and the chance of that is at most the mean.
        none = 0.99 * math.exp(-2 * n)
        pull = 2 * none / (1 - none)
        height, gradient, curvature = (
            height + math.log1p(-none),
            gradient + pull,
            curvature + 2 * pull,
        )
    return height, gradient, max(curvature, 0.0)


@kernel
def _blurred(guide: Guide, factor: int, n: float) -> tuple[float, float, float]:
    """`expand_reading` for the mean likelihood of whole counts about n, with a variance of _BLUR.

    That rounds off any bound, hole or spike, and is smooth in n and θ.
    """
    centre = _allowed_near(guide, factor, float(math.floor(n + 0.5)))
    if math.isnan(centre):
        return 0.0, 0.0, 0.0
    logs, top = guide.scratch.plain, -math.inf
    at_zero = slope = log_reading(guide, factor, 0.0) if centre < _REACH else -math.inf
    if at_zero > -math.inf:  # nothing can go below zero, so that is no bound
        slope = max(log_reading(guide, factor, 1.0) - at_zero, -_STEEPEST)
    for i in range(2 * _REACH + 1):
        k = centre + i - _REACH
        logs[i] = log_reading(guide, factor, k) if k >= 0 else at_zero
        logs[i] += k * slope if k < 0 and at_zero > -math.inf else 0.0
        logs[i] -= (k - n) ** 2 / (2 * _BLUR)
        top = max(top, logs[i])
    total = mean = square = 0.0
    for i in range(2 * _REACH + 1):
        weight = math.exp(logs[i] - top)
        total, mean, square = total + weight, mean + weight * i, square + weight * i * i
    mean, variance = mean / total, square / total - (mean / total) ** 2
    height = top + math.log(total / math.sqrt(2 * math.pi * _BLUR))
    return height, (centre + mean - _REACH - n) / _BLUR, (1 - variance / _BLUR) / _BLUR


@kernel
def _allowed_near(guide: Guide, factor: int, n: float) -> float:
    """The factor's bounds hold for every θ, and this θ's may be tighter. NaN if none is found."""
    low, high = float(guide.observations.low[factor]), float(guide.observations.high[factor])
    centre, reach = min(max(n, low), high), 0.0
    while abs(reach) < _WIDEST_HOLE:
        if log_reading(guide, factor, centre + reach) > -math.inf:
            return centre + reach
        reach = -reach if reach > 0 else math.floor(-1.2 * reach) + 1.0
    return math.nan


@kernel
def moments_of_number(guide: Guide, factor: int) -> tuple[float, float]:
    """The mean and variance, roughly if the law is unusual. The mean is NaN if it has none."""
    low, high = float(guide.injections.low[factor]), float(guide.injections.high[factor])
    if low == high:
        return low, 0.0
    # For the binomial, Poisson and negative binomial, (k + 1) P(k + 1) / P(k) = a + b k (Katz).
    first, second = log_number(guide, factor, 0.0), log_number(guide, factor, 1.0)
    third, fourth = log_number(guide, factor, 2.0), log_number(guide, factor, 3.0)
    if second > -math.inf and first > -math.inf:
        a = math.exp(second - first)
        b = 2 * math.exp(third - second) - a
        found = 3 * math.exp(fourth - third) if third > -math.inf else 0.0
        if b < 1 and abs(found - max(a + 2 * b, 0.0)) <= 1e-6 * a:
            return a / (1 - b), a / (1 - b) ** 2
    left, right, mode, step = 0.0, high - low, low, 1.0
    if right > _SHORT:
        kind = guide.injections.term_kind[factor]
        mode = float(mode_of(guide.tape, guide.kinds, guide.tables, kind, guide.scratch.registers))
        if mode < 0:
            return math.nan, 0.0
        left, right = _tail(guide, factor, mode, -1.0), _tail(guide, factor, mode, 1.0)
        step = float(math.ceil((right - left) / _POINTS))
    total = mean = square = 0.0
    for i in range(int(left / step), int(right / step) + 1):
        weight, offset = math.exp(log_number(guide, factor, mode + i * step)), i * step
        total, mean, square = total + weight, mean + weight * offset, square + weight * offset**2
    return mode + mean / total, max(square / total - (mean / total) ** 2, 0.0)


@kernel
def _tail(guide: Guide, factor: int, mode: float, offset: float) -> float:
    floor = log_number(guide, factor, mode) - _TAIL
    reach = 4 * offset  # beyond a hole or two
    for _ in range(30):
        if log_number(guide, factor, mode + offset) > floor:
            reach = 2 * offset if abs(offset) > 2 else reach
        elif abs(offset) > abs(reach):
            break
        offset *= 2
    return reach
