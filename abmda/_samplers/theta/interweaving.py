"""Moves of a hierarchy's hyperparameters, by interweaving (Yu and Meng, 2011).

A *centred* move holds a hyperparameter's descendants still, and goes far when the data fix them.
A *non-centred* move holds their `standardised` places, so that they shift and stretch with it, and
goes far when the data say little. Taking both leaves no funnel for a chain to be caught in.

A *diffuse* child, such as a beta with a small shape, spans hundreds of units of its unconstrained
scale, or a few, as its parents vary. No step suits it, so it is proposed afresh.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from abmda._jit import Floats
from abmda._problem.hierarchy import OUTPUTS
from abmda._samplers.adapting import adapted
from abmda._samplers.cut_off import CutOff
from abmda._samplers.interface import State
from abmda._samplers.states import nested, part
from abmda._samplers.theta.elliptical import Slices
from abmda._samplers.theta.scale import Scale
from abmda._samplers.theta.standardised import CarryScratch, carry, note_diffuse, redraw

_CARRY_ACCEPTANCE = 0.4
_CARRY_STEP = (1e-6, 1e3)
_MOST_REDRAWN = 16  # children in one move


class Interweaving:
    def __init__(self, scale: Scale, rng: np.random.Generator, *, is_wanted: bool = True) -> None:
        self._scale, self._rng = scale, rng
        self.hyperparameters = scale.priors.hyperparameters if is_wanted else []
        self._centred, self._non_centred = (
            Slices(np.array(self.hyperparameters, np.int64), rng) for _ in range(2)
        )
        self._has_collapsed = np.zeros(1, bool)
        self._is_diffuse = np.zeros(len(scale.priors.hierarchy.parameter), bool)  # in warm-up

    def move(self, log_density: Callable[[Floats], float], free: Floats, learn: bool) -> Floats:
        """Slice each hyperparameter in both ways, and redraw children, in a random order."""
        if not self.hyperparameters or (here := log_density(free)) == -math.inf:
            return free
        if learn:
            hierarchy, bounds = self._scale.priors.hierarchy, self._scale.bounds
            note_diffuse(hierarchy, bounds, free, self._scratch, self._is_diffuse)
        slices, diffuse = 2 * len(self.hyperparameters), np.flatnonzero(self._is_diffuse)
        for turn in self._rng.permutation(slices + min(2 * len(diffuse), _MOST_REDRAWN)).tolist():
            if turn >= slices:
                program = int(diffuse[self._rng.integers(len(diffuse))])
                free, here = self._redraw(program, log_density, free, here)
                continue
            i, is_centred = divmod(turn, 2)
            if is_centred:
                free, here = self._centred.along(i, log_density, free, here, learn)
                continue

            def log_carried(moved: Floats, start: Floats = free) -> float:
                carried, log_jacobian = self.carry(start, moved)
                return (
                    log_density(carried) + log_jacobian if log_jacobian > -math.inf else -math.inf
                )

            moved, there = self._non_centred.along(i, log_carried, free, here, learn)
            if moved is not free:
                free, log_jacobian = self.carry(free, moved)
                here = there - log_jacobian
        return free

    def carry(self, start: Floats, moved: Floats) -> tuple[Floats, float]:
        """`moved`, with the descendants of what differs from `start` following it.

        The log Jacobian comes with it, and is -inf if one of them leaves its bounds.
        """
        hierarchy, carried = self._scale.priors.hierarchy, moved.copy()
        return carried, carry(hierarchy, self._scale.bounds, start, carried, self._scratch)

    def clear(self) -> None:
        self._has_collapsed[0] = False

    def warnings(self) -> list[str]:
        message = CutOff(
            "the spread of a hierarchical prior fell so near zero that floats cannot tell its "
            "parameters apart, and the posterior is cut off there. Give the spread a prior with "
            "less weight at zero, such as a half-normal"
        )
        return [message] * bool(self._has_collapsed[0])

    def state(self) -> State:
        if not self.hyperparameters:
            return {}
        return {
            "has_collapsed": self._has_collapsed.copy(),
            "is_diffuse": self._is_diffuse.copy(),
            **nested("centred", self._centred.state()),
            **nested("non_centred", self._non_centred.state()),
        }

    def restore(self, state: State) -> None:
        if self.hyperparameters:
            self._has_collapsed[:] = state["has_collapsed"]
            self._is_diffuse[:] = state["is_diffuse"]
            self._centred.restore(part("centred", state))
            self._non_centred.restore(part("non_centred", state))

    def _redraw(
        self, program: int, log_density: Callable[[Floats], float], free: Floats, here: float
    ) -> tuple[Floats, float]:
        scale, moved, u = self._scale, free.copy(), self._rng.random()
        log_odds = redraw(scale.priors.hierarchy, program, scale.bounds, moved, u, self._scratch)
        there = log_density(moved) if log_odds > -math.inf else -math.inf
        return (
            (moved, there) if there - here + log_odds > -self._rng.exponential() else (free, here)
        )

    @cached_property
    def _scratch(self) -> CarryScratch:
        size, registers = len(self._scale.bounds), self._scale.priors.hierarchy.tape.registers
        arrays = map(np.zeros, (size, size, registers, OUTPUTS, OUTPUTS, 1))
        return CarryScratch(self._has_collapsed, *arrays)


class Carries:
    """Non-centred proposals, for a density that is too dear to slice."""

    def __init__(self, interweaving: Interweaving, rng: np.random.Generator) -> None:
        self._interweaving, self._rng = interweaving, rng
        self._steps, self._last = np.full(len(interweaving.hyperparameters), 0.3), 0

    def propose(self, free: Floats) -> tuple[Floats, float]:
        """A step of one hyperparameter, and the log Jacobian."""
        self._last, moved = int(self._rng.integers(len(self._steps))), free.copy()
        step = self._steps[self._last] * self._rng.standard_t(3)
        moved[self._interweaving.hyperparameters[self._last]] += step
        return self._interweaving.carry(free, moved)

    def learn(self, is_accepted: bool) -> None:
        step, change = self._steps[self._last], math.exp(0.3 * (is_accepted - _CARRY_ACCEPTANCE))
        self._steps[self._last] = adapted(step, step * change, _CARRY_STEP)

    def state(self) -> State:
        return {"steps": self._steps.copy()}

    def restore(self, state: State) -> None:
        self._steps = np.array(state["steps"])
