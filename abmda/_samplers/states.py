"""Putting states together and taking them apart."""

import numpy as np

from abmda._jit import Ints
from abmda._samplers.interface import State

_WORD = 2**64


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
