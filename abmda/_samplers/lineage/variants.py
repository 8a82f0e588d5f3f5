"""Kernels that are compiled only for a forest with traits, so that no other pays for them.

Such a forest has another type. Where a kernel calls one of these, numba is handed the kernel or
its stand-in, by the type of the first argument.
"""

from collections.abc import Callable
from typing import Any, TypeVar

from numba import types

from abmda._jit import inline_kernel, kernel
from abmda._jit.plain import IS_COMPILING

_Function = TypeVar("_Function", bound=Callable[..., Any])


def with_traits_in_place_of(plain: Any) -> Callable[[_Function], _Function]:
    """The result serves every forest: one without traits gets the kernel `plain`."""

    def decorate(function: _Function) -> _Function:
        either: Any = kernel(function)
        if not IS_COMPILING:
            either = lambda f, *rest: (plain if f.traits is None else function)(f, *rest)  # noqa: E731
            return either
        either.stand_in = plain
        for name in ("get_call_template", "get_overload"):
            setattr(either, name, _choosing(getattr(either, name), getattr(plain, name)))
        return either

    return decorate


def _choosing(with_traits: Any, plain: Any) -> Any:
    def method(arguments: Any, *rest: Any) -> Any:
        has_traits = arguments[0].field("traits") != types.none
        return (with_traits if has_traits else plain)(arguments, *rest)

    return method


@inline_kernel
def _nothing(f: Any, first: int = 0, second: int = 0, third: int = 0) -> None:
    pass


only_with_traits = with_traits_in_place_of(_nothing)
