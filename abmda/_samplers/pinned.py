"""A named tuple of arrays that Python hands to kernels as one pointer.

numba takes some 40 µs to unpack a tuple of a hundred arrays at each call, and seconds to compile
the unpacking for each kernel. A pinned tuple is unpacked once, and arrives as a reference.
"""

from typing import Any

import numpy as np
from numba import typeof, types
from numba.extending import NativeValue, intrinsic, unbox

from abmda._jit import Ints, kernel
from abmda._samplers.reference import Reference


class Pinned:
    """It keeps the arrays alive. They may change, but only in place."""

    def __init__(self, arrays: tuple[Any, ...]) -> None:
        self._arrays, self._numba_type_ = arrays, Reference(typeof(arrays))
        self._memory = np.zeros(_words(arrays), np.int64)
        _copy(arrays, self._memory)
        self.address = self._memory.ctypes.data


def _words(item: Any) -> int:
    """Enough for numba's form of it: an array has five words, and two for each dimension."""
    return sum(map(_words, item)) if isinstance(item, tuple) else 5 + 2 * np.ndim(item)


@unbox(Reference)
def _unbox(reference: Reference, pinned: Any, context: Any) -> NativeValue:
    address = context.pyapi.object_getattr_string(pinned, "address")
    pointer = context.pyapi.long_as_voidptr(address)
    context.pyapi.decref(address)
    return NativeValue(context.builder.bitcast(pointer, context.context.get_value_type(reference)))


@intrinsic
def _store(_: Any, arrays: Any, address: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[0], builder.inttoptr(arguments[1], arguments[0].type.as_pointer()))
        return context.get_dummy_value()

    return types.none(arrays, address), lower


@kernel
def _copy(arrays: Any, memory: Ints) -> None:
    _store(arrays, memory.ctypes.data)  # type: ignore[call-arg]
