"""Observation operators: functions from the selected count to the distribution of a reading."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal, get_args, overload

from abmda._errors import InputError, unknown
from abmda._model.axes import Axes

Reading = Literal["count", "flag", "real"]
MOST_PARTS = 50  # those that a row leaves empty are the bits of one float


@dataclass(frozen=True)
class Operator:
    """`function(n, **arguments)` gives a Distribution, `{reading: probability}` or a reading."""

    function: Callable[..., Any]
    column: str | tuple[str, ...] = "count"
    reading: Reading = "count"
    default: float | None = None
    by: str | None = None
    # Where the entry chooses `column` or `by`: from the axes and the entry's keys, which it may
    # rewrite, to the fields that are to change.
    settle: Callable[[Axes, dict[str, Any]], dict[str, Any]] | None = None
    reads_counts: bool = True  # if not, a row's selector only gives it a time and labels

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise InputError(
                f"abmda.operator decorates a function, not {self.function!r}. Name its options, "
                'as in @abmda.operator(column="value")'
            )
        if not isinstance(self.default, Real | None):
            raise InputError(f"default must be a number, not {self.default!r}")
        if self.reading not in get_args(Reading):
            raise InputError(unknown("kind of reading", self.reading, get_args(Reading)))
        names = self.columns
        if not (names and all(isinstance(each, str) for each in names)):
            raise InputError(f"column must be a name or a tuple of names, not {self.column!r}")
        if len(set(names)) < len(names) or len(names) > MOST_PARTS:
            raise InputError(f"a reading's columns must all differ, and be at most {MOST_PARTS}")
        if self.has_parts and self.default is not None:
            raise InputError("a reading of several parts cannot have a default")
        if not isinstance(self.by, str | None):
            raise InputError(f"by must be the name of one axis, not {self.by!r}")

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.function(*args, **kwargs)

    @property
    def has_parts(self) -> bool:
        return isinstance(self.column, tuple)

    @property
    def columns(self) -> tuple[str, ...]:
        return self.column if isinstance(self.column, tuple) else (self.column,)


@overload
def operator(function: Callable[..., Any], /) -> Operator: ...


@overload
def operator(
    *,
    column: str | Sequence[str] = "count",
    reading: Reading = "count",
    default: float | None = None,
    by: str | None = None,
) -> Callable[[Callable[..., Any]], Operator]: ...


def operator(
    function: Any = None,
    /,
    *,
    column: str | Sequence[str] = "count",
    reading: Reading = "count",
    default: float | None = None,
    by: str | None = None,
) -> Any:
    """Say which column holds an operator's readings, and what they are.

    A `count` is a whole number from 0, a `flag` is 0 or 1, and a `real` is any finite number.
    With a `default`, a table may leave the column out. A plain function reads counts from `count`.

    With several columns a reading has several parts, and the operator returns a law over tuples:
    an `abmda.Multinomial`, a tuple of independent laws, or `{tuple: probability}`. With `by`, the
    name of an axis, `n` maps each of its labels to its own sum within the row's selector.
    """
    if reading not in get_args(Reading):
        raise InputError(unknown("kind of reading", reading, get_args(Reading)))
    names: Any = tuple(column) if isinstance(column, list | tuple) else column

    def decorate(function: Callable[..., Any]) -> Operator:
        return Operator(function, names, reading, default, by)

    return decorate if function is None else decorate(function)


def as_operator(function: Callable[..., Any]) -> Operator:
    return function if isinstance(function, Operator) else Operator(function)
