"""Symbols: what a traced function is given in place of numbers.

A symbol records arithmetic just as it was done, so that two agents' records differ only in their
numbers. Its `node` is the same expression simplified, which is what comparisons and PPL use.
"""

import sys
from collections.abc import Callable
from functools import cache
from importlib import import_module
from numbers import Real
from typing import Any

import numpy as np
from scipy import sparse

from abmda._errors import InputError
from abmda._model.blame import is_authors
from abmda._tracing.bytecode import raise_if_handled, tests_identity
from abmda._tracing.expression import ZERO, Node, apply, constant, upwards
from abmda._tracing.instructions import Op
from abmda._tracing.paths import UntraceableError, explorer, surroundings
from abmda._tracing.region import Region


class FloatWantedError(UntraceableError):
    """A function that cannot be traced asked for a symbol's value."""

    def __init__(self, caller_globals: dict[str, Any]) -> None:
        super().__init__(
            "counts and parameters have no value while they are traced, so float() and functions "
            "written in C cannot take them. Leave float() out. Use arithmetic, comparisons, min, "
            "max, abs, sum, and exp, log, sqrt and the like from math or numpy",
            caller_globals,
        )


# What a symbol may hold, as bits.
COUNTS, DRAWS, POLES = 1, 2, 4
_HOLDS = {Op.INPUT: COUNTS, Op.WEIGHTED_SUM: COUNTS, Op.DRAW: DRAWS}
_WITH_POLES = {Op.DIVIDE, Op.POWER, Op.MODULO, Op.LOG, Op.LOG1P, Op.LOG2, Op.LOG10, Op.SQRT}
_WITH_POLES |= {Op.LGAMMA, Op.GAMMAINC, Op.GAMMAINCC, Op.BETAINC}


def scalar_of(value: Any) -> Any:
    """A symbol or a float. None if the value is neither one nor a number."""
    if type(value) is float or isinstance(value, Symbol):
        return value
    if isinstance(value, float | int | Real | np.bool_):
        return float(value)
    if isinstance(value, np.ndarray) and value.ndim == 0:
        return scalar_of(value.item())
    return None


def number_of(value: Any) -> Any:
    """A symbol or a float, also from an array of one, as a sparse matrix's row gives."""
    is_one = isinstance(value, np.ndarray | _later("vector").Vector) and value.size == 1
    number = scalar_of(value.item() if is_one else value)
    if number is None:
        raise InputError(f"{value!r} is not a number")
    return number


def node_of(value: Any) -> Node:
    number = number_of(value)
    return number.node if isinstance(number, Symbol) else constant(number)


@cache
def _later(module: str) -> Any:
    """One of the modules that are built on this one."""
    return import_module(f"abmda._tracing.{module}")


def calculate(op: Op, *values: Any) -> Any:
    """An operation on numbers, symbols or arrays of them."""
    args = tuple(map(scalar_of, values))
    for arg in args:
        if arg is None:
            return _later("vector").calculate_each(op, values)
    for arg in args:
        if type(arg) is not float and arg.terms:
            return arg.combined(op, args)
    return operation(op, args)


def operation(op: Op, args: tuple[Any, ...]) -> "Symbol":
    result = Operation(op, args)
    if op is Op.MULTIPLY and result.holds & POLES and any(type(a) is float and not a for a in args):
        return Symbol(ZERO)  # even where the other factor is not defined
    return result


def _for_caller(result: Any) -> Any:
    """pandas and xarray can hold no vector, so they are given an array of symbols."""
    caller = sys._getframe(2).f_globals.get("__name__", "")
    is_labelled = caller.startswith(("pandas.", "xarray."))
    return (
        np.asarray(result)
        if is_labelled and isinstance(result, _later("vector").Vector)
        else result
    )


def _binary(op: Op, swapped: bool = False, negated: bool = False) -> Callable[[Any, Any], Any]:
    compares, divides = op in (Op.LESS, Op.EQUAL), op in (Op.DIVIDE, Op.MODULO)

    def method(self: Any, other: Any) -> Any:
        if scalar_of(other) is None and not self.takes(other):
            return NotImplemented
        a, b = (other, self) if swapped else (self, other)
        if divides and isinstance(b, Symbol) and scalar_of(a) is not None:
            raise_if_handled(ZeroDivisionError, lambda: b == 0)
        if compares and tests_identity(sys._getframe(1).f_code) and (run := explorer.get(None)):
            run.was_inspected = True
        result = calculate(op, a, b)
        result = result.as_truth(negated) if compares else result
        return result if isinstance(result, Symbol) else _for_caller(result)

    return method


class Traced:
    """The arithmetic that symbols and vectors share."""

    __add__, __radd__ = _binary(Op.ADD), _binary(Op.ADD, True)
    __sub__, __rsub__ = _binary(Op.SUBTRACT), _binary(Op.SUBTRACT, True)
    __mul__, __rmul__ = _binary(Op.MULTIPLY), _binary(Op.MULTIPLY, True)
    __truediv__, __rtruediv__ = _binary(Op.DIVIDE), _binary(Op.DIVIDE, True)
    __pow__, __rpow__ = _binary(Op.POWER), _binary(Op.POWER, True)
    __mod__, __rmod__ = _binary(Op.MODULO), _binary(Op.MODULO, True)
    __lt__, __ge__ = _binary(Op.LESS), _binary(Op.LESS, negated=True)
    __gt__, __le__ = _binary(Op.LESS, True), _binary(Op.LESS, True, negated=True)
    __eq__, __ne__ = _binary(Op.EQUAL), _binary(Op.EQUAL, negated=True)  # type: ignore[assignment]

    def takes(self, other: Any) -> bool:
        """Can it do arithmetic with this, which is no scalar?"""
        return isinstance(other, np.ndarray | Traced) or sparse.issparse(other)

    def __neg__(self) -> Any:
        return calculate(Op.SUBTRACT, 0.0, self)

    def __pos__(self) -> Any:
        return self

    def __abs__(self) -> Any:
        return calculate(Op.MAXIMUM, self, -self)

    def __floordiv__(self, other: Any) -> Any:
        if isinstance(self, Symbol) and isinstance(other, Symbol):
            raise_if_handled(ZeroDivisionError, lambda: other == 0)
        return floor_divide(self, other)

    def __rfloordiv__(self, other: Any) -> Any:
        if isinstance(self, Symbol) and scalar_of(other) is not None:
            raise_if_handled(ZeroDivisionError, lambda: self == 0)
        return floor_divide(other, self)

    def __divmod__(self, other: Any) -> Any:
        return self // other, self % other

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return _for_caller(_later("dispatch").call_ufunc(ufunc, method, inputs, options))

    def __array_function__(self, function: Any, _: Any, args: Any, options: Any) -> Any:
        return _later("dispatch").call_function(function, args, options)


class _Default:
    """A property that an instance can override."""

    def __init__(self, get: Callable[[Any], Any]) -> None:
        self._get = get

    def __get__(self, instance: Any, _: Any) -> Any:
        return self._get(instance)


class Symbol(Traced):
    """A number that is not known yet."""

    terms = 0  # how many counts it adds up, if it may yet become part of a weighted sum
    holds = 0

    def __init__(self, node: Node) -> None:
        self._node: Node | None = node
        self.holds = _HOLDS.get(node.op, 0)

    @_Default
    def form(self) -> Any:
        """What it stands for: an Operation, or the node of a variable or a constant."""
        return self._node

    @property
    def node(self) -> Node:
        form = self.form
        return form if type(form) is Node else form.simplified()

    def as_truth(self, negated: bool) -> Any:
        if (run := explorer.get(None)) is None:
            return bool(self.kept_value()) != negated
        truth = Truth(self, negated)
        # A draw has no place on the tape, so its comparison forks even if it is used as a number.
        if self.holds & DRAWS or surroundings.get().literal:
            return bool(truth)
        run.comparisons.append((len(run.forks), truth))
        return truth

    def __and__(self, other: Any) -> Any:
        """With the bits of a plain whole number."""
        if not isinstance(other, int | np.integer | np.bool_) or other < 0:
            return NotImplemented
        bits = (2**k for k in range(int(other).bit_length()) if int(other) >> k & 1)
        return sum(bit * (self // bit % 2) for bit in bits)

    def __or__(self, other: Any) -> Any:
        return self + other - (self & other) if scalar_of(other) is not None else NotImplemented

    def __xor__(self, other: Any) -> Any:
        return (self | other) - (self & other) if scalar_of(other) is not None else NotImplemented

    def __rand__(self, other: Any) -> Any:
        return self.__and__(other)

    def __ror__(self, other: Any) -> Any:
        return self.__or__(other)

    def __rxor__(self, other: Any) -> Any:
        return self.__xor__(other)

    def __lshift__(self, other: Any) -> Any:
        return self * 2**other

    def __rshift__(self, other: Any) -> Any:
        return self // 2**other

    def __rlshift__(self, other: Any) -> Any:
        return other * 2**self

    def __floor__(self) -> "Symbol":
        return calculate(Op.FLOOR, self)

    def __ceil__(self) -> "Symbol":
        return -calculate(Op.FLOOR, -self)

    def __round__(self, digits: int | None = None) -> "Symbol":
        if digits is not None:
            raise UntraceableError("round() to some digits cannot be traced: leave it out")
        return rounded(self)

    def __bool__(self) -> bool:
        return bool(self != 0)

    def __int__(self) -> int:
        run = explorer.get(None)
        return int(self.kept_value()) if run is None else run.whole_part(self.node)

    __index__ = __trunc__ = __int__

    def __hash__(self) -> int:
        whole = int(self)
        if not isinstance(self, Truth) and self != whole:
            raise UntraceableError("only a whole number can be a key: compare it with `if` instead")
        if type(self) is not Symbol or self.holds:  # a key may outlive its path, in a cache
            vars(self).update(form=constant(whole), terms=0)
        return hash(whole)

    def kept_value(self) -> float:
        """Its value after tracing. It has one if it was worked out from keys alone."""
        if self.node.op is not Op.CONSTANT:
            raise InputError(
                "it keeps a count or a parameter from one call for the next. Keep only what "
                "depends on neither"
            )
        return self.node.value

    def __float__(self) -> float:
        if explorer.get(None) is None:
            return self.kept_value()
        raise FloatWantedError(sys._getframe(1).f_globals)

    def __repr__(self) -> str:
        return format(self)

    def __format__(self, spec: str) -> str:
        return format(int(self), spec) if self._literal_type() is int else "<a traced number>"

    @property  # type: ignore[misc]
    def __class__(self) -> Any:
        """What `isinstance` and `match` ask for."""
        caller = sys._getframe(1)
        if caller.f_code.co_name == "__instancecheck__" and caller.f_back:
            caller = caller.f_back
        return (is_authors(caller.f_code.co_filename) and self._literal_type()) or type(self)

    def _literal_type(self) -> type | None:
        """In a literal trace, the type that it would most likely have as a plain number."""
        if (run := explorer.get(None)) is None:
            return None
        run.was_inspected, is_literal = True, surroundings.get().literal
        return (int if is_whole(self.node, run.region) else float) if is_literal else None

    def item(self, *_: Any) -> "Symbol":
        return self

    __copy__ = __deepcopy__ = item

    def __getattr__(self, name: str) -> Callable[..., Any]:
        # numpy calls `exp` and the like as methods, on arrays of objects.
        functions = _later("functions").FUNCTIONS
        if name not in functions:
            raise AttributeError(f"a count or a parameter has no attribute {name!r}")
        return lambda *others: functions[name](self, *others)


class Operation(Symbol):
    def __init__(self, op: Op, args: tuple[Any, ...]) -> None:
        holds = POLES if op in _WITH_POLES else 0
        for arg in args:
            if type(arg) is not float:
                holds |= arg.holds
        self.op, self.args, self.holds, self._node = op, args, holds, None

    @_Default
    def form(self) -> Any:
        return self

    def simplified(self) -> Node:
        stack = [self]
        while self._node is None:
            top = stack[-1]
            forms: list[Any] = [constant(x) if type(x) is float else x.form for x in top.args]
            waiting = [each for each in forms if type(each) is not Node and each._node is None]
            if waiting:
                stack += reversed(waiting)
            else:
                nodes = (each if type(each) is Node else each._node for each in forms)
                stack.pop()._node = apply(top.op, *nodes)
        return self._node


class Truth(Operation):
    """A comparison. As a number it is 0 or 1; only asking which forks the path."""

    def __init__(self, comparison: Any, negated: bool) -> None:
        if negated:
            super().__init__(Op.SUBTRACT, (1.0, comparison))
        else:
            super().__init__(comparison.op, comparison.args)
        self._comparison, self._negated = comparison, negated
        self.was_decided = False

    @property
    def test(self) -> Node:
        return self._comparison.node

    def __bool__(self) -> bool:
        if type(self.form) is Node or explorer.get(None) is None:
            return bool(self.kept_value())
        test, is_less, self.was_decided = self.test, explorer.get().is_less, True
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

    def __and__(self, other: Any) -> Any:
        return bool(self) and bool(other) if _is_truth(other) else bool(self) & other

    def __or__(self, other: Any) -> Any:
        return bool(self) or bool(other) if _is_truth(other) else bool(self) | other

    def __xor__(self, other: Any) -> Any:
        return bool(self) != bool(other) if _is_truth(other) else bool(self) ^ other

    def __invert__(self) -> "Truth":
        """As of one of numpy's bools."""
        return Truth(self._comparison, not self._negated)


def _is_truth(value: Any) -> bool:
    return isinstance(value, Truth | bool | np.bool_)


def is_whole(node: Node, region: Region) -> bool:
    whole: dict[Node, bool] = {}
    for part in upwards(node, whole):
        if part.op is Op.CONSTANT:
            whole[part] = part.value.is_integer()
        elif part.op in (Op.ADD, Op.SUBTRACT, Op.MULTIPLY, Op.MODULO, Op.MINIMUM, Op.MAXIMUM):
            whole[part] = all(whole[arg] for arg in part.args)
        else:
            whole[part] = region.domain_of(part).whole
    return whole[node]


def floor_divide(a: Any, b: Any) -> Any:
    # As Python does it: 1 // 0.1 is 9, though 1 / 0.1 rounds to 10.
    return calculate(Op.FLOOR, (a - a % b) / b + 0.5)


def rounded(x: Any) -> Any:
    up = calculate(Op.FLOOR, x + 0.5)
    return up - (up - x == 0.5) * (up % 2)  # Python rounds a tie to the even side
