"""One choice as a function of its innovation z, which is standard normal, and the way back.

Each function takes `known`, which is NaN for a draw. Otherwise it is the number that was chosen, z
is a fresh normal, and the innovation is drawn from those that give that number. Each returns the
number, the innovation, and the log of the guide's chance of the number. That is +inf where the
guide cannot go, so that the weight is zero both for a draw and for the way back.
"""

import math

from abmda._jit import Floats, inline_kernel, kernel

_FARTHEST = 8.0  # innovation of a large count
_LEAST_SHARE = 1e-10  # of a table, below which rounding would blur an entry's edges
_LOG_ROOT = math.log(2 * math.pi) / 2


@inline_kernel
def normal_below(z: float) -> float:
    return math.erfc(-z * math.sqrt(0.5)) / 2


@kernel
def _normal_quantile(chance: float) -> float:
    """By Halley's method, from a logistic curve near the middle and the asymptote in the tails."""
    tail = max(min(chance, 1 - chance), 1e-300)
    z = -math.sqrt(-2 * math.log(tail))
    z = 0.6 * math.log(tail / (1 - tail)) if tail > 0.02 else z - (math.log(-z) + _LOG_ROOT) / z
    for _ in range(8):
        step = (normal_below(z) - tail) * math.exp(z * z / 2 + _LOG_ROOT)
        z -= step / (1 + z * step / 2)
        if abs(step) < 1e-5:
            break
    return z if chance < 0.5 else -z


@inline_kernel
def from_table(
    table: Floats, size: int, total: float, first: float, z: float, known: float
) -> tuple[float, float, float]:
    """`table` holds the weights of the numbers from `first` on."""
    if math.isnan(known):
        i, left = 0, normal_below(z) * total - table[0]
        while left > 0 and i < size - 1:
            i += 1
            left -= table[i]
    else:
        if not first <= known < first + size:
            return known, z, math.inf
        i = int(known - first)
        left = normal_below(z) * table[i]
        for j in range(i):
            left += table[j]
        z = _normal_quantile(left / total)
    share = table[i] / total
    return first + i, z, math.log(share) if share > _LEAST_SHARE else math.inf


@inline_kernel
def from_skewed_normal(
    mean: float, variance: float, skew: float, z: float, known: float
) -> tuple[float, float, float]:
    """The number k is `mean + sd z + skew (z² - 1)`, rounded (Cornish and Fisher).

    What rounding drops, u, is part of the state, with a density given k of 1 + slope × u. That
    follows the law's own slope, so the weight hardly depends on u.
    """
    sd, is_drawn = math.sqrt(variance), math.isnan(known)
    real = mean + sd * z + skew * (z * z - 1)
    k = math.floor(real + 0.5) * 1.0 if is_drawn else known
    slope = min(max((mean - k) / variance, -1.5), 1.5)
    if not is_drawn:
        chance, edge = normal_below(z), 1 - slope / 2
        real = k - 0.5 + 2 * chance / (edge + math.sqrt(edge * edge + 2 * slope * chance))
        excess = real - mean + skew
        z = 2 * excess / (sd + math.sqrt(variance + 4 * skew * excess))
    stretch = sd + 2 * skew * z
    if not (abs(z) < _FARTHEST and stretch > 0):
        return k, z, math.inf
    return k, z, -z * z / 2 - _LOG_ROOT - math.log(stretch * (1 + slope * (real - k)))
