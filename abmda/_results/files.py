"""Writing result files, each whole or not at all, and reading them back."""

import json
import math
import os
from collections.abc import Container, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from abmda._atomic import replacing
from abmda._errors import InputError, RunError
from abmda._results.netcdf import netcdf_bytes

FORMAT = 1


def as_folder(folder: object) -> Path:
    if not isinstance(folder, str | os.PathLike):
        raise InputError(f"expected the path of a folder, not {type(folder).__name__}")
    return Path(folder)


def write_file(path: Path, content: bytes | memoryview | str | Iterator[str]) -> None:
    try:
        with replacing(path) as file:
            for part in content if isinstance(content, Iterator) else [content]:
                file.write(part.encode(errors="replace") if isinstance(part, str) else part)
    except OSError as error:
        raise RunError(f"{path}: cannot write it: {error.strerror or error}") from None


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
    write_file(path, netcdf_bytes(groups, {"format": FORMAT, "abmda": to_json(about)}))


def read_netcdf(
    path: Path, only: Container[str] | None = None
) -> tuple[dict[str, xr.Dataset], dict[str, Any]]:
    """What `write_netcdf` was given, all in memory, or `only` some of its groups."""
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
            groups = {
                name: node.to_dataset().load()
                for name, node in tree.children.items()
                if only is None or name in only
            }
            about = json.loads(tree.attrs["abmda"])
    except (OSError, KeyError, ValueError, RuntimeError) as error:
        raise InputError(f"{path}: it is damaged, or abmda did not write it ({error})") from None
    return {name: group.drop_encoding() for name, group in groups.items()}, about
