"""A world of plain numbers, for calling a timestep directly rather than through its trace."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np


class DirectWorld:
    def __init__(self, t: int, occupancy: Mapping[Any, int]) -> None:
        """`occupancy` maps an agent to how many are in its state."""
        self.t, self._occupancy = t, occupancy

    def count(self, places: Any = None, /, **labels: Any) -> int:
        listed = [{}] if places is None else [places] if isinstance(places, Mapping) else places
        return sum(
            int(n)
            for place in listed
            for agent, n in self._occupancy.items()
            if all(_has(getattr(agent, axis), want) for axis, want in {**place, **labels}.items())
        )

    def counts(self, axis: str, /, **labels: Any) -> np.ndarray:
        position = next(iter(self._occupancy))._axes.positions[axis]
        counts = np.zeros(len(position), np.int64)
        for agent, n in self._occupancy.items():
            if all(_has(getattr(agent, name), want) for name, want in labels.items()):
                counts[position[getattr(agent, axis)]] += n
        return counts


def _has(label: Any, wanted: Any) -> bool:
    many = isinstance(wanted, Iterable) and not isinstance(wanted, str)
    return label in wanted if many else label == wanted
