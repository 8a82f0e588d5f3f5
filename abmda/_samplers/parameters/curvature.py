"""A log density's curvature by finite differences, or by regression.

A covariance is held as a `root`, with Σ = root @ root.T. Differences are taken along the columns
of the last root, so each estimate sets the scale for the next and none need be given.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from abmda._jit import Floats

_MOST_GROWTH = 5.0  # of a standard deviation, in one estimate
_STEEPEST = 1e12  # a rise or a fall counts as no more, so that the root can be inverted
_NUDGE = 0.5  # between two gradients, in standard deviations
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


def regress_quadratic(
    points: Floats, values: Floats, weights: Floats, *covariates: Floats
) -> tuple[Floats, Floats, Floats]:
    """By weighted least squares: the gradient at 0, the Hessian, and the covariates' slopes."""
    size = points.shape[1]
    (i, j), upper = np.triu_indices(size), np.zeros((size, size))
    design = [points, points[:, i] * points[:, j], np.ones(len(points)), *covariates]
    found = np.linalg.lstsq(np.column_stack(design) * weights[:, None], values * weights)[0]
    gradient, upper[i, j], _, slopes = np.split(found, np.cumsum([size, len(i), 1]))
    return gradient, upper + upper.T, slopes


def axes_by_gradient(axes: Floats, gradient: Callable[[Floats], Floats], point: Floats) -> Floats:
    """The rows of a new root's transpose, from one more gradient for each axis."""
    here = gradient(point)
    with np.errstate(all="ignore"):
        falls = np.array([here - gradient(point + _NUDGE * axis) for axis in axes]) @ axes.T
    curvature = np.where(np.isfinite(falls), falls / _NUDGE, np.eye(len(axes)))
    curvature = (curvature + curvature.T).clip(-_STEEPEST, _STEEPEST) / 2
    return _fit(axes.T, np.zeros(len(axes)), curvature).root.T.copy()


def _fit(root: Floats, gradient: Floats, curvature: Floats) -> NewtonStep:
    sizes, vectors = np.linalg.eigh(curvature)
    sizes = np.abs(sizes).clip(_MOST_GROWTH**-2)
    step = root @ vectors @ (gradient @ vectors / sizes)
    return NewtonStep(root @ vectors / np.sqrt(sizes), step, max(sizes.max(), 1 / sizes.min()))
