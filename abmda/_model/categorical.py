"""The law of a choice among a few alternatives."""

import math
from bisect import bisect_right
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import numpy as np

from abmda._errors import InputError
from abmda._model.distributions import Whole, _require
from abmda._model.questions import Tails


@dataclass(frozen=True)
class Categorical(Whole):
    """One of 0, 1, 2, ..., with the given `chances`, which sum to 1."""

    chances: Any

    def __post_init__(self) -> None:
        try:
            if isinstance(self.chances, Mapping) or not isinstance(self.chances, Iterable):
                raise TypeError
            object.__setattr__(self, "chances", tuple(self.chances))
            self._check()
        except (TypeError, ValueError):
            raise InputError(
                f"a categorical takes a list of chances, such as [0.2, 0.8], not {self.chances!r}"
            ) from None

    def _check(self) -> None:
        negatives, total = sum(chance < 0 for chance in self.chances), sum(self.chances)
        _require(negatives <= 0, "a categorical's chances must not be negative")
        _require(1 - 1e-9 < total < 1 + 1e-9, "a categorical's chances must sum to 1")

    def _is_open(self) -> bool:
        return False  # its list is not one of a vector's labels

    def log_prob(self, value: Any) -> Any:
        if not 0 <= value <= len(self.chances) - 1 or value != (index := int(value)):
            return -math.inf
        return math.log(self.chances[index]) if self.chances[index] > 0 else -math.inf

    def sample(self, rng: np.random.Generator) -> float:
        totals = list(accumulate(self.chances))
        return bisect_right(totals, rng.random() * totals[-1])

    def support(self) -> tuple[Any, Any]:
        return 0.0, len(self.chances) - 1

    def _tails(self, value: Any) -> Tails:
        if value >= len(self.chances) - 1:
            return 1.0, 0.0
        return sum(self.chances[: int(value) + 1]), sum(self.chances[int(value) + 1 :])
