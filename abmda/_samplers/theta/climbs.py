"""The search for the modes of θ's marginal posterior, before warm-up.

Newton's method climbs to a mode and finds its curvature: from the chain's first θ, and then from
draws of the prior, in case there are other modes. The posterior of a hierarchy is a funnel, whose
density has no bound at the neck. So there the climbs hold the hyperparameters still.
"""

import math
from typing import Protocol

import numpy as np

from abmda._jit import Floats
from abmda._problem.tape import parameters_read
from abmda._samplers.states import Stateful
from abmda._samplers.theta.approximation import Mode
from abmda._samplers.theta.density import ThetaDensity
from abmda._samplers.theta.first import dispersed_theta
from abmda._samplers.theta.newton import Newton

_WIDENINGS = 2  # before each of Newton's steps
_MOST_CLIMBS = 16
_FIRST_WORK = 8_000_000_000  # after which the first climb stops where it is, and warm-up goes on
_CLIMBING_WORK = 300_000_000  # multiplications, in all climbs but the first
_PYTHON_WORK, _ITEM_WORK = 100_000, 400  # what a pass costs besides; and for each cell and kind
_HOPELESS = 100.0  # a log density so far below the best mode's is not worth wider caps
_TETHER = 8.0  # it draws the hyperparameters of a climb to where they are held
_HELD_DRAWS = 15


class Caps(Protocol):
    """The bounds at which a sum over trajectories is cut. By default it has none."""

    def ceiling(self, theta: Floats) -> float:
        """What the log evidence may be, if the caps were wide enough."""
        return math.inf

    def widen(self, theta: Floats) -> bool:
        """Raise the caps that cut the posterior at θ. False if none was raised."""
        return False

    def narrow(self) -> None:
        """A climb has ended, and the next starts far away."""

    def work(self) -> int:
        """About how many multiplications the last sum took."""


class Climbs(Stateful):
    """Each mode that it finds goes into the density's approximation."""

    newton: Newton
    finished: int = 0  # climbs
    first_work: int = 0
    work_left: int = _CLIMBING_WORK

    def __init__(
        self, density: ThetaDensity, caps: Caps, rng: np.random.Generator, spacing: float
    ) -> None:
        """Differences are `spacing` sd apart, and are of the gradient if the density has one."""
        problem, scale = density.prior.problem, density.scale
        self._density, self._caps, self._rng, self._spacing = density, caps, rng, spacing
        self.newton = self._new_newton()
        items = (problem.steps + 1) * problem.states + len(problem.kinds.program)
        self._other_work = _PYTHON_WORK + _ITEM_WORK * items
        self._held, self._usual = np.zeros(0, int), np.zeros(0)
        if hyperparameters := density.prior.hyperparameters:
            read, fixed = parameters_read(problem.tape), np.random.default_rng(0)
            draws = np.array([dispersed_theta(problem, fixed) for _ in range(_HELD_DRAWS)])
            self._held = np.setdiff1d(hyperparameters, read).astype(int)
            self._usual = np.median(scale.to_free(draws), axis=0)[self._held]

    def advance(self, theta: Floats, *, widely: bool) -> Floats | None:
        """The next θ of the climbs. The last is at one of the modes, drawn by its weight."""
        density, caps = self._density, self._caps
        if self.finished > _MOST_CLIMBS:
            return theta if caps.widen(theta) else None
        if self.finished:
            self.work_left -= caps.work() + self._other_work
        else:
            self.first_work += caps.work() + self._other_work
            self.newton.done |= self.first_work > _FIRST_WORK and self.newton.between_steps
        if self.work_left > 0:
            if not self.newton.done:
                return self._climb(theta)
            if self._may_widen(theta):
                return theta
            free = self._holding(density.scale.to_free(theta))
            if (height := density.log_density(free)) > -math.inf or not self.finished:
                mode = Mode(free, self.newton.root, height)
                density.approximation = density.approximation.including(mode)
        self.finished += 1
        if not widely:
            return None
        caps.narrow()
        if self.finished <= _MOST_CLIMBS and self.work_left > 0:
            self.newton = self._new_newton()
            return dispersed_theta(density.prior.problem, self._rng)
        self.finished = _MOST_CLIMBS + 1
        return density.scale.to_theta(density.approximation.choose(self._rng).centre)

    def _new_newton(self) -> Newton:
        gradient = self._climbed_gradient if self._density.has_gradient else None
        return Newton(self._density.prior.size, self._spacing, self._log_climbed, gradient)

    def _climb(self, theta: Floats) -> Floats:
        """Caps grow slowly, as they cost most far from a mode."""
        newton, density = self.newton, self._density
        free = density.scale.to_free(theta)
        if newton.between_steps:
            if density.log_density(free) == -math.inf and self._may_widen(theta):
                return theta
            if sum(self._caps.widen(theta) for _ in range(_WIDENINGS)):
                newton.unsettle()
        moved = newton.advance(free)
        if newton.done:
            self._caps.narrow()
        return theta if moved is free else density.scale.to_theta(moved)

    def _holding(self, free: Floats) -> Floats:
        """The point, with the hyperparameters at their priors' medians."""
        point = free.copy()
        point[self._held] = self._usual
        return point

    def _log_climbed(self, free: Floats) -> float:
        held = self._holding(free)
        return self._density.log_density(held) - _TETHER * float((free - held) @ (free - held))

    def _climbed_gradient(self, free: Floats) -> Floats:
        gradient = self._density.gradient(self._holding(free))
        gradient[self._held] = 2 * _TETHER * (self._usual - free[self._held])
        return gradient

    def _may_widen(self, theta: Floats) -> bool:
        """Widen the caps, unless no caps could make θ matter beside the modes that are known."""
        density, caps = self._density, self._caps
        highest = max((mode.log_height for mode in density.approximation.modes), default=-math.inf)
        log_prior = density.prior.at(density.scale.to_free(theta))[1]
        return log_prior + caps.ceiling(theta) > highest - _HOPELESS and caps.widen(theta)
