"""A Gaussian that is bent along its longest axis, fitted to known heights of a log density.

Rates that trade off, as infection and removal do, lie on a curved ridge. A straight line from the
mode soon leaves it, so the curvature there makes the ridge seem far shorter than it is.
"""

from typing import NamedTuple

import numpy as np

from abmda._jit import Floats

_DEEPEST = 8.0  # below the highest point, and 1 more for each parameter
_POINTS_A_TERM = 3
_STEPS = 4
_MOST_CHANGE = 3.0  # of a standard deviation; and of the centre, in those


class Bend(NamedTuple):
    """A shear, which keeps volumes since `across` is at right angles to `along`."""

    along: Floats
    across: Floats
    origin: Floats

    def straightened(self, points: Floats) -> Floats:
        return points - self._sag(points)

    def bent(self, points: Floats) -> Floats:
        return points + self._sag(points)

    def _sag(self, points: Floats) -> Floats:
        return np.multiply.outer(((points - self.origin) @ self.along) ** 2, self.across)


def fit_ridge(
    centre: Floats, root: Floats, points: Floats, heights: Floats
) -> tuple[Floats, Floats, Bend] | None:
    """A better centre and root, for straightened points. None unless the points show one."""
    size, depth = len(centre), heights.max(initial=-np.inf) - heights
    is_near = depth < _DEEPEST + size
    if is_near.sum() < _POINTS_A_TERM * (size * (size + 1) // 2 + 2 * size):
        return None
    points, depth, weights = points[is_near], depth[is_near], 1 / (2 + depth[is_near])
    along, *others = np.linalg.svd(root)[0].T
    sideways, whitening = np.array(others).reshape(-1, size), np.linalg.inv(root)
    bend, slope, curvature = Bend(along, np.zeros(size), centre), np.zeros(size), np.eye(size)
    squares = ((points - centre) @ along) ** 2
    for step in range(_STEPS + 1):  # of Gauss and Newton; the last holds the bend still
        z = (bend.straightened(points) - centre) @ whitening.T
        by_bend = -squares[:, None] * ((slope + z @ curvature) @ whitening @ sideways.T)
        slope, curvature, turn = _regress_quadratic(z, depth, weights, by_bend * (step < _STEPS))
        bend = bend._replace(across=bend.across + turn @ sideways)
    sizes, vectors = np.linalg.eigh(curvature)
    if not 0 < np.median(sizes) <= sizes[-1] < _MOST_CHANGE**4:
        return None
    sizes = sizes.clip(_MOST_CHANGE**-2)  # points that are close together hardly show a long axis
    shift = -vectors @ (slope @ vectors / sizes)
    shift /= max(float(np.linalg.norm(shift)) / _MOST_CHANGE, 1.0)
    return centre + root @ shift, root @ vectors / np.sqrt(sizes), bend


def _regress_quadratic(
    points: Floats, values: Floats, weights: Floats, *covariates: Floats
) -> tuple[Floats, Floats, Floats]:
    """By weighted least squares: the gradient at 0, the Hessian, and the covariates' slopes."""
    size = points.shape[1]
    (i, j), upper = np.triu_indices(size), np.zeros((size, size))
    design = [points, points[:, i] * points[:, j], np.ones(len(points)), *covariates]
    found = np.linalg.lstsq(np.column_stack(design) * weights[:, None], values * weights)[0]
    gradient, upper[i, j], _, slopes = np.split(found, np.cumsum([size, len(i), 1]))
    return gradient, upper + upper.T, slopes
