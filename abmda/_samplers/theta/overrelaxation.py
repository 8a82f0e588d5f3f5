"""How often to reflect θ about its conditional mode, in place of a slice.

Where the trajectory holds θ more tightly than the data do, each draw of θ lands near the last.
Along an axis whose variance is v times the conditional one, the correlation is about 1 - 1 / v.
A reflection with chance q takes q / v from that. So q = v - 1 cancels it, if that is below 1.
"""

from typing import NamedTuple

import numpy as np

from abmda._jit import Floats
from abmda._samplers.interface import State

_FEWEST_POINTS = 15
_MOST_CHANCE = 0.85  # reflections alone would keep the distance from the mode


class Mirrors(NamedTuple):
    chance: Floats  # [axis]
    centre: Floats  # a typical point
    dual: Floats  # [axis, parameter]: `dual @ (point - centre)` is in steps along each axis


NO_MIRRORS = Mirrors(np.zeros(0), np.zeros(0), np.zeros((0, 0)))


class Overrelaxation:
    """There are no mirrors unless points have been noted."""

    def __init__(self) -> None:
        self.mirrors = NO_MIRRORS
        self._points: list[Floats] = []  # since the last tuning

    def note(self, point: Floats) -> None:
        self._points.append(point)

    def tune(self, axes: Floats) -> None:
        """Each of the `axes` is a conditional standard deviation long."""
        points, self._points, self.mirrors = np.array(self._points), [], NO_MIRRORS
        if len(points) >= _FEWEST_POINTS:
            dual = np.ascontiguousarray(np.linalg.pinv(axes).T)
            variance = (points @ dual.T).var(axis=0, ddof=1)
            self.mirrors = Mirrors((variance - 1).clip(0, _MOST_CHANCE), points.mean(axis=0), dual)

    def state(self) -> State:
        return {"points": np.array(self._points), **self.mirrors._asdict()}

    def restore(self, state: State) -> None:
        self._points = list(np.array(state["points"]))
        self.mirrors = Mirrors(*(np.array(state[name]) for name in Mirrors._fields))
