"""Hamiltonian Monte Carlo (Neal, 2011), for dozens of parameters or a curved ridge.

The mass matrix is the density's curvature, so under a Gaussian a quarter of a turn, which takes a
time of π / 2, is an independent draw. The gradient may be rough: it never enters the ratio.
"""

import math

import numpy as np

from abmda._jit import Floats
from abmda._samplers.adapting import StepSize
from abmda._samplers.theta.density import ThetaDensity
from abmda._samplers.theta.move import Proposal

_TIME = (1.0, 2.5)  # varied, so that no direction is brought back to where it began
_JITTER = (0.4, 1.2)  # of the step, since the curvature is greater in some places


class Hamiltonian(Proposal):
    name = "theta-hamiltonian"
    changes_hyperparameters = False  # a density's axes may leave them out
    leapfrog: StepSize

    def __init__(self, *, is_rough: bool = False) -> None:
        """With a rough gradient even short steps fail, and ridges are longer than it says."""
        self._most_steps, self._stretch, target = (12, 1.5, 0.6) if is_rough else (24, 1.0, 0.75)
        self.leapfrog = StepSize(0.5, target, (0.005, 1.2))

    def propose(self, density: ThetaDensity, rng: np.random.Generator) -> tuple[Floats, float]:
        """The odds are the fall in kinetic energy."""
        point, axes = density.point, density.axes
        step, momentum = self.leapfrog.value * rng.uniform(*_JITTER), rng.normal(size=len(axes))
        time = self._stretch * math.sqrt(density.reach) * rng.uniform(*_TIME)
        steps, energy = min(math.ceil(time / step), self._most_steps), momentum @ momentum / 2
        with np.errstate(all="ignore"):
            for i in range(steps + 1):
                momentum += (step if 0 < i < steps else step / 2) * (axes @ density.gradient(point))
                if not np.isfinite(momentum).all():
                    return point, -math.inf
                if i < steps:
                    point = point + step * (momentum @ axes)
            return point, float(energy - momentum @ momentum / 2)

    def learn(self, merit: float) -> None:
        self.leapfrog.learn(merit)

    def is_ready(self, density: ThetaDensity) -> bool:
        return bool(density.approximation.modes)

    def least_share(self, density: ThetaDensity) -> float:
        return 0.2  # along a curved ridge it gains more than its jumps show
