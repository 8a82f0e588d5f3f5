"""The mode and curvature of a log density, by Newton's method on finite differences.

SciPy's optimisers cannot be stopped between two evaluations and saved, as a chain must be.
"""

import math
from collections.abc import Callable

import numpy as np

from abmda._jit import Floats
from abmda._samplers.interface import State
from abmda._samplers.theta.curvature import fit_gaussian, fit_to_gradients, stencil

_FIRST_SD = 0.05
_MOST_STEPS = 40
_LONGEST_STEP = 3.0  # in any one coordinate
_SMALL_GAIN = 0.5
_SMALL_CHANGE = 4.0


class Newton:
    """The differences are `spacing` standard deviations apart.

    With a `gradient` they are of that, so that their number grows with the size and not its square.
    """

    def __init__(
        self,
        size: int,
        spacing: float,
        log_density: Callable[[Floats], float],
        gradient: Callable[[Floats], Floats] | None = None,
    ) -> None:
        self.root = _FIRST_SD * np.eye(size)  # the covariance is root @ root.T
        self._spacing, self._log_density, self._gradient = spacing, log_density, gradient
        self.done, self._steps, self._may_stop = False, 0, True
        self._values: list[float | Floats] = []
        self._stencil = np.eye(size + 1, size, -1) if gradient else stencil(size)

    @property
    def between_steps(self) -> bool:
        return not self._values

    def unsettle(self) -> None:
        """The density has changed, so the coming step is not the last."""
        self._may_stop = False

    def advance(self, point: Floats) -> Floats:
        """Take one more difference and return `point` itself, or else take the step."""
        if len(self._values) < len(self._stencil):
            offset = self.root @ self._stencil[len(self._values)] * self._spacing
            self._values.append((self._gradient or self._log_density)(point + offset))
            return point
        values, self._values = np.array(self._values), []
        here = self._log_density(point) if self._gradient else values[0]
        if not math.isfinite(here):
            self.done = True
            return point
        fit = fit_to_gradients if self._gradient else fit_gaussian
        self.root, step, change = fit(self.root, self._spacing, values)
        step /= max(np.abs(step).max() / _LONGEST_STEP, 1.0)
        moved, gain = _line_search(lambda x: self._log_density(x) - here, point, step)
        self._steps += 1
        settled = self._may_stop and gain < _SMALL_GAIN and change < _SMALL_CHANGE
        self.done, self._may_stop = settled or self._steps >= _MOST_STEPS, True
        return moved

    def state(self) -> State:
        counters = np.array([self._steps, self._may_stop, self.done], np.int64)
        return {"root": self.root.copy(), "values": np.array(self._values), "counters": counters}

    def restore(self, state: State) -> None:
        self.root, self._values = np.array(state["root"]), list(np.array(state["values"]))
        self._steps, may_stop, done = state["counters"].tolist()
        self._may_stop, self.done = bool(may_stop), bool(done)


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
