"""Readings and injected numbers as the guide sees them, by differences on the tape."""

import math

from abmda._problem.limits import MOST_AGENTS, MOST_SUMMED
from abmda._problem.tables import log_factor, run_term
from abmda._samplers.basis.guided.guide import Guide
from abmda._samplers.reference import routine, value

# The guide takes the first count that is ruled out to have a log likelihood this much lower.
_WALL = 2.0
SHARPEST = 2.0  # curvature of a reading
_REACH = 1.25  # in standard deviations of a Poisson count
_WIDEST_HOLE = 2**20
_TAIL, _POINTS = 12.0, 48  # a law is summed on so many points, until it has fallen so far
_SHORT = 200  # a range that is summed whole
_LONGEST_SCAN = 100_000


@routine
def log_reading(guide: Guide, factor: int, n: float) -> float:
    if not 0 <= n <= MOST_SUMMED:
        return -math.inf
    arrays = value(guide.tape), value(guide.kinds), value(guide.tables), value(guide.observations)
    return log_factor(arrays[0], arrays[1], arrays[2], arrays[3], factor, int(n))


@routine
def log_number(guide: Guide, factor: int, n: float) -> float:
    if not 0 <= n <= MOST_AGENTS:
        return -math.inf
    arrays = value(guide.tape), value(guide.kinds), value(guide.tables), value(guide.injections)
    return log_factor(arrays[0], arrays[1], arrays[2], arrays[3], factor, int(n))


@routine
def expand_reading(guide: Guide, factor: int, n: float) -> tuple[float, float, float]:
    """The log likelihood at a real count, its gradient, and minus its second derivative."""
    whole, spacing = float(math.floor(n)), 1.0 + math.floor(math.sqrt(n) / 8)
    height, gradient, curvature = _parabola(guide, factor, whole, spacing, n)
    if spacing == 1:  # blended with the next, so that the guide is continuous in θ
        above, part = _parabola(guide, factor, whole + 1, spacing, n), n - whole
        height += part * (above[0] - height)
        gradient += part * (above[1] - gradient)
        curvature += part * (above[2] - curvature)
        # A small count's likelihood falls far more slowly above than its curvature says.
        reach = _REACH * (1 + math.sqrt(n))
        far = float(math.floor(n + reach))
        there = log_reading(guide, factor, far)
        there += (n + reach - far) * (log_reading(guide, factor, far + 1) - there)
        if there > -math.inf and n >= guide.observations.low[factor]:
            curvature = min(curvature, 2 * (height + gradient * reach - there) / reach**2)
    # Whole counts cannot follow a sharper quadratic. The last choice meets the reading itself.
    softening = SHARPEST / curvature if curvature > SHARPEST else 1.0
    return softening * height, softening * gradient, softening * max(curvature, 0.0)


@routine
def _parabola(
    guide: Guide, factor: int, centre: float, spacing: float, n: float
) -> tuple[float, float, float]:
    """Through three counts, as near `centre` as the reading allows. It is evaluated at n."""
    low, high = float(guide.observations.low[factor]), float(guide.observations.high[factor])
    centre = min(max(centre, low, 1.0), high)
    middle, reach = log_reading(guide, factor, centre), 1.0
    while middle == -math.inf:  # the bounds hold for every θ, and this θ's may be tighter
        if abs(reach) > _WIDEST_HOLE:
            return 0.0, 0.0, 0.0
        middle = log_reading(guide, factor, centre + reach)
        if middle > -math.inf:
            centre += reach
        reach = -reach if reach > 0 else math.floor(-1.2 * reach) + 1.0
    while True:
        below = log_reading(guide, factor, centre - spacing)
        above = log_reading(guide, factor, centre + spacing)
        if spacing == 1 or min(below, above) > -math.inf:
            break
        spacing = math.floor(spacing / 4) + 1.0 * (spacing < 4)
    if below == above == -math.inf:
        above = middle - (SHARPEST / 2 if centre > 0 else _WALL)
        below = above if centre > 0 else middle + _WALL
    elif below == -math.inf:
        below = 2 * middle - above if centre == 0 else middle - max(above - middle, 0.0) - _WALL
    elif above == -math.inf:
        above = middle - max(below - middle, 0.0) - _WALL
    gradient, curvature = (above - below) / (2 * spacing), (2 * middle - above - below) / spacing**2
    offset = n - centre
    height = middle + offset * (gradient - curvature * offset / 2)
    return height, gradient - curvature * offset, curvature


@routine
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
        start = _possible_number(guide, factor, low, high)
        if math.isnan(start):
            return start, 0.0
        mode = _climb(guide, factor, start)
        left, right = _tail(guide, factor, mode, -1.0), _tail(guide, factor, mode, 1.0)
        step = float(math.ceil((right - left) / _POINTS))
    total = mean = square = 0.0
    for i in range(int(left / step), int(right / step) + 1):
        weight, offset = math.exp(log_number(guide, factor, mode + i * step)), i * step
        total, mean, square = total + weight, mean + weight * offset, square + weight * offset**2
    return mode + mean / total, max(square / total - (mean / total) ** 2, 0.0)


@routine
def _climb(guide: Guide, factor: int, n: float) -> float:
    step = 1.0
    while abs(step) >= 1:
        here = log_number(guide, factor, n)
        if not log_number(guide, factor, n + step) > here:
            step = -step
        if log_number(guide, factor, n + step) > here:
            n, step = n + step, 2 * step
        else:
            step /= 2
    return n


@routine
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


@routine
def _possible_number(guide: Guide, factor: int, low: float, high: float) -> float:
    """A law that is zero at `low` has compared it with a number that its registers still hold."""
    tables, candidates = guide.tables, guide.scratch.registers
    kind = guide.injections.term_kind[guide.injections.term_start[factor]] + 0
    arrays = value(guide.tape), value(guide.kinds), value(tables)
    if run_term(arrays[0], arrays[1], arrays[2], kind, int(low), tables.theta) > -math.inf:
        return low
    for i in range(len(candidates)):
        candidates[i] = tables.registers[i]
    for candidate in candidates:
        for offset in range(-1, 2 if 0 <= candidate <= MOST_AGENTS else -1):
            if log_number(guide, factor, float(math.floor(candidate) - offset)) > -math.inf:
                return float(math.floor(candidate) - offset)
    n = low
    while n <= min(high, MOST_AGENTS):
        if log_number(guide, factor, n) > -math.inf:
            return n
        n += 1 + math.floor((n - low) / _LONGEST_SCAN) ** 2
    return math.nan
