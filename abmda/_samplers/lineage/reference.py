"""Passing a large named tuple of arrays between kernels as one pointer.

numba passes a tuple by value, seven words for each array, and its structrefs need reference
counts. A reference reads like the tuple itself, so the kernels also run as plain Python, with
every index checked, under NUMBA_DISABLE_JIT=1. Compiled, an index is never negative or checked.
"""

from collections.abc import Callable
from operator import getitem, setitem
from typing import Any, TypeVar

import numba
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.typing.templates import AbstractTemplate, AttributeTemplate, infer_global
from numba.extending import (
    infer_getattr,
    lower_builtin,
    lower_getattr_generic,
    models,
    register_model,
    type_callable,
)

_Value = TypeVar("_Value")
_Function = TypeVar("_Function", bound=Callable[..., Any])


def part(function: _Function) -> _Function:
    """Compile a function that only kernels call."""
    return _compiled(function, forceinline=False)


def inline_part(function: _Function) -> _Function:
    return _compiled(function, forceinline=True)


def _compiled(function: Any, *, forceinline: bool) -> Any:
    function = getattr(function, "py_func", function)
    bare = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    compiled = numba.njit(function, error_model="numpy", forceinline=forceinline, **bare)
    if compiled is not function:
        # numba would compile it again for each literal argument and each width of integer.
        template = compiled.get_call_template
        compiled.get_call_template = lambda args, kws: template(tuple(map(_widened, args)), kws)
    return compiled


def _widened(kind: Any) -> Any:
    return types.int64 if isinstance(kind, types.Integer) else types.unliteral(kind)


def refer_to(value: _Value) -> _Value:
    """A reference that holds until the kernel that made it returns."""
    return value


def whole(reference: _Value) -> _Value:
    """The tuple or array itself, for a kernel that knows nothing of references."""
    return reference


class _Reference(types.Type):
    def __init__(self, target: Any) -> None:
        self.target = target
        super().__init__(f"reference({target})")

    @property
    def mangling_args(self) -> tuple[str, tuple[()]]:
        return "reference", ()  # a short symbol; numba adds a number that makes it unique


@register_model(_Reference)
class _ReferenceModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Reference) -> None:
        super().__init__(manager, kind, manager.lookup(kind.target).get_value_type().as_pointer())


def _load_constant(builder: Any, pointer: Any) -> Any:
    value = builder.load(pointer)
    value.set_metadata("invariant.load", builder.module.add_metadata([]))
    return value


def _item_pointer(context: Any, builder: Any, array: Any, pointer: Any, index: Any) -> Any:
    field = context.data_model_manager[array].get_field_position("data")
    data = _load_constant(builder, cgutils.gep_inbounds(builder, pointer, 0, field))
    return builder.gep(data, [index], inbounds=True)


@type_callable(refer_to)
def _type_refer_to(_: Any) -> Any:
    return lambda value: _Reference(value)


@lower_builtin(refer_to, types.Any)
def _refer_to(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    pointer = cgutils.alloca_once_value(builder, arguments[0])
    # Empty assembly hides where the pointer came from, so no constant load precedes the store.
    identity = ir.FunctionType(pointer.type, [pointer.type])
    return builder.asm(identity, "", "=r,0,~{memory}", [pointer], side_effect=True)


@type_callable(whole)
def _type_whole(_: Any) -> Any:
    return lambda reference: reference.target


@lower_builtin(whole, _Reference)
def _whole(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return _load_constant(builder, arguments[0])


@infer_global(getitem)
class _Read(AbstractTemplate):
    def generic(self, arguments: Any, _: Any) -> Any:
        array = arguments[0]
        return array.target.dtype(array, types.intp) if isinstance(array, _Reference) else None


@lower_builtin(getitem, _Reference, types.intp)
def _read(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = signature.args[0].target
    pointer = _item_pointer(context, builder, array, *arguments)
    return context.unpack_value(builder, array.dtype, pointer)


@infer_global(setitem)
class _Write(AbstractTemplate):
    def generic(self, arguments: Any, _: Any) -> Any:
        array = arguments[0]
        if isinstance(array, _Reference):
            return types.none(array, types.intp, array.target.dtype)
        return None


@lower_builtin(setitem, _Reference, types.intp, types.Any)
def _write(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
    array = signature.args[0].target
    pointer = _item_pointer(context, builder, array, *arguments[:2])
    context.pack_value(builder, array.dtype, arguments[2], pointer)


def _field_type(field: Any) -> Any:
    return _Reference(field) if isinstance(field, types.Array | types.BaseTuple) else field


@infer_getattr
class _Fields(AttributeTemplate):
    key = _Reference

    def generic_resolve(self, reference: _Reference, name: str) -> Any:
        names = getattr(reference.target, "fields", ())
        return _field_type(reference.target[names.index(name)]) if name in names else None


@lower_getattr_generic(_Reference)
def _field(context: Any, builder: Any, reference: _Reference, pointer: Any, name: str) -> Any:
    position = reference.target.fields.index(name)
    field, pointer = reference.target[position], cgutils.gep_inbounds(builder, pointer, 0, position)
    if isinstance(_field_type(field), _Reference):
        return pointer
    return _load_constant(builder, pointer)
