"""Fitting the guide to a θ, by passes backward and forward in turn.

The guide must be a function of θ alone, or the chain would not be reversible. So a fit starts from
an *anchor* that warm-up has frozen, never from the last fit. It goes from there in strides, since
one long stride can throw the reference into extinction.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from abmda._jit import Floats
from abmda._problem.problem import Problem
from abmda._problem.tables import set_theta
from abmda._samplers.basis.guided.backward import look_back
from abmda._samplers.basis.guided.forward import follow
from abmda._samplers.basis.guided.guide import Guide, new_guide
from abmda._samplers.basis.guided.laws import take_theta
from abmda._samplers.basis.guided.stages import Stages
from abmda._samplers.parameters.scale import Scale
from abmda._samplers.pinned import Pinned

# Changes of the reference in one pass: too large for a stride, aimed at, and small enough to stop.
_TOO_FAR, _STRIDE, _SETTLED = 1.0, 0.5, 0.15
_MOST_PASSES, _MOST_HEATING_PASSES = 40, 400
_LEAST_HEAT = 1e-9


class Anchor(NamedTuple):
    theta: Floats
    layers: Floats
    flow: Floats
    share: Floats


class Fit:
    """A guide, and the θ that it was last fitted to."""

    def __init__(self, problem: Problem, stages: Stages) -> None:
        self._problem, self._scale = problem, Scale(problem.parameters)
        self.arrays = new_guide(problem, stages)
        self.guide: Guide = Pinned(self.arrays)  # type: ignore[assignment]
        self.evidence = -math.inf  # Laplace's estimate of its log
        self.passes = 0  # of the last fit

    @property
    def theta(self) -> Floats:
        return self.arrays.tables.theta

    def anchor(self) -> Anchor:
        return Anchor(self.theta.copy(), *(each.copy() for each in self.arrays.reference))

    def from_anchor(self, anchor: Anchor, theta: Floats, settled: float = _SETTLED) -> bool:
        """False if it failed, and then the guide is the model itself, which cannot."""
        self.passes, (start, end) = 0, self._scale.to_free(np.array([anchor.theta, theta]))

        def way(share: float) -> tuple[Floats, float]:
            return theta if share == 1 else self._scale.to_theta(start + share * (end - start)), 1.0

        return self._go(anchor, way, 1.0, _MOST_PASSES, settled) or self._unguided(theta)

    def from_prior(self, theta: Floats) -> bool:
        """Likewise with no anchor: start from the model's own mean, and heat the readings."""
        self.passes = 0
        self._unguided(theta)

        def way(share: float) -> tuple[Floats, float]:
            return theta, _LEAST_HEAT ** (1 - share)

        return self._go(self.anchor(), way, 0.05, _MOST_HEATING_PASSES, _SETTLED) or self._unguided(
            theta
        )

    def _go(
        self,
        good: Anchor,
        way: Callable[[float], tuple[Floats, float]],
        stride: float,
        most_passes: int,
        settled: float,
    ) -> bool:
        """`way` gives θ and the heat for each share of the way from `good`."""
        done, last_change, has_strayed = 0.0, math.inf, True
        while self.passes < most_passes:
            share = min(done + stride, 1.0)
            theta, heat = way(share)
            if has_strayed:
                self._stand_at(good)
            if has_strayed or self.theta.tobytes() != theta.tobytes():
                self._take(theta)
            look_back(self.guide, heat)
            change, self.passes = follow(self.guide), self.passes + 1
            if has_strayed := not change < _TOO_FAR and share - done > 1e-3:
                stride = (share - done) / min(max(change / _STRIDE, 2.0), 4.0)
                continue
            if not math.isfinite(change):
                return False
            if share == 1 and change < settled:
                self.evidence = look_back(self.guide, 1.0)
                return math.isfinite(self.evidence)
            if share - done <= 1e-3 and change > last_change / 2:  # it may swing to and fro
                for now, before in zip(self.arrays.reference, good[1:], strict=True):
                    now += (before - now) / 2
                self._take(theta)
            growth = min(max(_STRIDE / max(change, 1e-9), 0.5), 3.0)
            stride, done = max(share - done, 5e-4) * growth, share
            good, last_change = self.anchor(), change
        return False

    def _unguided(self, theta: Floats) -> bool:
        for each in (*self.arrays.reference, *self.arrays.quadratics):
            each[:] = 0
        self.arrays.quadratics.tilt[:], self.evidence = 1, -math.inf
        self._take(theta)
        follow(self.guide)
        return False

    def _stand_at(self, anchor: Anchor) -> None:
        for now, kept in zip(self.arrays.reference, anchor[1:], strict=True):
            now[:] = kept

    def _take(self, theta: Floats) -> None:
        set_theta(self._problem.dynamics, self._problem.kinds, self.arrays.tables, theta)
        take_theta(self.guide)
