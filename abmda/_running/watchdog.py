"""Stopping work that never looks at a clock, when its time is up or a signal comes.

The author's Python and other libraries' loops cannot be asked to look at one. So `by_deadline` has
a second thread look, and raise an exception in the first, as Ctrl-C would. An alarm signal would
serve only the main thread, and would displace the user's own.

A compiled kernel hears no exception until it returns, which may take minutes. So `aside` runs such
work in another thread, while the caller only waits and is free to leave.

Work that is cut off is thrown away whole, so none of this changes a draw.
"""

import contextvars
import ctypes
import math
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import suppress
from queue import Empty, SimpleQueue
from time import monotonic, sleep
from types import FrameType
from typing import Any, TypeVar

_TICK = 0.1
_TIDYING = 0.5  # seconds for which work that was cut off may clean up undisturbed
_FRAGILE = ("numba.", "llvmlite.", "importlib.", "_frozen_importlib")  # not to be cut off halfway
_Outcome = TypeVar("_Outcome")
_working_for: dict[int, threading.Thread] = {}  # by the thread that waits in `aside`


class OvertimeError(Exception):
    """Work was cut off at its deadline."""


class _Halt(BaseException):
    """Not an Exception, so that the author's handlers let it by."""


def by_deadline(
    deadline: Callable[[], float], least: float, work: Callable[[], _Outcome]
) -> _Outcome:
    """`work()`, or OvertimeError once `monotonic()` passes the deadline, which may move.

    The work always gets `least` seconds, besides those in which it imports or loads kernels.
    """
    # A set that held this very frame would keep the work's results alive, in a cycle.
    running, outside = threading.Lock(), set(map(id, _stack(sys._getframe())))
    thread = threading.get_ident()

    def watch() -> None:
        worked, before = 0.0, monotonic()
        while not running.acquire(timeout=_TICK):
            now, end = monotonic(), deadline()
            if end < math.inf and not _is_fragile(thread, outside):
                worked += now - before
                if worked > least and now > end:
                    _cut_off(thread)
                    worked = least - _TIDYING  # then again, in case a bare `except` swallowed it
            before = now

    watcher = threading.Thread(target=watch, daemon=True)
    try:
        try:
            with running:
                watcher.start()
                return work()
        finally:
            with suppress(RuntimeError):  # a signal came before it had started
                watcher.join()
    except _Halt:
        raise OvertimeError from None
    except SystemError as error:  # numba wraps what is raised as a kernel hands back its result
        if _is_halt(error):
            raise OvertimeError from None
        raise


def _is_halt(error: BaseException | None) -> bool:
    return error is not None and (isinstance(error, _Halt) or _is_halt(error.__cause__))


def aside(work: Callable[[], _Outcome]) -> _Outcome:
    """`work()`, from which a signal or a deadline can take the caller away at any moment.

    A kernel that is left behind runs on until it returns, and then its thread ends.
    """
    if sys.gettrace() or sys.getprofile():  # a debugger or a profiler follows only this thread
        return work()
    outcomes: SimpleQueue[tuple[Any, BaseException | None]] = SimpleQueue()

    def attempt() -> None:
        with suppress(_Halt):
            try:
                outcomes.put((work(), None))
            except BaseException as error:
                outcomes.put((None, error))

    helper = threading.Thread(target=contextvars.copy_context().run, args=[attempt], daemon=True)
    caller = threading.get_ident()
    try:
        _working_for[caller] = helper
        helper.start()
        outcome, error = _wait_for(outcomes)
    except BaseException:
        _abandon(helper)
        raise
    finally:
        _working_for.pop(caller, None)
    if error:
        raise error
    return outcome


def _wait_for(outcomes: "SimpleQueue[_Outcome]") -> _Outcome:
    while True:
        with suppress(Empty):  # an exception from another thread arrives only between waits
            return outcomes.get(timeout=_TICK)


def _abandon(helper: threading.Thread) -> None:
    """The process must not end while the helper is within the compiler, which would crash."""
    end = monotonic() + _TIDYING
    if helper.ident and helper.is_alive():
        _cut_off(helper.ident)
        while helper.is_alive() and (monotonic() < end or _is_fragile(helper.ident, set())):
            sleep(_TICK / 10)


def _is_fragile(thread: int, outside: set[int]) -> bool:
    helper = _working_for.get(thread)
    stack = _stack(sys._current_frames().get((helper and helper.ident) or thread))
    frames = (each for each in stack if id(each) not in outside)
    return any(str(each.f_globals.get("__name__")).startswith(_FRAGILE) for each in frames)


def _cut_off(thread: int) -> None:
    ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(thread), ctypes.py_object(_Halt))


def _stack(frame: FrameType | None) -> Iterator[FrameType]:
    while frame:
        yield frame
        frame = frame.f_back
