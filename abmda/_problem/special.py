"""SciPy's incomplete gamma and beta functions and its normal quantile, for kernels.

A kernel calls each by a name that is bound when this module is imported, and not by its address,
so that numba can cache the kernel. The last argument of each is Cython's own, and is 0.
"""

import ctypes
import re
from typing import Any

from llvmlite import binding
from numba import types
from numba.extending import get_cython_function_address
from scipy import special
from scipy.special import cython_special

from abmda._jit.plain import IS_COMPILING

_callbacks: list[Any] = []  # kept alive for the kernels that call them


def _bound(name: str, arguments: int) -> Any:
    if not IS_COMPILING:
        return lambda *values: getattr(special, name)(*values[:-1])
    binding.add_symbol(f"abmda_{name}", _exported(name, arguments) or _callback(name, arguments))
    signature = types.float64(*[types.float64] * arguments, types.intc)
    return types.ExternalFunction(f"abmda_{name}", signature)


def _exported(name: str, arguments: int) -> int | None:
    """The address of SciPy's C function on doubles. It exports one for each type of argument."""
    wanted = f'"double ({"double, " * arguments}int '
    for key, capsule in getattr(cython_special, "__pyx_capi__", {}).items():
        if re.fullmatch(rf"(__pyx_fuse_\d)?{name}", key) and wanted in repr(capsule):
            return int(get_cython_function_address(cython_special.__name__, key))
    return None


def _callback(name: str, arguments: int) -> int | None:
    """The address of a slower call through Python, for a SciPy that exports them otherwise."""
    kind = ctypes.CFUNCTYPE(ctypes.c_double, *[ctypes.c_double] * arguments, ctypes.c_int)
    _callbacks.append(kind(lambda *values: getattr(special, name)(*values[:-1])))
    return ctypes.cast(_callbacks[-1], ctypes.c_void_p).value


gammainc, gammaincc, betainc = _bound("gammainc", 2), _bound("gammaincc", 2), _bound("betainc", 3)
ndtri = _bound("ndtri", 1)
