"""Each kind's probability at every n up to a cap.

With covariates each row of a table is a kind of its own, and this is most of a pass. So the tape
is run on all n at once, and what does not depend on n is worked out only once.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from abmda._jit import Flags, Floats, Ints, inline_kernel, kernel
from abmda._problem.arrays import Kinds, Tape
from abmda._problem.special import betainc
from abmda._problem.tape import calculate
from abmda._tracing.instructions import Op

_LOG_GAMMA = gammaln(np.arange(2048.0))
_PLAIN = 100.0  # a kind whose log probability peaks within this of zero is not rescaled


class Terms(NamedTuple):
    """P(n; θ) of a kind is `weight[kind, n] * exp(shift[kind])`, for n below `needed[kind]`."""

    needed: Ints
    weight: Floats
    shift: Floats
    valid: Flags  # are its arguments valid, for any of those n?
    scalar: Floats  # [register]. These last three are scratch
    vector: Floats  # [register, n]
    varies: Flags  # [register]: is its value in `vector`?


def new_terms(tape: Tape, needed: Ints) -> Terms:
    kinds, width, registers = len(needed), needed.max(initial=1), tape.registers
    scratch = (np.zeros(registers), np.zeros((registers, width)), np.zeros(registers, bool))
    return Terms(needed, np.zeros((kinds, width)), np.zeros(kinds), np.ones(kinds, bool), *scratch)


@kernel
def fill_terms(tape: Tape, kinds: Kinds, terms: Terms, theta: Floats, everything: bool) -> None:
    for kind, needed in enumerate(terms.needed):
        if not (everything or kinds.reads_parameters[kind]):
            continue
        weight, first = terms.weight[kind], int(kinds.low[kind])
        end = min(needed - 1, kinds.high[kind]) + 1
        at, peak = first, -math.inf
        while at < end:
            at = _run(tape, kinds, kind, theta, terms, at, end)
        terms.valid[kind] = first >= end
        for n in range(first, end):
            peak = weight[n] if weight[n] > peak else peak
            terms.valid[kind] |= not math.isnan(weight[n])
        terms.shift[kind] = shift = peak if _PLAIN < abs(peak) < math.inf else 0.0
        for n in range(first, end):  # NaN means that the arguments were not valid
            weight[n] = math.exp(weight[n] - shift) if weight[n] < math.inf else 0.0


@inline_kernel
def _run(tape: Tape, kinds: Kinds, kind: int, theta: Floats, terms: Terms, n: int, end: int) -> int:
    """Like `run_program`, for n and all after it that take its branches. Returns their end."""
    program, data, out = kinds.program[kind], kinds.data[kind], terms.weight[kind]
    code, at = tape.code, tape.entry[program]
    scalar, vector, varies = terms.scalar, terms.vector, terms.varies
    for lane in range(n, end):
        out[lane] = -math.inf
    while True:
        op, target, first, second = code[at, 0], code[at, 1], code[at, 2], code[at, 3]
        at += 1
        if op >= Op.ADD:
            if varies[first] or varies[second]:
                _calculate_lanes(op, terms, target, first, second, n, end)
            else:
                scalar[target] = _calculate_one(op, scalar[first], scalar[second])
            varies[target] = varies[first] or varies[second]
        elif op == Op.INPUT and first == 0:
            varies[target] = True
            for lane in range(n, end):
                vector[target, lane] = lane
        elif op == Op.INPUT:
            scalar[target], varies[target] = data[first - 1], False
        elif op == Op.CONSTANT:
            scalar[target], varies[target] = tape.constants[first], False
        elif op == Op.PARAMETER:
            scalar[target], varies[target] = theta[first], False
        elif op == Op.JUMP_UNLESS_LESS:
            way = _compare(terms, first, second, n)
            if varies[first] or varies[second]:
                for lane in range(n + 1, end):
                    if _compare(terms, first, second, lane) != way:
                        end = lane
                        break
            if way == 0:
                for lane in range(n, end):
                    out[lane] = math.nan
                return end
            at = at if way < 0 else target
        elif op == Op.JUMP:
            at = target
        elif op == Op.LOG_ADD_OUTPUT:
            for lane in range(n, end):
                more = _value(terms, first, lane)
                out[lane] = more if out[lane] == -math.inf else np.logaddexp(out[lane], more)
        elif op == Op.BETAINC:
            for lane in range(n, end):
                a, b = _value(terms, first, lane), _value(terms, second, lane)
                vector[target, lane] = betainc(a, b, _value(terms, target, lane), 0)
            varies[target] = True
        else:
            return end


@inline_kernel
def _value(terms: Terms, register: int, lane: int) -> float:
    return terms.vector[register, lane] if terms.varies[register] else terms.scalar[register]


@inline_kernel
def _compare(terms: Terms, first: int, second: int, lane: int) -> int:
    """-1 if less, 1 if not, and 0 if either is NaN."""
    a, b = _value(terms, first, lane), _value(terms, second, lane)
    return -1 if a < b else 1 if a >= b else 0


@inline_kernel
def _calculate_one(op: int, a: float, b: float) -> float:
    if op == Op.LGAMMA and 1 <= a < len(_LOG_GAMMA) and a == int(a):
        return _LOG_GAMMA[int(a)]
    return calculate(op, a, b)


@inline_kernel
def _calculate_lanes(
    op: int, terms: Terms, target: int, first: int, second: int, n: int, end: int
) -> None:
    lanes = range(np.uint64(n), np.uint64(end))
    result = terms.vector[target]
    if op == Op.ADD:
        for lane in lanes:
            result[lane] = _value(terms, first, lane) + _value(terms, second, lane)
    elif op == Op.SUBTRACT:
        for lane in lanes:
            result[lane] = _value(terms, first, lane) - _value(terms, second, lane)
    elif op == Op.MULTIPLY:
        for lane in lanes:
            result[lane] = _value(terms, first, lane) * _value(terms, second, lane)
    else:
        for lane in lanes:
            result[lane] = _calculate_one(
                op, _value(terms, first, lane), _value(terms, second, lane)
            )
