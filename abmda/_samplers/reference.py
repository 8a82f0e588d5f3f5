"""Named tuples passed between kernels by one pointer, not by hundreds of words.

numba's own structref needs reference counting, which kernels do without. A reference points to a
copy on the stack of the kernel that took it. So its arrays are shared with Python, but a number
that is assigned to one of its fields lasts only until that kernel returns.
"""

from collections.abc import Callable
from typing import Any, TypeVar

from numba import njit, types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    infer_getattr,
    intrinsic,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
)

_Function = TypeVar("_Function", bound=Callable[..., Any])


def routine(function: _Function) -> _Function:
    """Compile a function that takes a reference, and so that only kernels call."""
    return _routine(function, forceinline=False)


def inline_routine(function: _Function) -> _Function:
    return _routine(function, forceinline=True)


def _routine(function: Any, forceinline: bool) -> Any:
    options: Any = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    compiled = njit(error_model="numpy", forceinline=forceinline, **options)(function)
    template = compiled.get_call_template

    # numba would compile it again for each constant argument, and for each width of integer.
    def widened(arguments: Any, keywords: Any) -> Any:
        wide = (types.int64 if isinstance(a, types.Integer) else a for a in arguments)
        return template(tuple(map(types.unliteral, wide)), keywords)

    compiled.get_call_template = widened
    return compiled


class Reference(types.Type):
    def __init__(self, target: Any) -> None:
        self.target = target
        super().__init__(f"Reference({target.instance_class.__name__})")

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
    address = reference.address(builder, pointer, name)
    return address if isinstance(reference.field(name), Reference) else builder.load(address)


@lower_setattr_generic(Reference)
def _set(context: Any, builder: Any, signature: Any, arguments: Any, name: str) -> None:
    reference, given = signature.args
    value = context.cast(builder, arguments[1], given, reference.field(name))
    builder.store(value, reference.address(builder, arguments[0], name))


@intrinsic
def _refer(_: Any, target: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return cgutils.alloca_once_value(builder, arguments[0])

    return Reference(target)(target), lower


@intrinsic
def _value(_: Any, reference: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(arguments[0])

    return reference.target(reference), lower


refer: Any = _refer  # a reference to a named tuple; never return it
value: Any = _value  # the named tuple again, for a kernel that takes one
