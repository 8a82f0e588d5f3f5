"""A digest of all that a kernel's machine code depends on, outside the compiler.

numba compiles a function's bytecode, and takes each global name that it reads for a constant. So
the digest covers the bytecode, the values of those names, and likewise each kernel that is called.
It is taken from the objects in memory. An edit to a comment, or to code that the kernel never
reaches, leaves it as it was.
"""

import dis
import hashlib
import sys
from collections.abc import Iterator
from enum import Enum
from functools import cache
from types import CodeType, ModuleType
from typing import Any

import numpy as np
from numba import types
from numba.core.dispatcher import Dispatcher

# The name of the cache's folder covers these, by their versions or their source.
_TOOLS = tuple(f"{name}." for name in (*sys.stdlib_module_names, "numpy", "numba", "abmda._jit"))
_PLAIN = type(None), bool, int, float, str, bytes, type(...), np.generic, np.dtype


def digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:32]


@cache
def fingerprint(kernel: Any) -> str:
    function = kernel.py_func
    parts = (
        function.__module__,
        function.__qualname__,
        kernel.how_compiled(),
        function.__code__,
        function.__defaults__,
        tuple(cell.cell_contents for cell in function.__closure__ or ()),
        tuple(_globals_read(function.__code__, function.__globals__)),
    )
    return digest(_describe(parts).encode())


def describe_type(kind: Any) -> str:
    """numba's name for a named tuple leaves out its fields, whose order the machine code fixes."""
    kind = getattr(kind, "target", kind)
    if not isinstance(kind, types.BaseTuple):
        return repr(kind)
    members = ", ".join(map(describe_type, kind.types))  # type: ignore[attr-defined]
    return f"{_describe(getattr(kind, 'instance_class', tuple))}({members})"


def _globals_read(code: CodeType, names: dict[str, Any]) -> Iterator[Any]:
    """Each value, taken as far down a chain of attributes as it leads through modules."""
    chain: list[Any] = []
    for step in dis.get_instructions(code):
        if step.opname == "EXTENDED_ARG":
            continue
        if step.opname in ("LOAD_ATTR", "LOAD_METHOD") and chain and _has_constants(chain[0]):
            chain = [getattr(chain[0], step.argval)]
            continue
        yield from chain
        is_global = step.opname == "LOAD_GLOBAL" and step.argval in names
        chain = [names[step.argval]] if is_global else []
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _globals_read(constant, names)


def _has_constants(value: Any) -> bool:
    return isinstance(value, ModuleType) or (isinstance(value, type) and issubclass(value, Enum))


def _describe(value: Any) -> str:
    if isinstance(value, Dispatcher):
        return fingerprint(value)
    if isinstance(value, _PLAIN):
        return repr(value)
    if isinstance(value, tuple):
        return f"{_describe(type(value))}({', '.join(map(_describe, value))})"
    if isinstance(value, frozenset):
        return repr(sorted(map(_describe, value)))
    if isinstance(value, np.ndarray):
        return f"{value.dtype}{value.shape}{digest(value.tobytes())}"
    if isinstance(value, CodeType):
        body = value.co_code, value.co_consts, value.co_names, value.co_varnames
        return _describe((*body, value.co_argcount, value.co_exceptiontable))
    if isinstance(value, types.ExternalFunction):
        return f"{value.symbol}{value.sig}"
    module, name = getattr(value, "__module__", None) or "", getattr(value, "__name__", "")
    if isinstance(value, type) and issubclass(value, tuple | Exception):
        fields = getattr(value, "_fields", ()), *getattr(value, "_field_defaults", {}).items()
        return f"{module}.{name}{_describe(fields) if fields[0] else ''}"
    if isinstance(value, np.ufunc) or f"{module}.".startswith(_TOOLS):
        return f"{module}.{name}"
    raise TypeError(f"a kernel reads {value!r}, and the cache could not tell when that changes")
