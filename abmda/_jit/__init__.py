"""How kernels are compiled, and the array types in their signatures.

| Module | Job |
| --- | --- |
| `linking` | Compiles a kernel and all that it calls as one program |
| `cache`, `fingerprint` | Keep the machine code between runs, until what it was made from changes |
| `plain` | Leaves kernels uncompiled, for debugging |
| `records` | Declares the fields of records that kernels read |
| `reference`, `pinned`, `unchecked` | Pass a named tuple of arrays as one pointer |
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from abmda._jit.linking import Kernel
from abmda._jit.plain import IS_COMPILING, uncompiled

Ints = NDArray[np.integer[Any]]
Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]

_Function = TypeVar("_Function", bound=Callable[..., Any])


def _compiled(function: _Function, **options: bool) -> _Function:
    return cast(_Function, Kernel(function, **options) if IS_COMPILING else uncompiled(function))


def allocating_kernel(function: _Function) -> _Function:
    """Compile a function that creates arrays or takes a numpy Generator."""
    return _compiled(function, allocates=True)


def kernel(function: _Function) -> _Function:
    """Compile a function that creates no array, and so need not count references to any."""
    return _compiled(function)


def inline_kernel(function: _Function) -> _Function:
    """Like `kernel`, for a small hot function, which is copied into its callers."""
    return _compiled(function, is_inlined=True)


def shared(function: _Function) -> _Function:
    """Below `kernel`, for a large function with many callers. They share one compiled copy."""
    function.is_shared = True  # type: ignore[attr-defined]
    return function


def is_unloaded(function: Any) -> bool:
    """Has this process yet to compile the kernel, or to read it from the cache?"""
    return IS_COMPILING and not function.overloads


def compile_side_by_side(*calls: tuple[Any, ...]) -> None:
    """Each call is a kernel and its arguments. Processes that come here together share them out."""
    for function, *arguments in calls:
        if is_unloaded(function):
            function.compile_unless_begun(*arguments)
