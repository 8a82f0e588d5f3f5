"""The unconstrained scale: a logit between two bounds, a logarithm from one, else θ itself."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from abmda._jit import Floats, kernel
from abmda._problem.priors import Priors
from abmda._problem.problem import Parameter

_FARTHEST = 700.0  # exp overflows soon after


class Scale:
    def __init__(self, parameters: Sequence[Parameter]) -> None:
        self.priors = Priors(parameters)
        self.bounds = np.array([(each.low, each.high) for each in parameters], float).reshape(-1, 2)

    def to_free(self, theta: Floats) -> Floats:
        """The point of one θ, or of one in each row."""
        return self._apply(unconstrain, theta)

    def to_theta(self, free: Floats) -> Floats:
        """The θ of one point, or of one in each row."""
        return self._apply(constrain, free)

    def log_jacobian(self, free: Floats) -> float:
        """It is -inf for a point so far out that θ rounds to a bound."""
        return constrain(self.bounds, free, np.empty(len(free)))

    def with_jacobian(self, free: Floats) -> tuple[Floats, float]:
        """One point's θ, and its `log_jacobian`."""
        theta = np.empty(len(free))
        return theta, constrain(self.bounds, free, theta)

    def with_prior(self, free: Floats) -> tuple[Floats, float]:
        """One point's θ, and the log of its prior density on this scale."""
        theta, total = self.with_jacobian(free)
        return theta, total + self.log_prior(theta) if total > -math.inf else -math.inf

    def log_prior(self, theta: Floats) -> float:
        return self.priors.log_density(theta)

    def _apply(self, convert: Callable[[Floats, Floats, Floats], object], given: Floats) -> Floats:
        points = np.array(given, np.float64, order="C", ndmin=2)
        for point in points:
            convert(self.bounds, point, point)
        return points.reshape(np.shape(given))


@kernel
def unconstrain(bounds: Floats, theta: Floats, free: Floats) -> None:
    for i, value in enumerate(theta):
        low, high = bounds[i, 0], bounds[i, 1]
        above = max(math.log(value - low), -_FARTHEST) if low > -math.inf else 0.0
        below = max(math.log(high - value), -_FARTHEST) if high < math.inf else 0.0
        free[i] = above - below if low > -math.inf or high < math.inf else value


@kernel
def constrain(bounds: Floats, free: Floats, theta: Floats) -> float:
    """Fill θ and return the log Jacobian, which is -inf if rounding puts θ on a bound."""
    total = 0.0
    for i, u in enumerate(free):
        low, high = bounds[i, 0], bounds[i, 1]
        if low > -math.inf and high < math.inf:
            odds = math.exp(-abs(u))
            gap = (high - low) * odds / (1 + odds)
            theta[i] = high - gap if u > 0 else low + gap
            total -= abs(u) + 2 * math.log1p(odds)
        elif low > -math.inf:
            theta[i] = low + math.exp(u)
            total += u
        elif high < math.inf:
            theta[i] = high - math.exp(-u)
            total -= u
        else:
            theta[i] = u
        if not low < theta[i] < high:
            total = -math.inf
    return total
