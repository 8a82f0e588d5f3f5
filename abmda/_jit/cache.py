"""The store of compiled kernels, in place of numba's own.

numba's does not suit a package whose kernels call each other. It stamps a kernel with its own
file alone, so a kernel outlives a change in those that it calls. It numbers a kernel's signatures
in an index that it does not lock, so two processes can file their code under each other's number.
And it fails at import if it can write nowhere.

Here the compiler, with this package's extensions of it, names a folder. Each signature of a kernel
has a file in it, named by the kernel's fingerprint, which appears whole or not at all. A lock
beside it has processes wait for the one that is compiling it. Whatever cannot be read or written is
compiled afresh.
"""

import fcntl
import os
import pickle
import re
import shutil
import stat
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import caching, compiler, serialize
from numba.core.runtime import rtsys

from abmda._atomic import replacing
from abmda._jit.fingerprint import describe_type, digest, fingerprint

_CONFIG: Any = numba.config  # its settings are made as it is imported
_KEPT = 5  # folders, and versions of a kernel: installs that share a home must not evict each other
_FOLDER = re.compile(r"kernels-[0-9a-f]{32}")
_PACKAGE = Path(__file__).parents[1]


def _sources(folder: Path) -> list[Path]:
    return sorted(file for file in folder.rglob("*.py") if file.stem.isidentifier())


def source_digest(folder: Path = _PACKAGE) -> str:
    files = [
        (str(each.relative_to(folder)), digest(each.read_bytes())) for each in _sources(folder)
    ]
    return digest(repr(files).encode())


def _modified() -> list[int] | None:
    try:
        return [os.stat(file).st_mtime_ns for file in _COMPILER]
    except OSError:
        return None


def _folder_name() -> str:
    tools = (sys.version, numba.__version__, llvmlite.__version__, np.__version__)
    return f"kernels-{digest(repr((source_digest(Path(__file__).parent), tools)).encode())}"


# These are taken at import, to describe the code that this process runs.
_COMPILER = _sources(Path(__file__).parent)
_MODIFIED, _NAME = _modified(), _folder_name()


class KernelCache(caching.Cache):
    """What a numba dispatcher asks of its `_cache`."""

    def __init__(self, kernel: Any) -> None:
        self._kernel, self._name = kernel, f"{kernel.__module__}.{kernel.__name__}"
        self._cache_path = None  # there are several
        # Without the sources, as in a zip file, nothing tells one release from the next.
        self._enabled = bool(_COMPILER)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        # numba would load all its compiler here, but finished code needs only its runtime.
        rtsys.initialize(target_context)
        if not self._is_usable():
            return None
        name = self._entry(sig, target_context.codegen())
        for place in _places(create=False):
            with suppress(OSError):
                checksum, _, data = (place / _NAME / name).read_bytes().partition(b"\n")
                if checksum != digest(data).encode():
                    continue
                for used in (place / _NAME, place / _NAME / name):
                    with suppress(OSError):
                        os.utime(used)
                return compiler.CompileResult._rebuild(target_context, *pickle.loads(data))
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        if not self._is_usable() or data.library.has_dynamic_globals:
            return
        name, content = self._entry(sig, data.codegen), serialize.dumps(data._reduce())
        for place in _places(create=True):
            with suppress(OSError):
                _write(place / _NAME / name, digest(content).encode() + b"\n" + content)
                _prune(place)
                _prune_versions(place / _NAME / name)
                return

    def holds(self, sig: Any, target_context: Any) -> bool:
        name = self._entry(sig, target_context.codegen())
        return any(os.path.exists(place / _NAME / name) for place in _places(create=False))

    @contextmanager
    def turn(self, sig: Any, target_context: Any, *, wait: bool) -> Iterator[bool]:
        """Keep other processes from compiling this. False if one is, and we did not `wait`."""
        name = self._entry(sig, target_context.codegen())
        with ExitStack() as stack:
            is_ours = True
            for place in _places(create=True) if self._is_usable() else ():
                with suppress(OSError):  # at worst, two processes compile the same kernel
                    (place / _NAME).mkdir(parents=True, exist_ok=True)
                    lock = stack.enter_context(open(place / _NAME / f"{name}.lock", "w"))
                    try:
                        fcntl.lockf(lock, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
                    except BlockingIOError:
                        is_ours = False
                    break
            yield is_ours

    def flush(self) -> None:
        self.disable()

    def _is_usable(self) -> bool:
        """After an upgrade under a running process, its modules may be of either release."""
        return self._enabled and _modified() == _MODIFIED

    def _entry(self, sig: Any, codegen: Any) -> str:
        """The file's name. With the folder's, it has all that the machine code depends on."""
        options = (_CONFIG.BOUNDSCHECK, repr(_CONFIG.OPT), _CONFIG.DEBUGINFO_DEFAULT)
        use = (sig, [describe_type(each) for each in sig], codegen.magic_tuple(), options)
        return f"{self._name}-{digest(repr(use).encode())}-{fingerprint(self._kernel)}"


def written_folder() -> Path:
    """Where kernels go as they are compiled. Raises OSError if that is nowhere."""
    for place in _places(create=True):
        with suppress(OSError):
            _write(place / _NAME / "writable", b"")
            return place / _NAME
    raise PermissionError("no folder for compiled kernels can be written: set NUMBA_CACHE_DIR")


def _places(*, create: bool) -> Iterator[Path]:
    """Where the folders may be, best first. One that cannot be written may still be read."""
    if _CONFIG.CACHE_DIR:
        yield Path(_CONFIG.CACHE_DIR, "abmda")
    else:
        yield _PACKAGE / "__pycache__"
    home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    if home.is_absolute():
        yield home / "abmda"
    if private := _private_temporary_folder(create):
        yield private


def _private_temporary_folder(create: bool) -> Path | None:
    """Loading a kernel runs it, so nobody else may be able to have put it there."""
    with suppress(OSError):
        folder = Path(tempfile.gettempdir(), f"abmda-{os.getuid()}")
        if create:
            folder.mkdir(mode=0o700, exist_ok=True)
        found = folder.lstat()
        if stat.S_ISDIR(found.st_mode) and found.st_uid == os.getuid():
            return None if found.st_mode & 0o077 else folder
    return None


def _write(path: Path, content: bytes) -> None:
    with replacing(path) as file:
        file.write(content)


def _prune_versions(file: Path) -> None:
    """Remove all but the versions of this kernel that were last used."""
    versions = file.parent.glob(f"{file.name.rpartition('-')[0]}-{'?' * 32}")
    with suppress(OSError):  # another process may be pruning too
        for old in sorted(versions, key=os.path.getmtime, reverse=True)[_KEPT:]:
            old.unlink()
            Path(f"{old}.lock").unlink(missing_ok=True)


@cache
def _prune(place: Path) -> None:
    """Remove all but the folders last used, and what numba's own cache left in the package."""
    with suppress(OSError):  # another process may be pruning too
        others = [f for f in place.iterdir() if _FOLDER.fullmatch(f.name) and f.name != _NAME]
        for folder in sorted(others, key=os.path.getmtime, reverse=True)[_KEPT - 1 :]:
            shutil.rmtree(folder, ignore_errors=True)
        for file in _PACKAGE.glob("**/__pycache__/*.nb[ic]"):
            file.unlink()
