"""Totals of occupancy over time, and the bands that sum up their draws."""

import numpy as np
from numpy.typing import NDArray

from abmda._model.axes import Axes

GRID = ("x", "y")  # a model with both of these axes has a grid
BANDS = ("mean", "q05", "q25", "q50", "q75", "q95")
MOST_LABELS = 12  # a longer axis is not broken down


def bands(draws: NDArray[np.number]) -> NDArray[np.float64]:
    """[draw, ...] to [..., band]."""
    levels = [int(name[1:]) / 100 for name in BANDS[1:]]
    quantiles = np.quantile(draws, levels, axis=0, method="inverted_cdf")
    return np.stack([draws.mean(axis=0), *quantiles], axis=-1, dtype=float)


class Series:
    """The totals that are followed over time: all agents, and each label of each short axis."""

    def __init__(self, axes: Axes) -> None:
        self._shape = axes.shape
        grid = GRID if set(GRID) <= set(axes.names) else ()
        short = {
            name: labels
            for name, labels in axes.labels.items()
            if name not in grid and 1 < len(labels) <= MOST_LABELS
        }
        self._short = [axes.names.index(name) for name in short]
        self.names = ["all agents", *(f"{n} = {label}" for n in short for label in short[n])]

    def totals(self, occupancy: NDArray[np.integer]) -> NDArray[np.int64]:
        """[..., S] to [..., series]."""
        shaped = occupancy.reshape(-1, *self._shape)
        every = range(1, shaped.ndim)
        parts = [shaped.sum(tuple(i for i in every if i != axis + 1)) for axis in self._short]
        whole = (parts[0] if parts else shaped.reshape(len(shaped), -1)).sum(1, keepdims=True)
        return np.hstack([whole, *parts], dtype=np.int64).reshape(*occupancy.shape[:-1], -1)
