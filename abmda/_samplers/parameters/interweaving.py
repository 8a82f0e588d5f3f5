"""Moves of a hierarchy's hyperparameters, by interweaving (Yu and Meng, 2011).

A *centred* move holds a hyperparameter's descendants still, and goes far when the data fix them.
A *non-centred* move holds their standardised residuals, so that they shift and stretch with it, and
goes far when the data say little. Taking both leaves no funnel for a chain to be caught in.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from abmda._jit import Flags, Floats, kernel
from abmda._problem.hierarchy import LOCATION, SPREAD, Hierarchy, run_prior
from abmda._samplers.adapting import adapted
from abmda._samplers.interface import State
from abmda._samplers.parameters.elliptical import Slices
from abmda._samplers.parameters.scale import Scale, constrain, unconstrain
from abmda._samplers.states import nested, part

_CARRY_ACCEPTANCE = 0.4
_CARRY_STEP = (1e-6, 1e3)
_ROUNDING = 1e-13  # a spread this small beside its location has lost its digits


class _CarryScratch(NamedTuple):
    has_collapsed: Flags  # one flag, which a carry may raise
    before: Floats  # θ
    after: Floats
    registers: Floats
    outputs: Floats


class Interweaving:
    def __init__(self, scale: Scale, rng: np.random.Generator, *, is_wanted: bool = True) -> None:
        self._scale, self._rng = scale, rng
        self.hyperparameters = scale.priors.hyperparameters if is_wanted else []
        self._centred, self._non_centred = (
            Slices(np.array(self.hyperparameters, np.int64), rng) for _ in range(2)
        )
        self._has_collapsed = np.zeros(1, bool)

    def move(self, log_density: Callable[[Floats], float], free: Floats, learn: bool) -> Floats:
        """Slice each hyperparameter in both ways, in a random order."""
        if not self.hyperparameters or (here := log_density(free)) == -math.inf:
            return free
        for turn in self._rng.permutation(2 * len(self.hyperparameters)).tolist():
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
        return carried, _carry(hierarchy, self._scale.bounds, start, carried, self._scratch)

    def clear(self) -> None:
        self._has_collapsed[0] = False

    def warnings(self) -> list[str]:
        message = (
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
            **nested("centred", self._centred.state()),
            **nested("non_centred", self._non_centred.state()),
        }

    def restore(self, state: State) -> None:
        if self.hyperparameters:
            self._has_collapsed[:] = state["has_collapsed"]
            self._centred.restore(part("centred", state))
            self._non_centred.restore(part("non_centred", state))

    @cached_property
    def _scratch(self) -> _CarryScratch:
        before, after = np.zeros((2, len(self._scale.bounds)))
        registers = np.zeros(self._scale.priors.hierarchy.tape.registers)
        return _CarryScratch(self._has_collapsed, before, after, registers, np.zeros(4))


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


@kernel
def _carry(
    hierarchy: Hierarchy,
    bounds: Floats,
    start: Floats,
    free: Floats,
    scratch: _CarryScratch,
) -> float:
    """On each one's natural scale, (value - location) / spread stays as it was."""
    before, after, outputs = scratch.before, scratch.after, scratch.outputs
    registers, natural, total = scratch.registers, outputs[3:], 0.0
    if min(constrain(bounds, start, before), constrain(bounds, free, after)) == -math.inf:
        return -math.inf
    for program, i in enumerate(hierarchy.parameter):
        run_prior(hierarchy, program, before, registers, outputs)
        location, spread = outputs[LOCATION], outputs[SPREAD]
        scratch.has_collapsed[0] |= spread < _ROUNDING * abs(location)
        run_prior(hierarchy, program, after, registers, outputs)
        if outputs[LOCATION] == location and outputs[SPREAD] == spread:
            continue
        own, link, value = (
            bounds[i : i + 1],
            hierarchy.natural[program : program + 1],
            after[i : i + 1],
        )
        unconstrain(link, value, natural)
        total += constrain(own, free[i : i + 1], value) - constrain(link, natural, value)
        natural[0] = outputs[LOCATION] + outputs[SPREAD] * (natural[0] - location) / spread
        total += math.log(outputs[SPREAD] / spread) + constrain(link, natural, value)
        if not (abs(total) < math.inf and own[0, 0] < value[0] < own[0, 1]):
            return -math.inf
        unconstrain(own, value, free[i : i + 1])
        total -= constrain(own, free[i : i + 1], value)
    return total if abs(total) < math.inf else -math.inf
