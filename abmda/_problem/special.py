"""SciPy's incomplete gamma and beta functions, for kernels.

A kernel calls each by a name that is bound when this module is imported, and not by its address,
so that numba can cache the kernel. The last argument of each is Cython's own, and is 0.
"""

from typing import Any

from llvmlite import binding
from numba import types
from numba.extending import get_cython_function_address
from scipy.special import cython_special


def _bound(name: str, arguments: int) -> Any:
    exported = cython_special.__pyx_capi__
    # A function of several types is exported once for each.
    (key,) = (
        key
        for key, capsule in exported.items()
        if key in (name, f"__pyx_fuse_0{name}", f"__pyx_fuse_1{name}")
        and '"double (double' in repr(capsule)
    )
    binding.add_symbol(f"abmda_{name}", get_cython_function_address(cython_special.__name__, key))
    signature = types.float64(*[types.float64] * arguments, types.intc)
    return types.ExternalFunction(f"abmda_{name}", signature)


gammainc, gammaincc, betainc = _bound("gammainc", 2), _bound("gammaincc", 2), _bound("betainc", 3)
