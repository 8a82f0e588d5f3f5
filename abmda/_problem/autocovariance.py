"""The autocovariance of a chain's draws, on which warm-up and the diagnostics both rest."""

import numpy as np
from numpy.typing import NDArray


def autocovariance(series: NDArray[np.float64]) -> NDArray[np.float64]:
    """Of each row about its own mean, at each lag from 0, averaged over the rows."""
    length = series.shape[1]
    padded = 1 << (2 * length - 1).bit_length()
    spectrum = np.fft.rfft(series - series.mean(axis=1, keepdims=True), padded)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=0)
    return np.fft.irfft(power, padded)[:length] / length
