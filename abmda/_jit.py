"""How kernels are compiled, and the array types in their signatures."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

Ints = NDArray[np.integer[Any]]
Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]

_Function = TypeVar("_Function", bound=Callable[..., Any])


def _compiler(**options: Any) -> Callable[[_Function], _Function]:
    return cast(Any, numba.njit(cache=True, nogil=True, error_model="numpy", **options))


def allocating_kernel(function: _Function) -> _Function:
    """Compile a function that creates arrays or takes a numpy Generator."""
    return _compiler(_nrt=True)(function)


def kernel(function: _Function) -> _Function:
    """Compile a function that creates no array, and so need not count references to any."""
    return _compiler(_nrt=False)(function)


def inline_kernel(function: _Function) -> _Function:
    """Like `kernel`, for a small hot function whose tuples of arrays would be dear to pass."""
    return _compiler(_nrt=False, forceinline=True)(function)
