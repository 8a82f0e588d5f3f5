"""Totals of occupancy over time, and the bands that sum up their draws."""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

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
        grid = GRID if set(GRID) <= set(axes.names) else ()
        short = {
            name: labels
            for name, labels in axes.labels.items()
            if name not in grid and 1 < len(labels) <= MOST_LABELS
        }
        states = np.arange(axes.size)
        rows = [np.ones((1, axes.size), bool)]
        for name, labels in short.items():
            rows.append(states // axes.strides[name] % len(labels) == np.c_[: len(labels)])
        self._members = sparse.csr_array(np.vstack(rows), dtype=np.int64)  # [series, S]
        self.names = ["all agents", *(f"{n} = {label}" for n in short for label in short[n])]

    def totals(self, occupancy: NDArray[np.integer]) -> NDArray[np.int64]:
        """[..., S] to [..., series]."""
        kind = np.result_type(occupancy, np.int64)  # a simulator's measures may be real
        by_state = np.ascontiguousarray(occupancy.reshape(-1, occupancy.shape[-1]).T, kind)
        return (self._members @ by_state).T.reshape(*occupancy.shape[:-1], -1)
