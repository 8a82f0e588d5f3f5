"""The store of compiled kernels, in place of numba's own.

numba's does not suit a package whose kernels call each other. It stamps a kernel with its own
file alone, so a kernel outlives a change in those that it calls. It numbers a kernel's signatures
in an index that it does not lock, so two processes can file their code under each other's number.
And it fails at import if it can write nowhere.

Here the source of the whole package names a folder, and each signature has a file of its own,
which appears whole or not at all. A lock beside it has processes wait for the one that is compiling
it. Whatever cannot be read or written is compiled afresh.
"""

import fcntl
import hashlib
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

_CONFIG: Any = numba.config  # its settings are made as it is imported
_KEPT = 5  # folders in one place: installs that share a home must not evict each other
_FOLDER = re.compile(r"kernels-[0-9a-f]{32}")
_PACKAGE = Path(__file__).parents[1]
_SOURCES = sorted(file for file in _PACKAGE.rglob("*.py") if file.stem.isidentifier())


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:32]


def _modified() -> list[int] | None:
    try:
        return [os.stat(file).st_mtime_ns for file in _SOURCES]
    except OSError:
        return None


def _source_digest() -> str:
    sources = [(str(file.relative_to(_PACKAGE)), _digest(file.read_bytes())) for file in _SOURCES]
    return _digest(repr(sources).encode())


def _folder_name() -> str:
    tools = (sys.version, numba.__version__, llvmlite.__version__, np.__version__)
    return f"kernels-{_digest(repr((SOURCE, tools)).encode())}"


# These are taken at import, to describe the code that this process runs.
_MODIFIED, SOURCE = _modified(), _source_digest()
_NAME = _folder_name()


class KernelCache(caching.Cache):
    """What a numba dispatcher asks of its `_cache`."""

    def __init__(self, function: Any) -> None:
        self._py_func, self._name = function, f"{function.__module__}.{function.__name__}"
        self._cache_path = None  # there are several
        # Without the sources, as in a zip file, nothing tells one release from the next.
        self._enabled = bool(_SOURCES)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        # numba would load all its compiler here, but finished code needs only its runtime.
        rtsys.initialize(target_context)
        if not self._is_usable():
            return None
        key, name = self._entry(sig, target_context.codegen())
        for place in _places(create=False):
            with suppress(OSError):
                checksum, _, data = (place / _NAME / name).read_bytes().partition(b"\n")
                if checksum != _digest(data).encode():
                    continue
                stored_key, payload = pickle.loads(data)
                if stored_key == key:  # two types may print alike
                    _mark_as_used(place)
                    return compiler.CompileResult._rebuild(target_context, *payload)
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        if not self._is_usable() or data.library.has_dynamic_globals:
            return
        key, name = self._entry(sig, data.codegen)
        content = serialize.dumps((key, data._reduce()))
        for place in _places(create=True):
            with suppress(OSError):
                _write(place / _NAME / name, _digest(content).encode() + b"\n" + content)
                _prune(place)
                return

    def holds(self, sig: Any, target_context: Any) -> bool:
        _, name = self._entry(sig, target_context.codegen())
        return any(os.path.exists(place / _NAME / name) for place in _places(create=False))

    @contextmanager
    def turn(self, sig: Any, target_context: Any, *, wait: bool) -> Iterator[bool]:
        """Keep other processes from compiling this. False if one is, and we did not `wait`."""
        _, name = self._entry(sig, target_context.codegen())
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

    def _entry(self, sig: Any, codegen: Any) -> tuple[Any, str]:
        """All that the machine code depends on, besides the folder's name, and its file's name."""
        options = (_CONFIG.BOUNDSCHECK, repr(_CONFIG.OPT), _CONFIG.DEBUGINFO_DEFAULT)
        key = (self._index_key(sig, codegen), self._py_func.__code__.co_firstlineno, options)
        return key, f"{self._name}-{_digest(repr(key).encode())}"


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


@cache
def _mark_as_used(place: Path) -> None:
    with suppress(OSError):
        os.utime(place / _NAME)


@cache
def _prune(place: Path) -> None:
    """Remove all but the folders last used, and what numba's own cache left in the package."""
    with suppress(OSError):  # another process may be pruning too
        others = [f for f in place.iterdir() if _FOLDER.fullmatch(f.name) and f.name != _NAME]
        for folder in sorted(others, key=os.path.getmtime, reverse=True)[_KEPT - 1 :]:
            shutil.rmtree(folder, ignore_errors=True)
        for file in _PACKAGE.glob("**/__pycache__/*.nb[ic]"):
            file.unlink()
