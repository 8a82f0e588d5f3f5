"""A law's chances at some inputs, and the form that makes most of that work needless.

Most hazards are written as `exp(-a - b * force)` or `(1 - p) ** n`, for the chance of escaping. So
each action's chance is `at_zero + scale * expm1(slope @ inputs)`: the *escape form*. Where
`at_zero` = `scale`, the log chance is linear in the inputs, and all who took that action together
cost one multiplication. Running a law's code on such forms, in place of numbers, finds out.
"""

import math

import numpy as np

from abmda._jit import Floats, inline_kernel, kernel
from abmda._problem.special import betainc
from abmda._problem.tables import run_timestep
from abmda._problem.tape import calculate
from abmda._samplers.blocks.running import Gibbs, Index
from abmda._tracing.instructions import ROUNDING, SUM_TOLERANCE, Op

# A register holds its sort, its value when all inputs are 0, its scale, and then its slopes.
_SORT, _AT_ZERO, _SCALE, _SLOPES = range(4)
_NUMBER, _AFFINE, _EXPONENTIAL = range(3)


@inline_kernel
def chances_row(gibbs: Gibbs, reader: int, t: int) -> int:
    """The row of `at.chances` for a reader whose inputs are in `scratch.inputs`."""
    reading, inputs, at = gibbs.reading, gibbs.scratch.inputs, gibbs.at
    law = np.uint32(reading.law[np.uint32(reader), np.uint32(t)])
    row = reading.first_row[law]
    if row >= 0:
        for k in range(len(inputs)):
            row += min(int(inputs[k]), reading.cap[law, k]) * reading.stride[law, k]
        if at.known[np.uint64(row)]:
            return row
    else:
        row = len(at.known) - 1
    is_valid = _fill(gibbs, int(law), at.chances[np.uint64(row)])
    at.known[np.uint64(row)] = is_valid
    if not is_valid:
        gibbs.scratch.invalid[0] = t
    return row


@inline_kernel
def row_at_count(gibbs: Gibbs, reader: Index, t: Index, which: Index, count: float) -> Index:
    """A quicker `chances_row`, for a law of one input that has a table."""
    reading, law = gibbs.reading, np.uint64(which)
    row = np.uint64(reading.first_row[law] + min(int(count), reading.cap[law, 0]))
    if not gibbs.at.known[row]:
        _learn_row(gibbs, reader, t, count)
    return row


@kernel
def _learn_row(gibbs: Gibbs, reader: int, t: int, count: float) -> None:
    gibbs.scratch.inputs[0] = count
    chances_row(gibbs, reader, t)


@inline_kernel
def _fill(gibbs: Gibbs, which: int, chances: Floats) -> bool:
    """False, with every chance 0, if they are not valid."""
    at, inputs, law = gibbs.at, gibbs.scratch.inputs, np.uint32(which)
    if not at.has_form[law]:
        return _run_law(gibbs, which, chances)
    exponent = 0.0
    for k in range(len(inputs)):
        exponent += at.slope[law, k] * inputs[k]
    factor, rise = exponentials(exponent)
    for action in range(len(chances)):
        scale, at_zero = at.scale[law, action], at.at_zero[law, action]
        chances[action] = scale * factor if scale == at_zero else max(at_zero + scale * rise, 0.0)
    return True


@inline_kernel
def exponentials(exponent: float) -> tuple[float, float]:
    """`exp` and `expm1`, to 11 digits or more, for the price of the first."""
    if abs(exponent) < 1e-4:
        rise = exponent * (1 + exponent * (1 / 2 + exponent * (1 / 6)))
        return 1 + rise, rise
    factor = math.exp(exponent)
    return factor, factor - 1


@kernel
def _run_law(gibbs: Gibbs, law: int, chances: Floats) -> bool:
    tables, inputs = gibbs.tables, gibbs.scratch.inputs
    return run_timestep(gibbs.laws, law, inputs, tables.theta, tables.registers, chances)


@kernel
def find_form(gibbs: Gibbs, law: int) -> bool:
    """Fill in a law's form at this θ. True if which of its actions are linear has changed."""
    at, changed = gibbs.at, False
    at.has_form[law] = _run_on_forms(gibbs, law) and _is_always_valid(gibbs, law)
    for action in range(at.scale.shape[1]):
        linear = at.has_form[law] and at.scale[law, action] == at.at_zero[law, action] > 0
        changed |= linear != at.is_linear[law, action]
        at.is_linear[law, action] = linear
    return changed


@inline_kernel
def _run_on_forms(gibbs: Gibbs, law: int) -> bool:
    tape, form, at = gibbs.laws, gibbs.scratch.form, gibbs.at
    code, line, has_slope = tape.code, tape.entry[law], False
    for action in range(at.scale.shape[1]):
        at.at_zero[law, action] = at.scale[law, action] = 0.0
    for k in range(at.slope.shape[1]):
        at.slope[law, k] = 0.0
    while True:
        op, target, first, second = code[line, 0], code[line, 1], code[line, 2], code[line, 3]
        line += 1
        if op >= Op.ADD:
            if not _combine(op, form[first], form[second], form[target]):
                return False
        elif op == Op.CONSTANT:
            _set_number(form[target], tape.constants[tape.first_constant[law] + first])
        elif op == Op.PARAMETER:
            _set_number(form[target], gibbs.tables.theta[first])
        elif op == Op.INPUT:
            _set_number(form[target], 0.0)
            form[target, _SORT], form[target, _SLOPES + first] = _AFFINE, 1.0
        elif op == Op.JUMP:
            line = target
        elif op == Op.STOP:
            return True
        elif op == Op.ADD_OUTPUT:
            if form[first, _SORT] == _AFFINE:
                return False
            at.at_zero[law, target] += form[first, _AT_ZERO]
            if form[first, _SORT] == _EXPONENTIAL:
                at.scale[law, target] += form[first, _SCALE]
                for k in range(at.slope.shape[1]):
                    if has_slope and at.slope[law, k] != form[first, _SLOPES + k]:
                        return False
                    at.slope[law, k] = form[first, _SLOPES + k]
                has_slope = True
        elif form[first, _SORT] != _NUMBER or form[second, _SORT] != _NUMBER:
            return False
        elif op == Op.BETAINC and form[target, _SORT] == _NUMBER:
            a, b, x = form[first, _AT_ZERO], form[second, _AT_ZERO], form[target, _AT_ZERO]
            _set_number(form[target], betainc(a, b, x, 0))
        elif op == Op.JUMP_UNLESS_LESS and form[first, _AT_ZERO] >= form[second, _AT_ZERO]:
            line = target
        elif not (op == Op.JUMP_UNLESS_LESS and form[first, _AT_ZERO] < form[second, _AT_ZERO]):
            return False


@inline_kernel
def _set_number(form: Floats, number: float) -> None:
    for i in range(len(form)):
        form[i] = 0.0
    form[_AT_ZERO] = number


@inline_kernel
def _combine(op: int, a: Floats, b: Floats, result: Floats) -> bool:
    """`result`, which may be an operand, becomes op(a, b). False if that has no form."""
    x, y, left, right = a[_AT_ZERO], b[_AT_ZERO], int(a[_SORT]), int(b[_SORT])
    at_zero, sort = calculate(op, x, y), max(left, right)
    if sort == _NUMBER:
        _set_number(result, at_zero)
        return True
    scale, of_a, of_b = 0.0, 1.0, 0.0  # the slopes are `of_a` times a's plus `of_b` times b's
    pure_a, pure_b = (
        left == _EXPONENTIAL and a[_SCALE] == x,
        right == _EXPONENTIAL and b[_SCALE] == y,
    )
    if op in (Op.ADD, Op.SUBTRACT):
        sign = 1.0 if op == Op.ADD else -1.0
        scale, of_b = a[_SCALE] + sign * b[_SCALE], sign
        if sort == _EXPONENTIAL:
            of_b = 1.0 * (left == _NUMBER)
            if min(left, right) == _AFFINE or (left == right and not _same_slopes(a, b)):
                return False
    elif (op in (Op.MULTIPLY, Op.DIVIDE)) and right == _NUMBER:
        scale = calculate(op, a[_SCALE], y)
        of_a = calculate(op, 1.0, y) if sort == _AFFINE else 1.0
    elif op == Op.MULTIPLY and left == _NUMBER:
        scale, of_b = x * b[_SCALE], x if sort == _AFFINE else 1.0
    elif (op in (Op.MULTIPLY, Op.DIVIDE)) and pure_b and (pure_a or left == _NUMBER):
        scale, of_b = at_zero, 1.0 if op == Op.MULTIPLY else -1.0
    elif (op in (Op.EXP, Op.EXPM1)) and sort == _AFFINE:
        sort, scale = _EXPONENTIAL, at_zero if op == Op.EXP else math.exp(x)
    elif op == Op.POWER and left == _NUMBER and right == _AFFINE:
        sort, scale, of_b = _EXPONENTIAL, at_zero, math.log(x)
    elif op == Op.POWER and pure_a and right == _NUMBER:
        scale, of_a = at_zero, y
    else:
        return False
    for k in range(_SLOPES, len(result)):
        result[k] = of_a * a[k] + of_b * b[k]
    result[_SORT], result[_AT_ZERO], result[_SCALE] = sort, at_zero, scale
    return True


@inline_kernel
def _same_slopes(a: Floats, b: Floats) -> bool:
    same = True
    for k in range(_SLOPES, len(a)):
        same &= a[k] == b[k]
    return same


@inline_kernel
def _is_always_valid(gibbs: Gibbs, law: int) -> bool:
    """Are the chances valid whatever the inputs? Otherwise each case must be looked at."""
    at = gibbs.at
    for k in range(at.slope.shape[1]):
        formula, slope = gibbs.reading.formula[law, k], at.slope[law, k]
        falls = formula >= 0 and at.signs[formula, 0]
        rises = formula < 0 or at.signs[formula, 1]
        if not math.isfinite(slope) or (slope > 0 and rises) or (slope < 0 and falls):
            return False
    # The exponent is never above 0, so each chance lies between two ends.
    near, far = 0.0, 0.0
    for action in range(at.scale.shape[1]):
        at_zero, limit = at.at_zero[law, action], at.at_zero[law, action] - at.scale[law, action]
        if not (at_zero >= -ROUNDING and limit >= -ROUNDING):
            return False
        near, far = near + at_zero, far + limit
    return abs(near - 1) <= SUM_TOLERANCE and abs(far - 1) <= SUM_TOLERANCE
