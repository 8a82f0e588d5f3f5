"""The surroundings in which an author's code is traced.

`math.exp` and its kin ask for a float, which a symbol cannot give. So while tracing lasts they are
replaced, in `math` and in any module that imported them by name, with functions that pass numbers
through and record symbols.
"""

import math
import random
import threading
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any, TypeVar

import numpy as np

from abmda._errors import InputError
from abmda._model.blame import blame
from abmda._model.model import draw_source
from abmda._support.paths import Path, explorer
from abmda._support.symbol import FUNCTIONS, FloatWantedError, Symbol

_Result = TypeVar("_Result")
_LOCK = threading.RLock()  # the replacements are seen by the whole process


def _passing_symbols(plain: Callable[..., Any], traced: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *args: (traced if any(isinstance(x, Symbol) for x in args) else plain)(*args)


_REPLACEMENTS: dict[int, Callable[..., Any]] = {
    id(getattr(math, name)): _passing_symbols(getattr(math, name), traced)
    for name, traced in FUNCTIONS.items()
    # floor and ceil ask the symbol themselves, and math's remainder is not numpy's.
    if hasattr(math, name) and name not in ("floor", "ceil", "remainder")
}


def _fsum(values: Any, plain: Callable[..., float] = math.fsum) -> Any:
    values = list(values)
    return (sum if any(isinstance(x, Symbol) for x in values) else plain)(values)


_REPLACEMENTS[id(math.fsum)] = _fsum


def traced(work: Callable[[], _Result], subject: Callable[[], str]) -> _Result:
    """Do some tracing. Any error becomes an InputError about `subject()` and the author's line."""
    with _LOCK, ExitStack() as undo:
        _replace_math(vars(math), undo)
        undo.callback(draw_source.reset, draw_source.set(lambda: Symbol(explorer.get().draw())))
        while True:
            try:
                return work()
            except Exception as error:
                wanted = error if isinstance(error, FloatWantedError) else error.__cause__
                if isinstance(wanted, FloatWantedError):
                    if _replace_math(wanted.caller_globals, undo):
                        continue
                    error = wanted
                raise InputError(f"{subject()}: {blame(error)}") from error


def check_repeatable(paths: Sequence[Path], again: Callable[[], Sequence[Path]]) -> None:
    """Refuse code that keeps state, or draws random numbers behind the tracer's back."""
    # Another thread may happen to draw during one call, but hardly during each of three.
    for _ in range(3):
        before = _global_randomness()
        same = [(a.forks, a.outputs) for a in again()] == [(b.forks, b.outputs) for b in paths]
        if _global_randomness() == before:
            if same:
                return
            raise InputError(
                "two calls gave different results. It may keep no state and use no generator of "
                "its own: call abmda.random(), or return the probabilities"
            )
    raise InputError(
        "it draws from `random` or `numpy.random`, which cannot be traced. Call abmda.random() "
        "instead, or return the probabilities"
    )


def _replace_math(names: dict[str, Any], undo: ExitStack) -> bool:
    found = {name: value for name, value in names.items() if id(value) in _REPLACEMENTS}
    names.update({name: _REPLACEMENTS[id(value)] for name, value in found.items()})
    undo.callback(names.update, found)
    return bool(found)


def _global_randomness() -> tuple[Any, ...]:
    legacy: Any = np.random.get_state()
    return random.getstate(), legacy[1].tobytes(), legacy[2]
