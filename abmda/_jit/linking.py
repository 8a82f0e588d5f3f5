"""Compiling a kernel and all that it calls as one program.

numba optimises each function together with its callees, and makes machine code of it. So a function
ten calls deep is optimised and emitted ten times. Here a callee stops at LLVM's intermediate form.
Only a kernel that Python calls is linked, optimised and emitted.
"""

from collections.abc import Callable, Iterator
from functools import partial
from importlib import import_module
from typing import Any

from numba import types
from numba.core import codegen, compiler, event, registry, typing
from numba.core.dispatcher import _FunctionCompiler  # type: ignore[attr-defined]

from abmda._jit.cache import KernelCache
from abmda._jit.pinned import PinnedReference
from abmda._jit.reference import Reference


class Kernel(registry.CPUDispatcher):
    """What `numba.njit` would give, but for how it is compiled and cached."""

    def __init__(
        self, function: Callable[..., Any], *, allocates: bool = False, is_inlined: bool = False
    ) -> None:
        # numba compiles its own functions again for each set of options that it meets. So these
        # vary as little as they can, and the pipelines set the rest.
        options = {"nopython": True, "error_model": "numpy", "_nrt": allocates}
        super().__init__(function, {}, options)
        given: Any = function, self.targetdescr, options, {}
        self._compiler = _EntryCompiler(*given, _FromPython)
        self._callee = _FunctionCompiler(*given, _Inlined if is_inlined else _Callee)
        self._cache = KernelCache(self)
        self._as_callee: dict[tuple[Any, ...], tuple[Any, Any]] = {}
        self._is_inlined = is_inlined
        self.stand_in: Kernel | None = None  # compiled in its place for some arguments

    def how_compiled(self) -> tuple[Any, ...]:
        is_shared = getattr(self.py_func, "is_shared", False)
        return self.targetoptions["_nrt"], self._is_inlined, is_shared, self.stand_in

    def compile(self, sig: Any) -> Any:
        if sig in self.overloads or self._cache.holds(sig, self.targetctx):
            return super().compile(sig)
        # Waiting for another process to compile it counts as compiling.
        notice = event.trigger_event("numba:compile", {"dispatcher": self})
        with notice, self._cache.turn(sig, self.targetctx, wait=True):
            return super().compile(sig)

    def compile_unless_begun(self, *arguments: Any) -> None:
        """For these arguments, unless the cache has it or another process is at it."""
        sig = tuple(map(self.typeof_pyval, arguments))
        if not self._cache.holds(sig, self.targetctx):
            with self._cache.turn(sig, self.targetctx, wait=False) as is_ours:
                if is_ours:
                    super().compile(sig)

    def get_call_template(self, args: Any, kws: Any) -> Any:
        pysig, arguments = self._compiler.fold_argument_types(args, kws)
        widened, name = tuple(map(_widened, arguments)), self.py_func.__name__
        if widened not in self._as_callee:
            done, library = self._compile_callee(widened)
            self.targetctx.insert_user_function(library, done.fndesc, [library])
            self._as_callee[widened] = done.signature.return_type(*widened), library
        template = typing.make_concrete_template(name, name, [self._as_callee[widened][0]])
        return template, pysig, widened, {}

    def get_overload(self, sig: Any) -> Any:
        """The key under which a caller finds the code."""
        return self._as_callee[tuple(sig)][1]

    def _compile_callee(self, kinds: tuple[Any, ...]) -> tuple[Any, Any]:
        if not getattr(self.py_func, "is_shared", False):
            done = self._callee.compile(kinds, None)
            return done, done.library
        sig = tuple(each.target if isinstance(each, Reference) else each for each in kinds)
        self.compile(sig)
        library = _Elsewhere(self.overloads[sig].codegen, self.py_func.__name__)
        library._reload_init.add(partial(_load, self.__module__, self.py_func.__name__, sig))
        return self.overloads[sig], library


def _load(module: str, name: str, sig: Any) -> None:
    getattr(import_module(module), name).compile(sig)


class _EntryCompiler(_FunctionCompiler):
    def compile(self, args: Any, return_type: Any) -> Any:
        """The code takes references, but is filed under the types that Python gives."""
        taken = (Reference(a) if isinstance(a, types.BaseNamedTuple) else a for a in args)
        done = super().compile(tuple(taken), return_type)
        return done._replace(signature=done.signature.return_type(*args))


def _widened(kind: Any) -> Any:
    """numba would compile a callee again for each constant argument, and each width of integer."""
    if isinstance(kind, PinnedReference):
        return Reference(kind.target)
    kind = types.unliteral(kind)
    return types.int64 if isinstance(kind, types.Integer) else kind


class _Unlinked(codegen.JITCodeLibrary):
    """One function's code, which only notes what it calls."""

    def _optimize_functions(self, ll_module: Any) -> None:
        pass

    def finalize(self) -> None:
        self._finalized = True


class _Elsewhere(_Unlinked):
    """Stands for a shared kernel, whose machine code is found by name and so is loaded first."""


class _Linked(codegen.JITCodeLibrary):
    is_shared = False

    def _optimize_functions(self, ll_module: Any) -> None:
        pass

    def finalize(self) -> None:
        # The linker takes only what is already called for, so callers go before their callees.
        callees = list(_callees_first(self, set()))[::-1]
        self._reload_init.update(*(each._reload_init for each in callees))
        self._linking_libraries = [each for each in callees if not isinstance(each, _Elsewhere)]
        self._own = {each.name for each in self.get_defined_functions()}
        super().finalize()

    def _optimize_final_module(self) -> None:
        """LLVM is free to change or drop any function that nothing outside will call."""
        for function in self.get_defined_functions():
            is_wrapper = function.name.startswith("_ZN7cpython")
            if not (function.name in self._own and (is_wrapper or self.is_shared)):
                function.linkage = "internal"
        manager, builder = self._codegen._module_pass_manager()
        manager.run(self._final_module, builder)


def _callees_first(caller: Any, seen: set[Any]) -> Iterator[Any]:
    for library in caller._linking_libraries:
        if library not in seen:
            seen.add(library)
            if isinstance(library, _Unlinked):
                yield from _callees_first(library, seen)
            yield library


class _Pipeline(compiler.Compiler):
    library: Any
    flags: dict[str, bool]

    def define_pipelines(self) -> Any:
        state = self.state
        state.library = self.library(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        state.flags.no_cfunc_wrapper = True
        for name, value in self.flags.items():
            setattr(state.flags, name, value)
        return super().define_pipelines()


class _FromPython(_Pipeline):
    library, flags = _Linked, {"release_gil": True}

    def define_pipelines(self) -> Any:
        pipelines, identity = super().define_pipelines(), self.state.func_id
        if getattr(identity.func, "is_shared", False):
            self.state.library.is_shared = True
            identity.unique_id = 0  # its name must not depend on what was compiled before it
        return pipelines


class _Callee(_Pipeline):
    library, flags = _Unlinked, {"no_cpython_wrapper": True, "no_compile": True}


class _Inlined(_Pipeline):
    library, flags = _Unlinked, _Callee.flags | {"forceinline": True}
