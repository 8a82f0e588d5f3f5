"""Common random numbers: the same luck for a future, whichever scenario it is run in.

Each random number is a hash of what it decides: the future, the time, and the state or the agent.
So it does not depend on how many were used before it. Counts are drawn from it by inversion.
"""

import zlib
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from abmda._jit import Floats, kernel
from abmda._problem.quantiles import binomial_quantile, poisson_quantile
from abmda._problem.ragged import mixed

Keys = NDArray[np.uint64]


class CommonNumbers:
    def __init__(self, rng: np.random.Generator, futures: int) -> None:
        self._seed, self.futures = int(rng.integers(2**63)), futures

    def generator(self, purpose: str, t: int = 0) -> np.random.Generator:
        return np.random.default_rng([self._seed, zlib.crc32(purpose.encode(errors="replace")), t])

    def keys(self, purpose: str, t: int) -> Keys:
        """One for each future. None is zero."""
        return self.generator(purpose, t).integers(1, 2**64, self.futures, np.uint64)


def names_of(*columns: Any) -> Floats:
    """For each row of the columns, a whole number that looks random and that a float can hold."""
    return (mixed(*np.broadcast_arrays(*columns)) >> np.uint64(12)).astype(float)


def uniforms_of(*columns: Any) -> Floats:
    return (names_of(*columns) + 0.5) * 2.0**-52


def binomial_quantiles(u: Floats, n: Any, p: Any) -> Floats:
    return _quantiles(u, n, p, is_poisson=False)


class InvertingGenerator(np.random.Generator):
    """Each of these draws takes one uniform number, where numpy's take more for some arguments."""

    def binomial(self, n: Any, p: Any, size: Any = None) -> Any:  # type: ignore[override]
        return binomial_quantiles(self._uniforms(size, n, p), n, p)

    def poisson(self, lam: Any = 1.0, size: Any = None) -> Any:  # type: ignore[override]
        return _quantiles(self._uniforms(size, lam), lam, 0.0, is_poisson=True)

    def gamma(self, shape: Any, scale: Any = 1.0, size: Any = None) -> Any:  # type: ignore[override]
        return scale * special.gammaincinv(shape, self._uniforms(size, shape, scale))

    def _uniforms(self, size: Any, *arguments: Any) -> Floats:
        return self.random(size or np.broadcast(*arguments).shape).clip(2.0**-53)


def _quantiles(u: Floats, size: Any, p: Any, *, is_poisson: bool) -> Floats:
    found, size, p = (np.array(each, float).ravel() for each in np.broadcast_arrays(u, size, p))
    if not ((size >= 0) & (size < np.inf) & (p >= 0) & (p <= 1)).all():
        raise ValueError("the arguments of a count's distribution are out of range")
    _invert(found, size, p, is_poisson)
    return found.reshape(np.shape(u))


@kernel
def _invert(values: Floats, size: Floats, p: Floats, is_poisson: bool) -> None:
    for i, u in enumerate(values):
        values[i] = (
            poisson_quantile(u, size[i]) if is_poisson else binomial_quantile(u, size[i], p[i])
        )
