"""Holding a run to `--seconds` before its chains begin.

Reading tables and tracing run the author's Python and other libraries' loops, which cannot be asked
to look at a clock. So a second thread does, and raises an exception in the first, as Ctrl-C would.
An alarm signal would serve only the main thread, and would displace the user's own.
"""

import ctypes
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from time import monotonic
from types import FrameType

from abmda._errors import SearchError
from abmda._running.compiling import CompileClock

_LEAST_SECONDS = 5.0  # however short the limit: without a set-up there are no results
_TICK = 0.1
_FRAGILE = ("numba.", "llvmlite.", "importlib.", "_frozen_importlib")  # not to be cut off halfway


class _TimeIsUp(BaseException):
    """Not an Exception, so that the author's handlers let it by."""


class SetUp:
    """The clock of a run's set-up. numba's compiling is not held against the limit."""

    def __init__(self, began: float, seconds: float | None) -> None:
        self.began, self._seconds = began, seconds
        self._clock, self._worked = CompileClock(), 0.0

    @property
    def compiling(self) -> float:
        return self._clock.seconds

    @contextmanager
    def stage(self, doing: str) -> Iterator[None]:
        """Raises SearchError, which says what it was `doing`, if the time runs out within it."""
        if self._seconds is None:
            with self._clock:
                yield
            return
        done, thread = threading.Event(), threading.get_ident()
        outside = set(_stack(sys._getframe()))
        arguments = (self.began + self._seconds, thread, outside, done)
        watcher = threading.Thread(target=self._watch, args=arguments, daemon=True)
        try:
            with self._clock:
                watcher.start()
                try:
                    yield
                finally:
                    done.set()
                    watcher.join()
        except _TimeIsUp:
            raise SearchError(
                f"the run ran out of time while {doing}: --seconds is {self._seconds:g}. Give it "
                "longer, or try fewer states or steps"
            ) from None
        finally:
            done.set()

    def _watch(
        self, end: float, thread: int, outside: set[FrameType], done: threading.Event
    ) -> None:
        """It raises again and again, in case a bare `except` swallows the exception."""
        before = monotonic()
        while not done.wait(_TICK):
            now, frames = monotonic(), set(_stack(sys._current_frames().get(thread))) - outside
            if not any(str(each.f_globals.get("__name__")).startswith(_FRAGILE) for each in frames):
                self._worked += now - before
                if self._worked > _LEAST_SECONDS and now > end + self.compiling:
                    ctypes.pythonapi.PyThreadState_SetAsyncExc(
                        ctypes.c_ulong(thread), ctypes.py_object(_TimeIsUp)
                    )
            before = now


def _stack(frame: FrameType | None) -> Iterator[FrameType]:
    while frame:
        yield frame
        frame = frame.f_back
