"""A chain's random numbers: xoshiro256+ in four words that a checkpoint can store.

A numpy Generator costs microseconds to hand to a kernel and a call through a pointer for each
number, which a move of a few dozen nanoseconds cannot afford.
"""

import numpy as np

from abmda._jit import Ints, inline_kernel


def new_stream(rng: np.random.Generator) -> Ints:
    return rng.integers(1, 2**64, size=4, dtype=np.uint64)


@inline_kernel
def uniform(stream: Ints) -> float:
    """A draw from [0, 1)."""
    a, b, c, d = stream[0], stream[1], stream[2], stream[3]
    bits = a + d
    c ^= a
    d ^= b
    stream[0], stream[1] = a ^ d, b ^ c
    stream[2] = c ^ (b << np.uint64(17))
    stream[3] = (d << np.uint64(45)) | (d >> np.uint64(19))
    return np.int64(bits >> np.uint64(11)) * 2.0**-53  # type: ignore[return-value]


@inline_kernel
def below(stream: Ints, n: int) -> int:
    """A draw from 0..n-1."""
    return int(uniform(stream) * n)
