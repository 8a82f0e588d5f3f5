"""θ's density on the blocks' own arrays.

If no block's history bears on another's, they are all summed out. Otherwise they are held, and
each group of parameters that the histories leave independent of the rest moves on its own.
"""

import math
from collections.abc import Callable

import numpy as np

from abmda._jit import Floats, Ints
from abmda._samplers.blocks.histories import Blocks
from abmda._samplers.theta.density import ThetaDensity
from abmda._samplers.theta.prior import ThetaPrior

_LOOKS = 0.1  # the share of sweeps after which a θ of zero density is looked into


class BlockDensity(ThetaDensity):
    def __init__(
        self,
        prior: ThetaPrior,
        blocks: Callable[[], Blocks],
        rng: np.random.Generator,
        softness: float = 0.0,
    ) -> None:
        """`blocks` gives the walker's, which it replaces when its cap widens."""
        super().__init__(prior)
        self._blocks, self._rng, self._softness = blocks, rng, softness
        self._barred: Floats | None = None  # the last point since `begin` that made a law invalid
        self.is_conditional, structure = not self._is_summed, blocks().structure
        if self.is_conditional:
            self.groups = self.groups if prior.gaussian else list(structure.groups)
            for group in list(self.groups):  # some of it may move without working out the weights
                cheap = np.setdiff1d(group, list(structure.read_by_weights))
                self.groups += [cheap] * (0 < len(cheap) < len(group))

    def log_density(self, point: Floats) -> float:
        """It leaves the blocks at that θ."""
        blocks, (theta, total) = self._blocks(), self.prior.unchecked(point)
        if not total > -math.inf:
            return -math.inf
        blocks.theta, blocks.arrays.scratch.invalid[0] = theta, -1
        total += blocks.log_summed() if self._is_summed else blocks.log_held(self._softness)
        if total > -math.inf:
            return total
        if blocks.arrays.scratch.invalid[0] >= 0 or np.isnan(blocks.arrays.at.weight).any():
            self._barred = point.copy()
        return -math.inf

    def steps_for(self, group: Ints) -> float:
        """As many steps as take a few times as long as a scan."""
        structure = self._blocks().structure
        if self._is_summed or not len(structure.movable):
            return len(group)
        is_dear = not structure.read_by_weights.isdisjoint(group.tolist())
        work = structure.score_work + is_dear * structure.weights_work
        return min(max(structure.work / work / len(self.groups), 1), 2 * len(group) - 1)

    def begin(self, theta: Floats) -> bool:
        self.stand_at(theta)
        self._barred = None
        return self.height > -math.inf

    def end(self) -> Floats:
        blocks, barred = self._blocks(), self._barred
        if barred is not None and self.invalid.is_looking and self._rng.random() < _LOOKS:
            self.invalid.look_between(blocks.shown()[1], self.point, barred, self.log_density)
        blocks.theta = self.theta
        if self._is_summed:
            blocks.scan(blocks.structure.movable)
        return self.theta

    def tune(self, theta: Floats, typical: Floats) -> Floats:
        self._blocks().theta = theta  # from wherever the moves' fits have left them
        return theta

    @property
    def _is_summed(self) -> bool:
        structure = self._blocks().structure
        return structure.is_independent and len(structure.movable) > 0 and not self._softness
