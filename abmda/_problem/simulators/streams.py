"""Finding the generators that a simulator may draw from, and seeding them."""

import math
import random
import threading
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import count
from types import BuiltinMethodType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from abmda._jit import Ints, allocating_kernel
from abmda._model.blame import is_authors
from abmda._tracing.purity import _is_authors_class, _names
from abmda._tracing.reach import _loaded

GENERATORS = (random.Random, np.random.Generator, np.random.RandomState, np.random.BitGenerator)
CODE = (type, FunctionType, ModuleType)
_ATOMS = {int, float, bool, str, bytes, type(None), np.float64, np.int64}
_SHARED_DEPTH = 3  # how far within a global or an attribute a generator is looked for
_GLOBALS_IN_USE = threading.RLock()  # a dask worker runs tasks in several threads


def new_seeds(rng: np.random.Generator, *shape: int) -> Ints:
    """They are small enough for a float to hold."""
    return rng.integers(2**53, size=shape)


def levels(state: Any, depth: float = math.inf) -> Iterator[list[Any]]:
    """The objects within a state, by how many attributes or items away they are. Each is once."""
    level, seen = [state], {id(state)}
    for away in count():
        if not level:
            return
        yield level
        if away >= depth:
            return
        parts = (part for each in level for part in _parts(each) if type(part) not in _ATOMS)
        level = list({id(part): part for part in parts if id(part) not in seen}.values())
        seen.update(map(id, level))


def generators_in(state: Any, depth: float) -> list[Any]:
    return [x for level in levels(state, depth) for x in level if isinstance(x, GENERATORS)]


def _parts(value: Any) -> Iterable[Any]:
    if isinstance(value, (*CODE, *GENERATORS)):
        return ()
    if isinstance(value, np.ndarray):
        return value.ravel().tolist() if value.dtype == object else ()
    if isinstance(value, MethodType | BuiltinMethodType):  # as in `self.draw = rng.random`
        return [value.__self__]
    parts = list(getattr(value, "__dict__", {}).values())
    if isinstance(value, dict):
        parts += [*value, *value.values()]
    elif isinstance(value, list | tuple | set | frozenset):
        parts += value
    for kind in type(value).__mro__:
        slots = vars(kind).get("__slots__", ())
        names = [slots] if isinstance(slots, str) else slots
        parts += [getattr(value, name, None) for name in names if not name.startswith("__")]
    return parts


def shared_values(simulator: Any) -> dict[str, Any]:
    """By name, all that its code can reach outside a state: attributes, classes' and globals."""
    found: dict[str, Any] = {}
    waiting = [("", type(simulator)), *((f"self.{k}", x) for k, x in vars(simulator).items())]
    seen = set()
    while waiting:
        name, value = waiting.pop()
        value = getattr(value, "__func__", value) if isinstance(value, _WRAPPERS) else value
        if not isinstance(value, CODE):
            found[name] = value
        elif id(value) not in seen:
            seen.add(id(value))
            waiting += _named_by(value)
    return found


_WRAPPERS = (staticmethod, classmethod, MethodType)


def _named_by(code: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(code, type) and _is_authors_class(code):
        yield from (("", each) for each in code.__bases__)
        for name, value in vars(code).items():
            if name != "_abc_impl" and (callable(value) or not name.startswith("__")):
                yield f"{code.__name__}.{name}", getattr(value, "fget", value)
    elif isinstance(code, FunctionType) and is_authors(code.__code__.co_filename):
        for name in code.__globals__.keys() & _loaded(code.__code__):
            yield name, (value := code.__globals__[name])
            if isinstance(value, ModuleType) and is_authors(
                vars(value).get("__file__") or "<frozen"
            ):
                used = vars(value).keys() & _names(code.__code__)
                yield from ((f"{name}.{each}", vars(value)[each]) for each in used)
        for name, cell in zip(code.__code__.co_freevars, code.__closure__ or (), strict=True):
            yield name, cell.cell_contents


def shared_generators(simulator: Any) -> dict[int, Any]:
    """Each under a number made from its name, which is the same in every process."""
    return {
        zlib.crc32(f"{name} {i}".encode()): generator
        for name, value in sorted(shared_values(simulator).items())
        for i, generator in enumerate(generators_in(value, _SHARED_DEPTH))
    }


def reseed(generator: Any, seed: int, which: int) -> None:
    """`which` tells apart the generators that are given one seed."""
    key = seed << 34 | which << 2 | 1
    if isinstance(generator, random.Random):
        generator.seed(key)
    elif isinstance(generator, np.random.RandomState):
        generator.seed(np.random.SeedSequence(key).generate_state(4))
    else:
        bits = getattr(generator, "bit_generator", generator)
        bits.state = type(bits)(key).state


def reseed_globals(seed: int) -> None:
    """Those of `random` and `np.random`. Compiled code has a pair of its own."""
    reseed_compiled_globals(seed)
    random.seed(seed << 34 | 2)
    np.random.seed([3, seed >> 32, seed & 0xFFFFFFFF])


@allocating_kernel
def reseed_compiled_globals(seed: int) -> None:
    np.random.seed(seed & 0xFFFFFFFF)
    random.seed(~seed >> 21 & 0xFFFFFFFF)


@contextmanager
def borrowing_globals() -> Iterator[None]:
    """The caller's own global streams go on afterwards as if nothing had drawn from them."""
    with _GLOBALS_IN_USE:
        before = random.getstate(), np.random.get_state()
        try:
            yield
        finally:
            random.setstate(before[0])
            np.random.set_state(before[1])
