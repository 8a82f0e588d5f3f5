"""A change of variables under which some draws look like those of a standard normal.

Each coordinate gets a power transformation (Yeo and Johnson, 2000), and then all are whitened.
The powers are chosen together, which straightens a curved ridge along which two parameters rise.
"""

import math
from typing import NamedTuple

import numpy as np

from abmda._jit import Floats, kernel

_POWERS = np.linspace(0.1, 1.9, 19)  # 1 changes nothing. Beyond 0 and 2 a tail would be cut off
_CAUTION = 3.0  # the log likelihood that a power of 0 or 2 must gain
_ROUNDS = 2


class Gaussianising(NamedTuple):
    mean: Floats  # by which the coordinates are first standardised
    sd: Floats
    power: Floats
    centre: Floats  # of the transformed coordinates, whose covariance is root @ root.T
    root: Floats


def gaussianising(points: Floats) -> Gaussianising | None:
    """By maximum likelihood, but with less skew and correlation than few points suggest."""
    (count, size), mean, sd = points.shape, points.mean(axis=0), points.std(axis=0)
    if not (np.isfinite(sd).all() and sd.min() > 0):
        return None
    standard, power, doubt = (points - mean) / sd, np.ones(size), size / count
    bent, stretch = standard.copy(), (np.sign(standard) * np.log1p(abs(standard))).sum(axis=0)
    for i in [*range(size)] * _ROUNDS:
        options = _bend(standard[:, i, None], _POWERS)
        others = np.column_stack([np.ones(count), np.delete(bent, i, axis=1)])
        left = options - others @ np.linalg.lstsq(others, options)[0]
        fit = (_POWERS - 1) * stretch[i] - count * np.log(left.std(axis=0) + 1e-12)
        best = np.argmax(fit - _CAUTION * (_POWERS - 1) ** 2)
        power[i], bent[:, i] = _POWERS[best], options[:, best]
    covariance = np.atleast_2d(np.cov(bent.T))
    root = np.linalg.cholesky((1 - doubt) * covariance + doubt * np.diag(covariance.diagonal()))
    return Gaussianising(mean, sd, power, bent.mean(axis=0), root)


def to_normal(change: Gaussianising, point: Floats) -> Floats:
    bent = _bend((point - change.mean) / change.sd, change.power)
    return np.linalg.solve(change.root, bent - change.centre).astype(float)


@kernel
def from_normal(change: Gaussianising, normal: Floats, point: Floats) -> float:
    """Fill `point`, and return the log Jacobian but for a constant."""
    log_jacobian = 0.0
    for i in range(len(point)):
        bent = change.centre[i]
        for j in range(i + 1):
            bent += change.root[i, j] * normal[j]
        power = change.power[i] if bent >= 0 else 2 - change.power[i]
        logarithm = math.log1p(power * abs(bent)) / power
        point[i] = change.mean[i] + change.sd[i] * math.copysign(math.expm1(logarithm), bent)
        log_jacobian += (1 - power) * logarithm
    return log_jacobian


def _bend(standard: Floats, power: Floats) -> Floats:
    own = np.where(standard >= 0, power, 2 - power)
    return np.sign(standard) * np.expm1(own * np.log1p(abs(standard))) / own
