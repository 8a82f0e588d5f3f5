"""The interpreter of traced programs. It is compiled once, so a new model compiles nothing."""

import math

import numpy as np

from abmda._jit import Floats, Ints, inline_kernel, kernel, shared
from abmda._problem.arrays import Tape
from abmda._problem.special import betainc, gammainc, gammaincc
from abmda._tracing.instructions import Op


def parameters_read(tape: Tape, programs: Ints | None = None) -> Ints:
    """Those that these programs, or any, may read."""
    places = np.flatnonzero(tape.code[:, 0] == Op.PARAMETER)
    if programs is not None:  # a program's code lies between its entry and the next
        entries = np.unique(tape.entry)
        owner = entries[np.searchsorted(entries, places, "right") - 1]
        places = places[np.isin(owner, tape.entry[programs])]
    return np.unique(tape.code[places, 2])


@kernel
@shared
def run_program(
    tape: Tape, program: int, inputs: Floats, theta: Floats, registers: Floats, outputs: Floats
) -> None:
    """Add the program's results to `outputs`, which the caller has cleared."""
    code, at, base = tape.code, tape.entry[program], tape.first_constant[program]
    while True:
        op, target, first, second = code[at, 0], code[at, 1], code[at, 2], code[at, 3]
        at += 1
        if op >= Op.ADD:
            registers[target] = calculate(op, registers[first], registers[second])
        elif op == Op.CONSTANT:
            registers[target] = tape.constants[base + first]
        elif op == Op.INPUT:
            registers[target] = inputs[first]
        elif op == Op.PARAMETER:
            registers[target] = theta[first]
        elif op == Op.JUMP_UNLESS_LESS:
            if registers[first] >= registers[second]:
                at = target
            elif not registers[first] < registers[second]:
                outputs[0] = math.nan  # Python would have raised an error, as on dividing by zero
                return
        elif op == Op.JUMP:
            at = target
        elif op == Op.ADD_OUTPUT:
            outputs[target] += registers[first]
        elif op == Op.LOG_ADD_OUTPUT:
            so_far, more = outputs[target], registers[first]
            outputs[target] = more if so_far == -math.inf else np.logaddexp(so_far, more)
        elif op == Op.WEIGHTED_SUM:
            which = int(tape.constants[base + first])
            registers[target] = _weighted_sum(tape, which, inputs, theta, registers)
        elif op == Op.BETAINC:
            registers[target] = betainc(registers[first], registers[second], registers[target], 0)
        else:
            return


@inline_kernel
def _weighted_sum(
    tape: Tape, which: int, inputs: Floats, theta: Floats, registers: Floats
) -> float:
    weights, total = tape.weights, 0.0
    for k in range(weights.start[which], weights.start[which + 1]):
        count = inputs[weights.slot[k]]
        if count != 0:
            weight = weight_of(tape, weights.formula[which], weights.datum[k], theta, registers)
            total += weight * count
    return total


@inline_kernel
def weight_of(tape: Tape, formula: int, datum: int, theta: Floats, registers: Floats) -> float:
    """The weight that the formula whose first instruction is `formula` gives to a row of data."""
    code, at = tape.code, formula
    while True:
        op, target, first, second = code[at, 0], code[at, 1], code[at, 2], code[at, 3]
        at += 1
        if op >= Op.ADD:
            registers[target] = calculate(op, registers[first], registers[second])
        elif op == Op.CONSTANT:
            registers[target] = tape.constants[first]
        elif op == Op.INPUT:
            registers[target] = tape.weights.data[datum, first]
        elif op == Op.PARAMETER:
            registers[target] = theta[first]
        elif op == Op.BETAINC:
            registers[target] = betainc(registers[first], registers[second], registers[target], 0)
        else:
            return registers[first]


@inline_kernel
def calculate(op: int, a: float, b: float) -> float:
    if op == Op.ADD:
        return a + b
    if op == Op.SUBTRACT:
        return a - b
    if op == Op.MULTIPLY:
        return a * b
    if op == Op.DIVIDE:
        return a / b if b != 0 else math.nan
    if op == Op.POWER:
        return a**b
    if op == Op.MODULO:
        return a % b
    if op == Op.LESS:
        return 1.0 if a < b else 0.0 if a >= b else math.nan
    if op == Op.EQUAL:
        return 1.0 if a == b else 0.0
    if op == Op.ONLY_IF:
        return 0.0 if b == 0 else math.nan if math.isnan(b) else a
    if op == Op.MINIMUM:
        return np.minimum(a, b)
    if op == Op.MAXIMUM:
        return np.maximum(a, b)
    if op == Op.EXP:
        return math.exp(a)
    if op == Op.EXPM1:
        return math.expm1(a)
    if op == Op.LOG:
        return math.log(a)
    if op == Op.LOG1P:
        return math.log1p(a)
    if op == Op.LOG2:
        return np.log2(a)
    if op == Op.LOG10:
        return math.log10(a)
    if op == Op.LGAMMA:
        return math.lgamma(a)
    if op == Op.SQRT:
        return math.sqrt(a)
    if op == Op.FLOOR:
        return np.floor(a)
    if op == Op.SIN:
        return math.sin(a)
    if op == Op.COS:
        return math.cos(a)
    if op == Op.ARCTAN:
        return math.atan(a)
    if op == Op.TANH:
        return math.tanh(a)
    if op == Op.GAMMAINC:
        return gammainc(a, b, 0)
    if op == Op.GAMMAINCC:
        return gammaincc(a, b, 0)
    if op == Op.ERFC:
        return math.erfc(a)
    return math.erf(a)
