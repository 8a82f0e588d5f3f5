"""A named tuple of arrays that Python hands to kernels as one pointer.

numba takes some 40 µs to unpack a tuple of a hundred arrays at each call. A pinned tuple is laid
out once in numba's form.
"""

from collections.abc import Hashable
from typing import Any

import numpy as np
from numba import typeof, types
from numba.core.datamodel import default_manager
from numba.core.typeconv import Conversion
from numba.extending import NativeValue, lower_cast, register_model, unbox

from abmda._jit.plain import IS_COMPILING
from abmda._jit.reference import Reference, ReferenceModel


class PinnedReference(Reference):
    def can_convert_to(self, typingctx: Any, other: Any) -> Any:
        return Conversion.safe if other == Reference(self.target) else None


register_model(PinnedReference)(ReferenceModel)
lower_cast(PinnedReference, Reference)(lambda context, builder, given, wanted, pointer: pointer)

_references: dict[Hashable, Reference] = {}  # since `typeof` takes milliseconds
_ARRAY_FIELDS = default_manager[types.float64[:]]._fields  # numba's layout of an array


class Pinned:
    """It keeps the arrays alive. They may change, but only in place."""

    def __new__(cls, arrays: tuple[Any, ...]) -> Any:
        return super().__new__(cls) if IS_COMPILING else arrays

    def __init__(self, arrays: tuple[Any, ...]) -> None:
        words: list[int] = []
        if (form := _lay_out(arrays, words)) not in _references:
            _references[form] = PinnedReference(typeof(arrays))
        self._arrays, self._numba_type_ = arrays, _references[form]
        self._memory = np.array(words, np.int64)
        self.address = self._memory.ctypes.data


def _lay_out(item: Any, words: list[int]) -> Hashable:
    """Append numba's form of it. Returns all that its type depends on."""
    if isinstance(item, tuple):
        return type(item), *(_lay_out(each, words) for each in item)
    if isinstance(item, np.ndarray):
        fields = {"meminfo": [0], "parent": [0], "nitems": [item.size], "data": [item.ctypes.data]}
        fields |= {"itemsize": [item.itemsize], "shape": [*item.shape], "strides": [*item.strides]}
        words += [word for name in _ARRAY_FIELDS for word in fields[name]]
        return item.dtype, item.ndim, item.flags.num
    number = np.array(item)
    assert number.itemsize == 8, "only numbers of a whole word can be pinned"
    words.append(int(number.view(np.int64)))
    return number.dtype


@unbox(PinnedReference)
def _unbox(reference: Reference, pinned: Any, context: Any) -> NativeValue:
    address = context.pyapi.object_getattr_string(pinned, "address")
    pointer = context.pyapi.long_as_voidptr(address)
    context.pyapi.decref(address)
    return NativeValue(context.builder.bitcast(pointer, context.context.get_value_type(reference)))
