"""numba's compiling on a cold cache: timing it, and telling of it."""

from collections.abc import Callable
from time import monotonic
from typing import Self

from numba.core import event

_IN_A_WORKER = "abmda:compile-in-a-worker"


class CompileNotice(event.Listener):
    """Calls `tell` the first time, within a `with` block, that one of our kernels is compiled."""

    def __init__(self, tell: Callable[[], None]) -> None:
        self._tell, self._has_told = tell, False

    def __enter__(self) -> Self:
        event.register("numba:compile", self)
        event.register(_IN_A_WORKER, self)
        return self

    def __exit__(self, *_: object) -> None:
        event.unregister("numba:compile", self)
        event.unregister(_IN_A_WORKER, self)

    def on_start(self, happening: event.Event) -> None:
        if happening.kind == "numba:compile":
            module = happening.data["dispatcher"].py_func.__module__
            if not str(module).startswith("abmda."):
                return
        if not self._has_told:
            self._has_told = True
            self._tell()

    def on_end(self, happening: event.Event) -> None:
        pass


def pass_on_notice() -> None:
    """That a worker is compiling."""
    event.start_event(_IN_A_WORKER)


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
