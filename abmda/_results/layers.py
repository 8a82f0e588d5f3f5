"""Mean occupancy as layers of a picture: two axes span it, and the others name the layers."""

from collections.abc import Hashable, Sequence
from itertools import product

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from abmda._results.bands import GRID, MOST_LABELS


def grid_of(field: xr.DataArray) -> tuple[Hashable, Hashable] | None:
    """The axes across and up: x and y, or else the last two that are labelled by numbers."""
    if set(GRID) <= set(field.dims):
        return GRID
    axes = [each for each in field.dims if each != "t" and field.sizes[each] > 1]
    numbered = [each for each in axes if field[each].dtype.kind == "i"]
    return (numbered[-2], numbered[-1]) if len(numbered) > 1 else None


def layers_of(
    field: xr.DataArray, kept: Sequence[Hashable]
) -> tuple[list[str], NDArray[np.float64]]:
    """The layers' names, and values [layer, *kept]. Axes that would make too many are summed."""
    named: list[Hashable] = []
    for axis in field.dims:
        count = field.sizes[axis] * np.prod([field.sizes[each] for each in named])
        if axis not in kept and count <= MOST_LABELS:
            named.append(axis)
    if summed := [axis for axis in field.dims if axis not in (*kept, *named)]:
        field = field.sum(summed, skipna=False)
    labels = ([f"{axis} = {label}" for label in field[axis].values] for axis in named)
    names = [", ".join(each) or "all agents" for each in product(*labels)]
    values = field.transpose(*named, *kept).values
    return names, values.reshape(len(names), *values.shape[len(named) :])
