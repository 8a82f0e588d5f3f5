"""Files of arrays that are versioned, hold no pickle, and are either whole or not there.

A file is an uncompressed `.npz`. Its member `header` is UTF-8 JSON with the file's `kind`, the
version of its `format`, the writer's own `facts`, and the names of its `arrays`.
"""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple
from zipfile import BadZipFile

import numpy as np

from abmda._atomic import replacing
from abmda._errors import InputError, RunError
from abmda._jit.cache import source_digest

Arrays = Mapping[str, np.ndarray]

RELEASE = f"{metadata.version('abmda')}+{source_digest()}"
"""What a sampler keeps for itself is read only by the very code that wrote it."""


class Stored(NamedTuple):
    path: Path
    format: int
    facts: dict[str, Any]
    arrays: dict[str, np.ndarray]

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Blame the file for whatever is missing or misshapen."""
        try:
            yield
        except (AttributeError, LookupError, TypeError, ValueError) as error:
            raise InputError(f"{self.path}: is damaged: {error!r}") from error


def write_arrays(
    path: Path, kind: str, version: int, facts: Mapping[str, Any], arrays: Arrays
) -> None:
    """Replace `path` at one stroke. A fault raises RunError and leaves the old file as it was."""
    about = {"kind": kind, "format": version, "facts": facts, "arrays": list(arrays)}
    header = json.dumps(about).encode()
    members: dict[str, Any] = {name: np.asarray(each) for name, each in arrays.items()}
    if "header" in members or any(each.dtype.hasobject for each in members.values()):
        raise TypeError("arrays may not hold objects, and none may be named 'header'")
    with writing(path), replacing(path) as file:
        np.savez(file, header=np.frombuffer(header, np.uint8), **members)


def read_arrays(path: Path, kind: str, version: int) -> Stored:
    """Raises InputError unless the file is a whole one of this kind, of at most this version."""
    try:
        with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as members:
            header = json.loads(members["header"].tobytes())
            if header["kind"] != kind:
                raise InputError(f"{path}: this is a {header['kind']}, not a {kind}")
            if header["format"] not in range(1, version + 1):
                raise InputError(
                    f"{path}: this {kind} has format {header['format']}, and this release of "
                    f"abmda reads formats up to {version}"
                )
            arrays = {name: members[name] for name in header["arrays"]}
            return Stored(path, header["format"], header["facts"], arrays)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror or error}") from error
    except (BadZipFile, EOFError, KeyError, RuntimeError, TypeError, ValueError) as error:
        raise InputError(f"{path}: is damaged, or is not a {kind} ({error})") from error


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a fault of the disk into a RunError that names `path`."""
    try:
        yield
    except OSError as error:
        raise RunError(f"cannot write {path}: {error.strerror or error}") from error
