"""The mode and curvature of a log density, by Newton's method on finite differences.

SciPy's optimisers cannot be stopped between two evaluations and saved, as a chain must be.
"""

import math
from collections.abc import Callable

import numpy as np

from abmda._jit import Floats
from abmda._samplers.interface import State
from abmda._samplers.parameters.curvature import fit_gaussian, stencil

_FIRST_SD = 0.05
_SPACING = 0.3  # of the differences, in standard deviations
_MOST_STEPS = 40
_LONGEST_STEP = 3.0  # in any one coordinate
_SMALL_GAIN = 0.5
_SMALL_CHANGE = 4.0


class Newton:
    def __init__(self, size: int) -> None:
        self.root = _FIRST_SD * np.eye(size)  # the covariance is root @ root.T
        self.done, self.spacing = False, _SPACING
        self._steps, self._may_stop = 0, True
        self._values: list[float] = []
        self._stencil = stencil(size)

    @property
    def between_steps(self) -> bool:
        return not self._values

    def unsettle(self) -> None:
        """The density has changed, so the coming step is not the last."""
        self._may_stop = False

    def advance(self, log_density: Callable[[Floats], float], point: Floats) -> Floats:
        """Take one more difference and return `point` itself, or else take the step."""
        if len(self._values) < len(self._stencil):
            offset = self.root @ self._stencil[len(self._values)] * self.spacing
            self._values.append(log_density(point + offset))
            return point
        here, values, self._values = self._values[0], np.array(self._values), []
        if not math.isfinite(here):
            self.done = True
            return point
        self.root, step, change = fit_gaussian(self.root, self.spacing, values)
        step /= max(np.abs(step).max() / _LONGEST_STEP, 1.0)
        moved, gain = _line_search(lambda x: log_density(x) - here, point, step)
        self._steps += 1
        settled = self._may_stop and gain < _SMALL_GAIN and change < _SMALL_CHANGE
        self.done, self._may_stop = settled or self._steps >= _MOST_STEPS, True
        return moved

    def state(self) -> State:
        counters = np.array([self._steps, self._may_stop, self.done], np.int64)
        return {"root": self.root.copy(), "values": np.array(self._values), "counters": counters}

    def restore(self, state: State) -> None:
        self.root, self._values = np.array(state["root"]), state["values"].tolist()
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
