"""`world.t` while tracing: one trace serves all the times that take the same branches."""

import operator
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from abmda._jit import Ints


class PlainTimeWantedError(BaseException):
    """The time was used as a number. Not an Exception, so that the author's handlers let it by."""


class Clock:
    def __init__(self, now: int, steps: int) -> None:
        self.now = now
        self.alike = np.ones(steps, bool)  # the times for which each comparison fell as it did now
        self.is_spoilt = False


def _arithmetic(function: Callable[[Any, Any], Any], swapped: bool = False) -> Callable[..., Any]:
    def method(self: "Time", other: Any) -> Any:
        if type(other) not in (int, np.int64) or abs(other) >= 2**31:
            self._give_up()
        if function in (operator.mod, operator.floordiv) and other == 0:
            self._give_up()
        values = function(other, self._values) if swapped else function(self._values, other)
        return Time(self._clock, values)

    return method


def _comparison(function: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    def method(self: "Time", other: Any) -> Any:
        if type(other) not in (int, float, np.int64, np.int32, np.float64):
            self._give_up()
        clock, holds = self._clock, function(self._values, other)
        clock.alike &= holds == holds[clock.now]
        return function(int(self._values[clock.now]), other)

    return method


class Time:
    """The time, or a whole number made from it. It can be shifted, divided and compared."""

    __array_ufunc__ = None

    def __init__(self, clock: Clock, values: Ints) -> None:
        self._clock, self._values = clock, values

    def _give_up(self, *_: Any, **__: Any) -> NoReturn:
        self._clock.is_spoilt = True
        raise PlainTimeWantedError

    __add__, __radd__ = _arithmetic(operator.add), _arithmetic(operator.add, True)
    __sub__, __rsub__ = _arithmetic(operator.sub), _arithmetic(operator.sub, True)
    __mod__, __floordiv__ = _arithmetic(operator.mod), _arithmetic(operator.floordiv)
    __lt__, __le__ = _comparison(operator.lt), _comparison(operator.le)
    __gt__, __ge__ = _comparison(operator.gt), _comparison(operator.ge)
    __eq__, __ne__ = _comparison(operator.eq), _comparison(operator.ne)  # type: ignore[assignment]

    def __bool__(self) -> bool:
        return self != 0

    # Any other use must be noticed even if the author's code catches the error.
    __mul__ = __rmul__ = __truediv__ = __rtruediv__ = __rmod__ = __rfloordiv__ = _give_up
    __pow__ = __rpow__ = __neg__ = __pos__ = __abs__ = __divmod__ = __rdivmod__ = _give_up
    __and__ = __rand__ = __or__ = __ror__ = __xor__ = __rxor__ = __invert__ = _give_up
    __lshift__ = __rlshift__ = __rshift__ = __rrshift__ = __round__ = __trunc__ = _give_up
    __index__ = __int__ = __float__ = __hash__ = __repr__ = __format__ = _give_up
    __getattr__ = __reduce_ex__ = _give_up
    __class__ = property(_give_up)  # type: ignore[assignment]  # which isinstance asks for
