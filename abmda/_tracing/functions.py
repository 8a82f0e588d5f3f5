"""The mathematical functions that can be traced, on symbols and vectors alike."""

import math
import operator
from collections.abc import Callable
from typing import Any

from abmda._tracing.instructions import LINEAR, Op
from abmda._tracing.symbol import calculate, floor_divide, rounded


def _of(op: Op) -> Callable[..., Any]:
    return lambda *values: calculate(op, *values)


def _compared(op: Op, swapped: bool, negated: bool) -> Callable[[Any, Any], Any]:
    return lambda a, b: calculate(op, *((b, a) if swapped else (a, b))).as_truth(negated)


def _logic(combine: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    return lambda a, b: combine(FUNCTIONS["not_equal"](a, 0), FUNCTIONS["not_equal"](b, 0))


def _factorial(x: Any) -> Any:
    nearly = _exp(calculate(Op.LGAMMA, x + 1))
    is_whole = calculate(Op.EQUAL, x % 1, 0)
    exactly = calculate(Op.ONLY_IF, _floor(nearly + 0.5), is_whole)
    return exactly + calculate(Op.ONLY_IF, nearly, 1 - is_whole)


_exp, _log, _sqrt, _floor = _of(Op.EXP), _of(Op.LOG), _of(Op.SQRT), _of(Op.FLOOR)

FUNCTIONS: dict[str, Callable[..., Any]] = {
    # By the names that math, numpy and scipy.special give them.
    **{op.name.lower(): _of(op) for op in Op if Op.MINIMUM <= op <= Op.ERF},
    **{op.name.lower(): _of(op) for op in (*LINEAR, Op.POWER, Op.BETAINC)},
    "log": lambda x, base=None: _log(x) if base is None else _log(x) / _log(base),
    "exp2": lambda x: 2.0**x,
    "expit": lambda x: 1 / (1 + _exp(-x)),
    "logit": lambda x: _log(x / (1 - x)),
    "ndtr": lambda x: 0.5 * calculate(Op.ERFC, -x * math.sqrt(0.5)),
    "gammaln": _of(Op.LGAMMA),
    "factorial": _factorial,
    "atan": _of(Op.ARCTAN),
    "tan": lambda x: calculate(Op.SIN, x) / calculate(Op.COS, x),
    "hypot": lambda *sides: _sqrt(sum(side * side for side in sides)),
    "square": lambda x: x * x,
    "reciprocal": lambda x: 1 / x,
    "sign": lambda x: (x > 0) - (x < 0),
    "ceil": lambda x: -_floor(-x),
    "rint": rounded,
    "absolute": abs,
    "fabs": abs,
    "pow": _of(Op.POWER),
    "float_power": _of(Op.POWER),
    "floor_divide": floor_divide,
    "remainder": _of(Op.MODULO),
    "negative": operator.neg,
    "positive": operator.pos,
    "less": _compared(Op.LESS, False, False),
    "less_equal": _compared(Op.LESS, True, True),
    "greater": _compared(Op.LESS, True, False),
    "greater_equal": _compared(Op.LESS, False, True),
    "equal": _compared(Op.EQUAL, False, False),
    "not_equal": _compared(Op.EQUAL, False, True),
    "logical_and": _logic(operator.and_),
    "logical_or": _logic(operator.or_),
    "logical_xor": _logic(operator.xor),
    "logical_not": lambda x: x == 0,
}
