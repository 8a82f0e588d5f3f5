"""Kernels as plain Python, under NUMBA_DISABLE_JIT=1, so that a debugger can step through them."""

import math
from collections.abc import Callable
from functools import wraps
from types import SimpleNamespace
from typing import Any

import numba
import numpy as np

IS_COMPILING = not getattr(numba.config, "DISABLE_JIT", False)

# Machine code gives an infinity or a NaN where Python's math raises an error, and so does numpy.
_UNRAISING = {name: getattr(np, name) for name in ("exp", "expm1", "log", "log1p", "sqrt")}
_MATH = SimpleNamespace(**vars(math) | _UNRAISING)


def uncompiled(function: Callable[..., Any]) -> Any:
    if function.__globals__.get("math") is math:
        function.__globals__["math"] = _MATH
    np.seterr(all="ignore")

    @wraps(function)
    def call(*arguments: Any) -> Any:
        return function(*map(_assignable, arguments))

    return call


def _assignable(item: Any) -> Any:
    """A kernel may assign to a named tuple's numbers, in a copy that its callees share."""
    if not isinstance(item, tuple) or not hasattr(item, "_fields"):
        return item
    return SimpleNamespace(**dict(zip(item._fields, map(_assignable, item), strict=True)))
