"""The one approximation to a density of θ: a t distribution at each mode, which may be bent.

Moves take their proposals, their axes and their units from it. It need never be right, since each
move corrects for it. It lives on the unconstrained scale, and never changes: a fit gives a new one.

| Fitted to | By | When |
| --- | --- | --- |
| Curvature | `Mode.fitted_to_curvature`, or `Newton` while it climbs | The density is smooth |
| Gradients | `Mode.fitted_to_gradients` | There are dozens of parameters |
| Heights | `fitted_to_heights`, which also finds the bend | Proposals have been scored anyway |
| Draws | `fitted_to_draws`; or `Mode.of_draws`, with a skew | Warm-up has enough |
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from abmda._jit import Flags, Floats
from abmda._problem.autocovariance import correlation_time
from abmda._samplers.theta.curvature import fit_gaussian, fit_to_gradients, stencil
from abmda._samplers.theta.ridge import Bend, fit_ridge
from abmda._samplers.theta.skew import Skew, unstraighten

DEGREES = 8  # of freedom of each t distribution
_MOST_MODES = 6
_DEEPEST = 12.0  # a mode whose log weight is this far below the greatest is dropped
_EVENLY = 0.25  # the share of the draws that pays no heed to the weights, which are rough
_SAME = 2.0  # standard deviations between two finds of one mode, at most
_DRAWS_A_PARAMETER = 4  # effective ones, before a fit is judged
_NUDGE = 0.5  # between two gradients, in standard deviations

LogDensity = Callable[[Floats], float]


@dataclass(frozen=True, eq=False)
class Mode:
    """A t distribution whose scale matrix is root @ root.T.

    With a `bend` or a `skew`, the centre and the root are those of straightened points.
    """

    centre: Floats
    root: Floats
    log_height: float = 0.0  # of the approximated density, at the centre
    bend: Bend | None = None
    skew: Skew | None = None
    held: int = 0  # the root's last columns, which are not among its `axes` and are not fitted

    def __post_init__(self) -> None:
        # Products round differently in the other order, and a restored chain must not differ.
        object.__setattr__(self, "root", np.ascontiguousarray(self.root))

    @classmethod
    def of_draws(cls, points: Floats) -> "Mode | None":
        """A skewed fit, less correlated than few points suggest. None if one never moved."""
        if not (np.isfinite(sd := points.std(axis=0)).all() and sd.min() > 0):
            return None
        skew, shrinkage = Skew.of_draws(points), points.shape[1] / len(points)
        straight = skew.straightened(points)
        covariance = np.atleast_2d(np.cov(straight.T))
        covariance = (1 - shrinkage) * covariance + shrinkage * np.diag(covariance.diagonal())
        return cls(straight.mean(axis=0), np.linalg.cholesky(covariance), skew=skew)

    @cached_property
    def axes(self) -> Floats:
        """One in each row, each a standard deviation long."""
        return np.ascontiguousarray(self.root.T[: len(self.root) - self.held])

    @cached_property
    def whitening(self) -> Floats:
        return np.linalg.inv(self.root).astype(float)

    @cached_property
    def log_volume(self) -> float:
        return float(np.linalg.slogdet(self.root)[1])

    def to_standard(self, points: Floats) -> Floats:
        """Coordinates in which this is a standard t distribution."""
        points = self.skew.straightened(points) if self.skew else points
        points = self.bend.straightened(points) if self.bend else points
        return (points - self.centre) @ self.whitening.T

    def from_standard(self, standard: Floats) -> tuple[Floats, float]:
        """One point, and the log Jacobian but for `log_volume`."""
        point = self.centre + self.root @ standard
        point = self.bend.bent(point) if self.bend else point
        return point, unstraighten(*self.skew, point) if self.skew else 0.0

    def square(self, offset: Floats) -> float:
        """The squared length of an offset, in standard deviations."""
        whitened = self.whitening @ offset
        return float(whitened @ whitened)

    def draw(self, rng: np.random.Generator) -> Floats:
        normal = rng.normal(size=len(self.centre))
        return self.from_standard(normal * math.sqrt(DEGREES / rng.chisquare(DEGREES)))[0]

    def log_density(self, points: Floats) -> Any:
        """At one point, or at each row."""
        log_jacobian = self.skew.log_jacobian(points) if self.skew else 0.0
        return log_standard_t(self.to_standard(points)) - self.log_volume + log_jacobian

    def is_like(self, other: "Mode") -> bool:
        offset = self.centre - other.centre
        return max(self.square(offset), other.square(offset)) < _SAME**2

    def fitted_to_curvature(
        self, log_density: LogDensity, centre: Floats, spacing: float = 1.0
    ) -> "Mode":
        """At a new centre, by differences that are `spacing` standard deviations apart."""
        points = centre + spacing * stencil(len(self.axes)) @ self.axes
        values = np.array([log_density(point) for point in points])
        return self._with_axes(centre, fit_gaussian(self.axes.T, spacing, values).root)

    def fitted_to_gradients(self, gradient: Callable[[Floats], Floats], centre: Floats) -> "Mode":
        """At a new centre, from the gradient there and a little way along each axis."""
        gradients = np.array([gradient(each) for each in (centre, *(centre + _NUDGE * self.axes))])
        return self._with_axes(centre, fit_to_gradients(self.axes.T, _NUDGE, gradients).root)

    def fitted_to_heights(self, points: Floats, heights: Floats) -> "Mode":
        """To the log density at some points, if they are enough."""
        found = fit_ridge(self.centre, self.root, points, heights)
        return self._of_the_same_weight(*found, None) if found else self

    def fitted_to_draws(self, points: Floats) -> "Mode | None":
        """Moved towards the points, as far as they differ from it beyond chance. None if too few.

        Near a Gaussian, the curvature at the mode is worth far more draws than warm-up has.
        """
        needed = _DRAWS_A_PARAMETER * (len(self.centre) + 1)
        if len(points) < needed:
            return None
        if (draws := len(points) / max(map(correlation_time, points.T))) < needed:
            return None
        standard = self.to_standard(points)
        mean, found = standard.mean(axis=0), np.atleast_2d(np.cov(standard.T))
        identity = np.eye(len(mean))

        def beyond_chance(difference: Floats, noise: float) -> Floats:
            size = float((difference**2).sum())
            return difference * max(1 - 2 * noise / draws / max(size, 1e-300), 0.0)

        centre = self.centre + self.root @ beyond_chance(mean, found.trace())
        change = beyond_chance(found - identity, found.trace() ** 2 + (found**2).sum())
        if not (np.isfinite(centre).all() and np.isfinite(change).all()):
            return self
        values, vectors = np.linalg.eigh(identity + change)
        root = self.root @ vectors * np.sqrt(values.clip(1e-6, 1e12))
        return self._of_the_same_weight(centre, root, self.bend, self.skew)

    def _with_axes(self, centre: Floats, columns: Floats) -> "Mode":
        return replace(
            self, centre=centre, root=np.hstack([columns, self.root[:, len(self.axes) :]])
        )

    def _of_the_same_weight(
        self, centre: Floats, root: Floats, bend: Bend | None, skew: Skew | None
    ) -> "Mode":
        growth = float(np.linalg.slogdet(root)[1]) - self.log_volume
        return Mode(centre, root, self.log_height - growth, bend, skew)


def log_standard_t(standard: Floats) -> Any:
    """At one point, or at each row."""
    size = standard.shape[-1]
    half = (DEGREES + size) / 2
    constant = math.lgamma(half) - math.lgamma(DEGREES / 2) - size / 2 * math.log(DEGREES * math.pi)
    return constant - half * np.log1p(np.vecdot(standard, standard) / DEGREES)


@dataclass(frozen=True, eq=False)
class Approximation:
    """A mixture of modes, the heaviest first. It has none until something has been fitted."""

    modes: tuple[Mode, ...]
    shares: Floats

    @classmethod
    def of(cls, modes: Sequence[Mode]) -> "Approximation":
        """Each gets a share in rough proportion to Laplace's estimate of its weight."""
        if len(modes) < 2:
            return cls(tuple(modes), np.ones(len(modes)))
        log_weights = np.array([each.log_height + each.log_volume for each in modes]).clip(-1e300)
        log_weights -= log_weights.max()
        kept = [i for i in np.argsort(-log_weights)[:_MOST_MODES] if log_weights[i] > -_DEEPEST]
        weights = np.exp(log_weights[kept])
        shares = (1 - _EVENLY) * weights / weights.sum() + _EVENLY / len(kept)
        return cls(tuple(modes[i] for i in kept), shares)

    def including(self, mode: Mode) -> "Approximation":
        return self if any(map(mode.is_like, self.modes)) else self.of([*self.modes, mode])

    def choose(self, rng: np.random.Generator) -> Mode:
        if len(self.modes) == 1:
            return self.modes[0]
        return self.modes[int(np.searchsorted(self.shares.cumsum()[:-1], rng.random()))]

    def draw(self, rng: np.random.Generator) -> Floats:
        return self.choose(rng).draw(rng)

    def log_density(self, point: Floats) -> float:
        if len(self.modes) == 1:
            return self.modes[0].log_density(point)
        return float(np.logaddexp.reduce(self._log_parts(point)))

    def log_densities(self, points: Floats) -> Floats:
        """`log_density` at each row."""
        parts = [mode.log_density(points) for mode in self.modes]
        return np.logaddexp.reduce(np.log(self.shares)[:, None] + parts)

    def nearest(self, point: Floats) -> Mode:
        return self.modes[int(np.argmax(self._log_parts(point))) if len(self.modes) > 1 else 0]

    def fitted_to_draws(self, points: Floats) -> tuple["Approximation", Floats]:
        """Each mode is fitted to its own points. Those that were too few are given back."""
        modes, unused = [], [points[:0]]
        for mode, is_own in zip(self.modes, self._owners(points), strict=True):
            better = mode.fitted_to_draws(points[is_own])
            modes.append(better or mode)
            unused += [] if better else [points[is_own]]
        return self.of(modes), np.concatenate(unused)

    def fitted_to_heights(self, points: Floats, heights: Floats) -> "Approximation":
        pairs = zip(self.modes, self._owners(points), strict=True)
        return self.of([mode.fitted_to_heights(points[own], heights[own]) for mode, own in pairs])

    def _owners(self, points: Floats) -> list[Flags]:
        nearest = [self.nearest(point) for point in points] if self.modes else []
        return [np.array([each is mode for each in nearest], bool) for mode in self.modes]

    def _log_parts(self, point: Floats) -> Floats:
        return np.log(self.shares) + [each.log_density(point) for each in self.modes]
