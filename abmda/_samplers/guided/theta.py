"""θ's marginal posterior as the guide estimates it, so that a crowd's trajectory follows θ."""

import math
from typing import Protocol

import numpy as np

from abmda._jit import Floats, Ints
from abmda._samplers.cut_off import CutOff
from abmda._samplers.guided.evidence import Laplace, LaplaceGradient
from abmda._samplers.guided.moves import GuidedMoves
from abmda._samplers.guided.tuning import Sweep
from abmda._samplers.interface import Walker
from abmda._samplers.theta.climbs import Climbs
from abmda._samplers.theta.conditional import GivenTrajectory
from abmda._samplers.theta.density import StepResult
from abmda._samplers.theta.marginal import Marginal, Scored
from abmda._samplers.theta.prior import ThetaPrior

_SPACING = 1.0  # of differences, in standard deviations: Laplace's evidence is a little rough
_MOST_HEIGHTS = 600  # after which the draws know better
_MOST_FAILED, _FEWEST_FAILED = 0.01, 5  # of the proposals, before the user is told


class Crowd(Walker, Protocol):
    """What these densities need of a `GuidedWalker`."""

    guided: GuidedMoves
    sweep: Sweep

    @property
    def is_guided(self) -> bool: ...

    def redraw(self, theta: Floats) -> bool: ...

    def move_innovations(self) -> None: ...

    def take_guided(self) -> None: ...


class GivenCrowd(GivenTrajectory):
    """For after a local sweep, and for a hyperparameter's centred move, which needs no guide."""

    def __init__(self, prior: ThetaPrior, crowd: Crowd, rng: np.random.Generator) -> None:
        super().__init__(prior, crowd, rng)
        self._crowd = crowd

    @property
    def is_relied_on(self) -> bool:
        return not self._crowd.is_guided

    def begin(self, theta: Floats) -> bool:
        is_due = self._crowd.sweep == Sweep.LOCAL or bool(self.prior.hyperparameters)
        return is_due and super().begin(theta)


class GuidedMarginal(Marginal):
    """For after a guided sweep. Its estimate is the weight of a transport, or a filter's."""

    laplace: Laplace
    slope: LaplaceGradient | None = None
    climbs: Climbs
    first: Floats  # the θ that the walker found its start at
    fits: int = 0  # of the guide to a proposal, since the last tuning,
    failed_fits: int = 0  # and those that failed
    heights: Floats  # [proposal, its point and then Laplace's log density]

    is_noisy = True

    def __init__(
        self, prior: ThetaPrior, crowd: Crowd, given: GivenTrajectory, rng: np.random.Generator
    ) -> None:
        super().__init__(prior)
        self._crowd, self._guided, self.laplace = crowd, crowd.guided, Laplace(crowd.guided)
        self.has_gradient = bool(prior.hyperparameters) or prior.is_dozens
        if self.has_gradient:
            self.slope = LaplaceGradient(self, self.laplace, given, rng)
        self.climbs = Climbs(self, self.laplace, rng, _SPACING)
        self.first, self.heights = np.zeros(0), np.zeros((0, prior.size + 1))
        self._proposed_laplace = -math.inf

    def log_evidence(self, theta: Floats, floor: float) -> float:
        log_weight, self._proposed_laplace = self._guided.propose(theta)
        return log_weight

    def kept_log_evidence(self) -> float:
        return self._guided.log_weight

    def rough_log_evidence(self, theta: Floats) -> float:
        return self.laplace.log_evidence(theta)

    def accept(self) -> None:
        self._guided.accept()

    def occupancy(self) -> Ints:
        return self._crowd.occupancy()

    def work_done(self) -> int:
        return self._guided.work

    def merit(self, proposal: Scored) -> float:
        """Would Laplace's evidence, which has no noise, have accepted it?"""
        laplace = self._proposed_laplace
        if not proposal.is_wild:
            self.fits, self.failed_fits = self.fits + 1, self.failed_fits + (laplace == -math.inf)
        if self.is_learning and laplace > -math.inf and self._wants_heights:
            row = [*proposal.point, proposal.log_prior + laplace]
            self.heights = np.vstack([self.heights, row])
        return bool(laplace > self._guided.evidence + proposal.needed)

    def metropolis(
        self, point: Floats, log_odds: float, rng: np.random.Generator, *, is_wild: bool = False
    ) -> StepResult:
        result = super().metropolis(point, log_odds, rng, is_wild=is_wild)
        self._crowd.move_innovations()
        return result

    def gradient(self, point: Floats) -> Floats:
        assert self.slope
        return self.slope(point)

    @property
    def axes(self) -> Floats:
        assert self.slope
        return self.slope.axes()

    def approach(self, theta: Floats, *, widely: bool) -> Floats | None:
        if not self.laplace.is_climbing:
            return None
        self.first = self.first if len(self.first) else theta
        if (nearer := self.climbs.advance(theta, widely=widely)) is not None:
            return nearer
        self.laplace.is_climbing = False
        self._guided.settle(theta, self.laplace.highest, None)
        self.laplace.highest = None
        return theta if widely and self._crowd.redraw(theta) else self.first

    def begin(self, theta: Floats) -> bool:
        is_due = self._crowd.sweep != Sweep.LOCAL and self._guided.log_weight > -math.inf
        return is_due and super().begin(theta)

    def end(self) -> Floats:
        self._crowd.take_guided()
        return self.theta

    def tune(self, theta: Floats, typical: Floats) -> Floats:
        super().tune(theta, typical)
        if self.slope:
            self.slope.refit()
        if len(self.heights) and self._wants_heights:
            points, heights = self.heights[:, :-1], self.heights[:, -1]
            self.approximation = self.approximation.fitted_to_heights(points, heights)
        self.fits = self.failed_fits = 0
        return typical if self.prior.at(self.scale.to_free(typical))[1] > -math.inf else theta

    def warnings(self) -> list[str]:
        failed = CutOff(
            "the guide for crowds could not be fitted at some of the parameters that were "
            "proposed. The chains seldom go there, so the posterior may be cut off: narrow "
            "the priors to where the model can explain the readings"
        )
        has_failed = self.failed_fits >= max(_MOST_FAILED * self.fits, _FEWEST_FAILED)
        return super().warnings() + [failed] * has_failed if self._crowd.is_guided else []

    @property
    def _wants_heights(self) -> bool:
        return not self.has_gradient and len(self.heights) < _MOST_HEIGHTS
