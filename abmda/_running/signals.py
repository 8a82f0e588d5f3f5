"""Ctrl-C and SIGTERM, as one exception that gives a command the chance to save what it has."""

import math
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from time import monotonic
from typing import Any

from abmda._errors import RunError

# For a task on a cluster, which no signal reaches: has whoever waited for it given up?
is_abandoned: ContextVar[Callable[[], bool]] = ContextVar("is_abandoned", default=lambda: False)


class Interrupted(KeyboardInterrupt):
    def __init__(self, number: int) -> None:
        super().__init__(signal.Signals(number).name)
        self.number = number
        self.exit_code = 128 + number
        self.result: Any = None  # of the work so far, if that gave one


class Signals:
    """The signals heard within `listening`."""

    def __init__(self) -> None:
        self.heard: Interrupted | None = None
        self.heard_at = math.inf
        self._grace = 0

    def check(self) -> None:
        """Raise a signal that was held back, or whose exception some library swallowed."""
        if self.heard:
            raise self.heard
        if is_abandoned.get()():
            raise RunError("the task was abandoned")

    @contextmanager
    def held(self) -> Iterator[None]:
        """Let the block finish, unless the user insists. A signal is only noted in `heard`."""
        self._grace = 2
        try:
            yield
        finally:
            self._grace = 0

    def _hear(self, number: int, _frame: object) -> None:
        self.heard = self.heard or Interrupted(number)
        self.heard_at = min(self.heard_at, monotonic())
        self._grace -= 1
        if self._grace < 0:
            self._grace = 1  # `timeout` and `make` may deliver one signal twice
            raise self.heard


@contextmanager
def listening() -> Iterator[Signals]:
    """Within the block, SIGINT and SIGTERM raise Interrupted. Only the main thread hears them."""
    is_main = threading.current_thread() is threading.main_thread()
    outer = getattr(signal.getsignal(signal.SIGTERM), "__self__", None)
    signals = outer if is_main and isinstance(outer, Signals) else Signals()
    numbers = (signal.SIGINT, signal.SIGTERM) if is_main else ()
    before = {number: signal.signal(number, signals._hear) for number in numbers}
    try:
        yield signals
    except Exception:
        signals.check()  # numba turns an exception within its dispatcher into a SystemError
        raise
    finally:
        for number, handler in before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
