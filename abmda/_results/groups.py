"""Arrays as the labelled groups of a netCDF file, under names that netCDF and ArviZ can take."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from abmda._model.axes import Axes, Label
from abmda._model.vectors import declared_name, vectors_among
from abmda._results.bands import BANDS
from abmda._results.text import printable

DRAW_DIMENSIONS = ("chain", "draw")
_BESIDE_AXES = (*BANDS, "sd", "date", "sample", "occupancy", "events", "step", "theta", "parameter")
Dates = NDArray[np.datetime64] | None  # one for each time from t = 0


def draws_group(draws: Mapping[str, NDArray[Any]]) -> xr.Dataset:
    """Variables over (chain, draw) and any labels. Each has its true name as `long_name`."""
    names, layouts = list(dict.fromkeys(map(declared_name, draws))), vectors_among(draws)
    labels = {each.dimension: coordinate(each.labels) for each in layouts.values()}
    stored = _stored_names(names, [*DRAW_DIMENSIONS, *labels])

    def variable(name: str) -> tuple[Any, ...]:
        attributes = {"long_name": printable(name)}
        if name not in layouts:
            return DRAW_DIMENSIONS, np.asarray(draws[name]), attributes
        values = np.stack([draws[each] for each in layouts[name].elements.values()], axis=-1)
        return (*DRAW_DIMENSIONS, layouts[name].dimension), values, attributes

    group = xr.Dataset({stored[name]: variable(name) for name in names}, labels)
    return group.assign_coords({k: np.arange(n) for k, n in group.sizes.items() if k not in labels})


def scalars_of(group: xr.Dataset) -> Iterator[NDArray[np.float64]]:
    """[chain, draw] for each variable of such a group, and for each element of a vector."""
    for array in group.data_vars.values():
        values = np.asarray(array, float)
        yield from np.moveaxis(values, 2, 0) if values.ndim == 3 else [values]


def under_true_names(group: xr.Dataset) -> xr.Dataset:
    """A group of draws, with the names that netCDF could not take."""
    names = {stored: group[stored].attrs["long_name"] for stored in group.data_vars}
    return group.rename({k: name for k, name in names.items() if name not in DRAW_DIMENSIONS})


def field_group(
    axes: Axes, fields: Mapping[str, NDArray[Any]], dates: Dates = None, first: int = 0
) -> xr.Dataset:
    """Arrays [t, S] over (t, the model's axes), starting at the time `first`."""
    group = xr.Dataset({name: over_states(axes, ["t"], each) for name, each in fields.items()})
    return with_times(group[list(fields)], dates, first)  # selecting makes t the first dimension


def bands_group(
    names: Sequence[str], values: NDArray[np.float64], dates: Dates = None, first: int = 0
) -> xr.Dataset:
    """An array [t, series, band] as one variable for each band."""
    variables = {band: (("t", "series"), values[..., i]) for i, band in enumerate(BANDS)}
    return with_times(xr.Dataset(variables, {"series": coordinate(names)}), dates, first)


def over_states(
    axes: Axes, before: Sequence[str], values: NDArray[Any], after: Sequence[str] = ()
) -> xr.DataArray:
    """Unfold the states, which come between the dimensions `before` and `after`, into the axes."""
    stored = _stored_names(axes.names, _BESIDE_AXES)
    labels = {stored[name]: coordinate(each) for name, each in axes.labels.items()}
    shape = (*values.shape[: len(before)], *axes.shape, *values.shape[len(before) + 1 :])
    return xr.DataArray(values.reshape(shape), labels, [*before, *labels, *after])


def with_times(group: xr.Dataset, dates: Dates, first: int = 0) -> xr.Dataset:
    t = np.arange(first, first + group.sizes["t"])
    group = group.assign_coords(t=t)
    return group if dates is None else group.assign_coords(date=("t", np.asarray(dates)[t]))


def coordinate(labels: Sequence[Label]) -> NDArray[Any]:
    """Whole numbers if all the labels are, and otherwise text."""
    if labels and all(isinstance(each, int) and abs(each) < 2**63 for each in labels):
        return np.array(labels, np.int64)
    return np.array([printable(str(each)) for each in labels], str)


def time_names(group: xr.Dataset) -> dict[int, str]:
    """The date of each t, as short as they all allow. Empty if the study has no dates."""
    if "date" not in group.coords:
        return {}
    names = names_of_dates(group["date"].values).values()
    return dict(zip(group["t"].values.tolist(), names, strict=True))


def names_of_dates(dates: Dates) -> dict[int, str]:
    if dates is None:
        return {}
    unit: Any = next((u for u in "Dms" if (dates == dates.astype(f"M8[{u}]")).all()), "ms")
    names = np.char.replace(np.datetime_as_string(dates, unit), "T", " ")
    return dict(enumerate(names.tolist()))


def _stored_names(names: Iterable[str], reserved: Iterable[str]) -> dict[str, str]:
    """Each name as it is if netCDF allows, and otherwise the nearest that is free."""
    taken = {"", ".", "..", *reserved}
    nearest = {name: printable(name).replace("/", "_") for name in names}
    stored = {name: name for name in nearest if nearest[name] == name and name not in taken}
    taken |= set(stored)
    for name, near in nearest.items():
        if name not in stored:
            while near in taken:
                near += "_"
            taken.add(near)
            stored[name] = near
    return stored
