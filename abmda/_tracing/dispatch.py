"""What numpy's functions do when they are given a symbol or a vector."""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from abmda._tracing.functions import FUNCTIONS
from abmda._tracing.instructions import Op
from abmda._tracing.paths import UntraceableError
from abmda._tracing.symbol import calculate, scalar_of
from abmda._tracing.vector import Vector, product, where

_UFUNCS: dict[str, Callable[..., Any]] = FUNCTIONS | {
    "matmul": product,
    "vecdot": lambda a, b: (a * b).sum(-1),
    "clip": lambda x, low, high: calculate(Op.MINIMUM, calculate(Op.MAXIMUM, x, low), high),
    "bitwise_and": FUNCTIONS["logical_and"],
    "bitwise_or": FUNCTIONS["logical_or"],
    "bitwise_xor": FUNCTIONS["logical_xor"],
    "invert": operator.invert,
}
_REDUCTIONS = {"add": "sum", "multiply": "prod", "maximum": "max", "minimum": "min"}


def call_ufunc(ufunc: np.ufunc, method: str, inputs: Sequence[Any], options: Any) -> Any:
    name, (first, *_) = ufunc.__name__, inputs
    if method == "reduce" and name in _REDUCTIONS and isinstance(first, Vector):
        return getattr(first, _REDUCTIONS[name])(options.get("axis", 0))
    # A plain array cannot hold the result of `array += ...`, but its name is given the result.
    (out,) = options.pop("out", (first,))
    if method != "__call__" or options or out is not first or name not in _UFUNCS:
        raise UntraceableError(
            f"{name} cannot be traced: write it with arithmetic, exp, log and `if`"
        )
    plain = (np.asarray(x) if isinstance(x, list | tuple) else x for x in inputs)
    return _UFUNCS[name](*(x.item() if isinstance(x, np.generic) else x for x in plain))


_METHODS = {"amax": "max", "amin": "min"} | {
    name: name for name in ("sum", "prod", "mean", "max", "min", "any", "all", "clip", "copy")
}
_MOVING = {"ravel", "reshape", "squeeze", "transpose", "take", "delete", "roll", "flip", "tile"}
_OF_SHAPE = {"shape", "ndim", "size", "zeros_like", "ones_like"}


def call_function(function: Any, args: Sequence[Any], options: dict[str, Any]) -> Any:
    name, first = function.__name__, args[0] if args else None
    has_vector = any(isinstance(x, Vector) for x in args)
    if name == "where" and len(args) == 3 and (has_vector or isinstance(first, np.ndarray)):
        return where(*args)
    if name in ("dot", "inner", "vdot") and has_vector and len(args) == 2 and not options:
        if any(scalar_of(x) is not None for x in args):
            return args[0] * args[1]
        if name == "dot" or np.ndim(args[0]) == np.ndim(args[1]) == 1:
            return product(*args)
    if isinstance(first, Vector):
        if name in _METHODS and options.keys() <= {"axis", "keepdims"}:
            return getattr(first, _METHODS[name])(*args[1:], **options)
        if name == "count_nonzero":
            return (first != 0).sum(*args[1:], **options)
        if name in _MOVING:
            return first.moved(lambda array: function(array, *args[1:], **options))
        if name in _OF_SHAPE:
            return function(np.broadcast_to(0.0, first.shape), *args[1:], **options)
    plain = tuple(map(_as_objects, args)), {k: _as_objects(x) for k, x in options.items()}
    return np.empty(0).__array_function__(function, (np.ndarray,), *plain)


def _as_objects(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(_as_objects, value))
    return np.asarray(value) if isinstance(value, Vector) else value
