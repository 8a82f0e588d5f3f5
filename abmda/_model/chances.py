"""The chances with which an arriving agent takes each label of one axis."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from abmda._model.distributions import Distribution, InvalidArgumentError
from abmda._model.model import Namespace

MUST_SUM = "must sum to 1"
_TOLERANCE = 1e-9


class Chances(NamedTuple):
    axis: str
    positions: tuple[int, ...]  # of the labels, ascending. The others have no chance
    values: tuple[Any, ...]  # each a number, or a function `(row, p)`

    def check(self, row: Namespace, p: Namespace) -> None:
        chances = [each(row, p) if callable(each) else each for each in self.values]
        # A linear test would narrow θ to wherever the sum happens to be 1.
        excess = sum(chances) - 1
        if not excess * excess < _TOLERANCE**2:
            raise InvalidArgumentError(f"the chances of {self.axis} {MUST_SUM}")
        if any(each < -_TOLERANCE for each in chances):
            raise InvalidArgumentError(f"a chance of {self.axis} must not be negative")


@dataclass(frozen=True)
class Landing(Distribution):
    """The factor `chance ** k` of a multinomial, for the k agents that take one label."""

    chance_of_label: Any
    is_whole = True

    def log_prob(self, value: Any) -> Any:
        if value <= 0:
            return 0.0
        return value * math.log(self.chance_of_label) if self.chance_of_label > 0 else -math.inf

    def sample(self, rng: np.random.Generator) -> float:
        raise TypeError("one factor of a multinomial is not drawn alone")
