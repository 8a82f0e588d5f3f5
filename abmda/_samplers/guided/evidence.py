"""Laplace's estimate of the evidence, which comes with each fit of the guide, and its gradient.

They stand in for the true ones in the search for modes and in proposals, never in an acceptance.
"""

import math

import numpy as np

from abmda._jit import Flags, Floats
from abmda._problem.chances import site_factors
from abmda._problem.sums import owners
from abmda._problem.tape import parameters_read
from abmda._samplers.guided.fitting import Anchor
from abmda._samplers.guided.moves import GuidedMoves
from abmda._samplers.states import Stateful
from abmda._samplers.theta.approximation import Mode
from abmda._samplers.theta.climbs import Caps
from abmda._samplers.theta.conditional import GivenTally
from abmda._samplers.theta.curvature import fit_to_gradients
from abmda._samplers.theta.density import ThetaDensity
from abmda._samplers.theta.tally import Tally

_NUDGE = 0.03  # on the unconstrained scale
_SPACING = 0.5  # of the curvature's differences, in standard deviations
_MEMORY = 0.6  # of the fits at earlier points


class Laplace(Stateful, Caps):
    """While it is climbing, the anchor follows the highest point so far."""

    is_climbing: bool = True
    height: float = -math.inf  # the greatest of this climb
    highest: Anchor | None = None  # of all the climbs
    unreported: int = 0  # work

    def __init__(self, guided: GuidedMoves) -> None:
        self._guided = guided

    def log_evidence(self, theta: Floats) -> float:
        if not self.is_climbing:
            return self._guided.laplace(theta)
        before = self._guided.work
        evidence = self._guided.move_anchor(theta, self.height)
        self.height = max(self.height, evidence)
        self.unreported += self._guided.work - before
        if evidence > (self.highest.evidence if self.highest else -math.inf):
            self.highest = self._guided.anchor
        return evidence

    def expected_tally(self, theta: Floats) -> tuple[Tally, Flags] | None:
        before = self._guided.work
        found = self._guided.expected_tally(theta)
        self.unreported += self.is_climbing * (self._guided.work - before)
        return found

    def narrow(self) -> None:
        self.height, self.unreported, self._guided.anchor = -math.inf, 0, None

    def work(self) -> int:
        """Since it was last asked, for a fit far from the mode may take a hundred passes."""
        work, self.unreported = self.unreported, 0
        return work


class LaplaceGradient(Stateful):
    """The gradient of the log posterior by Laplace's evidence, or NaN where no guide is fitted.

    Weekly rates lie on a ridge that curves in many directions at once, which no fit that is made
    once can follow. Leapfrog steps along this gradient do, for one fit of the guide each.

    The expected tally gives it, but not for a number of agents that θ fixes, nor for the chances
    of where they are placed. The parameters of those take differences. It also leaves out the
    volume around the guide's reference, which changes steadily with θ. So warm-up measures that
    slope by differences of the evidence, and adds it as a constant `offset`.
    """

    offset: Floats
    curvature: Mode | None = None  # at recent draws, since their mean is off a curved ridge

    def __init__(
        self, density: ThetaDensity, laplace: Laplace, given: GivenTally, rng: np.random.Generator
    ) -> None:
        self._density, self._laplace, self._given, self._rng = density, laplace, given, rng
        problem = density.prior.problem
        injections, self.offset = problem.injections, np.zeros(density.prior.size)
        self._term_factor = owners(injections.term_start)
        self._programs = problem.kinds.program[injections.term_kind]
        self._placing = problem.kinds.program[site_factors(injections).term_kind]
        self._differenced: dict[bytes, list[int]] = {}

    def __call__(self, point: Floats) -> Floats:
        density, prior = self._density, self._density.prior
        theta, log_jacobian = prior.scale.with_jacobian(point)
        if not (found := log_jacobian > -math.inf and self._laplace.expected_tally(theta)):
            return np.full(len(point), math.nan)
        tally, is_untallied = found
        gradient = self._given.gradient_given(prior.with_past(tally), point)
        if (key := is_untallied.tobytes()) not in self._differenced:
            programs = np.append(self._programs[is_untallied[self._term_factor]], self._placing)
            self._differenced[key] = parameters_read(prior.problem.tape, programs).tolist()
        for i in self._differenced[key]:
            nudge = _NUDGE * (np.arange(len(point)) == i)
            rise = density.log_density(point + nudge) - density.log_density(point - nudge)
            gradient[i] = rise / (2 * _NUDGE)
        return gradient + self.offset

    def axes(self) -> Floats:
        if not self.curvature:
            nearest = self._density.approximation.nearest(self._density.point)
            self.curvature = self._fitted(nearest, memory=0.0)
        return self.curvature.axes

    def refit(self) -> None:
        if self.curvature:
            self.curvature = self._fitted(self.curvature, _MEMORY)

    def _fitted(self, old: Mode, memory: float) -> Mode:
        """The curvature where the chain stands. It also moves the offset."""
        here = self._density.point
        axes = old.axes * self._rng.choice([-1, 1], (len(here), 1))  # so that errors average out
        points = np.vstack([here, here + _SPACING * axes])
        gradients = np.array([self(each) for each in points])
        heights = np.array([self._density.log_density(each) for each in points])
        with np.errstate(all="ignore"):
            slopes = (gradients[0] + gradients[1:]) / 2 * axes
            missed = (heights[1:] - heights[0]) / _SPACING - slopes.sum(axis=1)
        missed = np.where(np.isfinite(missed), missed, 0.0)
        self.offset = self.offset + (1 - memory) * np.linalg.lstsq(axes, missed)[0]
        return Mode(here, fit_to_gradients(axes.T, _SPACING, gradients, memory).root)
