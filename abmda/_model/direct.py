"""A world of plain numbers, for calling a timestep directly rather than through its trace."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from abmda._model.axes import Axes


class DirectWorld:
    def __init__(self, t: int, occupancy: Any, axes: Axes | None = None) -> None:
        """`occupancy` maps an agent to how many are in its state. With `axes` it is an array."""
        if axes is None:
            counts = occupancy
            axes = next((agent._axes for agent in counts), None) or Axes({"nobody": [0]}, ["none"])
            occupancy = np.zeros(axes.size, np.int64)
            occupancy[list(map(axes.state, counts))] = list(counts.values())
        self.t, self._axes, self._occupancy = t, axes, occupancy.reshape(axes.shape)
        self._asked = 0  # how many counts

    def count(self, places: Any = None, /, **labels: Any) -> int:
        listed = [{}] if places is None else [places] if isinstance(places, Mapping) else places
        return sum(int(self._selected({**place, **labels}).sum()) for place in listed)

    def counts(self, axis: str, /, **labels: Any) -> np.ndarray:
        others = tuple(k for k, name in enumerate(self._axes.names) if name != axis)
        return self._selected(labels).sum(axis=others, dtype=np.int64)

    def _selected(self, labels: Mapping[str, Any]) -> np.ndarray:
        axes, self._asked = self._axes, self._asked + 1
        box, lists = [slice(None)] * len(axes.names), {}
        for axis, wanted in labels.items():
            if isinstance(wanted, str | int) or not isinstance(wanted, Iterable):
                position = axes.position(axis, wanted)
                box[axes.names.index(axis)] = slice(position, position + 1)
            else:
                lists[axis] = sorted({axes.position(axis, label) for label in wanted})
        selected = self._occupancy[tuple(box)]
        for axis, positions in lists.items():
            selected = selected.take(positions, axes.names.index(axis))
        return selected
