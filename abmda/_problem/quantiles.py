"""Counts drawn by inversion, so that one uniform number gives alike counts under alike laws."""

import math

import numpy as np

from abmda._jit import inline_kernel, kernel, shared
from abmda._problem.special import betainc, gammaincc, ndtri

_SMALL_MEAN = 30.0  # below it, the search starts from zero
_NORMAL_FROM = 1e12  # a variance, past which the first guess is as good as a float can tell
_NEGLIGIBLE = 1e-20


@inline_kernel
def keyed_uniform(key: np.uint64, index: int) -> float:
    """The number at `index` of the SplitMix64 stream `key`, strictly between 0 and 1."""
    # A kernel is handed every integer as a signed one.
    z = np.uint64(key) + np.uint64(index + 1) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ z >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ z >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return (float((z ^ z >> np.uint64(31)) >> np.uint64(12)) + 0.5) * 2.0**-52


@kernel
@shared
def binomial_quantile(u: float, n: float, chance: float) -> float:
    is_flipped = chance > 0.5
    u, p = (1 - u, 1 - chance) if is_flipped else (u, chance)
    odds = p / (1 - p)
    if n * p < _SMALL_MEAN:
        k, mass = 0.0, math.exp(n * math.log1p(-p))
        below = mass
    else:
        k = min(_guess(u, n * p, n * p * (1 - p), 1 - 2 * p), n - 1)
        ways = math.lgamma(n + 1) - math.lgamma(k + 1) - math.lgamma(n - k + 1)
        mass = math.exp(ways + k * math.log(p) + (n - k) * math.log1p(-p))
        below = 1 - betainc(k + 1, n - k, p, 0)
    k = min(_search(u, k, mass, below, n * odds, odds), n)
    return n - k if is_flipped else k


@kernel
def poisson_quantile(u: float, mean: float) -> float:
    if mean < _SMALL_MEAN:
        return _search(u, 0.0, math.exp(-mean), math.exp(-mean), mean, 0.0)
    k = _guess(u, mean, mean, 1.0)
    if mean > _NORMAL_FROM:
        return k
    mass = math.exp(k * math.log(mean) - mean - math.lgamma(k + 1))
    return _search(u, k, mass, gammaincc(k + 1, mean, 0), mean, 0.0)


@inline_kernel
def _guess(u: float, mean: float, variance: float, skew: float) -> float:
    """Cornish and Fisher's. `skew` is the third cumulant over the variance."""
    z = ndtri(u, 0)
    return max(np.floor(mean + math.sqrt(variance) * z + skew * (z * z - 1) / 6 + 0.5), 0.0)


@inline_kernel
def _search(u: float, k: float, mass: float, below: float, a: float, b: float) -> float:
    """The least count whose cdf reaches u, from a count k with that `mass` and cdf.

    The mass of k + 1 is that of k times (a - b k) / (k + 1).
    """
    while u > below and mass > _NEGLIGIBLE:
        mass *= (a - b * k) / (k + 1)
        k, below = k + 1, below + mass
    while k > 0 and u <= below - mass and mass > _NEGLIGIBLE:
        k, below = k - 1, below - mass
        mass *= (k + 1) / (a - b * k)
    return k
