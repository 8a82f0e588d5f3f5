"""What a chain remembers, as plain arrays, so that it can be stored and go on exactly."""

import types
from collections.abc import Mapping
from functools import cache
from typing import Any, ClassVar, Union, get_args, get_origin, get_type_hints

import numpy as np

from abmda._jit import Ints

State = Mapping[str, np.ndarray]
"""All that is needed to go on exactly as if never stopped, as plain numeric arrays."""

_WORD = 2**64


class Stateful:
    """Stores the attributes that a class or its bases annotate in their bodies, as fields are.

    Arrays, numbers, text, None, and named tuples, frozen dataclasses or tuples of such values, are
    made again from their annotations. Anything with a `state` and a `restore` of its own, or a list
    of such things, is restored in place. Attributes that only `__init__` names are not stored.
    """

    def state(self) -> State:
        return _fields_as_arrays(self)

    def restore(self, state: State) -> None:
        kind: type = type(self)
        for name, hint in _fields(kind).items():
            present = getattr(self, name, None)
            if hasattr(present, "restore"):
                present.restore(part(name, state))  # type: ignore[union-attr]
            elif isinstance(present, list):
                for index, each in enumerate(present):
                    each.restore(part(f"{name}.{index}", state))
            else:
                setattr(self, name, from_arrays(hint, name, state))


def as_arrays(name: str, value: Any) -> dict[str, np.ndarray]:
    """A value of any kind that `Stateful` stores, under keys that begin with `name`."""
    if value is None:
        return {}
    if isinstance(value, str):
        return {name: np.array(list(value.encode()), np.uint8)}
    if isinstance(value, np.ndarray | np.generic | int | float):
        return {name: np.array(value)}
    if type(value) in (list, tuple):
        items = (as_arrays(f"{name}.{index}", each) for index, each in enumerate(value))
        return {key: array for each in items for key, array in each.items()}
    return nested(name, value.state() if hasattr(value, "restore") else _fields_as_arrays(value))


def from_arrays(kind: Any, name: str, state: State) -> Any:
    """The value of that annotation which `as_arrays` stored under `name`."""
    if get_origin(kind) in (Union, types.UnionType):  # with None
        if not _holds(name, state):
            return None
        (kind,) = (each for each in get_args(kind) if each is not types.NoneType)
    if kind is str:
        return state[name].tobytes().decode()
    if np.ndarray in (kind, get_origin(kind)):
        return np.array(state[name])
    if get_origin(kind) is tuple:  # of any length
        items: list[Any] = []
        while _holds(key := f"{name}.{len(items)}", state):
            items.append(from_arrays(get_args(kind)[0], key, state))
        return tuple(items)
    if issubclass(kind, int | float):
        return kind(state[name].item())
    own = part(name, state)
    return kind(**{field: from_arrays(each, field, own) for field, each in _fields(kind).items()})


def nested(name: str, state: State) -> dict[str, np.ndarray]:
    return {f"{name}.{key}": array for key, array in state.items()}


def part(name: str, state: State) -> dict[str, np.ndarray]:
    prefix = f"{name}."
    return {k.removeprefix(prefix): array for k, array in state.items() if k.startswith(prefix)}


def generator_state(rng: np.random.Generator) -> Ints:
    """The words of a generator made by `default_rng`."""
    state = rng.bit_generator.state
    wide = (*divmod(state["state"]["state"], _WORD), *divmod(state["state"]["inc"], _WORD))
    return np.array([*wide, state["has_uint32"], state["uinteger"]], np.uint64)


def restore_generator(rng: np.random.Generator, words: Ints) -> None:
    state_high, state_low, inc_high, inc_low, has_uint32, uinteger = words.tolist()
    rng.bit_generator.state = {
        "bit_generator": "PCG64",
        "state": {"state": state_high * _WORD + state_low, "inc": inc_high * _WORD + inc_low},
        "has_uint32": has_uint32,
        "uinteger": uinteger,
    }


@cache
def _fields(kind: Any) -> dict[str, Any]:
    hints = get_type_hints(kind)
    return {name: hint for name, hint in hints.items() if get_origin(hint) is not ClassVar}


def _fields_as_arrays(value: Any) -> dict[str, np.ndarray]:
    if not (fields := _fields(value.__class__)) and not isinstance(value, Stateful):
        raise TypeError(f"a {type(value).__name__} cannot be stored")
    items = (as_arrays(name, getattr(value, name)) for name in fields)
    return {key: array for each in items for key, array in each.items()}


def _holds(name: str, state: State) -> bool:
    return name in state or bool(part(name, state))
