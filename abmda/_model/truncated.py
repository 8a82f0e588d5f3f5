"""A continuous distribution, given that it lies between two bounds."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from abmda._errors import InputError, InvalidArgumentError
from abmda._model.distributions import Continuous, Family, as_prior

_TRIES = 8  # plain draws, before the distribution function is inverted
_HALVINGS = 200


@dataclass(frozen=True)
class Truncated(Family):
    """One of abmda's continuous distributions, cut to `low`..`high` and rescaled to sum to 1."""

    prior: Any
    low: Any = -math.inf
    high: Any = math.inf

    def __post_init__(self) -> None:
        if not isinstance(self.prior, Continuous):
            given = as_prior(self.prior).describe()
            raise InputError(
                f"only abmda's own continuous priors can be truncated, not {given}. "
                "For one of SciPy's, use scipy.stats.truncate"
            )
        super().__post_init__()

    def _check(self) -> None:
        if not self.low < self.high:
            raise InvalidArgumentError("a truncation needs low < high")
        if not self._mass(self.high) > 0:
            raise InvalidArgumentError(
                "the prior has no weight between the bounds that truncate it"
            )

    def log_prob(self, value: Any) -> Any:
        if not self.low <= value <= self.high:
            return -math.inf
        whole = self.prior.log_prob(value)
        is_zero = type(whole) is float and whole == -math.inf
        return whole if is_zero else whole - math.log(self._mass(self.high))

    def sample(self, rng: np.random.Generator) -> float:
        for _ in range(_TRIES):
            if self.low <= (value := self.prior.sample(rng)) <= self.high:
                return value
        # Halving on the scale of arcsinh reaches any float, however far out the bounds are.
        wanted = rng.random() * self._mass(self.high)
        low, high = (math.asinh(min(max(each, -1e300), 1e300)) for each in (self.low, self.high))
        for _ in range(_HALVINGS):
            if (middle := (low + high) / 2) in (low, high):
                break
            low, high = (middle, high) if self._mass(math.sinh(middle)) < wanted else (low, middle)
        return min(max(math.sinh(high), self.low), self.high)

    def _mass(self, top: Any) -> Any:
        """Of the whole distribution, from `low` to `top`. The nearer tail loses fewer digits."""
        (below_low, above_low), (below_top, above_top) = map(self._tails, (self.low, top))
        return below_top - below_low if below_low < 0.5 else above_low - above_top

    def _tails(self, value: Any) -> tuple[Any, Any]:
        least, most = self.prior._bounds
        if value <= least:
            return 0.0, 1.0
        return (1.0, 0.0) if value >= most else self.prior._tails(value)
