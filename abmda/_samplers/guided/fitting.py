"""Fitting the guide to a θ, by passes backward and forward in turn.

Each pair of passes is a step of Newton's method toward the likeliest real-valued path. A step that
loses height is shortened, since a long one can throw the reference into extinction.

The guide must be a function of θ alone, or the chain would not be reversible. So a fit starts from
an *anchor* that warm-up has frozen, never from the last fit.
"""

import math
from typing import NamedTuple

import numpy as np

from abmda._jit import Flags, Floats
from abmda._jit.pinned import Pinned
from abmda._problem.problem import Problem
from abmda._problem.tables import set_theta
from abmda._samplers.guided.backward import look_back
from abmda._samplers.guided.forward import follow
from abmda._samplers.guided.guide import SCARCE, Guide, new_guide
from abmda._samplers.guided.laws import take_theta
from abmda._samplers.guided.stages import Stages
from abmda._samplers.theta.scale import Scale

# What the next step would gain when a fit stops: usually, and for an evidence that is smooth in θ.
_ROUGHLY, _CLOSELY = 3.0, 0.001
_NEAR_ENOUGH = 10.0  # what it may still promise when no step gains any more
_MOST_STEPS, _LEAST_STEP = 25, 0.01
_HEATS = (1e-7, 1e-5, 1e-3, 0.01, 0.1)
_WORSE, _COLLAPSED = 5.0, 0.1  # than the anchor: in the log evidence, and as a share of a count
_NUDGE = 0.03  # of θ on the unconstrained scale, for the reference's slope
_FARTHEST = 2.0  # that the slope may move the logarithm of a count


class Anchor(NamedTuple):
    """A reference, end to end, and how its logarithm moves with θ on the unconstrained scale."""

    reference: Floats
    free: Floats
    evidence: Floats  # one number
    slopes: Floats  # [parameter, count]; it has no rows before the chain has found its mode

    def predict(self, free: Floats) -> Floats:
        if not len(self.slopes):
            return self.reference
        return self.reference * np.exp(
            ((free - self.free) @ self.slopes).clip(-_FARTHEST, _FARTHEST)
        )


class FittedGuide:
    """A guide, and the θ that it was last fitted to."""

    def __init__(self, problem: Problem, stages: Stages, vital: Flags) -> None:
        self._problem, self._scale = problem, Scale(problem.parameters)
        self.arrays = new_guide(problem, stages, vital)
        self.guide: Guide = Pinned(self.arrays)  # type: ignore[assignment]
        self.evidence = -math.inf  # Laplace's estimate of its log
        self.passes = 0  # of the last fit

    @property
    def theta(self) -> Floats:
        return self.arrays.tables.theta

    def anchor(self) -> Anchor:
        whole = self.arrays.reference.whole
        free, evidence = self._scale.to_free(self.theta), np.array(self.evidence)
        return Anchor(whole.copy(), free, evidence, np.zeros((0, len(whole))))

    def with_slopes(self, anchor: Anchor) -> tuple[Anchor, int]:
        """By a close fit beside the anchor for each parameter. Also returns the passes."""
        slopes, passes = np.zeros((len(anchor.free), len(anchor.reference))), 0
        for slope, nudge in zip(slopes, _NUDGE * np.eye(len(slopes)), strict=True):
            if self.fit(anchor, self._scale.to_theta(anchor.free + nudge), closely=True):
                ratio = (self.arrays.reference.whole + 1e-9) / (anchor.reference + 1e-9)
                slope[:] = np.log(ratio) / _NUDGE
            passes += self.passes
        return anchor._replace(slopes=slopes), passes

    def fit(self, anchor: Anchor | None, theta: Floats, *, closely: bool = False) -> bool:
        """From the anchor, or else by heating the readings from the model's own mean.

        False if neither settles. If no numbers at all come of it, the guide is the model itself.
        """
        enough, first = _CLOSELY if closely else _ROUGHLY, None
        if self.fit_nearby(anchor, theta, enough):
            assert anchor
            if not self._has_collapsed(anchor):
                return True
            first = self.anchor()
        self._unguide()
        for heat in _HEATS:
            self._climb(heat, _ROUGHLY)
        has_settled = self._climb(1.0, enough)
        if first and not (has_settled and self.evidence > first.evidence):
            self._stand_at(first.reference)
            has_settled = self._climb(1.0, enough)
        if not math.isfinite(self.evidence):
            self._unguide()
        if not has_settled:
            self.evidence = -math.inf  # the quadratic promises what it cannot keep
        return has_settled

    def fit_nearby(self, anchor: Anchor | None, theta: Floats, enough: float = _ROUGHLY) -> bool:
        """From the anchor only, and so at a bounded cost."""
        self.passes = 0
        set_theta(self._problem.dynamics, self._problem.kinds, self.arrays.tables, theta)
        if anchor is None:
            return False
        self._stand_at(anchor.predict(self._scale.to_free(theta)))
        return self._climb(1.0, enough)

    def _has_collapsed(self, anchor: Anchor) -> bool:
        """Newton's method can settle where a line has died out, however badly that fits."""
        now = self.arrays.reference.layers
        before = anchor.reference[: len(now)]
        is_worse = self.evidence < anchor.evidence - _WORSE
        return bool(
            is_worse and ((before > 0.5) & (now < _COLLAPSED * before.clip(max=SCARCE))).any()
        )

    def _climb(self, heat: float, enough: float) -> bool:
        whole, step, (height, gain) = self.arrays.reference.whole, 1.0, self._look_back(heat)
        for _ in range(_MOST_STEPS):
            before, floor, hope = whole.copy(), height, gain
            follow(self.guide, step)
            height, gain = self._look_back(heat)
            if height >= floor - _ROUGHLY / 10 and math.isfinite(gain):
                step = min(2 * step, 1.0)
                if gain < enough or (height < floor + enough / 10 and hope < _ROUGHLY):
                    break
            else:
                self._stand_at(before)
                step, (height, gain) = step / 3, self._look_back(heat)
                if step < _LEAST_STEP or height == -math.inf:
                    break
        return gain < _NEAR_ENOUGH and math.isfinite(self.evidence + height)

    def _stand_at(self, reference: Floats) -> None:
        self.arrays.reference.whole[:] = reference
        take_theta(self.guide)

    def _look_back(self, heat: float) -> tuple[float, float]:
        height, gain, self.evidence = look_back(self.guide, heat)
        self.passes += 1
        return height, gain

    def _unguide(self) -> None:
        for each in (self.arrays.reference.whole, *self.arrays.quadratics):
            each[:] = 0
        self.arrays.quadratics.tilt[:], self.evidence = 1, -math.inf
        take_theta(self.guide)
        follow(self.guide, 1.0)
