"""`world.t` while tracing: one trace serves all the times that take the same branches."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from abmda._jit import Ints


class Clock:
    def __init__(self, now: int, steps: int) -> None:
        self.now = now
        self.alike = np.ones(steps, bool)  # the times for which each comparison fell as it did now
        self.is_spoilt = False  # was the time used as a number? Then a plain int is traced instead


def _as_int(value: Any) -> Any:
    if type(value) is not Time:
        return value
    value._clock.is_spoilt = True
    return int(value._values[value._clock.now])


def _plainly(function: Callable[..., Any], swapped: bool = False) -> Callable[..., Any]:
    return lambda *args: function(*map(_as_int, args[::-1] if swapped else args))


def _arithmetic(function: Callable[[Any, Any], Any], swapped: bool = False) -> Callable[..., Any]:
    def method(self: "Time", other: Any) -> Any:
        if type(other) not in (int, np.int64) or not 0 < abs(other) < 2**31:
            return _plainly(function, swapped)(self, other)
        values = function(other, self._values) if swapped else function(self._values, other)
        return Time(self._clock, values)

    return method


def _comparison(function: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    def method(self: "Time", other: Any) -> Any:
        if type(other) not in (int, float, np.int64, np.int32, np.float64):
            return _plainly(function)(self, other)
        clock, holds = self._clock, function(self._values, other)
        clock.alike &= holds == holds[clock.now]
        return function(int(self._values[clock.now]), other)

    return method


class Time:
    """The time, or a whole number made from it. It follows shifts, divisions and comparisons."""

    __array_priority__ = 100  # so that numpy's scalars leave those to it

    def __init__(self, clock: Clock, values: Ints) -> None:
        self._clock, self._values = clock, values

    __add__, __radd__ = _arithmetic(operator.add), _arithmetic(operator.add, True)
    __sub__, __rsub__ = _arithmetic(operator.sub), _arithmetic(operator.sub, True)
    __mod__, __floordiv__ = _arithmetic(operator.mod), _arithmetic(operator.floordiv)
    __lt__, __le__ = _comparison(operator.lt), _comparison(operator.le)
    __gt__, __ge__ = _comparison(operator.gt), _comparison(operator.ge)
    __eq__, __ne__ = _comparison(operator.eq), _comparison(operator.ne)  # type: ignore[assignment]

    def __bool__(self) -> bool:
        return self != 0

    # In all else it is an int, so that a cache which the call fills is sound.
    __mul__, __rmul__ = _plainly(operator.mul), _plainly(operator.mul, True)
    __truediv__, __rtruediv__ = _plainly(operator.truediv), _plainly(operator.truediv, True)
    __pow__, __rpow__ = _plainly(pow), _plainly(pow, True)
    __rmod__, __rfloordiv__ = _plainly(operator.mod, True), _plainly(operator.floordiv, True)
    __and__, __divmod__, __neg__ = _plainly(operator.and_), _plainly(divmod), _plainly(operator.neg)
    __abs__, __round__ = _plainly(abs), _plainly(round)
    __float__, __hash__ = _plainly(float), _plainly(hash)
    __repr__, __format__ = _plainly(repr), _plainly(format)
    __index__ = __int__ = __trunc__ = _plainly(int)
    __class__ = property(_plainly(type))  # type: ignore[assignment]  # isinstance asks for it

    def __getattr__(self, name: str) -> Any:
        return getattr(_as_int(self), name)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.array(_as_int(self), dtype)

    def __reduce_ex__(self, _: Any) -> Any:
        return int, (_as_int(self),)
