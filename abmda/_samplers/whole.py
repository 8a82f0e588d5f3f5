"""Proposals of a whole trajectory from the prior, kept for as long as warm-up finds them accepted.

A sampler's own moves change a few agents at a time, and may never pass between an outbreak that
fizzled and one that took off. These do.
"""

import numpy as np

from abmda._jit import Floats, Ints
from abmda._problem.arrays import Trajectory
from abmda._problem.problem import Problem
from abmda._samplers.interface import State
from abmda._samplers.invalid import InvalidProbabilities
from abmda._samplers.simulator import PriorSimulator
from abmda._samplers.tries import Tries

_PERIOD = 3  # sweeps between moves, since loading a trajectory takes about as long as one
_PATIENCE = 30_000_000  # work in warm-up with no success, after which the proposals are dropped
_SUCCESS = 0.3  # proposals that can be expected to have been accepted


class WholeMoves:
    name = "whole-trajectory"

    def __init__(self, problem: Problem) -> None:
        self.proposals = 0  # in one move
        self._chance, self._work = 0.0, 0.0  # since the last success
        self._has_succeeded = False
        self._tries = Tries()
        self._invalid = InvalidProbabilities(problem)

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
            self._invalid.look(found.invalid, theta)
        if learn:
            self._learn(found.chance, found.work)
        self._tries.note(self.name, found.accepted is not None)
        return found.accepted

    def freeze(self) -> None:
        self.proposals *= self._has_succeeded

    def tries(self) -> Tries:
        return self._tries

    def warnings(self) -> list[str]:
        return self._invalid.warnings()

    def state(self) -> State:
        numbers = (self.proposals, self._chance, self._work, self._has_succeeded)
        return {"numbers": np.array(numbers, float), **self._invalid.state()}

    def restore(self, state: State) -> None:
        proposals, self._chance, self._work, has_succeeded = state["numbers"].tolist()
        self.proposals, self._has_succeeded = int(proposals), bool(has_succeeded)
        self._invalid.restore(state)
        self._tries = Tries()

    def _learn(self, chance: float, work: int) -> None:
        self._chance, self._work = self._chance + chance, self._work + work
        if self._chance >= _SUCCESS:
            self._chance, self._work, self._has_succeeded = 0.0, 0.0, True
        elif self._work > _PATIENCE:
            self.proposals = 0
