"""The report's maps of mean occupancy, packed small for the page's script to draw."""

import math
import zlib
from base64 import b64encode
from collections.abc import Hashable, Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from abmda._results.bands import MOST_LABELS
from abmda._results.charts import COLOURS
from abmda._results.groups import time_names
from abmda._results.layers import grid_of, layers_of
from abmda._results.past import history_of

_MOST_VALUES = 1_200_000
_MOST_SIDE = 300  # squares
_LEAST_FRAMES = 17  # squares are merged before the times are thinned below this
_DRAWS, _MOST_DOTS = 4, 100  # whose agents are shown, and in one square
_LEVELS = 127  # of colour, evenly spaced in the square root of the mean


def pack(group: xr.Dataset, groups: Mapping[str, xr.Dataset]) -> dict[str, Any] | None:
    """A grid frame by frame, or else the longest axis against time. None if all axes are short.

    `group` has the mean, and `groups` are all of the result's.
    """
    mean = group["mean"]
    known = np.flatnonzero(np.isfinite(mean.values.reshape(len(mean), -1)[:, 0]))
    longest = max(mean.dims[1:], key=mean.sizes.__getitem__)
    grid = grid_of(mean)
    if not len(known) or (grid is None and mean.sizes[longest] <= MOST_LABELS):
        return None
    across, up = grid or ("t", longest)
    dates, t = time_names(group), mean["t"].values[known].tolist()
    if len(known) < len(mean):
        mean = mean.isel(t=known)
    if grid:
        names, values = layers_of(mean, ["t", up, across])
        frames = [f"t = {each}" + (f", {dates[each]}" if dates else "") for each in t]
    else:
        names, values = layers_of(mean, [up, across])
        frames, values = [""], values[:, None]
    shown, values, blocks = _shrink(values)
    most = values.max(axis=(1, 2, 3), keepdims=True)
    levels = (_LEVELS * np.sqrt(values.clip(0) / np.where(most > 0, most, 1))).round()

    def squares(field: NDArray[np.integer]) -> NDArray[Any]:
        """From [t, ...] to the frames and layers of the map."""
        picked = field[np.array(t)[shown]].reshape(len(shown), *mean.shape[1:])
        return layers_of(mean.isel(t=shown).copy(data=picked), ["t", up, across])[1]

    agents, read = {}, ""
    if grid and max(blocks) == 1:
        drawn = {name: squares(each) for name, each in _agents(groups, mean[0].size)}
        agents = {k: _packed(each) for k, each in drawn.items() if _are_few(each)}
        if "read" in groups and groups["read"]["is_read"].any():
            read = _packed(
                sum(squares(each.values) > 0 for each in groups["read"].data_vars.values())
            )
    return {
        "agents": list(agents),
        "counts": list(agents.values()),
        "read": read,
        "frames": [frames[i] for i in shown],
        "frames_left_out": len(frames) - len(shown),
        "is_grid": grid is not None,
        "up": _ruler(mean, up, blocks[0], {}),
        "across": _ruler(mean, across, blocks[1], {} if grid else dates),
        "layers": [
            {"name": name, "colour": colour, "most": float(top)}
            for name, colour, top in zip(names, COLOURS, most.ravel(), strict=False)
        ],
        "levels": _LEVELS,
        "values": _packed(levels),
    }


def _are_few(counts: NDArray[Any]) -> bool:
    """A simulator's measures need not be numbers of agents at all."""
    return counts.dtype.kind == "i" and 0 <= counts.min() <= counts.max() <= _MOST_DOTS


def _packed(values: Any) -> str:
    return b64encode(zlib.compress(values.astype(np.uint8).tobytes(), 1)).decode()


def _agents(groups: Mapping[str, xr.Dataset], states: int) -> Iterator[tuple[str, NDArray[Any]]]:
    """The occupancy at every time in a few draws, which lie far apart, and in a twin's truth."""
    if "past" in groups:
        count, times = groups["past"].sizes["sample"], groups["occupancy"].sizes["t"]
        for i in range(shown := min(_DRAWS, count)):
            yield f"draw {i + 1}", history_of(groups["past"], i * count // shown, times, states)
    if "true_occupancy" in groups:
        yield "the truth", groups["true_occupancy"]["occupancy"].values


def _shrink(values: NDArray[np.float64]) -> tuple[list[int], NDArray[np.float64], list[int]]:
    """Thin [layer, frame, up, across] to some frames, and average it over blocks of squares."""
    layers, frames, *sides = values.shape
    side = min(_MOST_SIDE, math.isqrt(_MOST_VALUES // (layers * min(frames, _LEAST_FRAMES))))
    blocks = [math.ceil(each / side) for each in sides]
    squares = math.prod(math.ceil(each / block) for each, block in zip(sides, blocks, strict=True))
    stride = math.ceil((frames - 1) / max(_MOST_VALUES // (layers * squares) - 1, 1)) or 1
    shown = [*range(0, frames - 1, stride), frames - 1]
    values = values[:, shown]
    for axis, (size, block) in enumerate(zip(sides, blocks, strict=True), start=2):
        if block > 1:
            first = np.arange(0, size, block)
            widths = np.diff(first, append=size).reshape(-1, *[1] * (3 - axis))
            values = np.add.reduceat(values, first, axis) / widths
    return shown, values, blocks


def _ruler(mean: xr.DataArray, axis: Hashable, block: int, names: dict[int, str]) -> dict[str, Any]:
    labels = [names.get(each, str(each)) for each in mean[axis].values.tolist()]
    spans = (labels[i : i + block] for i in range(0, len(labels), block))
    texts = [span[0] if len(span) == 1 else f"{span[0]}..{span[-1]}" for span in spans]
    return {"name": "date" if names else axis, "labels": texts, "block": block}
