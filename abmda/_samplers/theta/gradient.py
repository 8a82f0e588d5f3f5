"""The gradient of `log_target`, by reverse mode on the tapes."""

import math
from typing import NamedTuple

import numpy as np

from abmda._jit import Floats, kernel
from abmda._problem.derivatives import (
    Evaluation,
    new_record,
    propagate,
    propagate_weights,
    record,
    wide,
)
from abmda._problem.hierarchy import LOG_DENSITY, OUTPUTS, Hierarchy
from abmda._problem.priors import priors_of
from abmda._problem.problem import Problem
from abmda._samplers.theta.prior_tables import line_at
from abmda._samplers.theta.scale import constrain
from abmda._samplers.theta.tally import Scorer, Tally, new_scorer
from abmda._samplers.theta.target import Target


class _GradientScratch(NamedTuple):
    log: Evaluation
    inner: Evaluation
    outputs: Floats
    seeds: Floats


class Gradient:
    def __init__(self, problem: Problem) -> None:
        tapes, width = (
            (problem.tape, priors_of(problem).hierarchy.tape),
            max(problem.actions, OUTPUTS),
        )
        records = new_record(*tapes), new_record(problem.tape)
        self._scorer = new_scorer(problem)
        self._scratch = _GradientScratch(*records, np.zeros(width), np.zeros(width))

    def __call__(self, target: Target, tally: Tally, free: Floats) -> Floats:
        """Where the density is zero it means nothing, and may not be finite."""
        gradient = np.zeros(len(free))
        _fill_gradient(target, self._scorer, tally, free, self._scratch, gradient)
        return gradient


@kernel
def _fill_gradient(
    target: Target,
    scorer: Scorer,
    tally: Tally,
    free: Floats,
    scratch: _GradientScratch,
    gradient: Floats,
) -> None:
    theta, quadratic = target.theta, target.quadratic
    if not constrain(target.bounds, free, theta) > -math.inf:
        gradient[0] = math.nan
        return
    _add_tally(scorer, tally, theta, scratch, gradient)
    if target.has_priors:
        _add_hierarchy(target.hierarchy, theta, scratch, gradient)
    for i, u in enumerate(free):
        stretch, bend = _slopes(target.bounds[i, 0], target.bounds[i, 1], u)
        gradient[i] *= stretch
        if target.has_priors:
            gradient[i] += bend + line_at(target.tables, i, u)[1]
    for i in range(len(quadratic.centre)):
        gradient[i] += quadratic.slope[i]
        for j, u in enumerate(free):
            gradient[i] -= quadratic.precision[i, j] * (u - quadratic.centre[j])


@kernel
def _slopes(low: float, high: float, u: float) -> tuple[float, float]:
    """The derivatives of `constrain`'s θ, and of its log Jacobian."""
    if low > -math.inf and high < math.inf:
        return (high - low) / (2 + 2 * math.cosh(u)), -math.tanh(u / 2)
    if low > -math.inf:
        return math.exp(u), 1.0
    return (math.exp(-u), -1.0) if high < math.inf else (1.0, 0.0)


@kernel
def _add_tally(
    scorer: Scorer, tally: Tally, theta: Floats, scratch: _GradientScratch, gradient: Floats
) -> None:
    tape, log, inner = scorer.tape, scratch.log, scratch.inner
    outputs, seeds = scratch.outputs, scratch.seeds
    for row, program in enumerate(tally.program):
        is_timestep, inputs = program < scorer.timesteps, tally.inputs[row]
        for k in range(len(outputs)):
            outputs[k] = 0.0 if is_timestep else -math.inf
        at, base = wide(tape.entry[program]), wide(tape.first_constant[program])
        steps = record(tape, at, base, inputs, theta, log, outputs)
        for action, count in enumerate(tally.counts[row]):
            seeds[action] = count / outputs[action] if is_timestep and count else count
        propagate(log, steps, outputs, seeds, gradient)
        if len(tape.weights.formula):
            propagate_weights(tape, inputs, theta, log, steps, inner, gradient)


@kernel
def _add_hierarchy(
    hierarchy: Hierarchy, theta: Floats, scratch: _GradientScratch, gradient: Floats
) -> None:
    tape, outputs, seeds = hierarchy.tape, scratch.outputs, scratch.seeds
    for at in tape.entry:
        for k in range(len(outputs)):
            outputs[k], seeds[k] = -math.inf, k == LOG_DENSITY
        steps = record(tape, wide(at), wide(0), theta, theta, scratch.log, outputs)
        propagate(scratch.log, steps, outputs, seeds, gradient)
