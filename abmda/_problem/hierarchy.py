"""Priors that depend on other parameters, traced onto a tape of their own.

A parameter's *parents* are those that its prior reads. A *hyperparameter* is a parent of some
parameter outside its own vector, as the step size of a random walk is.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from abmda._errors import InputError
from abmda._jit import Floats, Ints, inline_kernel, kernel
from abmda._model.dependent import Dependent, FunctionPrior
from abmda._model.distributions import Distribution
from abmda._model.model import Namespace
from abmda._problem.arrays import Tape, Weights
from abmda._problem.edges import log_prob_with_edges, within_edges
from abmda._problem.tape import run_program

# The outputs of a program. There are two spreads, for below the location and above it.
LOG_DENSITY, LOCATION, SPREADS, OUTPUTS = 0, 1, 2, 4


class Hierarchy(NamedTuple):
    """One program for each parameter that has parents, with parents before their children."""

    tape: Tape
    parameter: Ints  # [program]
    natural: Floats  # [program, 2]: the bounds that define the scale of its location and spreads
    edges: Floats  # [program, lower or upper, inner or outer]: on that scale, or infinite


_NONE = np.zeros(0, np.int32)
_NO_WEIGHTS = Weights(_NONE, np.zeros(1, np.int64), _NONE, _NONE, np.zeros((0, 1)))
_NO_TAPE = Tape(_NONE.reshape(0, 4), np.zeros(0), _NONE, _NONE, _NO_WEIGHTS, 1, _NONE)
NO_HIERARCHY = Hierarchy(_NO_TAPE, np.zeros(0, np.int64), np.zeros((0, 2)), np.zeros((0, 2, 2)))


@dataclass(frozen=True, eq=False)
class Conditional:
    """The prior of one parameter that has parents."""

    function: Dependent
    parents: tuple[int, ...]
    hierarchy: Hierarchy  # of the whole problem
    free: dict[str, int]  # the place in θ of each name that it looks up
    fixed: dict[str, float]

    def given(self, theta: Floats) -> Distribution:
        """Raises InvalidArgumentError, or an error of arithmetic, where its arguments are bad."""
        values = {name: float(theta[i]) for name, i in self.free.items()}
        return self.function(Namespace("parameter", self.fixed | values))

    def log_density(self, theta: Floats, value: float) -> float:
        """By the author's own Python."""
        try:
            found = float(log_prob_with_edges(self.given(theta), value))
        except (InputError, ArithmeticError, ValueError):
            return -math.inf
        return found if math.isfinite(found) else -math.inf

    def try_drawing(
        self, theta: Floats, rng: np.random.Generator, low: float, high: float
    ) -> float:
        """`low` and `high` are the parameter's bounds, which the draw may miss."""
        try:
            return within_edges(float(self.given(theta).sample(rng)), low, high, rng)
        except (InputError, ArithmeticError, ValueError):
            return math.nan

    def traced(self, program: int, theta: Floats) -> float:
        """The log density that its program gives."""
        tape, outputs = self.hierarchy.tape, np.full(OUTPUTS, -math.inf)
        run_program(tape, program, theta, theta, np.zeros(tape.registers), outputs)
        return outputs[LOG_DENSITY] if math.isfinite(outputs[LOG_DENSITY]) else -math.inf

    def describe(self) -> str:
        """A function is known by what it gives, so that a change to it shows on resuming."""
        text = self.function.describe()
        if not isinstance(self.function, FunctionPrior):
            return text
        theta = 0.5 - 1 / (4 + np.arange(max(self.free.values(), default=0) + 1))
        example = ", ".join([f"{name} = {theta[i]:.3g}" for name, i in self.free.items()][:4])
        try:
            return f"{text}, which at {example} is {self.given(theta).describe()}"
        except (InputError, ArithmeticError, ValueError):
            return text


@inline_kernel
def run_prior(
    hierarchy: Hierarchy, program: int, theta: Floats, registers: Floats, outputs: Floats
) -> None:
    for output in range(OUTPUTS):
        outputs[output] = -math.inf
    run_program(hierarchy.tape, program, theta, theta, registers, outputs)


@kernel
def log_hierarchy(hierarchy: Hierarchy, theta: Floats, registers: Floats, outputs: Floats) -> float:
    """The log density of all the parameters that have parents, given those."""
    total = 0.0
    for program in range(len(hierarchy.parameter)):
        run_prior(hierarchy, program, theta, registers, outputs)
        total += outputs[LOG_DENSITY]
    return total if abs(total) < math.inf else -math.inf
