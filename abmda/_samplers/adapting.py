"""How warm-up changes a setting, and the one rule by which it scales a step.

A rule divides counts and takes powers of them. Whatever it makes of an odd stretch of warm-up, the
setting must stay a number that the moves can use.
"""

import math

import numpy as np

from abmda._jit import Floats
from abmda._samplers.states import Stateful

_SLOWEST = 40.0  # the gain falls no lower than 2 over this, since the target may still be moving


def adapted(old: float, new: float, bounds: tuple[float, float]) -> float:
    """`new`, brought within finite bounds; or `old`, if `new` is not a number."""
    return float(min(max(old if math.isnan(new) else new, bounds[0]), bounds[1]))


def adapted_count(old: int, new: float, least: int = 1) -> int:
    """`adapted` for a number of moves, which is rounded up."""
    return math.ceil(adapted(old, new, (least, 2**31)))


class StepSize(Stateful):
    """One or more steps, each scaled until the share `target` of its tries is accepted.

    The rule is Robbins and Monro's. In its k-th lesson, of n tries with a accepted,

        log step += 2 (a - target n) / (n - 1 + √(k + 8)).

    So a single try teaches ever less, while a long batch teaches 2 (a / n - target) each time.
    """

    values: Floats
    lessons: Floats

    def __init__(
        self, first: float, target: float, bounds: tuple[float, float] = (1e-6, 1e3), size: int = 1
    ) -> None:
        self.values, self.lessons = np.full(size, float(first)), np.zeros(size)
        self._target, self._bounds = target, bounds

    def __getitem__(self, index: int) -> float:
        return float(self.values[index])

    @property
    def value(self) -> float:
        return self[0]

    def learn(self, accepted: float, tried: float = 1, index: int = 0) -> None:
        """`accepted` may be a sum of chances, or any score that falls as the step grows."""
        if not tried:
            return
        self.lessons[index] += 1
        caution = min(math.sqrt(self.lessons[index] + 8), _SLOWEST)
        change = 2 * (accepted - self._target * tried) / (tried - 1 + caution)
        old = self[index]
        self.values[index] = adapted(old, old * math.exp(min(change, 2.0)), self._bounds)
