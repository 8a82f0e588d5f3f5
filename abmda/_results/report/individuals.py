"""The report's chance of each state for each individual, packed small for its script to draw."""

import math
import re
import zlib
from base64 import b64encode
from collections.abc import Hashable
from itertools import product
from typing import Any

import numpy as np
import xarray as xr

from abmda._jit import Floats
from abmda._results.bands import MOST_LABELS
from abmda._results.charts import COLOURS
from abmda._results.groups import time_names
from abmda._results.layers import grid_of

_MOST_VALUES = 1_600_000
_MOST_INDIVIDUALS = 20_000
_LEVELS = 100  # so a chance is a whole percentage


def pack(group: xr.Dataset, roster: xr.Dataset | None) -> dict[str, Any] | None:
    """None unless some axis labels individuals: each of its labels has at most one agent."""
    mean = group["mean"]
    mean = mean.isel(t=np.isfinite(mean.values.reshape(len(mean), -1)[:, 0]))
    axis = _axis(mean, roster)
    if axis is None or not len(mean):
        return None
    names, values = _states(mean, axis)
    most = float(values.sum(axis=0).max())
    if roster is None and most > 1 + 1e-6:
        return None
    size, times = mean.sizes[axis], len(mean)
    some = np.linspace(0, size - 1, min(size, _MOST_INDIVIDUALS)).round().astype(int)
    stride = math.ceil((times - 1) / max(_MOST_VALUES // (len(names) * len(some)) - 1, 1)) or 1
    frames = [*range(0, times - 1, stride), times - 1]
    # Rounding the running total keeps the states' sum at 100%.
    stacked = (_LEVELS * values[:, frames][:, :, some].cumsum(axis=0) / max(most, 1)).round()
    levels = np.diff(stacked, axis=0, prepend=0).astype(np.uint8)
    dates, t = time_names(group), mean["t"].values[frames].tolist()
    return {
        "axis": axis,
        "size": size,
        "labels": list(map(str, mean[axis].values[some].tolist())),
        "states": [{"name": n, "colour": c} for n, c in zip(names, COLOURS, strict=False)],
        "times": t,
        "frames": [f"t = {each}" + (f", {dates[each]}" if dates else "") for each in t],
        "frames_left_out": times - len(frames),
        "most": most if most > 1 + 1e-6 else None,  # then they are sites, and these are means
        "levels": _LEVELS,
        "values": b64encode(zlib.compress(levels.tobytes(), 3)).decode(),
        "plane": None if roster is None else _plane(roster["coordinates"].values[some], roster),
    }


def _axis(mean: xr.DataArray, roster: xr.Dataset | None) -> Hashable | None:
    if roster is not None:
        return mean.dims[1 + int(roster.attrs["axis"])]
    longest = max(mean.dims[1:], key=mean.sizes.__getitem__)
    has_states = mean.ndim > 2 and mean.sizes[longest] > MOST_LABELS
    return longest if has_states and grid_of(mean) is None else None


def _states(mean: xr.DataArray, axis: Hashable) -> tuple[list[str], Floats]:
    """Names, and means [state, t, individual], of as many states as colours can tell apart."""
    others = [each for each in mean.dims[1:] if each != axis]
    values = mean.transpose(*others, "t", axis).values.reshape(-1, len(mean), mean.sizes[axis])
    labels = [list(map(str, mean[each].values.tolist())) for each in others]
    if len(values) > MOST_LABELS:  # the days of a stage, such as E1 to E20, become one
        labels = list(map(_without_numbers, labels))
    each_state = [", ".join(each) or "present" for each in product(*labels)]
    merged: dict[str, Floats] = {}
    for name, layer in zip(each_state, values, strict=True):
        merged[name] = merged.get(name, 0) + layer
    if len(merged) > MOST_LABELS:
        rare = sorted(merged, key=lambda name: -merged[name].sum())[MOST_LABELS - 1 :]
        merged[f"{len(rare)} other states"] = np.sum([merged.pop(name) for name in rare], axis=0)
    return list(merged), np.array(list(merged.values())).clip(0)


def _without_numbers(labels: list[str]) -> list[str]:
    stems = [re.sub(r"(?<=\D)\d+$", "", label) for label in labels]
    first = dict(zip(stems[::-1], labels[::-1], strict=True))
    last = dict(zip(stems, labels, strict=True))
    return [first[s] if first[s] == last[s] else f"{first[s]}..{last[s]}" for s in stems]


def _plane(points: Floats, roster: xr.Dataset) -> dict[str, Any] | None:
    """The first two coordinates, to one scale, in ten-thousandths of the longer side."""
    if points.shape[1] < 2:
        return None
    low, high = points[:, :2].min(axis=0), points[:, :2].max(axis=0)
    side = (high - low).max() or 1
    scaled = (1e4 * (points[:, :2] - low) / side).round().astype(int)
    low, high = (np.round(end, 2 - math.floor(math.log10(side))) + 0.0 for end in (low, high))
    names = roster["coordinate"].values.tolist()
    sides = [{"name": names[i], "low": low[i], "high": high[i]} for i in range(2)]
    return {
        "across": sides[0],
        "up": sides[1],
        "x": scaled[:, 0].tolist(),
        "y": scaled[:, 1].tolist(),
    }
