"""Proposals of a whole trajectory from the prior, kept for as long as warm-up finds them accepted.

A sampler's own moves change a few agents at a time, and may never pass between an outbreak that
fizzled and one that took off. These do.
"""

import numpy as np

from abmda._jit import Floats, Ints
from abmda._problem.arrays import Trajectory
from abmda._problem.problem import Problem
from abmda._samplers.invalid import InvalidProbabilities
from abmda._samplers.simulator import PriorSimulator
from abmda._samplers.states import Stateful
from abmda._samplers.tries import Tries

_PERIOD = 3  # sweeps between moves, since loading a trajectory takes about as long as one
_PATIENCE = 30_000_000  # work in warm-up with no success, after which the proposals are dropped
_SUCCESS = 0.3  # proposals that can be expected to have been accepted


class WholeMoves(Stateful):
    name = "whole-trajectory"
    proposals: int = 0  # in one move
    chance: float = 0.0  # how many could be expected to be accepted, since the last success
    work: float = 0.0  # that those took
    has_succeeded: bool = False
    invalid: InvalidProbabilities

    def __init__(self, problem: Problem) -> None:
        self.invalid, self._tries = InvalidProbabilities(problem), Tries()

    def plan(self, proposals: int) -> None:
        self.proposals = proposals

    def is_due(self, sweeps: int) -> bool:
        return self.proposals > 0 and sweeps % _PERIOD == 0

    def move(
        self,
        simulator: PriorSimulator,
        theta: Floats,
        trajectory: Trajectory,
        occupancy: Ints,
        *,
        learn: bool,
    ) -> tuple[Floats, Trajectory] | None:
        """Half the proposals keep θ, and they come first."""
        keeping = (self.proposals + 1) // 2
        proposals = np.vstack(
            [simulator.thetas(keeping, 0), simulator.some_thetas(self.proposals - keeping)]
        )
        here = simulator.log_weight(theta, trajectory, occupancy)
        found = simulator.run(proposals, theta, here)
        if len(found.invalid) and not (learn and len(theta)):  # θ may yet be far from its posterior
            self.invalid.look(found.invalid, theta)
        if learn:
            self._learn(found.chance, found.work)
        self._tries.note(self.name, found.accepted is not None)
        return found.accepted

    def freeze(self) -> None:
        self.proposals *= self.has_succeeded

    def tries(self) -> Tries:
        return self._tries

    def warnings(self) -> list[str]:
        return self.invalid.warnings()

    def _learn(self, chance: float, work: int) -> None:
        self.chance, self.work = self.chance + chance, self.work + work
        if self.chance >= _SUCCESS:
            self.chance, self.work, self.has_succeeded = 0.0, 0.0, True
        elif self.work > _PATIENCE:
            self.proposals = 0
