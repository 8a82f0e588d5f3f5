"""Reverse-mode derivatives of the tape's programs with respect to θ.

`record` runs a program as `run_program` does, and notes each step whose value depends on θ, with
its derivatives by its operands. `propagate` then goes back over those steps by the chain rule.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from abmda._jit import Floats, Ints, inline_kernel, kernel
from abmda._problem.arrays import Tape
from abmda._problem.special import betainc
from abmda._problem.tape import _weighted_sum, calculate
from abmda._tracing.instructions import Op

_NUDGE = 1e-5  # of an operand, for the special functions that are differenced
wide: Any = np.int64  # so that `record` is compiled for one type of integer only
_CONSTANT = -1  # in place of a step: the value does not depend on θ


class Evaluation(NamedTuple):
    op: Ints  # [step]
    which: Ints  # [step]: the number of its parameter, its output or its weighted sum
    operand: Ints  # [step, 3]: earlier steps
    partial: Floats  # [step, 3]: the derivative by each. An output's has its value instead
    adjoint: Floats  # [step]
    source: Ints  # [register]: the step that wrote it
    registers: Floats
    pair: Floats  # scratch: a weight and its seed


def new_record(*tapes: Tape) -> Evaluation:
    """Jumps only go forwards, so a run has no more steps than the tape has instructions."""
    steps, registers = max(len(x.code) for x in tapes) + 1, max(x.registers for x in tapes)
    op, which, operand, source = (
        np.zeros(shape, np.int64) for shape in (steps, steps, (steps, 3), registers)
    )
    partial, adjoint = np.zeros((steps, 3)), np.zeros(steps)
    scratch = np.zeros(registers), np.zeros(2)
    return Evaluation(op, which, operand, partial, adjoint, source, *scratch)


@kernel
def record(
    tape: Tape, at: int, base: int, inputs: Floats, theta: Floats, log: Evaluation, outputs: Floats
) -> int:
    """Run the code from `at`, whose constants begin at `base`. Returns the number of steps."""
    code, registers, steps = tape.code, log.registers, 0
    while code[at, 0] != Op.STOP:
        op, target, first, second = code[at, 0], code[at, 1], code[at, 2], code[at, 3]
        at += 1
        log.op[steps] = op
        log.operand[steps, 0] = log.operand[steps, 1] = log.operand[steps, 2] = _CONSTANT
        if op == Op.JUMP_UNLESS_LESS or op == Op.JUMP:
            if op == Op.JUMP or not registers[first] < registers[second]:
                at = wide(target)
        elif op == Op.ADD_OUTPUT or op == Op.LOG_ADD_OUTPUT:
            so_far, more = outputs[target], registers[first]
            outputs[target] = so_far + more if op == Op.ADD_OUTPUT else np.logaddexp(so_far, more)
            log.which[steps], log.partial[steps, 0] = target, more
            log.operand[steps, 0] = log.source[first]
            steps += 1
        elif op == Op.CONSTANT or op == Op.INPUT:
            registers[target] = inputs[first] if op == Op.INPUT else tape.constants[base + first]
            log.source[target] = _CONSTANT
        elif op == Op.PARAMETER:
            registers[target], log.which[steps], log.source[target] = theta[first], first, steps
            steps += 1
        elif op == Op.WEIGHTED_SUM:
            log.which[steps], log.source[target] = tape.constants[base + first], steps
            registers[target] = _weighted_sum(tape, log.which[steps], inputs, theta, registers)
            steps += 1
        else:
            steps += _operate(log, wide(steps), op, target, first, second)
    return steps


@inline_kernel
def _operate(log: Evaluation, step: int, op: int, target: int, first: int, second: int) -> int:
    """Returns 1 if the result depends on θ, and so is noted, and otherwise 0."""
    a, b, c = log.registers[first], log.registers[second], log.registers[target]
    log.registers[target] = result = _calculate(op, a, b, c)
    noted = 0
    for k in range(3 if op == Op.BETAINC else 1 if op >= Op.EXP else 2):
        log.operand[step, k] = log.source[first if k == 0 else second if k == 1 else target]
        if log.operand[step, k] != _CONSTANT:
            log.partial[step, k], noted = _partial(op, k, a, b, c, result), 1
    log.source[target] = step if noted else _CONSTANT
    return noted


@kernel
def propagate(
    log: Evaluation, steps: int, outputs: Floats, seeds: Floats, gradient: Floats
) -> None:
    """Add the gradient of `seeds @ outputs`, but for the part that passes through weighted sums."""
    adjoint = log.adjoint
    for step in range(steps):
        adjoint[step] = 0.0
    for step in range(steps - 1, -1, -1):
        op, which = log.op[step], log.which[step]
        if op == Op.ADD_OUTPUT or op == Op.LOG_ADD_OUTPUT:
            if log.operand[step, 0] != _CONSTANT and seeds[which] != 0:
                share = (
                    1.0 if op == Op.ADD_OUTPUT else math.exp(log.partial[step, 0] - outputs[which])
                )
                adjoint[log.operand[step, 0]] += seeds[which] * share
        elif op == Op.PARAMETER:
            gradient[which] += adjoint[step]
        elif adjoint[step] != 0:
            for k in range(3):
                if log.operand[step, k] != _CONSTANT:
                    adjoint[log.operand[step, k]] += adjoint[step] * log.partial[step, k]


@kernel
def propagate_weights(
    tape: Tape,
    inputs: Floats,
    theta: Floats,
    log: Evaluation,
    steps: int,
    inner: Evaluation,
    gradient: Floats,
) -> None:
    """After `propagate`, add the rest. Each weight is a small program of its own."""
    weights, output, seed = tape.weights, inner.pair[:1], inner.pair[1:]
    for step in range(steps):
        if log.op[step] != Op.WEIGHTED_SUM or log.adjoint[step] == 0:
            continue
        which = log.which[step]
        for k in range(weights.start[which], weights.start[which + 1]):
            output[0], seed[0] = 0.0, log.adjoint[step] * inputs[weights.slot[k]]
            if seed[0] != 0:
                at, data = wide(weights.formula[which]), weights.data[weights.datum[k]]
                count = record(tape, at, wide(0), data, theta, inner, output)
                propagate(inner, count, output, seed, gradient)


@kernel
def _calculate(op: int, a: float, b: float, c: float) -> float:
    return betainc(a, b, c, 0) if op == Op.BETAINC else calculate(op, a, b)


@kernel
def _partial(op: int, k: int, a: float, b: float, c: float, result: float) -> float:
    """The derivative of an operation's result by its k-th operand."""
    if op == Op.ADD or op == Op.SUBTRACT:
        return -1.0 if k and op == Op.SUBTRACT else 1.0
    if op == Op.MULTIPLY:
        return a if k else b
    if op == Op.DIVIDE:
        return -result / b if k else 1 / b
    if op == Op.EXP or op == Op.EXPM1:
        return result if op == Op.EXP else result + 1
    if op == Op.LOG or op == Op.LOG1P:
        return 1 / a if op == Op.LOG else 1 / (1 + a)
    if op == Op.TANH:
        return 1 - result * result
    if op == Op.POWER:
        return 0.0 if a == 0 else result * math.log(a) if k else b * result / a
    if op == Op.SQRT:
        return 0.0 if a == 0 else 0.5 / result
    if op == Op.MODULO:
        return -np.floor(a / b) if k else 1.0
    if op == Op.MINIMUM or op == Op.MAXIMUM:
        return 1.0 if (result == a) == (k == 0) else 0.0
    if op == Op.ONLY_IF:
        return 1.0 if k == 0 and b != 0 else 0.0
    if op == Op.LESS or op == Op.EQUAL or op == Op.FLOOR:
        return 0.0
    value = (a, b, c)[k]
    takes_any_number = op >= Op.SIN
    room = 1.0 if takes_any_number else min(value, 1 - value) if k == 2 else abs(value)
    if room == 0:
        return 0.0
    h = _NUDGE * room
    da, db, dc = h * (k == 0), h * (k == 1), h * (k == 2)
    rise = _calculate(op, a + da, b + db, c + dc) - _calculate(op, a - da, b - db, c - dc)
    return rise / (2 * h)
