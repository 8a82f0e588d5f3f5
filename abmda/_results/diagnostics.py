"""Split R̂, autocorrelation and effective sample size, of draws shaped [chain, draw].

These are the estimators of the paper's appendix, over half chains. The sum of autocorrelations
starts at lag 1, and is cut by Geyer's monotone sequence. They match ArviZ's `rhat(method="split")`
and `ess(method="mean")`, except that no more effective draws are claimed than there are draws, and
that a variable that never moves has none to speak of: its diagnostics are NaN.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

MOST_R_HAT = 1.01
_LEAST_DRAWS = 4  # a chain, so that each half has a variance


class Diagnosis(NamedTuple):
    mean: float
    sd: float
    ess: float
    r_hat: float

    @property
    def stuck(self) -> bool:
        return self.sd == 0

    def meets(self, ess: float) -> bool:
        """Has the variable converged, with this many effective draws?"""
        return self.ess >= ess and self.r_hat <= MOST_R_HAT


def diagnose(draws: ArrayLike) -> Diagnosis:
    values = np.asarray(draws, float)
    if not values.size or not np.isfinite(values).all():
        return Diagnosis(math.nan, math.nan, math.nan, math.nan)
    if values.min() == values.max():
        return Diagnosis(float(values.flat[0]), 0.0, math.nan, math.nan)
    scale = np.abs(values).max()  # squares of very large or small values would overflow
    sd = scale * (values / scale).std(ddof=1)
    return Diagnosis(float(values.mean()), float(sd), effective_size(values), r_hat(values))


def r_hat(draws: ArrayLike) -> float:
    """Infinite where each half chain stands still, but not all at one value."""
    halves = _halves(draws)
    if halves is None:
        return math.nan
    if (halves == halves[:, :1]).all():
        return math.inf
    within, pooled = _variances(halves)
    return math.sqrt(pooled / within)


def autocorrelation(draws: ArrayLike) -> NDArray[np.float64]:
    """At each lag from 0 to just under half a chain. Chains that disagree keep it from zero."""
    halves = _halves(draws)
    if halves is None:
        return np.full(np.shape(draws)[-1] // 2, np.nan)
    length = halves.shape[1]
    padded = 1 << (2 * length - 1).bit_length()
    spectrum = np.fft.rfft(halves - halves.mean(axis=1, keepdims=True), padded)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=0)
    covariance = np.fft.irfft(power, padded)[:length] / length
    within, pooled = _variances(halves)
    return np.append(1.0, 1 - (within - covariance[1:]) / pooled)


def effective_size(draws: ArrayLike) -> float:
    """The number of independent draws that would give the mean as exactly as all chains do."""
    rho = autocorrelation(draws)
    if not len(rho) or np.isnan(rho[0]):
        return math.nan
    pairs = rho[: len(rho) // 2 * 2].reshape(-1, 2).sum(axis=1)
    positive = pairs[: np.argmax(np.append(pairs, 0) <= 0)]
    time = 2 * np.minimum.accumulate(positive).sum() - 1
    return float(len(np.atleast_2d(draws)) * 2 * len(rho) / max(time, 1.0))


def _halves(draws: ArrayLike) -> NDArray[np.float64] | None:
    """Each chain's two halves, scaled to 0..1. None if they cannot be judged."""
    chains = np.atleast_2d(np.asarray(draws, float))
    if chains.shape[1] < _LEAST_DRAWS or not np.isfinite(chains).all():
        return None
    half = chains.shape[1] // 2
    halves = np.concatenate([chains[:, :half], chains[:, -half:]])
    spread = np.ptp(halves)
    return (halves - halves.min()) / spread if spread else None


def _variances(halves: NDArray[np.float64]) -> tuple[float, float]:
    """The paper's W and var⁺."""
    length = halves.shape[1]
    within = halves.var(axis=1, ddof=1).mean()
    return within, within * (length - 1) / length + halves.mean(axis=1).var(ddof=1)
