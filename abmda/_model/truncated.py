"""A distribution, given that it lies between two bounds."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from abmda._errors import BeyondFloatsError, InputError, InvalidArgumentError
from abmda._model.distributions import Distribution, Family
from abmda._model.questions import Tails, between, has_cdf, is_whole, support, tails

_TRIES = 8  # plain draws, before the distribution function is inverted
_HALVINGS = 200


@dataclass(frozen=True)
class Truncated(Family):
    """The distribution `prior`, cut to `low`..`high` and rescaled to sum to 1.

    Both ends are included, so `Truncated(Poisson(2), low=1)` is a count that is never zero. `prior`
    is one of abmda's, or one of your own that has `is_whole` and `cdf`.
    """

    prior: Any
    low: Any = -math.inf
    high: Any = math.inf
    _bounds = (-math.inf, math.inf)

    def __post_init__(self) -> None:
        law = self.prior
        if not (isinstance(law, Distribution) and has_cdf(law) and is_whole(law) is not None):
            given = law.describe() if isinstance(law, Distribution) else f"a {type(law).__name__}"
            raise InputError(
                "only abmda's own distributions can be truncated, and those that have is_whole and "
                f"a method cdf(value), not {given}. For one of SciPy's, use scipy.stats.truncate"
            )
        super().__post_init__()

    @property
    def is_whole(self) -> bool:
        return bool(is_whole(self.prior))

    def support(self) -> tuple[Any, Any]:
        least, most = support(self.prior) or self._bounds
        low, high = np.maximum(self.low, least), np.minimum(self.high, most)
        return (np.ceil(low), np.floor(high)) if self.is_whole else (low, high)

    def _check(self) -> None:
        if not self.low < self.high:
            raise InvalidArgumentError("a truncation needs low < high")
        if not self._mass(self.high) > 0:
            raise BeyondFloatsError("the prior has no weight between the bounds that truncate it")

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
        value = min(max(math.sinh(high), self.low), self.high)
        return round(value) if self.is_whole else value

    def _mass(self, top: Any) -> Any:
        """Of the whole distribution, from `low` to `top`. The nearer tail loses fewer digits."""
        (below_low, above_low), (below_top, above_top) = self._cut_off(), tails(self.prior, top)
        return below_top - below_low if below_low < 0.5 else above_low - above_top

    def _cut_off(self) -> Tails:
        """The whole distribution's tails just below `low`, which is itself kept."""
        return tails(self.prior, np.ceil(self.low) - 1 if self.is_whole else self.low)

    def _tails(self, value: Any) -> Tails:
        if value < self.low if self.is_whole else value <= self.low:
            return 0.0, 1.0
        if value >= self.high:
            return 1.0, 0.0
        here, total = tails(self.prior, value), self._mass(self.high)
        below, above = between(self._cut_off(), here), between(here, tails(self.prior, self.high))
        return below / total, above / total
