"""numba's compiling on a cold cache: timing it, and having workers do it only once."""

import fcntl
from contextlib import suppress
from time import monotonic
from typing import Self

from numba.core import event


class _Turns(event.Listener):
    """numba takes its compiler lock, looks in its cache, compiles on a miss, and saves.

    So a worker waits before it looks, and holds the others up only after a miss. Reading a warm
    cache makes nobody wait.
    """

    def __init__(self, descriptor: int) -> None:
        self._descriptor = descriptor
        self._depth = 0

    def on_start(self, happening: event.Event) -> None:
        if happening.kind == "numba:compile":
            self._lock(fcntl.LOCK_EX | fcntl.LOCK_NB)
            return
        self._depth += 1
        if self._depth == 1:
            self._lock(fcntl.LOCK_SH)
            self._lock(fcntl.LOCK_UN)

    def on_end(self, happening: event.Event) -> None:
        if happening.kind == "numba:compiler_lock":
            self._depth -= 1
            if self._depth == 0:
                self._lock(fcntl.LOCK_UN)

    def _lock(self, how: int) -> None:
        with suppress(OSError):  # at worst, two workers compile the same kernel
            fcntl.lockf(self._descriptor, how)


def take_turns(descriptor: int) -> None:
    """Take turns with the other processes that have this file open. For one thread only."""
    turns = _Turns(descriptor)
    event.register("numba:compiler_lock", turns)
    event.register("numba:compile", turns)


class CompileClock(event.Listener):
    """The seconds that numba spends compiling within a `with` block."""

    def __init__(self) -> None:
        self.seconds = 0.0
        self._starts: list[float] = []

    def __enter__(self) -> Self:
        event.register("numba:compile", self)
        return self

    def __exit__(self, *_: object) -> None:
        event.unregister("numba:compile", self)

    def on_start(self, happening: event.Event) -> None:
        self._starts.append(monotonic())

    def on_end(self, happening: event.Event) -> None:
        if len(self._starts) == 1:
            self.seconds += monotonic() - self._starts[0]
        del self._starts[-1:]
