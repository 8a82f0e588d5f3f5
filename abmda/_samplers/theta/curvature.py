"""A log density's curvature by finite differences.

A covariance is held as a `root`, with Σ = root @ root.T. Differences are taken along the columns
of the last root, so each estimate sets the scale for the next and none need be given.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from abmda._jit import Floats

_MOST_GROWTH = 5.0  # of a standard deviation, in one estimate
_STEEPEST = 1e12  # a rise or a fall counts as no more, so that the root can be inverted
_WALL = 2.0  # a point of zero density is taken to lie this far below the centre


class NewtonStep(NamedTuple):
    root: Floats
    step: Floats  # to the mode of the fitted Gaussian
    change: float  # the largest factor by which a variance grew or shrank


@cache
def stencil(size: int) -> Floats:
    """Where to evaluate, in units of the spacing. The centre is first."""
    axes, (i, j) = np.eye(size), np.triu_indices(size, 1)
    return np.vstack([np.zeros(size), axes, -axes, axes[i] + axes[j]])


def fit_gaussian(root: Floats, spacing: float, values: Floats) -> NewtonStep:
    """`values` are at `centre + spacing * root @ offset` for each offset of the stencil."""
    if not np.isfinite(values[0]):
        return NewtonStep(root, np.zeros(len(root)), 1.0)
    return _fit(root, *differences(root.shape[1], spacing, values))


def differences(size: int, spacing: float, values: Floats) -> tuple[Floats, Floats]:
    """The gradient, and minus the Hessian, along the axes of the stencil."""
    rises = np.where(np.isfinite(values), (values - values[0]).clip(-_STEEPEST, _STEEPEST), -_WALL)
    ahead, behind, across = np.split(rises[1:], [size, 2 * size])
    curvature, (i, j) = np.diag(-(ahead + behind)), np.triu_indices(size, 1)
    curvature[i, j] = curvature[j, i] = ahead[i] + ahead[j] - across
    return (ahead - behind) / (2 * spacing), curvature / spacing**2


def fit_to_gradients(
    root: Floats, spacing: float, gradients: Floats, memory: float = 0.0
) -> NewtonStep:
    """`gradients` are at the centre, and then `spacing` along each column of the root.

    The curvature that the root stands for keeps the weight `memory`.
    """
    with np.errstate(all="ignore"):
        slopes, unchanged = gradients @ root, np.eye(root.shape[1])
        falls = (gradients[0] - gradients[1:]) @ root
    curvature = np.where(np.isfinite(falls), falls / spacing, unchanged)
    curvature = (curvature + curvature.T).clip(-_STEEPEST, _STEEPEST) / 2
    slope = np.where(np.isfinite(slopes[0]), slopes[0], 0).clip(-_STEEPEST, _STEEPEST)
    return _fit(root, slope, memory * unchanged + (1 - memory) * curvature)


def _fit(root: Floats, gradient: Floats, curvature: Floats) -> NewtonStep:
    sizes, vectors = np.linalg.eigh(curvature)
    sizes = np.abs(sizes).clip(_MOST_GROWTH**-2)
    step = root @ vectors @ (gradient @ vectors / sizes)
    return NewtonStep(root @ vectors / np.sqrt(sizes), step, max(sizes.max(), 1 / sizes.min()))
