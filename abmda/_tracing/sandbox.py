"""The surroundings in which an author's code is traced.

`math.exp` and its kin ask for a float, which a symbol cannot give. A module that calls one on a
symbol is lent, while tracing lasts, stand-ins that pass numbers through and record symbols. Other
modules go on seeing `math` as it is.
"""

import gc
import math
import threading
import traceback
from collections.abc import Callable
from contextlib import ExitStack, suppress
from contextvars import ContextVar
from functools import partial
from types import ModuleType
from typing import Any, TypeVar

from numba.core.registry import cpu_target

from abmda._errors import AbmdaError, InputError
from abmda._model.blame import blame
from abmda._model.model import draw_source
from abmda._tracing.bytecode import DOMAINS, raise_if_handled
from abmda._tracing.functions import FUNCTIONS
from abmda._tracing.paths import Surroundings, explorer, surroundings
from abmda._tracing.symbol import Symbol
from abmda._tracing.vector import MASK_ADVICE, SPARSE_ADVICE, Vector

_Result = TypeVar("_Result")
_LOCK = threading.RLock()  # the stand-ins are seen by every thread that runs the module
_inspected: ContextVar[threading.Event] = ContextVar("inspected")


class MisreadError(InputError):
    """The trace may not be what Python does, and a literal trace may be."""


class _StandIn:
    def __init__(self, name: str) -> None:
        self._name, self._plain = name, getattr(math, name)

    def __call__(self, *args: Any) -> Any:
        if self._name == "fsum":
            values = list(args[0])
            return (sum if any(isinstance(x, Symbol) for x in values) else self._plain)(values)
        args = tuple(x.item() if isinstance(x, Vector) and x.size == 1 else x for x in args)
        if not any(isinstance(x, Symbol) for x in args):
            return self._plain(*args)
        if self._name in DOMAINS:
            error, is_outside = DOMAINS[self._name]
            raise_if_handled(error, lambda: is_outside(args[0]))
        return FUNCTIONS[self._name](*args)

    @property
    def _numba_type_(self) -> Any:
        """So that numba compiles a helper which calls it as if it called the plain function."""
        cpu_target.typing_context.refresh()
        return cpu_target.typing_context.resolve_value_type(self._plain)


# floor and ceil ask the symbol themselves, and math's remainder is not numpy's.
_NAMES = {*FUNCTIONS, "fsum"}.intersection(dir(math)) - {"floor", "ceil", "remainder"}
_MATH = ModuleType("math")
vars(_MATH).update(vars(math), **{name: _StandIn(name) for name in _NAMES})
_STAND_INS = {id(math): _MATH} | {id(getattr(math, name)): getattr(_MATH, name) for name in _NAMES}


def traced(work: Callable[[], _Result], subject: Callable[[], str], literal: bool) -> _Result:
    """Do some tracing. Any error becomes an InputError about `subject()` and the author's line."""
    with _LOCK, ExitStack() as undo:
        # Tracing keeps much and frees the rest at once, so to look for cycles often is a waste.
        undo.callback(gc.set_threshold, *gc.get_threshold())
        gc.set_threshold(gc.get_threshold()[0] and 50_000)
        around = Surroundings(
            literal, partial(_lend_math, undo), _inspected.get(threading.Event()), set()
        )
        undo.callback(surroundings.reset, surroundings.set(around))
        undo.callback(draw_source.reset, draw_source.set(lambda: Symbol(explorer.get().draw())))
        try:
            return work()
        except Exception as error:
            may_be_misread = isinstance(error, MisreadError) or not isinstance(error, AbmdaError)
            kind = MisreadError if may_be_misread else InputError
            raise kind(f"{subject()}: {blame(error)}{_advice(error)}") from error


def either_way(attempt: Callable[[bool], _Result]) -> _Result:
    """`attempt(literal)`, literally only if that is needed: it forks more, and may not end."""
    token = _inspected.set(inspected := threading.Event())
    try:
        result = attempt(False)
    except MisreadError as error:
        try:
            return attempt(True)
        except InputError:
            raise error from error.__cause__
    finally:
        _inspected.reset(token)
    if inspected.is_set():  # so it may have branches that neither the trace nor its test has seen
        with suppress(InputError):
            return attempt(True)
    return result


def _advice(error: Exception) -> str:
    modules = [each.f_globals.get("__name__") for each, _ in traceback.walk_tb(error.__traceback__)]
    if any(str(name).startswith("numba.") for name in modules):
        return "\nA numba function takes plain numbers only: for others, call its `py_func`"
    is_sparse = any(str(name).startswith("scipy.sparse") for name in modules)
    if not isinstance(error, AbmdaError) and (is_sparse or "NotImplementedType" in str(error)):
        return f"\nNote that {SPARSE_ADVICE}"
    return f"\nNote that {MASK_ADVICE}" if "arrays used as indices" in str(error) else ""


def _lend_math(undo: ExitStack, caller_globals: dict[str, Any]) -> bool:
    """False if there is nothing left to lend. A function that imports `math` needs it changed."""
    for names in (caller_globals, vars(math)):
        if found := {name: value for name, value in names.items() if id(value) in _STAND_INS}:
            names.update({name: _STAND_INS[id(value)] for name, value in found.items()})
            undo.callback(names.update, found)
            return True
    return False
