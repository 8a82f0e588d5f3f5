"""How a chain's draws are correlated, on which warm-up and the diagnostics both rest."""

import numpy as np
from numpy.typing import NDArray

_SHORT = 20  # lags


def autocovariance(series: NDArray[np.float64]) -> NDArray[np.float64]:
    """Of each row about its own mean, at each lag from 0, averaged over the rows."""
    length = series.shape[1]
    padded = 1 << (2 * length - 1).bit_length()
    spectrum = np.fft.rfft(series - series.mean(axis=1, keepdims=True), padded)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=0)
    return np.fft.irfft(power, padded)[:length] / length


def integrated_time(rho: NDArray[np.float64]) -> float:
    """Draws for each effective one, 1 + 2 Σ ρ, from the autocorrelations at each lag from 0.

    The sum is cut by Geyer's monotone sequence: it is taken in pairs of lags, each no larger than
    the one before, up to the first pair that is not positive.
    """
    pairs = rho[: max(len(rho) - 1, 2) // 2 * 2].reshape(-1, 2).sum(axis=1)
    kept = int(np.argmax(np.append(pairs[:-1], 0) <= 0))
    last = rho[2 * kept] if pairs[kept] >= 0 else max(rho[2 * kept], 0)
    time = 2 * np.minimum.accumulate(pairs[:kept]).sum() - 1 + last
    if len(rho) < _SHORT and (pairs > 0).all():  # the cut would drop much of a short chain's sum
        time = max(time, 2 * rho.sum() - 1)
    return float(time)


def correlation_time(series: NDArray[np.float64]) -> float:
    """One chain's `integrated_time`, but at least 1. A trend makes it long."""
    if len(series) < 2 or np.ptp(series) <= 1e-12 * np.abs(series).max():  # but for rounding
        return 1.0
    covariance = autocovariance(series[None])
    time = integrated_time(covariance / covariance[0]) if covariance[0] > 0 else 1.0
    return time if time > 1 else 1.0
