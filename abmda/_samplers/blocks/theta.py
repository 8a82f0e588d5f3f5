"""Moves of θ that score it on the blocks' own arrays.

If no block's history bears on another's, they are all summed out. Otherwise they are held, and
each group of parameters that the histories leave independent of the rest moves on its own.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from abmda._jit import Floats, Ints
from abmda._problem.arrays import Trajectory
from abmda._samplers.blocks.histories import Blocks
from abmda._samplers.interface import Gaussian, State
from abmda._samplers.states import nested, part
from abmda._samplers.theta.alternation import Alternation
from abmda._samplers.theta.elliptical import Slices
from abmda._samplers.theta.interweaving import Interweaving
from abmda._samplers.theta.scale import Scale, constrain
from abmda._samplers.theta.tally import Tally, log_tally
from abmda._samplers.theta.validity import InvalidAtTheta
from abmda._samplers.tries import Tries

_ALONE = 0.05  # slices of one parameter alone, for each around the fit
_LEAPS = 0.3  # proposals of one parameter from its prior, in a move
_LOOKS = 0.1  # the share of moves in which a θ of zero density is looked into

Approach = Callable[[Floats], Floats | None]


class TallyMoves(Alternation):
    """For blocks that read plain counts. It takes the arguments of an Alternation."""

    def __init__(self, *given: Any, approach: Approach) -> None:
        super().__init__(*given)
        self._approach = approach

    def approach(self, theta: Floats, *, widely: bool) -> Floats | None:
        return self._approach(theta) if widely else None

    def move(self, theta: Floats, learn: bool) -> tuple[Floats, Trajectory | None]:
        if learn:
            self.update.overrelaxation.note(self.update.scale.to_free(theta))
        return super().move(theta, learn)


class BlockThetaMoves:
    def __init__(
        self,
        blocks: Callable[[], Blocks],
        rng: np.random.Generator,
        past: Tally | None = None,
        gaussian: Gaussian | None = None,
        approach: Approach | None = None,
        softness: float = 0.0,
    ) -> None:
        """`blocks` gives the walker's, which it replaces when its cap widens."""
        structure = blocks().structure
        self._blocks, self._rng, self._problem = blocks, rng, structure.problem
        self._past, self._softness, self._approach = past, softness, approach
        self._gaussian = gaussian and (gaussian[0], np.linalg.inv(gaussian[1]))
        self._scale, self._invalid = Scale(self._problem.parameters), InvalidAtTheta(self._problem)
        priors = self._scale.priors  # most parameters stay as they are from one point to the next
        self._log_prior = lru_cache(4 * len(priors))(lambda i, value: priors[i].log_density(value))
        self._interweaving = Interweaving(self._scale, rng, is_wanted=not gaussian)
        self._barred: Floats | None = None  # the last point of this move that made a law invalid
        self._tries = Tries()
        everything = [np.arange(len(self._problem.parameters))]
        groups = everything if self._is_summed or gaussian else structure.groups
        self._slices = [Slices(group, rng) for group in groups]
        for group in () if self._is_summed else groups:  # those that can leave the weights alone
            cheap = np.setdiff1d(group, list(structure.read_by_weights))
            if 0 < len(cheap) < len(group):
                self._slices.append(Slices(cheap, rng))

    def approach(self, theta: Floats, *, widely: bool) -> Floats | None:
        return self._approach(theta) if widely and self._approach else None

    def move(self, theta: Floats, learn: bool) -> tuple[Floats, None]:
        blocks, rng = self._blocks(), self._rng
        first = point = self._scale.to_free(theta)
        self._barred, here = None, self.log_density(point)
        self._tries.note("θ by slices", here > -math.inf)
        if here > -math.inf:
            for slices in self._slices:
                point, here = self._slice(slices, point, here, learn)
            if not self._gaussian and rng.random() < _LEAPS:
                point, here = self._leap(point, here)
            point = self._interweaving.move(self.log_density, point, learn)
            if self._barred is not None and self._invalid.is_looking and rng.random() < _LOOKS:
                self._invalid.look_between(blocks.shown()[1], point, self._barred, self.log_density)
        blocks.theta = theta if point is first else self._scale.to_theta(point)
        if self._is_summed:
            blocks.scan(blocks.structure.movable)
        return blocks.theta, None

    def log_density(self, point: Floats) -> float:
        """On the unconstrained scale, and with the past. It leaves the blocks at that θ."""
        problem, blocks, theta = self._problem, self._blocks(), np.empty(len(point))
        total = constrain(self._scale.bounds, point, theta)
        if total > -math.inf and self._gaussian:
            mean, precision = self._gaussian
            total = -float((point - mean) @ precision @ (point - mean)) / 2
        elif total > -math.inf:
            total += sum(map(self._log_prior, range(len(theta)), theta.tolist()))
            total += self._scale.priors.log_hierarchy(theta)
        if total == -math.inf:
            return total
        blocks.theta, blocks.arrays.scratch.invalid[0] = theta, -1
        total += blocks.log_summed() if self._is_summed else blocks.log_held(self._softness)
        if not total > -math.inf:
            if blocks.arrays.scratch.invalid[0] >= 0 or np.isnan(blocks.arrays.at.weight).any():
                self._barred = point.copy()
            return -math.inf
        return total + (log_tally(problem, self._past, theta) if self._past else 0.0)

    def tune(self, theta: Floats, typical: Floats) -> Floats:
        self._invalid.clear()
        self._interweaving.clear()
        for slices in self._slices:
            slices.fit()
            point = self._scale.to_free(theta)
            slices.pace(self.log_density, point, is_conditional=not self._is_summed)
        self._blocks().theta = theta
        return theta

    def tries(self) -> Tries:
        return self._tries

    def warnings(self) -> list[str]:
        return self._invalid.warnings() + self._interweaving.warnings()

    def state(self) -> State:
        state = {**self._invalid.state(), **nested("interweaving", self._interweaving.state())}
        for slices in self._slices:
            state |= nested(str(slices.group), slices.state())
        return state

    def restore(self, state: State) -> None:
        """A group that `state` lacks is left as it is."""
        self._invalid.restore(state)
        self._interweaving.restore(part("interweaving", state))
        for slices in self._slices:
            if own := part(str(slices.group), state):
                slices.restore(own)

    @property
    def _is_summed(self) -> bool:
        structure = self._blocks().structure
        return structure.is_independent and len(structure.movable) > 0 and not self._softness

    def _slice(
        self, slices: Slices, point: Floats, here: float, learn: bool
    ) -> tuple[Floats, float]:
        size, rng = len(slices.group), self._rng
        if not slices.has_fit:
            for i in range(size):
                point, here = slices.along(i, self.log_density, point, here, learn)
                if learn:
                    slices.note(point)
            return point, here
        # The fit is only as good as the points that warm-up gives it.
        for _ in range(int(self._steps(slices.group) * (1 + learn) + rng.random())):
            point, here = slices.around(self.log_density, point, here)
            if rng.random() < _ALONE:
                i = int(rng.integers(size))
                point, here = slices.along(i, self.log_density, point, here, learn)
            if learn:
                slices.note(point)
        return point, here

    def _steps(self, group: Ints) -> float:
        """In a move, on average: as many as take a few times as long as a scan."""
        structure = self._blocks().structure
        if self._is_summed or not len(structure.movable):
            return len(group)
        is_dear = not structure.read_by_weights.isdisjoint(group.tolist())
        work = structure.score_work + is_dear * structure.weights_work
        return min(max(structure.work / work / len(self._slices), 1), 2 * len(group) - 1)

    def _leap(self, point: Floats, here: float) -> tuple[Floats, float]:
        """To another mode, perhaps. The ratio is that of the likelihoods."""
        scale, i = self._scale, int(self._rng.integers(len(point)))
        theta = np.full(len(point), np.nan)
        if not scale.priors.try_redrawing(theta, i, self._rng, 1):
            return point, here
        moved = np.where(np.isnan(theta), point, scale.to_free(theta))
        gain = (there := self.log_density(moved)) - here
        if there > -math.inf:
            gain += scale.with_prior(point)[1] - scale.with_prior(moved)[1]
        self._tries.note("θ from its prior", is_accepted := gain > -self._rng.exponential())
        return (moved, there) if is_accepted else (point, here)
