"""How kernels are compiled, and the array types in their signatures."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

from abmda._kernel_cache import KernelCache

Ints = NDArray[np.integer[Any]]
Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]

_Function = TypeVar("_Function", bound=Callable[..., Any])


def _compiled(function: _Function, **options: Any) -> _Function:
    dispatcher: Any = numba.njit(nogil=True, error_model="numpy", **options)(function)
    dispatcher._cache = KernelCache(function)
    return cast(_Function, dispatcher)


def allocating_kernel(function: _Function) -> _Function:
    """Compile a function that creates arrays or takes a numpy Generator."""
    return _compiled(function, _nrt=True)


def kernel(function: _Function) -> _Function:
    """Compile a function that creates no array, and so need not count references to any."""
    return _compiled(function, _nrt=False)


def inline_kernel(function: _Function) -> _Function:
    """Like `kernel`, for a small hot function whose tuples of arrays would be dear to pass."""
    return _compiled(function, _nrt=False, forceinline=True)
