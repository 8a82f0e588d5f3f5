"""The file that draws are appended to as they come: little-endian float64 [draw, chain, column]."""

import os
import zlib
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryFile, gettempdir
from typing import NamedTuple

import numpy as np

from abmda._errors import InputError
from abmda._jit import Floats
from abmda._running.storage.archive import writing

_BLOCK = 1 << 20  # bytes read at a time


class Extent(NamedTuple):
    """How much of the file counts. Anything beyond is from a round that was cut short."""

    draws: int = 0  # a chain
    crc: int = 0


class DrawFile:
    def __init__(self, path: Path | None, chains: int, columns: int, extent: Extent) -> None:
        """Open the file, check it against `extent`, and cut it there. Without a path, a new one."""
        self._shape, self._row = (chains, columns), 8 * chains * columns
        self._path = path or Path(gettempdir())
        with writing(self._path):
            if path is not None:
                path.touch()
            self._file = TemporaryFile(buffering=0) if path is None else path.open("r+b", 0)  # noqa: SIM115
            crc = 0
            for block in self._blocks(extent.draws):
                crc = zlib.crc32(block, crc)
            if crc != extent.crc:
                self.close()
                raise InputError(f"{path}: is damaged: it does not hold the checkpoint's draws")
            self._file.truncate(extent.draws * self._row)

    def append(self, extent: Extent, values: Floats) -> Extent:
        """Write `values` [draw, chain, column] after `extent`."""
        content = values.astype("<f8").tobytes()
        with writing(self._path):
            self._file.seek(extent.draws * self._row)
            rest = memoryview(content)
            while rest:
                rest = rest[self._file.write(rest) :]
        return Extent(extent.draws + len(values), zlib.crc32(content, extent.crc))

    def sync(self) -> None:
        with writing(self._path):
            os.fsync(self._file.fileno())

    def column(self, column: int, count: int, stride: int = 1) -> Floats:
        """[chain, draw]: every `stride`-th of one variable's first `count` draws."""
        parts, seen = [np.zeros((0, self._shape[0]))], 0
        for block in self._blocks(count):
            rows = np.frombuffer(block, "<f8").reshape(-1, *self._shape)
            parts.append(rows[-seen % stride :: stride, :, column].copy())
            seen += len(rows)
        return np.ascontiguousarray(np.concatenate(parts).T)

    def last(self, extent: Extent) -> Floats:
        """[chain, column]"""
        content = os.pread(self._file.fileno(), self._row, (extent.draws - 1) * self._row)
        return np.frombuffer(content, "<f8").reshape(self._shape)

    def close(self) -> None:
        self._file.close()

    def _blocks(self, count: int) -> Iterator[bytes]:
        rows = max(_BLOCK // self._row, 1)
        for first in range(0, count, rows):
            size = min(rows, count - first) * self._row
            yield os.pread(self._file.fileno(), size, first * self._row)
