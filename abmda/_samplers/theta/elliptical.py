"""θ under a density that is dear to work out, by slice sampling around a fit.

Generalised elliptical slice sampling (Nishihara, Murray and Adams, 2014) draws a point from a t
distribution that warm-up has fitted, and searches the ellipse through that and the current point.
Where the fit is good, its first try is a new independent draw. Where the density is narrower, as a
conditional is, it shrinks its step, and so never rejects.

A conditional may be far narrower than the fit along a few axes only. The point then turns more
slowly along those, which keeps the fit invariant just as well and leaves the others long steps.

Until there is a fit, and now and then afterwards, each parameter is sliced alone.
"""

import math
from dataclasses import replace

import numpy as np

from abmda._jit import Floats, Ints
from abmda._samplers.theta.approximation import DEGREES, Mode, log_standard_t
from abmda._samplers.theta.coordinate import MOST_SHRINKS, CoordinateSlices
from abmda._samplers.theta.density import StepResult, ThetaDensity
from abmda._samplers.theta.move import Move

_ALONE = 0.05  # slices of one parameter alone, for each around the fit
_POINTS_A_PARAMETER = 6  # before there is a fit
_MOST_POINTS = 4000
_SPACING = 0.3  # of finite differences, in the fit's standard deviations
_FAR_WIDER = 1.5
_SLOWEST = 0.02


class EllipticalSlices(Move):
    """Moves one group of the parameters, and holds the rest."""

    name = "theta-elliptical-slice"
    alone: CoordinateSlices
    visited: Floats
    fit: Mode | None = None
    speeds: Floats  # at which the ellipse turns along each of the fit's axes

    def __init__(self, group: Ints) -> None:
        self.group, self.alone = group, CoordinateSlices(group)
        self.visited, self.speeds = np.zeros((0, len(group))), np.ones(len(group))

    def step(self, density: ThetaDensity, rng: np.random.Generator) -> StepResult:
        start, size, fit = density.point, len(self.group), self.fit
        # The fit is only as good as the points that warm-up gives it, so warm-up takes more.
        steps = density.steps_for(self.group) * (1 + density.is_learning)
        for turn in range(int(steps + rng.random())) if fit else rng.permutation(size):
            if fit is None:
                self._slice_alone(turn, density, rng)
            elif rng.random() < _ALONE:
                self._slice_alone(int(rng.integers(size)), density, rng)
            else:
                self._slice_around(fit, density, rng)
            if density.is_learning:
                self.visited = np.vstack([self.visited[-_MOST_POINTS:], density.point[self.group]])
        has_moved = density.point is not start
        return StepResult(density.point, has_moved, has_moved)

    def adapt(self, density: ThetaDensity, typical: Floats) -> None:
        points = self.visited[len(self.visited) // 3 :]  # the earlier were on their way
        is_enough = len(points) >= _POINTS_A_PARAMETER * (len(self.group) + 1)
        if is_enough and (fit := Mode.of_draws(points)):
            self.fit, self.speeds = fit, np.ones(len(self.group))
        if self.fit:
            self._hold_against_curvature(self.fit, density)

    def _slice_alone(self, i: int, density: ThetaDensity, rng: np.random.Generator) -> None:
        start, learn = (density.point, density.height), density.is_learning
        density.move_to(*self.alone.along(i, density.log_density, start, rng, learn=learn))

    def _slice_around(self, fit: Mode, density: ThetaDensity, rng: np.random.Generator) -> None:
        """The slice is of the density over the fit's, and the ellipse keeps the fit invariant."""
        size, moved = len(self.group), density.point.copy()
        start = fit.to_standard(moved[self.group])
        spread = math.sqrt((DEGREES + start @ start) / rng.chisquare(DEGREES + size))
        other = spread * rng.normal(size=size)
        level = density.height + fit.from_standard(start)[1] - log_standard_t(start)
        level -= rng.exponential()
        left = -rng.uniform(0, 2 * math.pi)
        right = left + 2 * math.pi
        for _ in range(MOST_SHRINKS):
            angles = (step := rng.uniform(left, right)) * self.speeds
            standard = start * np.cos(angles) + other * np.sin(angles)
            moved[self.group], log_jacobian = fit.from_standard(standard)
            height = density.log_density(moved)
            if height + log_jacobian - log_standard_t(standard) > level:
                density.move_to(moved, height)
                return
            left, right = (step, right) if step < 0 else (left, step)

    def _hold_against_curvature(self, fit: Mode, density: ThetaDensity) -> None:
        """The density's curvature shows what few points cannot.

        The fit is stretched where the density is far wider, as along a ridge that the chain has
        not yet travelled. Where a conditional is narrower, the ellipse turns more slowly.
        """
        moved, heights = density.point.copy(), []

        def log_density(standard: Floats) -> float:
            moved[self.group], log_jacobian = fit.from_standard(standard)
            heights.append(density.log_density(moved) + log_jacobian)
            return heights[-1]

        here = Mode(fit.to_standard(moved[self.group]), np.eye(len(self.group)))
        axes = here.fitted_to_curvature(log_density, here.centre, _SPACING).root
        if np.isfinite(heights).all():
            sd = np.linalg.norm(axes, axis=0)
            stretch = np.where(sd > _FAR_WIDER, sd, 1.0)
            self.fit = replace(fit, root=fit.root @ (axes / sd) * stretch)
            self.speeds = sd.clip(_SLOWEST if density.is_conditional else 1, 1)
