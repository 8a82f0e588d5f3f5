"""θ under a density that is dear to work out, by slice sampling around a fit.

Generalised elliptical slice sampling (Nishihara, Murray and Adams, 2014) draws a point from a t
distribution that warm-up has fitted, and searches the ellipse through that and the current point.
Where the fit is good, its first try is a new independent draw. Where the density is narrower, as a
conditional is, it shrinks its step, and so never rejects.

A conditional may be far narrower than the fit along a few axes only. The point then turns more
slowly along those, which keeps the fit invariant just as well and leaves the others long steps.

Until there is a fit, and now and then afterwards, each parameter is sliced alone (Neal, 2003).
"""

import math
from collections.abc import Callable

import numpy as np

from abmda._jit import Floats, Ints
from abmda._samplers.interface import State
from abmda._samplers.states import nested, part
from abmda._samplers.theta.curvature import fit_gaussian, stencil
from abmda._samplers.theta.gaussianise import (
    Gaussianising,
    from_normal,
    gaussianising,
    to_normal,
)

_DEGREES = 8  # of the t distribution
_MOST_WIDTHS = 12
_MOST_SHRINKS = 60
_POINTS_A_PARAMETER = 6  # before there is a fit
_MOST_POINTS = 4000
_SPACING = 0.3  # of finite differences, in the fit's standard deviations
_FAR_WIDER = 1.5
_SLOWEST = 0.02
_SAVED = ("widths", "visited", "axes", "speeds")

LogDensity = Callable[[Floats], float]


class Slices:
    """Moves one group of the coordinates of a point. Each move takes and gives its log density."""

    def __init__(self, group: Ints, rng: np.random.Generator) -> None:
        self.group, self._rng, size = group, rng, len(group)
        self._widths = np.ones(size)
        self._visited = np.zeros((0, size))
        self._axes, self._speeds = np.eye(size), np.ones(size)  # in the fit's normal coordinates
        self._fit: Gaussianising | None = None

    @property
    def has_fit(self) -> bool:
        return self._fit is not None

    def along(
        self, i: int, log_density: LogDensity, point: Floats, here: float, learn: bool
    ) -> tuple[Floats, float]:
        """Slice the group's i-th coordinate, stepping out and then shrinking."""
        rng, level = self._rng, here - self._rng.exponential()
        axis = np.zeros(len(point))
        axis[self.group[i]] = self._widths[i]
        left, leftward = -rng.random(), rng.integers(_MOST_WIDTHS)
        right = left + 1
        for _ in range(leftward):
            if not log_density(point + left * axis) > level:
                break
            left -= 1
        for _ in range(_MOST_WIDTHS - 1 - leftward):
            if not log_density(point + right * axis) > level:
                break
            right += 1
        for _ in range(_MOST_SHRINKS):
            step = rng.uniform(left, right)
            if (there := log_density(moved := point + step * axis)) > level:
                if learn:  # towards three times the usual step
                    self._widths[i] *= min(0.7 + 0.9 * abs(step), 3.0)
                return moved, there
            left, right = (step, right) if step < 0 else (left, step)
        return point, here

    def around(self, log_density: LogDensity, point: Floats, here: float) -> tuple[Floats, float]:
        """Slice the whole group on an ellipse. There must be a fit."""
        rng, size, fit = self._rng, len(self.group), self._fit
        assert fit is not None
        start, own, moved = to_normal(fit, point[self.group]), np.empty(size), point.copy()
        spread = math.sqrt((_DEGREES + start @ start) / rng.chisquare(_DEGREES + size))
        other = spread * rng.normal(size=size)

        def log_fit(normal: Floats) -> float:
            """The fit's density at the point that this stands for, which it leaves in `own`."""
            log_t = -(_DEGREES + size) / 2 * math.log1p(normal @ normal / _DEGREES)
            return log_t - from_normal(fit, normal, own)

        level, left = here - log_fit(start) - rng.exponential(), -rng.uniform(0, 2 * math.pi)
        right, start = left + 2 * math.pi, start @ self._axes
        for _ in range(_MOST_SHRINKS):
            angles = (step := rng.uniform(left, right)) * self._speeds
            needed = level + log_fit(self._axes @ (start * np.cos(angles) + other * np.sin(angles)))
            moved[self.group] = own
            if (there := log_density(moved)) > needed:
                return moved, there
            left, right = (step, right) if step < 0 else (left, step)
        return point, here

    def pace(self, log_density: LogDensity, point: Floats, *, is_conditional: bool) -> None:
        """Hold the fit against the density's curvature, which shows what few points cannot.

        The fit is stretched where the density is far wider, as along a ridge that the chain has
        not yet travelled. Where a conditional is narrower, the ellipse turns more slowly.
        """
        if (fit := self._fit) is None:
            return
        size, moved, values = len(self.group), point.copy(), []
        start, own = to_normal(fit, point[self.group]), np.empty(size)
        for offset in stencil(size):
            log_jacobian = from_normal(fit, start + _SPACING * offset, own)
            moved[self.group] = own
            values.append(log_density(moved) + log_jacobian)
        if np.isfinite(values).all():
            root = fit_gaussian(np.eye(size), _SPACING, np.array(values)).root
            sd = np.linalg.norm(root, axis=0)
            stretched = fit.root @ (root / sd) * np.where(sd > _FAR_WIDER, sd, 1.0)
            self._fit = fit._replace(root=np.linalg.cholesky(stretched @ stretched.T))
            self._axes = np.ascontiguousarray(np.linalg.solve(self._fit.root, stretched))
            self._speeds = sd.clip(_SLOWEST if is_conditional else 1, 1)

    def note(self, point: Floats) -> None:
        self._visited = np.vstack([self._visited[-_MOST_POINTS:], point[self.group]])

    def fit(self) -> None:
        """To the later points, since the earlier were on their way."""
        points = self._visited[len(self._visited) // 3 :]
        if len(points) >= _POINTS_A_PARAMETER * (len(self.group) + 1):
            self._fit = gaussianising(points) or self._fit

    def state(self) -> State:
        fit = nested("fit", self._fit._asdict() if self._fit else {})
        arrays = (self._widths, self._visited, self._axes, self._speeds)
        return {name: each.copy() for name, each in zip(_SAVED, arrays, strict=True)} | fit

    def restore(self, state: State) -> None:
        self._widths, self._visited, self._axes, self._speeds = (np.array(state[k]) for k in _SAVED)
        fit = {name: np.array(each) for name, each in part("fit", state).items()}
        self._fit = Gaussianising(**fit) if fit else None
