"""Writing result files, each whole or not at all, and reading them back."""

import json
import math
import os
from collections.abc import Iterator, Mapping
from contextlib import suppress
from io import BytesIO
from pathlib import Path
from typing import Any

import h5netcdf
import numpy as np
import xarray as xr

from abmda._errors import InputError, RunError

FORMAT = 1
_COMPRESS_FROM = 10_000  # values


def write_file(path: Path, content: bytes | memoryview | str | Iterator[str]) -> None:
    partial = path.with_name(f".{path.name}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as file:
            for part in content if isinstance(content, Iterator) else [content]:
                file.write(part.encode(errors="replace") if isinstance(part, str) else part)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise RunError(f"{path}: cannot write it: {error.strerror or error}") from None
    finally:
        with suppress(OSError):
            partial.unlink()


def to_json(value: Any, indent: int | None = None) -> str:
    """Strict JSON, in which a number that is not finite is null."""
    return json.dumps(_plain(value), indent=indent, allow_nan=False, default=str)


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def write_netcdf(path: Path, groups: Mapping[str, xr.Dataset], about: Mapping[str, Any]) -> None:
    """Groups one level deep, with the format and `about` as attributes of the root."""
    buffer = BytesIO()  # HDF5 can crash when the disk fills under it
    with h5netcdf.File(buffer, "w") as file:
        file.attrs.update({"format": FORMAT, "abmda": to_json(about)})
        for name, group in groups.items():
            encoding = {
                key: {"zlib": True, "complevel": 1, "shuffle": True}
                for key, array in group.data_vars.items()
                if array.size >= _COMPRESS_FROM and array.dtype.kind == "i"
            }
            # `to_netcdf` would spend most of a second importing dask.distributed.
            store = xr.backends.H5NetCDFStore(file.create_group(name))
            group.dump_to_store(store, encoding=encoding)
    write_file(path, buffer.getbuffer())


def read_netcdf(path: Path) -> tuple[dict[str, xr.Dataset], dict[str, Any]]:
    """What `write_netcdf` was given, all in memory."""
    if not path.is_file():
        raise InputError(f"{path.parent}: no {path.name} here. Give the --out folder of a run")
    try:
        with xr.open_datatree(path, engine="h5netcdf") as tree:
            version = tree.attrs["format"]
            if version != FORMAT:
                raise InputError(
                    f"{path}: its format is {version}, and this abmda reads format {FORMAT}. "
                    "Upgrade abmda"
                )
            groups = {name: node.to_dataset().load() for name, node in tree.children.items()}
            about = json.loads(tree.attrs["abmda"])
    except (OSError, KeyError, ValueError, RuntimeError) as error:
        raise InputError(f"{path}: it is damaged, or abmda did not write it ({error})") from None
    return {name: group.drop_encoding() for name, group in groups.items()}, about
