"""Moves of θ that alternate with a walker's sweeps."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from abmda._jit import Floats
from abmda._problem.arrays import Trajectory
from abmda._problem.problem import Problem
from abmda._problem.tables import theta_is_valid
from abmda._samplers.interface import State, Walker
from abmda._samplers.states import nested, part
from abmda._samplers.theta.conditional import ConditionalUpdate
from abmda._samplers.theta.joint import JointUpdate
from abmda._samplers.theta.tally import Tallier, Tally, join_tallies, log_tally
from abmda._samplers.theta.validity import InvalidAtTheta
from abmda._samplers.tries import Tries


class Alternation:
    """θ given the trajectory, and joint moves if a branch on θ calls for them."""

    def __init__(
        self,
        problem: Problem,
        walker: Walker,
        rng: np.random.Generator,
        past: Tally | None,
        gaussian: tuple[Floats, Floats] | None,
        tally: Callable[[], Tally] | None = None,
    ) -> None:
        """`tally` is for a walker that can tally its trajectory faster than a Tallier."""
        self._own_tally = tally or self._count
        self._problem, self._walker, self._past = problem, walker, past
        self._tallier, self.update = Tallier(problem), ConditionalUpdate(problem, rng)
        if gaussian:
            self.update.replace_prior(*gaussian)
        self._joint, self._invalid = JointUpdate(problem, rng), InvalidAtTheta(problem)
        self._may_join = past is None and gaussian is None  # it proposes from the plain priors

    def approach(self, theta: Floats, *, widely: bool) -> Floats | None:
        return None

    def move(self, theta: Floats, learn: bool) -> tuple[Floats, Trajectory | None]:
        tally = self._tally()
        theta = self.update.move(theta, tally, learn)
        if self._invalid.is_looking and (barred := self.update.barred) is not None:
            here, density = (
                self.update.scale.to_free(theta),
                partial(self.update.log_density, tally),
            )
            self._invalid.look_between(self._walker.occupancy(), here, barred, density)
        if self._may_join and self._joint.needed:
            moved = self._joint.move(
                theta, self._walker.trajectory(), self._walker.occupancy(), tally
            )
            if moved:
                return moved
        return theta, None

    def tune(self, theta: Floats, typical: Floats) -> Floats:
        problem, tally = self._problem, self._tally()
        if self._may_join:
            self._joint.look_for_branches(theta, tally)
        valid = theta_is_valid(problem.tape, problem.tables(typical), typical)
        if not (valid and log_tally(problem, tally, typical) > -math.inf):
            typical = theta
        self.update.tune(typical, tally)
        self._invalid.clear()
        return typical

    def tries(self) -> Tries:
        return Tries.total([self.update.tries, self._joint.tries])

    def warnings(self) -> list[str]:
        return self._joint.warnings() + self._invalid.warnings() + self.update.warnings()

    def state(self) -> State:
        return {
            **nested("conditional", self.update.state()),
            **nested("joint", self._joint.state()),
            **self._invalid.state(),
        }

    def restore(self, state: State) -> None:
        self.update.restore(part("conditional", state))
        self._joint.restore(part("joint", state))
        self._invalid.restore(state)

    def _tally(self) -> Tally:
        tally = self._own_tally()
        return tally if self._past is None else join_tallies(tally, self._past)

    def _count(self) -> Tally:
        return self._tallier.count(self._walker.trajectory(), self._walker.occupancy())
