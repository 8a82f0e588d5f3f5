"""Moves of θ that alternate with a walker's sweeps."""

import math
from typing import Protocol

import numpy as np

from abmda._jit import Floats
from abmda._problem.arrays import Trajectory
from abmda._problem.problem import Problem
from abmda._problem.tables import theta_is_valid
from abmda._samplers.interface import State, Walker
from abmda._samplers.parameters.conditional import ConditionalUpdate
from abmda._samplers.parameters.joint import JointUpdate
from abmda._samplers.parameters.tally import Tallier, Tally, log_tally
from abmda._samplers.states import nested, part


class ThetaMoves(Protocol):
    def move(self, walker: Walker, theta: Floats, learn: bool) -> tuple[Floats, Trajectory | None]:
        """The next θ, and the trajectory that goes with it if that is not the walker's."""

    def tune(self, walker: Walker, theta: Floats, typical: Floats) -> Floats:
        """Adapt to the moves made with `learn`. Returns the θ for the walker to tune at."""

    def warnings(self) -> list[str]: ...

    def state(self) -> State: ...

    def restore(self, state: State) -> None: ...


class Alternation:
    """θ given the trajectory, and joint moves if a branch on θ calls for them."""

    def __init__(self, problem: Problem, rng: np.random.Generator) -> None:
        self._problem, self._tallier = problem, Tallier(problem)
        self._update, self._joint = ConditionalUpdate(problem, rng), JointUpdate(problem, rng)

    def move(self, walker: Walker, theta: Floats, learn: bool) -> tuple[Floats, Trajectory | None]:
        tally = self._tally(walker)
        theta = self._update.move(theta, tally, learn=learn)
        if self._joint.needed:
            moved = self._joint.move(theta, walker.trajectory(), walker.occupancy(), tally)
            if moved:
                return moved
        return theta, None

    def tune(self, walker: Walker, theta: Floats, typical: Floats) -> Floats:
        problem, tally = self._problem, self._tally(walker)
        self._update.tune()
        self._joint.look_for_branches(theta, tally)
        valid = theta_is_valid(problem.tape, problem.tables(typical), typical)
        return typical if valid and log_tally(problem, tally, typical) > -math.inf else theta

    def warnings(self) -> list[str]:
        return self._joint.warnings()

    def state(self) -> State:
        return nested("conditional", self._update.state()) | nested("joint", self._joint.state())

    def restore(self, state: State) -> None:
        self._update.restore(part("conditional", state))
        self._joint.restore(part("joint", state))

    def _tally(self, walker: Walker) -> Tally:
        return self._tallier.count(walker.trajectory(), walker.occupancy())
