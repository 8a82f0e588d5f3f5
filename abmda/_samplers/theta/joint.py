"""Crossing a branch on θ that changes what is possible.

If the trajectory holds an action that the other side of a branch forbids, θ cannot cross while
the trajectory stands still. So both are proposed at once, from the prior.
"""

import math
from functools import cached_property

import numpy as np

from abmda._jit import Floats, Ints
from abmda._problem.arrays import Trajectory
from abmda._problem.problem import Problem
from abmda._samplers.interface import State
from abmda._samplers.simulator import Simulator
from abmda._samplers.theta.first import prior_draws
from abmda._samplers.theta.tally import Tally, new_scorer, score
from abmda._samplers.tries import Tries

_WORK = 20_000  # cells simulated in one move
_MOST_TRIES = 8
_BISECTIONS = 50
_VANISHING = -20.0  # a log probability that falls this low before it reaches zero made no jump


class JointUpdate:
    def __init__(self, problem: Problem, rng: np.random.Generator) -> None:
        self._problem, self._scorer = problem, new_scorer(problem)
        self._rng = rng
        self._probes, self.tries = prior_draws(problem), Tries()
        self._barred = np.zeros(len(self._probes), bool)  # was ever across a branch
        self._reached = np.zeros(len(self._probes), bool)  # was ever allowed by the trajectory

    @cached_property
    def _simulator(self) -> Simulator:
        return Simulator(self._problem, self._rng)

    @property
    def needed(self) -> bool:
        return bool(self._barred.any())

    def look_for_branches(self, theta: Floats, tally: Tally) -> None:
        for i, probe in enumerate(self._probes):
            if self._allows(tally, probe):
                self._reached[i] = True
            elif not self._barred[i]:
                self._barred[i] = self._jumps(self._forbidden_row(tally, probe), theta, probe)

    def move(
        self, theta: Floats, trajectory: Trajectory, occupancy: Ints, tally: Tally
    ) -> tuple[Floats, Trajectory] | None:
        """Redraw some parameters and the whole trajectory; accept by the ratio of likelihoods."""
        for i in np.flatnonzero(self._barred & ~self._reached).tolist():
            self._reached[i] = self._allows(tally, self._probes[i])
        simulator = self._simulator
        proposals = simulator.some_thetas(min(_WORK // occupancy.size + 1, _MOST_TRIES))
        here = simulator.log_weight(theta, trajectory, occupancy)
        moved = simulator.run(proposals, theta, here).accepted
        self.tries.note("θ across a branch", moved is not None)
        return moved

    def warnings(self) -> list[str]:
        unreached = self._probes[self._barred & ~self._reached]
        if not len(unreached):
            return []
        pairs = zip(self._problem.parameters, unreached[0], strict=True)
        example = ", ".join(f"{each.name} = {value:.3g}" for each, value in pairs)
        return [
            "a branch on the parameters changes what is possible, and a chain never crossed it "
            f"(to {example}, for one). Unless the observations rule out that side, the posterior "
            "may be missing it: run each side with its own prior"
        ]

    def state(self) -> State:
        return {"barred": self._barred.copy(), "reached": self._reached.copy()}

    def restore(self, state: State) -> None:
        self._barred, self._reached = np.array(state["barred"]), np.array(state["reached"])

    def _allows(self, tally: Tally, theta: Floats) -> bool:
        return score(self._scorer, tally, theta) > -math.inf

    def _forbidden_row(self, tally: Tally, theta: Floats) -> Tally:
        while (half := len(tally.program) // 2) > 0:
            first, rest = (
                Tally._make(a[cut] for a in tally) for cut in (np.s_[:half], np.s_[half:])
            )
            tally = rest if self._allows(first, theta) else first
        return tally._replace(counts=tally.counts.clip(max=1))

    def _jumps(self, row: Tally, allowed: Floats, forbidden: Floats) -> bool:
        """Does the row's probability drop to zero at once, rather than fade or underflow?"""
        for _ in range(_BISECTIONS):
            middle = (allowed + forbidden) / 2
            allowed, forbidden = (
                (middle, forbidden) if self._allows(row, middle) else (allowed, middle)
            )
        return score(self._scorer, row, allowed) > _VANISHING
