"""Picking from ragged lists, and hashing rows."""

import numpy as np
from numpy.typing import NDArray

from abmda._jit import Ints
from abmda._problem.arrays import Sums
from abmda._problem.sums import owners, starts


def ranges(first: Ints, end: Ints) -> tuple[Ints, Ints]:
    """The ranges `first:end` as a ragged list: its `start`, and its items."""
    start = starts(end - first)
    return start, np.arange(start[-1]) + np.repeat(first - start[:-1], np.diff(start))


def spread(start: Ints, chosen: Ints) -> tuple[Ints, Ints]:
    """For each item of the chosen lists: its list's place in `chosen`, and its own index."""
    found, places = ranges(start[chosen], start[chosen + 1])
    return owners(found), places


def take_sums(sums: Sums, chosen: Ints) -> Sums:
    start, places = ranges(sums.member_start[chosen], sums.member_start[chosen + 1])
    return Sums(start, sums.member[places], sums.of_events[chosen])


def mixed(*columns: np.ndarray) -> NDArray[np.uint64]:
    """SplitMix64, over each row of the columns. Its values are part of the stored formats."""
    key = np.zeros(len(columns[0]), np.uint64)
    for column in columns:
        key += column.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
        key = (key ^ key >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
        key = (key ^ key >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
        key ^= key >> np.uint64(31)
    return key
