"""What the author's bytecode shows and symbols cannot: where it catches errors, and asks `is`.

The tape goes on past `log(0)` or `1 / 0`. So inside a `try` the path forks there, and one side
raises what Python would.
"""

import dis
import sys
from collections.abc import Callable
from functools import cache
from itertools import pairwise
from types import CodeType, FrameType
from typing import Any

from abmda._model.blame import is_authors
from abmda._tracing.paths import explore, explorer, surroundings

DOMAINS: dict[str, tuple[type[Exception], Callable[[Any], Any]]] = {
    # What each of math's functions raises, and where.
    **dict.fromkeys(("log", "log2", "log10"), (ValueError, lambda x: x <= 0)),
    "log1p": (ValueError, lambda x: x <= -1),
    "sqrt": (ValueError, lambda x: x < 0),
    **dict.fromkeys(("exp", "expm1"), (OverflowError, lambda x: x > 709.782712893384)),
}


def raise_if_handled(error: type[Exception], is_raised: Callable[[], Any]) -> None:
    """For an operator or a function that the author's code has called itself."""
    frame: FrameType | None = sys._getframe(2)
    if frame is None or not is_authors(frame.f_code.co_filename) or not explorer.get(None):
        return
    handlers = []
    while frame and frame.f_code is not explore.__code__:
        code, at = frame.f_code, frame.f_lasti
        if code.co_exceptiontable and _is_guarded(code, at):
            handlers.append((code, at))
        frame = frame.f_back
    site = (error, *handlers)
    if handlers and site not in surroundings.get().unhandled and is_raised():
        explorer.get().raised = site
        raise error("math domain error" if error is ValueError else "math range error")


@cache
def _is_guarded(code: CodeType, at: int) -> bool:
    entries = dis.Bytecode(code).exception_entries  # type: ignore[attr-defined]
    return is_authors(code.co_filename) and any(each.start <= at < each.end for each in entries)


@cache
def tests_identity(code: CodeType) -> bool:
    """Has it `is True` or `case False`, which no traced comparison would pass?"""
    return is_authors(code.co_filename) and any(
        test.opname == "IS_OP" and isinstance(operand.argval, bool)
        for operand, test in pairwise(dis.get_instructions(code))
    )
