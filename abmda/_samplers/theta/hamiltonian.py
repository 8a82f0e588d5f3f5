"""Proposals by Hamiltonian Monte Carlo (Neal, 2011), for dozens of parameters.

The mass matrix is the density's curvature, so under a Gaussian a quarter of a turn, which takes a
time of π / 2, is an independent draw. The gradient may be rough: it never enters the ratio.
"""

import math
from collections.abc import Callable

import numpy as np

from abmda._jit import Floats
from abmda._problem.problem import Problem
from abmda._samplers.adapting import adapted
from abmda._samplers.interface import State

_DOZENS = 24
_STEP = (0.005, 1.2)
_TIME = (1.0, 2.5)  # varied, so that no direction is brought back to where it began
_JITTER = (0.4, 1.2)  # of the step, since the curvature is greater in some places


def are_dozens(problem: Problem) -> bool:
    return len(problem.parameters) >= _DOZENS


class Hamiltonian:
    def __init__(
        self, rng: np.random.Generator, most_steps: int = 24, acceptance: float = 0.75
    ) -> None:
        """Warm-up sets the step so that the share `acceptance` of the proposals is accepted."""
        self._most_steps, self._acceptance = most_steps, acceptance
        self._rng, self._step, self._lessons = rng, 0.5, 0

    def propose(
        self, gradient: Callable[[Floats], Floats], point: Floats, axes: Floats, reach: float = 1.0
    ) -> tuple[Floats, float]:
        """Leapfrog along the rows of `axes`. Returns the end, and the fall in kinetic energy."""
        rng = self._rng
        step, momentum = self._step * rng.uniform(*_JITTER), rng.normal(size=len(axes))
        steps = min(math.ceil(reach * rng.uniform(*_TIME) / step), self._most_steps)
        energy = momentum @ momentum / 2
        with np.errstate(all="ignore"):
            for i in range(steps + 1):
                momentum += (step if 0 < i < steps else step / 2) * (axes @ gradient(point))
                if not np.isfinite(momentum).all():
                    return point, -math.inf
                if i < steps:
                    point = point + step * (momentum @ axes)
            return point, float(energy - momentum @ momentum / 2)

    def learn(self, is_accepted: bool) -> None:
        self._lessons += 1
        change = (is_accepted - self._acceptance) * max(2 / math.sqrt(self._lessons + 8), 0.05)
        self._step = adapted(self._step, self._step * math.exp(change), _STEP)

    def state(self) -> State:
        return {"step": np.array([self._step, self._lessons])}

    def restore(self, state: State) -> None:
        self._step, self._lessons = float(state["step"][0]), int(state["step"][1])
