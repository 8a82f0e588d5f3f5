"""θ's exact marginal posterior, with the components' trajectories summed out.

Among dozens of parameters it also has a gradient. That of the log evidence is the gradient of the
log probability of the *expected* tally (Fisher's identity), which one backward pass gives.
"""

import math
from typing import Protocol

import numpy as np

from abmda._jit import Floats, Ints
from abmda._samplers.interface import Walker
from abmda._samplers.theta.approximation import Approximation
from abmda._samplers.theta.climbs import Caps, Climbs
from abmda._samplers.theta.conditional import GivenTrajectory
from abmda._samplers.theta.marginal import Marginal
from abmda._samplers.theta.prior import ThetaPrior
from abmda._samplers.theta.tally import Tally

_SPACING = 0.3  # of the climbs' differences, in standard deviations
_FITS_AT = (1, 2, 4, 7, 11, 16)  # tunings. A fit takes a gradient for each parameter


class Summing(Walker, Caps, Protocol):
    """A walker that knows the evidence, and draws a trajectory afresh in each sweep."""

    def log_evidence(self, theta: Floats, floor: float = -math.inf) -> float: ...

    def expected_tally(self, theta: Floats) -> Tally | None: ...


class ExactMarginal(Marginal):
    is_unbiased = True

    def __init__(self, prior: ThetaPrior, walker: Summing) -> None:
        super().__init__(prior)
        self._walker, self._has_moved = walker, False

    def log_evidence(self, theta: Floats, floor: float) -> float:
        return self._walker.log_evidence(theta, floor)

    def kept_log_evidence(self) -> float:
        return self._walker.log_evidence(self.theta)

    def rough_log_evidence(self, theta: Floats) -> float:
        """Within the caps as they stand."""
        return self._walker.log_evidence(theta, math.inf)

    def accept(self) -> None:
        self._has_moved = True

    def occupancy(self) -> Ints:
        return self._walker.occupancy()

    def work_done(self) -> int:
        return self.work + self._walker.work_done

    def end(self) -> Floats:
        if self._has_moved:
            self._walker.set_theta(self.theta)
            while not self._walker.advance():
                pass
        self._has_moved = False
        return self.theta


class ClimbedMarginal(ExactMarginal):
    """For a few parameters, whose modes are sought before warm-up."""

    climbs: Climbs

    def __init__(self, prior: ThetaPrior, walker: Summing, rng: np.random.Generator) -> None:
        super().__init__(prior, walker)
        self.climbs = Climbs(self, walker, rng, _SPACING)

    def approach(self, theta: Floats, *, widely: bool) -> Floats | None:
        return self.climbs.advance(theta, widely=widely)


class MarginalWithGradient(ExactMarginal):
    """For dozens. The moves `given` the trajectory find the mode, and so must come beside it."""

    tunings: int = 0

    has_gradient = True

    def __init__(self, prior: ThetaPrior, walker: Summing, given: GivenTrajectory) -> None:
        super().__init__(prior, walker)
        self._given = given

    def gradient(self, point: Floats) -> Floats:
        theta, log_jacobian = self.scale.with_jacobian(point)
        tally = self._walker.expected_tally(theta) if log_jacobian > -math.inf else None
        if tally is None:
            return np.full(len(point), math.nan)
        return self._given.gradient_given(self.prior.with_past(tally), point)

    def tune(self, theta: Floats, typical: Floats) -> Floats:
        self.tunings, self.visited = self.tunings + 1, self.visited[:0]
        if self.tunings in _FITS_AT:
            conditional = self._given.approximation.modes[0]  # which has just been fitted
            self._walker.narrow()  # the first θ may have needed far wider caps
            while self._walker.widen(self.scale.to_theta(conditional.centre)):
                pass
            mode = (*self.approximation.modes, conditional)[0]
            fitted = mode.fitted_to_gradients(self.gradient, conditional.centre)
            self.approximation = Approximation.of([fitted])
        return theta
