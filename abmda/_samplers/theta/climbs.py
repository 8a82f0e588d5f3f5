"""The search for the modes of θ's marginal posterior, before warm-up.

Newton's method climbs to a mode and finds its curvature: from the chain's first θ, and then from
draws of the prior, in case there are other modes. The posterior of a hierarchy is a funnel, whose
density has no bound at the neck. So there the climbs hold the hyperparameters still.
"""

import math
from collections.abc import Callable

import numpy as np

from abmda._jit import Floats
from abmda._problem.tape import parameters_read
from abmda._samplers.interface import State
from abmda._samplers.states import nested, part
from abmda._samplers.theta.evidence import MarginalPosterior
from abmda._samplers.theta.first import dispersed_theta
from abmda._samplers.theta.modes import Mode, Modes
from abmda._samplers.theta.newton import Newton

_WIDENINGS = 2  # before each of Newton's steps
_MOST_CLIMBS = 16
_CLIMBING_WORK = 300_000_000  # multiplications, in all climbs but the first
_PYTHON_WORK, _ITEM_WORK = 100_000, 400  # what a pass costs besides; and for each cell and kind
_HOPELESS = 100.0  # a log density so far below the best mode's is not worth wider caps
_TETHER = 8.0  # it draws the hyperparameters of a climb to where they are held
_HELD_DRAWS = 15


class Climbs:
    def __init__(
        self,
        posterior: MarginalPosterior,
        rng: np.random.Generator,
        spacing: float,
        gradient: Callable[[Floats], Floats] | None = None,
    ) -> None:
        """Differences are `spacing` sd apart, and are of the `gradient` if there is one."""
        problem, scale = posterior.problem, posterior.scale
        self._posterior, self._rng, self._gradient = posterior, rng, gradient
        self._spacing, self._climbs, self._work_left = spacing, 0, _CLIMBING_WORK
        self._newton, self.modes = self._new_newton(), Modes([])
        items = (problem.steps + 1) * problem.states + len(problem.kinds.program)
        self._other_work = _PYTHON_WORK + _ITEM_WORK * items
        self._held, self._usual = np.zeros(0, int), np.zeros(0)
        if posterior.is_hierarchy:
            read, fixed = parameters_read(problem.tape), np.random.default_rng(0)
            draws = np.array([dispersed_theta(problem, fixed) for _ in range(_HELD_DRAWS)])
            self._held = np.setdiff1d(scale.priors.hyperparameters, read).astype(int)
            self._usual = np.median(scale.to_free(draws), axis=0)[self._held]

    def advance(self, theta: Floats, *, widely: bool) -> Floats | None:
        """The next θ of the climbs. The last is at one of the modes, drawn by its weight."""
        posterior, evidence = self._posterior, self._posterior.evidence
        if self._climbs > _MOST_CLIMBS:
            return theta if evidence.widen(theta) else None
        if self._climbs:
            self._work_left -= evidence.work() + self._other_work
        if self._work_left > 0:
            if not self._newton.done:
                return self._climb(theta)
            if self._may_widen(theta):
                return theta
            free = self._holding(posterior.scale.to_free(theta))
            if (height := posterior.log_density(free)) > -math.inf or not self._climbs:
                self.modes = self.modes.including(Mode(free, self._newton.root, height))
        self._climbs += 1
        if not widely:
            return None
        evidence.narrow()
        if self._climbs <= _MOST_CLIMBS and self._work_left > 0:
            self._newton = self._new_newton()
            return dispersed_theta(posterior.problem, self._rng)
        self._climbs = _MOST_CLIMBS + 1
        return posterior.scale.to_theta(self.modes.choose(self._rng).centre)

    def state(self) -> State:
        return {
            "counters": np.array([self._climbs, self._work_left]),
            **nested("newton", self._newton.state()),
            **nested("modes", self.modes.state()),
        }

    def restore(self, state: State) -> None:
        self._climbs, self._work_left = state["counters"].tolist()
        self._newton.restore(part("newton", state))
        self.modes = Modes.restored(part("modes", state))

    def _new_newton(self) -> Newton:
        gradient = self._climbed_gradient if self._gradient else None
        size = len(self._posterior.problem.parameters)
        return Newton(size, self._spacing, self._log_climbed, gradient)

    def _climb(self, theta: Floats) -> Floats:
        """Caps grow slowly, as they cost most far from a mode."""
        newton, posterior = self._newton, self._posterior
        free = posterior.scale.to_free(theta)
        if newton.between_steps:
            if posterior.log_density(free) == -math.inf and self._may_widen(theta):
                return theta
            if sum(posterior.evidence.widen(theta) for _ in range(_WIDENINGS)):
                newton.unsettle()
        moved = newton.advance(free)
        if newton.done:
            posterior.evidence.narrow()
        return theta if moved is free else posterior.scale.to_theta(moved)

    def _holding(self, free: Floats) -> Floats:
        """The point, with the hyperparameters at their priors' medians."""
        point = free.copy()
        point[self._held] = self._usual
        return point

    def _log_climbed(self, free: Floats) -> float:
        held = self._holding(free)
        return self._posterior.log_density(held) - _TETHER * float((free - held) @ (free - held))

    def _climbed_gradient(self, free: Floats) -> Floats:
        assert self._gradient
        gradient = self._gradient(self._holding(free))
        gradient[self._held] = 2 * _TETHER * (self._usual - free[self._held])
        return gradient

    def _may_widen(self, theta: Floats) -> bool:
        """Widen the caps, unless no caps could make θ matter beside the modes that are known."""
        posterior, heights = self._posterior, [each.log_height for each in self.modes.modes]
        floor = max(heights, default=-math.inf) - _HOPELESS
        prior = posterior.log_prior(theta, posterior.scale.to_free(theta))
        return prior + posterior.evidence.ceiling(theta) > floor and posterior.evidence.widen(theta)
