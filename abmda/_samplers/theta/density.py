"""What an engine offers to the moves of θ: a density, and the point at which the chain stands."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from abmda._jit import Floats, Ints
from abmda._samplers.states import Stateful
from abmda._samplers.theta.approximation import Approximation
from abmda._samplers.theta.prior import ThetaPrior
from abmda._samplers.theta.validity import InvalidAtTheta
from abmda._samplers.tries import Tries


class StepResult(NamedTuple):
    """What one step of a move did."""

    point: Floats  # that was proposed
    is_accepted: bool
    merit: float  # what tuning takes for acceptance: 1 or 0, unless the density has noise


class ThetaDensity(Stateful, ABC):
    """A density of θ on the unconstrained scale, where a value of θ is called a *point*.

    After each sweep the chain calls `begin`, lets the moves take their steps, and calls `end`. A
    step reads `point` and `height`, and changes them only through `metropolis` or `move_to`.
    """

    approximation: Approximation  # the moves read it at each step, so it may be replaced
    invalid: InvalidAtTheta

    is_noisy = False  # is it only estimated? Then only Metropolis steps may use it
    has_gradient = False
    is_conditional = True  # on the trajectory, so that it changes from sweep to sweep
    reach = 1.0  # the share of their full length that its moves should take

    def __init__(self, prior: ThetaPrior) -> None:
        self.prior, self.scale = prior, prior.scale
        self.approximation, self.invalid = Approximation.of([]), InvalidAtTheta(prior.problem)
        self.is_learning = False  # is the chain warming up?
        self.work = 0  # that it counts for itself, towards `work_done`
        # Sets of parameters that are worth moving on their own. Together they hold all.
        self.groups: list[Ints] = [np.arange(prior.size)]
        self.tries = Tries()
        self.search: Callable[[Floats], Floats | None] | None = None  # a walker's, for `approach`
        self.point: Floats = np.zeros(prior.size)
        self._theta: Floats | None = None
        self._height: float | None = None

    @abstractmethod
    def log_density(self, point: Floats) -> float:
        """The log density at a point, up to a constant. It does not move the chain."""

    def gradient(self, point: Floats) -> Floats:
        """The slope of `log_density`, if `has_gradient`. It may be rough: no ratio holds it."""
        raise NotImplementedError

    def weigh(self, point: Floats) -> None:
        """Learn from the point that was last proposed, which was a draw from the approximation."""
        return

    @property
    def axes(self) -> Floats:
        """The density's principal axes, one in each row, each a standard deviation long."""
        return self.approximation.modes[0].axes

    def work_done(self) -> int:
        """So far, in about nanoseconds."""
        return self.work

    def steps_for(self, group: Ints) -> float:
        """How many steps of that group are worth taking after one sweep."""
        return len(group)

    @property
    def theta(self) -> Floats:
        """Where the chain stands. It is the very array that `begin` was given, until it moves."""
        if self._theta is None:
            self._theta = self.scale.to_theta(self.point)
        return self._theta

    @property
    def height(self) -> float:
        """The log density where the chain stands."""
        if self._height is None:
            self._height = self.log_density(self.point)
        return self._height

    def stand_at(self, theta: Floats) -> None:
        self.point, self._theta, self._height = self.scale.to_free(theta), theta, None

    def move_to(self, point: Floats, height: float | None = None) -> None:
        """Take a step that a move has accepted."""
        if point is not self.point:
            self.point, self._theta, self._height = point, None, height

    def metropolis(
        self, point: Floats, log_odds: float, rng: np.random.Generator, *, is_wild: bool = False
    ) -> StepResult:
        """Move to a proposed point with Metropolis and Hastings' chance.

        `log_odds` is log q(here | point) - log q(point | here). A *wild* proposal need not be near
        the posterior, so nothing is inferred from its failure.
        """
        height = self.log_density(point) if log_odds > -math.inf else -math.inf
        if is_accepted := bool(height + log_odds > self.height - rng.exponential()):
            self.move_to(point, height)
        return StepResult(point, is_accepted, is_accepted)

    def approach(self, theta: Floats, *, widely: bool) -> Floats | None:
        """Before warm-up, a piece of any search for a better θ. None when there is no more.

        Unless `widely`, it looks for no mode but the nearest.
        """
        return self.search(theta) if widely and self.search else None

    def begin(self, theta: Floats) -> bool:
        """Stand at θ with the sweep's trajectory. False if θ cannot move on this density now."""
        self.stand_at(theta)
        return True

    def end(self) -> Floats:
        """Leave the walker with a trajectory that suits the new θ, and return that θ."""
        return self.theta

    def tune(self, theta: Floats, typical: Floats) -> Floats:
        """Refit the approximation after a window of warm-up. Returns a θ for the walker to tune at.

        The chain stands at `theta`, and `typical` is the mean of its recent draws.
        """
        return theta

    def own(self, theta: Floats) -> Floats:
        """The part of the chain's θ that this is a density of: all, unless it sums some out."""
        return theta

    def whole(self, theta: Floats) -> Floats:
        """The chain's θ from that part, with the current draws of any that it sums out."""
        return theta

    def warnings(self) -> list[str]:
        return self.invalid.warnings()
