"""Pickling an object that holds lambdas, local classes, or the code of a plugin file.

`pickle` stores code by its name, and those have none that can be looked up. So cloudpickle writes
the object's attributes. What the script itself names is left to the pickler that was called:
`pickle` stores it by name as usual, and abmda's own sends it whole to workers that lack the script.
"""

import copy
import io
import os
import pickle
import sys
from contextlib import ExitStack, suppress
from contextvars import ContextVar
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any, Self
from weakref import WeakKeyDictionary

import cloudpickle

from abmda._model.blame import is_authors

# For each class that has been pickled by value: the process that defined it, if that is this one.
_homes: WeakKeyDictionary[type, int | None] = WeakKeyDictionary()
# While it is set, the author's modules go by value. It undoes that afterwards.
_sending: ContextVar[ExitStack | None] = ContextVar("sending", default=None)


def for_a_worker(value: object) -> bytes:
    """A worker that imported the author's modules would miss what has been set in them since.

    So what is used of them is sent, unless some of that cannot be pickled.
    """
    with suppress(Exception), ExitStack() as undo:
        undo.callback(_sending.reset, _sending.set(undo))
        _CodePickler(file := io.BytesIO()).dump(value)
        return file.getvalue()
    return cloudpickle.dumps(value)


class Portable:
    """A base class whose instances can be pickled and copied, whatever code they hold."""

    def __getstate__(self) -> tuple[bytes, list[Any]]:
        writer = _StatePickler(file := io.BytesIO())
        writer.dump(self._state())
        return file.getvalue(), writer.left

    def __setstate__(self, state: tuple[bytes, list[Any]]) -> None:
        self._restore(_StateUnpickler(*state).load())

    def __copy__(self) -> Self:
        other = object.__new__(type(self))
        other._restore(self._state())
        return other

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        other = memo[id(self)] = object.__new__(type(self))
        other._restore(copy.deepcopy(self._state(), memo))
        return other

    def _state(self) -> dict[str, Any]:
        return vars(self)

    def _restore(self, state: dict[str, Any]) -> None:
        vars(self).update(state)


class _CodePickler(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        undo, kind = _sending.get(), type(value)
        if undo and issubclass(kind, type | FunctionType | ModuleType):
            name = value.__name__ if issubclass(kind, ModuleType) else value.__module__
            if _is_local(name) and name not in cloudpickle.list_registry_pickle_by_value():
                cloudpickle.register_pickle_by_value(sys.modules[name])
                undo.callback(cloudpickle.unregister_pickle_by_value, sys.modules[name])
        reduced = super().reducer_override(value)
        if not (issubclass(type(value), type) and isinstance(reduced, tuple) and len(reduced) == 6):
            return reduced
        _homes.setdefault(value, os.getpid())
        make, arguments, state, *_, fill = reduced
        return make, arguments, (fill, state), None, None, _fill_class


def _is_local(module: str) -> bool:
    """Is it Python of the author's own, and no installed package?"""
    file = getattr(sys.modules.get(module), "__file__", None) or ""
    if not (file.endswith(".py") and is_authors(file)) or module.startswith("abmda."):
        return False
    return not {"site-packages", "dist-packages"} & set(Path(file).parts)


class _StatePickler(_CodePickler):
    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.left: list[Any] = []

    def persistent_id(self, value: Any) -> int | None:
        if not (Portable in type(value).__mro__ or _is_named_by_script(value)):
            return None
        self.left.append(value)
        return len(self.left) - 1


class _StateUnpickler(pickle.Unpickler):
    def __init__(self, written: bytes, left: list[Any]) -> None:
        super().__init__(io.BytesIO(written))
        self._left = left

    def persistent_load(self, index: int) -> Any:
        return self._left[index]


def _is_named_by_script(value: Any) -> bool:
    if not issubclass(type(value), type | FunctionType) or value.__module__ != "__main__":
        return False
    found: Any = sys.modules["__main__"]
    for name in value.__qualname__.split("."):
        found = getattr(found, name, None)
    return found is value


def _fill_class(kind: type, given: tuple[Any, Any]) -> None:
    """cloudpickle would overwrite the original's methods with copies, whose globals are frozen."""
    if _homes.get(kind) != os.getpid():
        _homes[kind], (fill, state) = None, given
        fill(kind, state)
