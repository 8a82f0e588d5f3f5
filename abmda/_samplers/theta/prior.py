"""All of θ's density that does not depend on the trajectory in hand."""

import math
from functools import cached_property, lru_cache

import numpy as np

from abmda._jit import Floats
from abmda._problem.hierarchy import OUTPUTS
from abmda._problem.problem import Problem
from abmda._problem.tables import theta_is_valid
from abmda._samplers.cut_off import CutOff
from abmda._samplers.states import Stateful
from abmda._samplers.theta.scale import Scale
from abmda._samplers.theta.standardised import CarryScratch, carry
from abmda._samplers.theta.tally import Tally, join_tallies, log_tally

Gaussian = tuple[Floats, Floats]
"""A mean and a covariance of θ, on the unconstrained scale."""

_DOZENS = 24  # parameters, from which a gradient is worth more than it costs


class ThetaPrior(Stateful):
    """One chain's prior, on the unconstrained scale.

    In a filter's window, `past` tallies the history before the window, and a `gaussian` replaces
    the priors that the user gave.
    """

    has_collapsed: bool = False  # has a hierarchy's spread lost its digits since the last tuning?

    def __init__(
        self, problem: Problem, past: Tally | None = None, gaussian: Gaussian | None = None
    ) -> None:
        self.problem, self.past, self.gaussian = problem, past, gaussian
        self.scale, self.size = Scale(problem.parameters), len(problem.parameters)
        self.is_dozens = self.size >= _DOZENS
        priors = self.scale.priors
        self.hyperparameters = [] if gaussian else priors.hyperparameters
        self._precision = np.linalg.inv(gaussian[1]) if gaussian else np.zeros((0, 0))
        self._tables = problem.tables(np.zeros(self.size))
        # Most parameters stay as they are from one point to the next.
        self._log_root = lru_cache(4 * self.size)(lambda i, value: priors[i].log_density(value))

    def at(self, point: Floats) -> tuple[Floats, float]:
        """A point's θ and its log density, which is -inf where the timestep is never valid."""
        theta, total = self.unchecked(point)
        if total > -math.inf and not theta_is_valid(self.problem.tape, self._tables, theta):
            return theta, -math.inf
        return theta, total

    def unchecked(self, point: Floats) -> tuple[Floats, float]:
        """`at`, for a caller that checks the timestep for itself."""
        theta, total = self.scale.with_jacobian(point)
        if not total > -math.inf:
            return theta, -math.inf
        if self.gaussian:
            offset = point - self.gaussian[0]
            total = -float(offset @ self._precision @ offset) / 2
        else:
            total += self.log_roots(theta) + self.scale.priors.log_hierarchy(theta)
        if self.past and total > -math.inf:
            total += log_tally(self.problem, self.past, theta)
        return theta, total

    def log_roots(self, theta: Floats) -> float:
        """The log density of the parameters that have no parents, on their own scale."""
        return sum(map(self._log_root, range(self.size), theta.tolist()))

    def with_past(self, tally: Tally) -> Tally:
        return join_tallies(tally, self.past) if self.past else tally

    def non_centred(self, start: Floats, moved: Floats) -> tuple[Floats, float]:
        """`moved`, with the descendants of what differs from `start` following it.

        The log Jacobian comes with it, and is -inf if one of them leaves its bounds.
        """
        followed, scratch = moved.copy(), self.scratch
        scratch.has_collapsed[0] = self.has_collapsed
        found = carry(self.scale.priors.hierarchy, self.scale.bounds, start, followed, scratch)
        self.has_collapsed = bool(scratch.has_collapsed[0])
        return followed, found

    def warnings(self) -> list[str]:
        message = CutOff(
            "the spread of a hierarchical prior fell so near zero that floats cannot tell its "
            "parameters apart, and the posterior is cut off there. Give the spread a prior with "
            "less weight at zero, such as a half-normal"
        )
        return [message] * self.has_collapsed

    @cached_property
    def scratch(self) -> CarryScratch:
        """For the kernels of `standardised`."""
        registers = self.scale.priors.hierarchy.tape.registers
        arrays = map(np.zeros, (self.size, self.size, registers, OUTPUTS, OUTPUTS, 1))
        return CarryScratch(np.zeros(1, bool), *arrays)
