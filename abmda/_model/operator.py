"""Observation operators: functions from the selected count to the distribution of a reading."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, get_args

from abmda._errors import InputError, unknown

Reading = Literal["count", "flag", "real"]


@dataclass(frozen=True)
class Operator:
    """`function(n, **arguments)` gives a Distribution, `{reading: probability}` or a reading."""

    function: Callable[..., Any]
    column: str = "count"
    reading: Reading = "count"
    default: float | None = None

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.function(*args, **kwargs)


def operator(
    *, column: str = "count", reading: Reading = "count", default: float | None = None
) -> Callable[[Callable[..., Any]], Operator]:
    """Say which column holds an operator's readings, and what they are.

    A `count` is a whole number from 0, a `flag` is 0 or 1, and a `real` is any finite number.
    With a `default`, a table may leave the column out. A plain function reads counts from `count`.
    """
    if reading not in get_args(Reading):
        raise InputError(unknown("kind of reading", reading, get_args(Reading)))
    return lambda function: Operator(function, column, reading, default)


def as_operator(function: Callable[..., Any]) -> Operator:
    return function if isinstance(function, Operator) else Operator(function)
