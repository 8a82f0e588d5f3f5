"""A digest of all that an author's code can read, to tell cheaply that it may have changed."""

import dis
import gc
import hashlib
from collections.abc import Iterable, Iterator
from types import CodeType, FrameType, FunctionType, ModuleType
from typing import Any

import numpy as np

from abmda._model.blame import is_authors
from abmda._portable import Portable
from abmda._tracing.purity import _attributes, _is_authors_class, _names

_SHOWN = (int, float, complex, str, bytes, range, type(None), np.generic)


def digest_of_reach(roots: Iterable[Any]) -> bytes:
    """It holds only within this process, and does not cover files."""
    found, waiting, seen = hashlib.sha256(), list(roots), dict[int, Any]()
    while waiting:
        kind = type(each := waiting.pop())
        if issubclass(kind, _SHOWN):
            found.update(f"{each!r},".encode(errors="replace"))
        elif id(each) not in seen:
            seen[id(each)] = each
            if issubclass(kind, np.ndarray) and each.dtype != object:
                found.update(repr(each.shape).encode() + each.tobytes())
            else:
                waiting += _parts(each)
    return found.digest()


def _parts(value: Any) -> Iterable[Any]:
    kind = type(value)
    if kind is FunctionType:
        is_own = is_authors(value.__code__.co_filename) or value.__module__ == "__main__"
        held = value.__closure__, value.__defaults__, value.__kwdefaults__, vars(value)
        return [hash(value.__code__), *held, *(_globals_read(value) if is_own else ())]
    if issubclass(kind, type):
        own = dict(vars(value)) if _is_authors_class(value) else {}
        own.pop("__slotnames__", None)  # pickling adds it
        return [id(value), *value.__bases__, *own.values()]
    if issubclass(kind, ModuleType | FrameType) or Portable in kind.__mro__ or kind is type(len):
        return [id(value)]
    if issubclass(kind, np.ndarray):
        return value.ravel().tolist()
    _attributes(value)  # Python makes this dict when it is first asked for, which is no change
    return [*(value if kind is dict else ()), *gc.get_referents(value)]


def _globals_read(function: FunctionType) -> Iterator[Any]:
    """And the attributes that it names, of those that are the author's modules."""
    waiting, seen = [function.__globals__.get(x) for x in _loaded(function.__code__)], set()
    while waiting:
        yield (each := waiting.pop())
        is_new_module = type(each) is ModuleType and each not in seen
        if is_new_module and is_authors(vars(each).get("__file__") or "<frozen"):
            seen.add(each)
            waiting += map(vars(each).get, _names(function.__code__))


def _loaded(code: CodeType) -> Iterator[str]:
    yield from (x.argval for x in dis.get_instructions(code) if x.opname == "LOAD_GLOBAL")
    for each in code.co_consts:
        if isinstance(each, CodeType):
            yield from _loaded(each)
