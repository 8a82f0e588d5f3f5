"""The mode and curvature of a log density, by Newton's method on finite differences.

SciPy's optimisers cannot be stopped between two evaluations and saved, as a chain must be.
"""

import math
from collections.abc import Callable

import numpy as np

from abmda._jit import Floats
from abmda._samplers.states import Stateful
from abmda._samplers.theta.curvature import fit_gaussian, fit_to_gradients, stencil

_FIRST_SD = 0.05
_MOST_STEPS = 40
_LONGEST_STEP = 3.0  # in any one coordinate
_SMALL_GAIN = 0.5
_SMALL_CHANGE = 4.0


class Newton(Stateful):
    """The differences are `spacing` standard deviations apart.

    With a `gradient` they are of that, so that their number grows with the size and not its square.
    """

    root: Floats  # the covariance is root @ root.T
    values: Floats  # at the points of the stencil that this step has reached
    steps: int = 0
    may_stop: bool = True
    done: bool = False

    def __init__(
        self,
        size: int,
        spacing: float,
        log_density: Callable[[Floats], float],
        gradient: Callable[[Floats], Floats] | None = None,
    ) -> None:
        self.root = _FIRST_SD * np.eye(size)
        self._spacing, self._log_density, self._gradient = spacing, log_density, gradient
        self.values = np.zeros((0, size) if gradient else 0)
        self._stencil = np.eye(size + 1, size, -1) if gradient else stencil(size)

    @property
    def between_steps(self) -> bool:
        return not len(self.values)

    def unsettle(self) -> None:
        """The density has changed, so the coming step is not the last."""
        self.may_stop = False

    def advance(self, point: Floats) -> Floats:
        """Take one more difference and return `point` itself, or else take the step."""
        if len(self.values) < len(self._stencil):
            offset = self.root @ self._stencil[len(self.values)] * self._spacing
            value = (self._gradient or self._log_density)(point + offset)
            self.values = np.concatenate([self.values, [value]])
            return point
        values, self.values = self.values, self.values[:0]
        here = self._log_density(point) if self._gradient else values[0]
        if not math.isfinite(here):
            self.done = True
            return point
        fit = fit_to_gradients if self._gradient else fit_gaussian
        self.root, step, change = fit(self.root, self._spacing, values)
        step /= max(np.abs(step).max() / _LONGEST_STEP, 1.0)
        moved, gain = _line_search(lambda x: self._log_density(x) - here, point, step)
        self.steps += 1
        settled = self.may_stop and gain < _SMALL_GAIN and change < _SMALL_CHANGE
        self.done, self.may_stop = settled or self.steps >= _MOST_STEPS, True
        return moved


def _line_search(
    gain_at: Callable[[Floats], float], point: Floats, step: Floats
) -> tuple[Floats, float]:
    """Halve the step until it gains, or double it while it gains more."""
    for halvings in range(8):
        if (gain := gain_at(point + step)) > 0:
            for _ in range(0 if halvings else 3):
                if not (further := gain_at(point + 2 * step)) > gain:
                    break
                gain, step = further, 2 * step
            return point + step, gain
        step = step / 2
    return point, 0.0
