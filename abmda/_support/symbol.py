"""Symbols: what a traced function is given in place of numbers."""

import math
import operator
import sys
from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np

from abmda._errors import InputError
from abmda._support.expression import ONE, ZERO, Node, apply, constant
from abmda._support.instructions import Op
from abmda._support.paths import explorer


class FloatWantedError(InputError):
    """A function that cannot be traced asked for a symbol's value."""

    def __init__(self, caller_globals: dict[str, Any]) -> None:
        super().__init__(
            "counts and parameters have no value while they are traced, so float() and functions "
            "written in C cannot take them. Use arithmetic, comparisons, min, max, abs, sum, and "
            "exp, log, sqrt and the like from math or numpy"
        )
        self.caller_globals = caller_globals


def node_of(value: Any) -> Node:
    if isinstance(value, Symbol):
        return value.node
    if isinstance(value, float | int | Real | np.bool_):
        return constant(float(value))
    if isinstance(value, np.ndarray) and value.ndim == 0:
        return node_of(value.item())
    raise InputError(f"{value!r} is not a number")


def calculate(op: Op, *values: Any) -> "Symbol":
    return Symbol(apply(op, *map(node_of, values)))


def _binary(op: Op, swapped: bool = False, negated: bool = False) -> Callable[[Any, Any], Any]:
    def method(self: Any, other: Any) -> Any:
        if not isinstance(other, Symbol | float | int | Real | np.bool_):
            return NotImplemented
        result = calculate(op, other, self) if swapped else calculate(op, self, other)
        if op not in (Op.LESS, Op.EQUAL):
            return result
        truth = Truth(result.node, negated)
        # A draw has no place on the tape, so its comparison forks even if it is used as a number.
        return bool(truth) if result.node.reads(Op.DRAW) else truth

    return method


class Symbol:
    """A number that is not known yet."""

    def __init__(self, node: Node) -> None:
        self._node = node

    @property
    def node(self) -> Node:
        return self._node

    __add__, __radd__ = _binary(Op.ADD), _binary(Op.ADD, True)
    __sub__, __rsub__ = _binary(Op.SUBTRACT), _binary(Op.SUBTRACT, True)
    __mul__, __rmul__ = _binary(Op.MULTIPLY), _binary(Op.MULTIPLY, True)
    __truediv__, __rtruediv__ = _binary(Op.DIVIDE), _binary(Op.DIVIDE, True)
    __pow__, __rpow__ = _binary(Op.POWER), _binary(Op.POWER, True)
    __mod__, __rmod__ = _binary(Op.MODULO), _binary(Op.MODULO, True)
    __lt__, __ge__ = _binary(Op.LESS), _binary(Op.LESS, negated=True)
    __gt__, __le__ = _binary(Op.LESS, True), _binary(Op.LESS, True, negated=True)
    __eq__, __ne__ = _binary(Op.EQUAL), _binary(Op.EQUAL, negated=True)  # type: ignore[assignment]

    def __neg__(self) -> "Symbol":
        return calculate(Op.SUBTRACT, 0, self)

    def __pos__(self) -> "Symbol":
        return self

    def __abs__(self) -> "Symbol":
        return calculate(Op.MAXIMUM, self, -self)

    def __floor__(self) -> "Symbol":
        return calculate(Op.FLOOR, self)

    def __ceil__(self) -> "Symbol":
        return -calculate(Op.FLOOR, -self)

    def __floordiv__(self, other: Any) -> "Symbol":
        return _floor_divide(self, other)

    def __rfloordiv__(self, other: Any) -> "Symbol":
        return _floor_divide(other, self)

    def __round__(self, digits: int | None = None) -> "Symbol":
        if digits is not None:
            raise InputError("round() to some digits cannot be traced: leave it out")
        up = calculate(Op.FLOOR, self + 0.5)
        return up - (up - self == 0.5) * (up % 2)  # Python rounds a tie to the even side

    def __bool__(self) -> bool:
        return bool(self != 0)

    def __int__(self) -> int:
        return explorer.get().whole_part(self.node)

    __index__ = __trunc__ = __int__

    def __hash__(self) -> int:
        whole = int(self)
        if self != whole:
            raise InputError("only a whole number can be a key: compare it with `if` instead")
        return hash(whole)

    def __float__(self) -> float:
        raise FloatWantedError(sys._getframe(1).f_globals)

    def __repr__(self) -> str:
        return "<a traced number>"

    def __format__(self, spec: str) -> str:
        return repr(self)

    def __getattr__(self, name: str) -> Callable[..., Any]:
        # numpy calls `exp` and the like as methods, on arrays of objects.
        if name not in FUNCTIONS:
            raise AttributeError(f"a count or a parameter has no attribute {name!r}")
        return lambda *others: FUNCTIONS[name](self, *others)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if method != "__call__" or options or ufunc.__name__ not in FUNCTIONS:
            raise InputError(
                f"{ufunc.__name__} cannot be traced: write it with arithmetic, exp, log and `if`"
            )
        plain = (each.item() if isinstance(each, np.generic) else each for each in inputs)
        as_objects = [np.asarray(each, dtype=object) for each in plain]
        return np.frompyfunc(FUNCTIONS[ufunc.__name__], len(inputs), 1)(*as_objects)


class Truth(Symbol):
    """A comparison. As a number it is 0 or 1; only asking which forks the path."""

    def __init__(self, comparison: Node, negated: bool) -> None:
        super().__init__(apply(Op.SUBTRACT, ONE, comparison) if negated else comparison)
        self._comparison, self._negated = comparison, negated

    def __bool__(self) -> bool:
        test, is_less = self._comparison, explorer.get().is_less
        if test.op == Op.CONSTANT:
            holds = test is not ZERO
        elif test.op == Op.LESS:
            holds = is_less(*test.args)
        else:
            # Less, greater or equal: three convex paths, where "unequal" would not be convex.
            holds = not is_less(*test.args) and not is_less(*reversed(test.args))
        return holds != self._negated

    def __int__(self) -> int:
        return int(bool(self))

    __index__ = __int__

    def __and__(self, other: Any) -> bool:
        return bool(self) and bool(other)

    def __or__(self, other: Any) -> bool:
        return bool(self) or bool(other)

    def __xor__(self, other: Any) -> bool:
        return bool(self) != bool(other)

    __rand__, __ror__, __rxor__ = __and__, __or__, __xor__


def _floor_divide(a: Any, b: Any) -> Symbol:
    # As Python does it: 1 // 0.1 is 9, though 1 / 0.1 rounds to 10.
    return calculate(Op.FLOOR, (a - a % b) / b + 0.5)


def _of(op: Op) -> Callable[..., Symbol]:
    return lambda *values: calculate(op, *values)


_exp, _log, _sqrt = _of(Op.EXP), _of(Op.LOG), _of(Op.SQRT)

FUNCTIONS: dict[str, Callable[..., Any]] = {
    # By the names that math, numpy and scipy.special give them.
    **{op.name.lower(): _of(op) for op in Op if Op.MINIMUM <= op <= Op.ERF},
    "log": lambda x, base=None: _log(x) if base is None else _log(x) / _log(base),
    "log2": lambda x: _log(x) / math.log(2),
    "log10": lambda x: _log(x) / math.log(10),
    "exp2": lambda x: 2.0**x,
    "expit": lambda x: 1 / (1 + _exp(-x)),
    "logit": lambda x: _log(x / (1 - x)),
    "gammaln": _of(Op.LGAMMA),
    "factorial": lambda x: _exp(calculate(Op.LGAMMA, x + 1)),
    "erfc": lambda x: 1 - calculate(Op.ERF, x),
    "atan": _of(Op.ARCTAN),
    "tan": lambda x: calculate(Op.SIN, x) / calculate(Op.COS, x),
    "hypot": lambda *sides: _sqrt(sum(side * side for side in sides)),
    "square": lambda x: x * x,
    "sign": lambda x: (x > 0) - (x < 0),
    "ceil": math.ceil,
    "absolute": abs,
    "fabs": abs,
    "pow": operator.pow,
    "power": operator.pow,
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "floor_divide": operator.floordiv,
    "remainder": operator.mod,
    "negative": operator.neg,
    "less": operator.lt,
    "less_equal": operator.le,
    "greater": operator.gt,
    "greater_equal": operator.ge,
    "equal": operator.eq,
    "not_equal": operator.ne,
    "logical_and": lambda a, b: bool(a) and bool(b),
    "logical_or": lambda a, b: bool(a) or bool(b),
    "logical_not": operator.not_,
}
