"""Holding a run to `--seconds` before its chains begin, and saying where the time went."""

import math
from collections.abc import Callable, Mapping
from time import monotonic
from typing import TypeVar

from abmda._errors import SearchError
from abmda._running.compiling import CompileClock
from abmda._running.watchdog import OvertimeError, by_deadline

_LEAST_SECONDS = 5.0  # however short the limit: without a set-up there are no results
_WORTH_NAMING = 0.05  # of the time
_Outcome = TypeVar("_Outcome")


class SetUp:
    """The clock of a run's set-up. numba's compiling is not held against the limit."""

    def __init__(self, began: float, seconds: float | None) -> None:
        self.began, self._seconds = began, seconds or math.inf
        self._clock, self._first = CompileClock(), monotonic()
        self.spent = {"starting up": self._first - began}  # seconds, by what was being done

    @property
    def compiling(self) -> float:
        return self._clock.seconds

    def stage(self, doing: str, work: Callable[[], _Outcome]) -> _Outcome:
        """`work()`. If the time runs out within it, SearchError says what it was `doing`."""
        began, end = monotonic() - self.compiling, self.began + self._seconds
        least = max(_LEAST_SECONDS - (began - self._first), _LEAST_SECONDS / 5)
        try:
            try:
                with self._clock:
                    return by_deadline(lambda: end + self.compiling, least, work)
            finally:
                self.spent[doing] = monotonic() - self.compiling - began
        except OvertimeError:
            cure = "Give it longer, or try fewer states or steps"
            raise out_of_time(doing, self._seconds, self.spent, cure) from None


def out_of_time(doing: str, seconds: float, spent: Mapping[str, float], cure: str) -> SearchError:
    return SearchError(
        f"the run ran out of time while {doing}: --seconds is {seconds:g}. {account(spent)} {cure}"
    )


def account(spent: Mapping[str, float]) -> str:
    least = _WORTH_NAMING * sum(spent.values())
    parts = [f"{seconds:.1f} s {doing}" for doing, seconds in spent.items() if seconds >= least]
    return f"It spent {', '.join(parts)}."
