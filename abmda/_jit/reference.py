"""Named tuples passed between kernels by one pointer, not by hundreds of words.

A kernel that Python calls with a named tuple is given a reference to a copy of it on the stack. So
its arrays are shared with Python, but a number that is assigned to one of its fields lasts only
until that kernel returns. A reference has fields, but cannot be indexed, unpacked or returned.
numba's own structref needs reference counting, which kernels do without.
"""

import zlib
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import impl_ret_borrowed
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
    unbox,
)


class Reference(types.Type):
    def __init__(self, target: Any) -> None:
        self.target = target
        # The name is short, yet differs with the fields' types: it names the machine code too.
        super().__init__(f"{type(self).__name__}{zlib.crc32(target.name.encode())}")

    @property
    def key(self) -> Any:
        return self.target

    def field(self, name: str) -> Any:
        """A field that is itself a named tuple gives a reference to it."""
        found = self.target[self.target.fields.index(name)]
        return Reference(found) if isinstance(found, types.BaseNamedTuple) else found

    def address(self, builder: Any, pointer: Any, name: str) -> Any:
        return cgutils.gep_inbounds(builder, pointer, 0, self.target.fields.index(name))


@register_model(Reference)
class ReferenceModel(models.PrimitiveModel):
    def __init__(self, manager: Any, reference: Reference) -> None:
        pointer = manager.lookup(reference.target).get_value_type().as_pointer()
        super().__init__(manager, reference, pointer)


@infer_getattr
class _Fields(AttributeTemplate):
    key = Reference

    def generic_resolve(self, reference: Reference, name: str) -> Any:  # type: ignore[override]
        return reference.field(name) if name in reference.target.fields else None


@lower_getattr_generic(Reference)
def _get(context: Any, builder: Any, reference: Reference, pointer: Any, name: str) -> Any:
    address, kind = reference.address(builder, pointer, name), reference.field(name)
    if isinstance(kind, Reference):
        return address
    if isinstance(kind, types.Number | types.Boolean):
        return builder.load(address)
    return impl_ret_borrowed(context, builder, kind, load_constant(builder, address))


@lower_setattr_generic(Reference)
def _set(context: Any, builder: Any, signature: Any, arguments: Any, name: str) -> None:
    reference, given = signature.args
    assert isinstance(reference.field(name), types.Number | types.Boolean), "only numbers change"
    value = context.cast(builder, arguments[1], given, reference.field(name))
    builder.store(value, reference.address(builder, arguments[0], name))


def load_constant(builder: Any, pointer: Any) -> Any:
    """Load what never changes, so that LLVM need not load it again after each store."""
    value = builder.load(pointer)
    value.set_metadata("invariant.load", builder.module.add_metadata([]))
    return value


def hidden(builder: Any, pointer: Any) -> Any:
    """Empty assembly hides where a pointer came from, so no constant load precedes a store."""
    identity = ir.FunctionType(pointer.type, [pointer.type])
    return builder.asm(identity, "", "=r,0,~{memory}", [pointer], side_effect=True)


@unbox(Reference)
def _unbox(argument: Reference, given: Any, unboxing: Any) -> NativeValue:
    """The dispatcher has checked every type, and the caller keeps the arrays alive."""
    builder, python = unboxing.builder, unboxing.pyapi
    pointer = cgutils.alloca_once(builder, unboxing.context.get_value_type(argument.target))
    signature = ir.FunctionType(ir.IntType(32), [python.pyobj, python.voidptr])
    adapt = cgutils.get_or_insert_function(builder.module, signature, "numba_adapt_ndarray")

    def fill(kind: Any, item: Any, address: Any) -> None:
        if isinstance(kind, types.BaseTuple):
            for i, each in enumerate(kind.types):  # type: ignore[attr-defined]
                place = cgutils.gep_inbounds(builder, address, 0, i)
                fill(each, python.tuple_getitem(item, i), place)
        elif isinstance(kind, types.Array):
            builder.call(adapt, [item, builder.bitcast(address, python.voidptr)])
        else:
            builder.store(unboxing.unbox(kind, item).value, address)

    fill(argument.target, given, pointer)
    return NativeValue(hidden(builder, pointer), is_error=python.c_api_error())
