"""Crossing a branch on θ that changes what is possible.

If the trajectory holds an action that the other side of a branch forbids, θ cannot cross while
the trajectory stands still. So both are proposed at once, from the prior.
"""

import math
from functools import cached_property

import numpy as np

from abmda._jit import Flags, Floats
from abmda._problem.arrays import Trajectory
from abmda._samplers.simulator import PriorSimulator
from abmda._samplers.states import Stateful
from abmda._samplers.theta.conditional import GivenTrajectory
from abmda._samplers.theta.first import prior_draws
from abmda._samplers.theta.tally import Tally, score

_WORK = 20_000  # cells simulated in one move
_MOST_TRIES = 8
_BISECTIONS = 50
_VANISHING = -20.0  # a log probability that falls this low before it reaches zero made no jump


class AcrossBranch(Stateful):
    """It is tried only if warm-up has found such a branch, by probing with draws from the prior."""

    name = "theta-across-branch"
    barred: Flags  # [probe]: was it ever across a branch?
    reached: Flags  # did the trajectory ever allow it?

    def __init__(self, given: GivenTrajectory, rng: np.random.Generator, *, is_on: bool) -> None:
        """Switched off, it still looks for branches, so that it can warn of them."""
        self._given, self._problem, self._rng, self._is_on = given, given.prior.problem, rng, is_on
        self._probes = prior_draws(self._problem)
        self.barred, self.reached = (np.zeros(len(self._probes), bool) for _ in range(2))

    @cached_property
    def _simulator(self) -> PriorSimulator:
        return PriorSimulator(self._problem, self._rng)

    def look_for_branches(self, theta: Floats) -> None:
        tally = self._given.tally
        for i, probe in enumerate(self._probes):
            if self._allows(tally, probe):
                self.reached[i] = True
            elif not self.barred[i]:
                self.barred[i] = self._jumps(self._forbidden_row(tally, probe), theta, probe)

    def move(self, theta: Floats) -> tuple[Floats, Trajectory] | None:
        """Redraw some parameters and the whole trajectory; accept by the ratio of likelihoods."""
        if not self.barred.any():
            return None
        for i in np.flatnonzero(self.barred & ~self.reached).tolist():
            self.reached[i] = self._allows(self._given.tally, self._probes[i])
        if not self._is_on:
            return None
        simulator, walker = self._simulator, self._given.walker
        occupancy = walker.occupancy()
        proposals = simulator.some_thetas(min(_WORK // occupancy.size + 1, _MOST_TRIES))
        here = simulator.log_weight(theta, walker.trajectory(), occupancy)
        moved = simulator.run(proposals, theta, here).accepted
        self._given.tries.note(self.name, moved is not None)
        return moved

    def warnings(self) -> list[str]:
        unreached = self._probes[self.barred & ~self.reached]
        if not (len(unreached) and self._given.is_relied_on):
            return []
        pairs = zip(self._problem.parameters, unreached[0], strict=True)
        example = ", ".join(f"{each.name} = {value:.3g}" for each, value in pairs)
        return [
            "a branch on the parameters changes what is possible, and a chain never crossed it "
            f"(to {example}, for one). Unless the observations rule out that side, the posterior "
            "may be missing it: run each side with its own prior"
        ]

    def _allows(self, tally: Tally, theta: Floats) -> bool:
        return score(self._given.scorer, tally, theta) > -math.inf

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
        return score(self._given.scorer, row, allowed) > _VANISHING
