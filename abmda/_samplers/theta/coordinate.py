"""Slice sampling of one coordinate at a time, by stepping out and shrinking (Neal, 2003)."""

from collections.abc import Sequence

import numpy as np

from abmda._jit import Floats, Ints
from abmda._samplers.adapting import StepSize
from abmda._samplers.states import Stateful
from abmda._samplers.theta.approximation import LogDensity

MOST_WIDTHS = 12  # that an interval grows to
MOST_SHRINKS = 100


class CoordinateSlices(Stateful):
    widths: StepSize  # of each first interval, which warm-up makes three times the usual step

    def __init__(self, coordinates: Sequence[int] | Ints) -> None:
        self._coordinates = coordinates
        self.widths = StepSize(1.0, 1 / 3, (1e-12, 1e6), len(coordinates))

    def along(
        self,
        i: int,
        log_density: LogDensity,
        start: tuple[Floats, float],
        rng: np.random.Generator,
        *,
        learn: bool,
    ) -> tuple[Floats, float]:
        """Slice the i-th of the coordinates. It takes and gives a point with its log density."""
        point, level = start[0], start[1] - rng.exponential()
        axis = np.zeros(len(point))
        axis[self._coordinates[i]] = self.widths[i]
        left, leftward = -rng.random(), rng.integers(MOST_WIDTHS)
        right = left + 1
        for _ in range(leftward):
            if not log_density(point + left * axis) > level:
                break
            left -= 1
        for _ in range(MOST_WIDTHS - 1 - leftward):
            if not log_density(point + right * axis) > level:
                break
            right += 1
        for _ in range(MOST_SHRINKS):
            step = rng.uniform(left, right)
            if (height := log_density(moved := point + step * axis)) > level:
                if learn:
                    self.widths.learn(min(abs(step), 2.0), index=i)
                return moved, height
            left, right = (step, right) if step < 0 else (left, step)
        return start
