"""Groups of labelled arrays as a netCDF-4 file, which is HDF5 with a scale for each dimension.

h5netcdf takes 8 ms to write each variable, and a result has from fifty to hundreds. h5py takes 1.
"""

from collections.abc import Iterator, Mapping
from io import BytesIO
from itertools import count
from typing import Any

import h5py
import numpy as np
import xarray as xr
from xarray.conventions import cf_encoder, encode_dataset_coordinates

_COMPRESS_FROM = 10_000  # values
_COMPRESSED = {"compression": "gzip", "compression_opts": 1, "shuffle": True}
_NO_VARIABLE = "This is a netCDF dimension but not a netCDF variable.{:10}"


def netcdf_bytes(groups: Mapping[str, xr.Dataset], attributes: Mapping[str, Any]) -> memoryview:
    buffer, numbers = BytesIO(), count()  # HDF5 can crash when the disk fills under it
    with h5py.File(buffer, "w", track_order=True) as file:
        file.attrs.update(attributes)
        for name, group in groups.items():
            _store(group, file.create_group(name, track_order=True), numbers)
    return buffer.getbuffer()


def _store(group: xr.Dataset, into: h5py.Group, numbers: Iterator[int]) -> None:
    """`numbers` gives each dimension in the file its own."""
    variables, attributes = cf_encoder(*encode_dataset_coordinates(group))
    into.attrs.update(attributes)
    arrays = {name: _array(into, str(name), each) for name, each in variables.items()}
    for name, size in group.sizes.items():
        if name not in variables:
            arrays[name] = into.create_dataset(name, (size,), ">f4", track_order=True)
        arrays[name].make_scale(name if name in variables else _NO_VARIABLE.format(size))
        arrays[name].attrs["_Netcdf4Dimid"] = np.int32(next(numbers))
    for name, variable in variables.items():
        for axis, dimension in enumerate(() if name in group.sizes else variable.dims):
            h5py.h5ds.attach_scale(arrays[name].id, arrays[dimension].id, axis)


def _array(into: h5py.Group, name: str, variable: xr.Variable) -> h5py.Dataset:
    values, attributes = variable.values, dict(variable.attrs)
    options: dict[str, Any] = {}
    if values.dtype.kind in "UO":
        values, options = values.astype(object), {"dtype": h5py.string_dtype()}
    elif values.dtype.kind == "i" and values.size >= _COMPRESS_FROM:
        options = _COMPRESSED
    elif "_FillValue" in attributes:
        options = {"fillvalue": attributes["_FillValue"]}
        attributes["_FillValue"] = np.array([options["fillvalue"]], values.dtype)
    array = into.create_dataset(name, data=values, track_order=True, **options)
    array.attrs.update(attributes)
    return array
