"""Moves of a hierarchy's hyperparameters, by interweaving (Yu and Meng, 2011).

A *centred* move holds a hyperparameter's descendants still, and goes far when the data fix them.
A *non-centred* move holds their `standardised` places, so that they shift and stretch with it, and
goes far when the data say little. Taking both leaves no funnel for a chain to be caught in.

A *diffuse* child, such as a beta with a small shape, spans hundreds of units of its unconstrained
scale, or a few, as its parents vary. No step suits it, so it is proposed afresh.
"""

import math

import numpy as np

from abmda._jit import Flags, Floats
from abmda._samplers.adapting import StepSize
from abmda._samplers.theta.coordinate import CoordinateSlices
from abmda._samplers.theta.density import StepResult, ThetaDensity
from abmda._samplers.theta.move import Move, Proposal
from abmda._samplers.theta.prior import ThetaPrior
from abmda._samplers.theta.standardised import note_diffuse, redraw

_MOST_REDRAWN = 16  # children in one step
_STEPS_EACH, _MOST_STEPS = 4, 12  # non-centred proposals of each hyperparameter, and of all


class Interweaving(Move):
    """Slices each hyperparameter in both ways, and redraws diffuse children, in a random order."""

    name = "theta-interweaving"
    changes_the_rest = False
    centred: CoordinateSlices
    non_centred: CoordinateSlices
    is_diffuse: Flags  # [child]: was it ever so in warm-up?

    def __init__(self, prior: ThetaPrior) -> None:
        self.centred, self.non_centred = (CoordinateSlices(prior.hyperparameters) for _ in range(2))
        self.is_diffuse = np.zeros(len(prior.scale.priors.hierarchy.parameter), bool)

    def step(self, density: ThetaDensity, rng: np.random.Generator) -> StepResult:
        prior, start, learn = density.prior, density.point, density.is_learning
        hierarchy, bounds = prior.scale.priors.hierarchy, prior.scale.bounds
        if density.height == -math.inf:
            return StepResult(start, False, 0.0)
        if learn:
            note_diffuse(hierarchy, bounds, start, prior.scratch, self.is_diffuse)
        slices, diffuse = 2 * len(prior.hyperparameters), np.flatnonzero(self.is_diffuse)
        for turn in rng.permutation(slices + min(2 * len(diffuse), _MOST_REDRAWN)).tolist():
            if turn >= slices:
                child, moved = int(diffuse[rng.integers(len(diffuse))]), density.point.copy()
                log_odds = redraw(hierarchy, child, bounds, moved, rng.random(), prior.scratch)
                density.metropolis(moved, log_odds, rng)
            elif turn % 2:
                here = density.point, density.height
                density.move_to(
                    *self.centred.along(turn // 2, density.log_density, here, rng, learn=learn)
                )
            else:
                self._slice_non_centred(turn // 2, density, rng)
        has_moved = density.point is not start
        return StepResult(density.point, has_moved, has_moved)

    def _slice_non_centred(self, i: int, density: ThetaDensity, rng: np.random.Generator) -> None:
        start, follow = density.point, density.prior.non_centred

        def log_density(moved: Floats) -> float:
            point, log_jacobian = follow(start, moved)
            if not log_jacobian > -math.inf:
                return -math.inf
            return density.log_density(point) + log_jacobian

        here, learn = (start, density.height), density.is_learning
        moved, height = self.non_centred.along(i, log_density, here, rng, learn=learn)
        if moved is not start:
            point, log_jacobian = follow(start, moved)
            density.move_to(point, height - log_jacobian)


class NonCentred(Proposal):
    """A non-centred step of one hyperparameter, for a density that is too dear to slice."""

    name = "theta-non-centred"
    changes_the_rest = False
    lengths: StepSize

    def __init__(self, prior: ThetaPrior) -> None:
        size = len(prior.hyperparameters)
        self.times = min(_STEPS_EACH * size, _MOST_STEPS)
        self.lengths, self._last = StepSize(0.3, target=0.4, size=size), 0

    def propose(self, density: ThetaDensity, rng: np.random.Generator) -> tuple[Floats, float]:
        prior, moved = density.prior, density.point.copy()
        self._last = int(rng.integers(len(prior.hyperparameters)))
        moved[prior.hyperparameters[self._last]] += self.lengths[self._last] * rng.standard_t(3)
        return prior.non_centred(density.point, moved)

    def learn(self, merit: float) -> None:
        self.lengths.learn(merit, index=self._last)

    def least_share(self, density: ThetaDensity) -> float:
        return 0.15  # only it enters the neck of a funnel, where jumps are short
