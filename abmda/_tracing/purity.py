"""Watching an author's code for random generators of its own, and for state that it keeps."""

import random
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from itertools import islice
from types import BuiltinMethodType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any, TypeVar

import numpy as np

from abmda._errors import InputError
from abmda._model.blame import is_authors

_Result = TypeVar("_Result")
_MOST_OBJECTS = 3000
_MOST_ITEMS = 30  # of one container
_PLAIN = (int, float, str, bytes, type(None), np.ndarray, np.generic)
_GENERATORS = (random.Random, np.random.Generator, np.random.RandomState, np.random.BitGenerator)
_ENTROPY = {"default_rng", "Generator", "RandomState", "Random", "SystemRandom", "urandom"}
_ENTROPY |= {"secrets", "uuid4", "time", "time_ns", "perf_counter", "rvs"}

INSTEAD = "Call abmda.random() instead, or return the probabilities"


class Watch:
    """The generators that some objects can reach, and the global ones."""

    def __init__(self, roots: Iterable[Any], advice: str = INSTEAD) -> None:
        self._advice = advice
        self._generators: list[Any] = [random._inst, np.random.mtrand._rand]  # type: ignore[attr-defined]
        self._suspects: list[Any] = []
        self.may_make_generators = False
        for each in _reachable(roots):
            if isinstance(each, _GENERATORS) and not isinstance(each, random.SystemRandom):
                self._generators.append(each)
            elif isinstance(each, FunctionType) and each.__name__ != "__init__":
                self.may_make_generators |= not _ENTROPY.isdisjoint(_names(each.__code__))

    @property
    def is_suspicious(self) -> bool:
        """Is `over` doing its work a second time, since a generator moved?"""
        return bool(self._suspects)

    def over(self, work: Callable[[], _Result]) -> _Result:
        """Do work that calls the author's code through `call`. If a generator moves, find why."""
        before = list(map(_state, self._generators))
        result = work()
        pairs = zip(self._generators, before, strict=True)
        self._suspects = [each for each, state in pairs if _state(each) != state]
        return work() if self._suspects else result

    def call(self, function: Callable[[], _Result]) -> _Result:
        if not self._suspects:
            return function()
        # Another thread may happen to draw during one call, but hardly during each of five.
        for _ in range(5):
            before = list(map(_state, self._suspects))
            result = function()
            if list(map(_state, self._suspects)) == before:
                return result
        raise InputError(
            "it draws from `random`, `numpy.random` or a generator of its own, which cannot be "
            f"traced. {self._advice}"
        )


def _state(generator: Any) -> Any:
    if isinstance(generator, random.Random):
        return generator.getstate()
    if isinstance(generator, np.random.RandomState):
        return _flat(generator.get_state(legacy=False))
    return _flat(getattr(generator, "bit_generator", generator).state)


def _flat(state: Any) -> Any:
    if isinstance(state, dict):
        return list(map(_flat, state.values()))
    return state.tobytes() if isinstance(state, np.ndarray) else state


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for each in code.co_consts:
        if isinstance(each, CodeType):
            yield from _names(each)


def _reachable(roots: Iterable[Any]) -> Iterator[Any]:
    """The nearest of the objects that these hold or name."""
    waiting = deque(roots)
    seen: dict[int, Any] = {}
    while waiting and len(seen) < _MOST_OBJECTS:
        each = waiting.popleft()
        if not isinstance(each, _PLAIN) and id(each) not in seen:
            seen[id(each)] = each
            if not isinstance(each, FunctionType) or is_authors(each.__code__.co_filename):
                yield each
                waiting += _held_by(each)


def _held_by(value: Any) -> Iterator[Any]:
    if isinstance(value, dict | list | tuple):
        yield from islice(value.values() if isinstance(value, dict) else value, _MOST_ITEMS)
    elif isinstance(value, FunctionType):
        names = set(_names(value.__code__))
        for each in [value.__globals__[name] for name in sorted(names & value.__globals__.keys())]:
            if isinstance(each, ModuleType) and is_authors(vars(each).get("__file__") or "<frozen"):
                yield from (vars(each)[name] for name in sorted(names & vars(each).keys()))
            yield each
        yield from (value.__defaults__, value.__kwdefaults__, vars(value))
        for cell in value.__closure__ or ():
            with suppress(ValueError):  # an empty one
                yield cell.cell_contents
    elif isinstance(value, MethodType | staticmethod | classmethod):
        yield from (value.__func__, getattr(value, "__self__", None))
    elif isinstance(value, partial):
        yield from (value.func, value.args, value.keywords)
    elif isinstance(value, type):
        yield from vars(value).values() if _is_authors_class(value) else ()
        yield from value.__bases__
    elif not isinstance(value, ModuleType):
        yield from (type(value), *_attributes(value).values())
        if isinstance(value, BuiltinMethodType):
            yield value.__self__


def _is_authors_class(value: type) -> bool:
    files = [x.__code__.co_filename for x in vars(value).values() if isinstance(x, FunctionType)]
    files.append(getattr(sys.modules.get(value.__module__), "__file__", None) or "<frozen")
    return any(map(is_authors, files)) or value.__module__ == "__main__"


def _attributes(value: Any) -> dict[str, Any]:
    """Without waking a `__getattr__`."""
    with suppress(AttributeError):
        return object.__getattribute__(value, "__dict__")
    return {}


class Counters:
    """The numbers and lists, among some objects' attributes, that calls go on changing."""

    def __init__(self, roots: Iterable[Any]) -> None:
        owners = (x for x in _reachable(roots) if not isinstance(x, type | ModuleType | MethodType))
        spaces = (x if type(x) is dict else _attributes(x) for x in owners)
        self._sizes = [
            (space, name, _size(value))
            for space in spaces
            if type(space) is dict
            for name, value in islice(space.items(), 10 * _MOST_ITEMS)
            if _size(value) is not None
        ]

    def moved(self) -> list[tuple[dict[Any, Any], Any, Any]]:
        sizes = ((space, name, was, _size(space.get(name))) for space, name, was in self._sizes)
        return [
            (space, name, was) for space, name, was, now in sizes if now is not None and now > was
        ]

    @contextmanager
    def run_on(self) -> Iterator[None]:
        """Set them as they would be after a great many more calls, for a while."""
        held = [(space, name, space[name]) for space, name, _ in self.moved()]
        for space, name, value in held:
            is_list = type(value) is list
            space[name] = value + value[-1:] * 10**6 if is_list else value + 10**9 + 1
        try:
            yield
        finally:
            for space, name, value in held:
                space[name] = value


def _size(value: Any) -> Any:
    return len(value) if type(value) is list else value if type(value) in (int, float) else None
