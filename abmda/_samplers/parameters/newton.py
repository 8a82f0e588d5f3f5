"""The mode and curvature of a log density, by Newton's method on finite differences.

SciPy's optimisers cannot be stopped between two evaluations and saved, as a chain must be.
"""

import math
from collections.abc import Callable

import numpy as np

from abmda._jit import Floats
from abmda._samplers.interface import State

_FIRST_SD = 0.05
_SPACING = 0.3  # of the differences, in standard deviations
_MOST_GROWTH = 5.0  # of a standard deviation, in one step
_MOST_STEPS = 40
_LONGEST_STEP = 3.0  # in any one coordinate
_SMALL_GAIN = 0.5
_WALL = 2.0  # a point of zero density is taken to lie this far below the centre


class Newton:
    """It works in coordinates that the last curvature makes round, so no scale need be given."""

    def __init__(self, size: int) -> None:
        self.root = _FIRST_SD * np.eye(size)  # the covariance is root @ root.T
        self.done = False
        self._steps, self._may_stop = 0, True
        self._values: list[float] = []
        axes, (self._i, self._j) = np.eye(size), np.triu_indices(size, 1)
        self._stencil = np.vstack([np.zeros(size), axes, -axes, axes[self._i] + axes[self._j]])

    @property
    def between_steps(self) -> bool:
        return not self._values

    def unsettle(self) -> None:
        """The density has changed, so the coming step is not the last."""
        self._may_stop = False

    def advance(self, log_density: Callable[[Floats], float], point: Floats) -> Floats:
        """Take one more difference and return `point` itself, or else take the step."""
        if len(self._values) < len(self._stencil):
            offset = self.root @ self._stencil[len(self._values)] * _SPACING
            self._values.append(log_density(point + offset))
            return point
        here, values, self._values = self._values[0], np.array(self._values), []
        if here == -math.inf:
            self.done = True
            return point
        gradient, curvature = self._differences(np.where(values > -math.inf, values - here, -_WALL))
        sizes, vectors = np.linalg.eigh(curvature)
        sizes = np.abs(sizes).clip(_MOST_GROWTH**-2)
        step = self.root @ vectors @ (gradient @ vectors / sizes)
        step /= max(np.abs(step).max() / _LONGEST_STEP, 1.0)
        self.root = self.root @ vectors / np.sqrt(sizes)
        moved, gain = _line_search(lambda x: log_density(x) - here, point, step)
        self._steps += 1
        round_enough = sizes.min() > 0.25 and sizes.max() < 4
        settled = self._may_stop and gain < _SMALL_GAIN and round_enough
        self.done, self._may_stop = settled or self._steps >= _MOST_STEPS, True
        return moved

    def state(self) -> State:
        counters = np.array([self._steps, self._may_stop, self.done], np.int64)
        return {"root": self.root.copy(), "values": np.array(self._values), "counters": counters}

    def restore(self, state: State) -> None:
        self.root, self._values = np.array(state["root"]), state["values"].tolist()
        self._steps, may_stop, done = state["counters"].tolist()
        self._may_stop, self.done = bool(may_stop), bool(done)

    def _differences(self, rises: Floats) -> tuple[Floats, Floats]:
        """The gradient, and minus the Hessian."""
        size, i, j = len(self.root), self._i, self._j
        ahead, behind, across = np.split(rises[1:], [size, 2 * size])
        curvature = np.diag(-(ahead + behind))
        curvature[i, j] = curvature[j, i] = ahead[i] + ahead[j] - across
        return (ahead - behind) / (2 * _SPACING), curvature / _SPACING**2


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
