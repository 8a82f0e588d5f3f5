"""The output folder: one command at a time, and nothing in it overwritten unasked."""

import fcntl
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from abmda._errors import InputError
from abmda._results.result import FILES
from abmda._running.storage.archive import writing


@dataclass
class Folder:
    path: Path
    has_checkpoint: bool  # there is one, and it is to be resumed
    _is_stale: bool

    @property
    def checkpoint(self) -> Path:
        """The folder for all that `--resume` needs. Any `.npz` in it counts as a checkpoint."""
        return self.path / "checkpoint"

    def begin(self) -> None:
        """Call before writing. Only now are old results dropped, so bad input loses nothing."""
        with writing(self.path):
            if self._is_stale:
                for path in _results(self.path):
                    shutil.rmtree(path) if path.is_dir() else path.unlink()
                self._is_stale = False
            self.checkpoint.mkdir(exist_ok=True)


@contextmanager
def claim(out: str | os.PathLike[str], *, resume: bool, overwrite: bool) -> Iterator[Folder]:
    """Make and lock the folder. If it is new and nothing is written to it, it goes again."""
    path = Path(out)
    if resume and overwrite:
        raise InputError("give either --resume or --overwrite, not both")
    try:
        is_new = not path.exists()
        path.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(path, os.O_RDONLY)
    except (FileExistsError, NotADirectoryError):
        raise InputError(f"{path}: a file is in the way; --out must be a folder") from None
    except OSError:
        with writing(path):
            raise
    try:
        _lock(path, descriptor)
        try:
            yield _inspect(path, resume, overwrite)
        finally:
            if is_new:
                with suppress(OSError):
                    path.rmdir()
    finally:
        os.close(descriptor)


def _lock(path: Path, descriptor: int) -> None:
    """The lock goes with the process, however that ends."""
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise InputError(f"{path}: another abmda command is writing to this folder") from None
    except OSError:
        pass  # some network file systems have no locks


def _inspect(path: Path, resume: bool, overwrite: bool) -> Folder:
    found = _results(path)
    has_checkpoint = any(each.suffix == ".npz" for each in found)
    if found and not overwrite and not (resume and has_checkpoint):
        holds = f"{path}: it already holds {found[0].relative_to(path)}"
        others = "--overwrite to replace the results, or another --out"
        if has_checkpoint:
            raise InputError(f"{holds}. Use --resume to go on, {others}")
        raise InputError(f"{holds}, and no checkpoint to resume. Use {others}")
    if not os.access(path, os.W_OK | os.X_OK):
        raise InputError(f"{path}: you may not write to this folder")
    return Folder(path, has_checkpoint and resume, bool(found) and overwrite)


def _results(path: Path) -> list[Path]:
    """The checkpoints come last: as long as any result is left, so are they."""
    named = [path / name for name in FILES if (path / name).exists()]
    return named + sorted(path.glob("checkpoint/*.npz"))
