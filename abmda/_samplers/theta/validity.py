"""Whether invalid probabilities cut θ's posterior off where it has real weight."""

import math
from collections.abc import Callable

import numpy as np

from abmda._jit import Floats, Ints
from abmda._problem.problem import Problem
from abmda._samplers.invalid import REAL_CHANCE, InvalidProbabilities
from abmda._samplers.theta.scale import Scale

_BISECTIONS = 7
_SHORT = 0.8  # the density often falls to zero at the cut itself, so it is judged a little short


class InvalidAtTheta(InvalidProbabilities):
    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        dynamics = problem.dynamics
        # Probabilities that depend on no count only narrow the prior, which is no surprise.
        self._may_be = bool(
            dynamics.reads_parameters[dynamics.program[:, np.diff(dynamics.slot_start) > 0]].any()
            or problem.births.reads_parameters.any()
        )
        self._scale = Scale(problem.parameters)

    @property
    def is_looking(self) -> bool:
        return self._may_be and not self.message

    def look_between(
        self, occupancy: Ints, here: Floats, barred: Floats, log_density: Callable[[Floats], float]
    ) -> None:
        """A move has met zero density at `barred`. The points are on the unconstrained scale."""
        self.look(occupancy, self._scale.to_theta(barred))
        if not self.message:
            return
        self.clear()
        allowed = here
        for _ in range(_BISECTIONS):
            middle = (allowed + barred) / 2
            is_allowed = log_density(middle) > -math.inf
            allowed, barred = (middle, barred) if is_allowed else (allowed, middle)
        # Either scale may stretch the way so much that a point short of the cut is far from it.
        start, end = self._scale.to_theta(np.array([here, barred]))
        short = here + _SHORT * (barred - here), self._scale.to_free(start + _SHORT * (end - start))
        if min(map(log_density, short)) > log_density(here) + math.log(REAL_CHANCE):
            self.look(occupancy, end)
