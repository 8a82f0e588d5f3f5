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


class Fit(NamedTuple):
    root: Floats
    step: Floats  # to the mode of the fitted Gaussian
    change: float  # the largest factor by which a variance grew or shrank


@cache
def stencil(size: int) -> Floats:
    """Where to evaluate, in units of the spacing. The centre is first."""
    axes, (i, j) = np.eye(size), np.triu_indices(size, 1)
    return np.vstack([np.zeros(size), axes, -axes, axes[i] + axes[j]])


def fit_gaussian(root: Floats, spacing: float, values: Floats) -> Fit:
    """`values` are at `centre + spacing * root @ offset` for each offset of the stencil."""
    size, (i, j) = len(root), np.triu_indices(len(root), 1)
    if not np.isfinite(values[0]):
        return Fit(root, np.zeros(size), 1.0)
    rises = np.where(np.isfinite(values), (values - values[0]).clip(-_STEEPEST, _STEEPEST), -_WALL)
    ahead, behind, across = np.split(rises[1:], [size, 2 * size])
    curvature = np.diag(-(ahead + behind))
    curvature[i, j] = curvature[j, i] = ahead[i] + ahead[j] - across
    sizes, vectors = np.linalg.eigh(curvature / spacing**2)
    sizes, gradient = np.abs(sizes).clip(_MOST_GROWTH**-2), (ahead - behind) / (2 * spacing)
    step = root @ vectors @ (gradient @ vectors / sizes)
    return Fit(root @ vectors / np.sqrt(sizes), step, max(sizes.max(), 1 / sizes.min()))
