"""A reference to a named tuple whose flat arrays are references too.

Indexing one is a single load, with no allowance for a negative index, and the tuple's fields are
known never to change. That halves the code that a move runs, and the time to compile it.
"""

from operator import getitem, setitem
from typing import Any

from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, lower_getattr_generic, register_model

from abmda._jit.plain import IS_COMPILING
from abmda._jit.reference import Reference, ReferenceModel, hidden, load_constant


class _Unchecked(Reference):
    def field(self, name: str) -> Any:
        found = self.target[self.target.fields.index(name)]
        return _Unchecked(found) if isinstance(found, types.Array | types.BaseTuple) else found


register_model(_Unchecked)(ReferenceModel)


@intrinsic
def _refer_unchecked(_: Any, given: Any) -> Any:
    is_reference = isinstance(given, Reference)

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if is_reference:
            return arguments[0]
        return hidden(builder, cgutils.alloca_once_value(builder, arguments[0]))

    return _Unchecked(given.target if is_reference else given)(given), lower


@intrinsic
def _checked(_: Any, given: Any) -> Any:
    if isinstance(given.target, types.Array):
        return given.target(given), lambda context, builder, signature, both: builder.load(both[0])
    return Reference(given.target)(given), lambda context, builder, signature, both: both[0]


def _same(given: Any) -> Any:
    return given


# Of a named tuple or a flat array.
refer_unchecked: Any = _refer_unchecked if IS_COMPILING else _same
# The plain reference or array again, for a kernel that all samplers share.
checked: Any = _checked if IS_COMPILING else _same


def _load_constant(builder: Any, pointer: Any) -> Any:
    # The moves' loops run a few times each, and LLVM would spend longer on unrolling them.
    builder.function.attributes.add("optsize")
    return load_constant(builder, pointer)


@lower_getattr_generic(_Unchecked)
def _field(context: Any, builder: Any, reference: _Unchecked, pointer: Any, name: str) -> Any:
    address = reference.address(builder, pointer, name)
    nested = isinstance(reference.field(name), Reference)
    return address if nested else _load_constant(builder, address)


def _item(context: Any, builder: Any, signature: Any, arguments: Any) -> tuple[Any, Any]:
    """The type and the address of `array[index]`."""
    array = signature.args[0].target
    field = context.data_model_manager[array].get_field_position("data")
    if context.enable_boundscheck:  # as the tests ask, by NUMBA_BOUNDSCHECK
        size = context.make_array(array)(context, builder, builder.load(arguments[0])).nitems
        cgutils.do_boundscheck(context, builder, arguments[1], size)
    data = _load_constant(builder, cgutils.gep_inbounds(builder, arguments[0], 0, field))
    return array.dtype, builder.gep(data, [arguments[1]], inbounds=True)


@infer_global(getitem)
class _Read(AbstractTemplate):
    def generic(self, arguments: Any, _: Any) -> Any:
        array = arguments[0]
        return array.target.dtype(array, types.intp) if isinstance(array, _Unchecked) else None


@lower_builtin(getitem, _Unchecked, types.intp)
def _read(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return context.unpack_value(builder, *_item(context, builder, signature, arguments))


@infer_global(setitem)
class _Write(AbstractTemplate):
    def generic(self, arguments: Any, _: Any) -> Any:
        array = arguments[0]
        if isinstance(array, _Unchecked):
            return types.none(array, types.intp, array.target.dtype)
        return None


@lower_builtin(setitem, _Unchecked, types.intp, types.Any)
def _write(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
    kind, address = _item(context, builder, signature, arguments)
    context.pack_value(builder, kind, arguments[2], address)
