"""The law of a choice among a few alternatives."""

import math
from bisect import bisect_right
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import numpy as np

from abmda._errors import InputError
from abmda._model.distributions import Distribution, InvalidArgumentError


@dataclass(frozen=True)
class Categorical(Distribution):
    """One of 0, 1, 2, ..., with the given `chances`, which sum to 1."""

    chances: Any

    def __post_init__(self) -> None:
        try:
            if isinstance(self.chances, Mapping) or not isinstance(self.chances, Iterable):
                raise TypeError
            object.__setattr__(self, "chances", tuple(self.chances))
            if sum(chance < 0 for chance in self.chances) > 0:
                raise InvalidArgumentError("a categorical's chances must not be negative")
            if not 1 - 1e-9 < sum(self.chances) < 1 + 1e-9:
                raise InvalidArgumentError("a categorical's chances must sum to 1")
        except (TypeError, ValueError):
            raise InputError(
                f"a categorical takes a list of chances, such as [0.2, 0.8], not {self.chances!r}"
            ) from None

    def log_prob(self, value: Any) -> Any:
        if not 0 <= value <= len(self.chances) - 1 or value != (index := int(value)):
            return -math.inf
        return math.log(self.chances[index]) if self.chances[index] > 0 else -math.inf

    def sample(self, rng: np.random.Generator) -> float:
        totals = list(accumulate(self.chances))
        return bisect_right(totals, rng.random() * totals[-1])
