"""An ensemble of arrays, whose every particle is copied, seeded and stepped in compiled code."""

import ctypes
import io
import os
import pickle
import platform
from functools import lru_cache
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from numba import njit, typeof, types
from numba.core import compiler, serialize
from numba.core.errors import NumbaError
from numba.core.runtime import rtsys
from numba.extending import overload
from numba.typed import List

from abmda._errors import InputError
from abmda._jit import Floats, Ints
from abmda._problem.simulators.methods import NAMES, Methods
from abmda._problem.simulators.plain import PlainEnsemble
from abmda._problem.simulators.streams import reseed_compiled_globals

_GLOBAL_STREAMS = "_random_state"  # ends the names by which compiled code reaches them


class _LoopParts(NamedTuple):
    start: Any
    step: Any
    measure: Any
    has_globals: bool  # may they draw from `np.random` or `random`?
    kind: Any  # numba's type of a state


class Loop:
    """The compiled loop over one simulator's particles."""

    def __init__(self, methods: Methods, kind: Any) -> None:
        """Raises NumbaError if the states do not all have the numba type `kind`."""
        start, step, measure = (getattr(methods.simulator, name) for name in NAMES)
        self._source = _LoopParts(
            start, step, measure, any(map(_may_use_globals, (start, step))), kind
        )
        self._record, self._shipped, self._maker = methods.record, b"", ("", 0)
        self._function = _compiled(self._source, self._record)

    def __getstate__(self) -> dict[str, Any]:
        """The machine code goes too, so that this process's own workers need not compile."""
        (done,) = self.function.overloads.values()
        code = b"" if done.library.has_dynamic_globals else serialize.dumps(done._reduce())
        return vars(self) | {"_function": None, "_shipped": code, "_maker": _process(os.getpid())}

    @property
    def function(self) -> Any:
        # Another process's workers may already hold other code under the same symbols.
        if self._function is None and self._shipped and self._maker == _process(os.getppid()):
            function = _loop(self._source)
            rtsys.initialize(context := function.targetctx)
            context.refresh()
            parts = _CodeUnpickler(io.BytesIO(self._shipped)).load()
            function.add_overload(compiler.CompileResult._rebuild(context, *parts))
            function.disable_compile()
            self._function = function
        elif self._function is None:
            self._function = _compiled(self._source, self._record)
        return self._function


class _CodeUnpickler(pickle.Unpickler):
    """numba would import the author's module for its globals, which machine code never reads."""

    def find_class(self, module: str, name: str) -> Any:
        found = super().find_class(module, name)
        return (lambda _, *rest: found("builtins", *rest)) if name == "_rebuild_env" else found


def _process(number: int) -> tuple[str, int]:
    return platform.node(), number


def loop_for(methods: Methods, state: Any) -> Loop | None:
    """None unless the methods are compiled, and their state is separate arrays of fixed types."""
    parts = state if isinstance(state, tuple) else (state,)
    arrays = [each for each in parts if not np.isscalar(each)]
    if not (methods.are_jitted and all(isinstance(each, np.ndarray) for each in arrays)):
        return None
    if any(np.shares_memory(*pair) for pair in combinations(arrays, 2)):
        return None
    copies = [each if np.isscalar(each) else each.copy() for each in parts]
    kind = typeof(getattr(state, "_make", tuple)(copies) if isinstance(state, tuple) else copies[0])
    try:
        return Loop(methods, kind)
    except NumbaError:
        return None


class CompiledEnsemble:
    def __init__(self, methods: Methods, loop: Loop) -> None:
        self._methods, self._loop, self._states = methods, loop, None
        # Kernels cannot make a Generator, so they write each seed into the state of this one.
        self._rng = np.random.Generator(bits := np.random.SFC64(0))
        self._words = np.ctypeslib.as_array(
            (ctypes.c_uint64 * 5).from_address(bits.ctypes.state_address)
        )
        assert (self._words[:4] == bits.state["state"]["state"]).all(), "numpy's layout has changed"

    def advance(self, t: int, parents: Ints, values: Floats, seeds: Ints) -> Floats:
        """As `runner.Ensemble.advance`."""
        methods, at = self._methods, np.zeros(1, np.int64)
        found = np.full((2, len(parents), methods.axes.size), np.nan)
        parents, seeds = (np.require(x, np.int64, ["C", "W"]) for x in (parents, seeds))
        records = np.array(values, order="C").view(methods.record)[:, 0]
        given = (t, parents, records, seeds, self._rng, self._words)
        function, states, self._states = self._loop.function, self._states, None
        try:
            self._states = function(states, *given, found, at)
        except SystemError:  # it wraps a cut at a deadline
            raise
        except Exception as error:
            raise self._explained(error, t, values[at], seeds[at]) from None
        return found

    def _explained(self, error: Exception, t: int, values: Floats, seeds: Ints) -> InputError:
        """Compiled code tells no line, so the particle is run again as plain Python."""
        methods = _Uncompiled(self._methods, self._rng, self._words)
        try:
            PlainEnsemble(methods).advance(t, np.array([-1]), values, seeds)
        except InputError as found:
            return found
        cause = (
            f"the simulator failed {methods.when(t, values[0])}: {type(error).__name__}: {error}"
        )
        return InputError(methods.line("step" if t else "start").says(cause))


class _Uncompiled(Methods):
    """The methods as plain Python, which draws the numbers that the compiled loop drew."""

    def __init__(self, methods: Methods, rng: np.random.Generator, words: Ints) -> None:
        vars(self).update(vars(methods), _is_jitted=dict.fromkeys(NAMES, False))
        self._rng, self._words = rng, words

    def generator(self, seed: int) -> np.random.Generator:
        _seed(self._words, seed)
        return self._rng


@lru_cache(8)
def _compiled(source: _LoopParts, record: np.dtype) -> Any:
    function, states = _loop(source), types.ListType(source.kind)
    ints, rows = np.zeros(1, np.int64), np.zeros((1, 1), np.int64)
    rng, words = np.random.default_rng(0), np.zeros(5, np.uint64)
    examples = (0, ints, np.zeros(1, record), rows, rng, words, np.zeros((1, 1, 1)), ints)
    function.compile((types.Optional(states), *map(typeof, examples)))
    function.disable_compile()
    return function


def _may_use_globals(method: Any) -> bool:
    """Could it draw from `np.random` or `random`? Seeding those takes longer than many a step."""
    if method.stats.cache_hits or not method.overloads:  # then there is no code to read
        return True
    return any(_GLOBAL_STREAMS in text for text in method.inspect_llvm().values())


def _loop(source: _LoopParts) -> Any:
    start, step, measure, has_globals, kind = source

    @njit(nogil=True)
    def advance(
        before: Any,
        t: int,
        parents: Ints,
        records: Any,
        seeds: Ints,
        rng: np.random.Generator,
        words: Ints,
        found: Floats,
        at: Ints,
    ) -> Any:
        after = List.empty_list(kind)
        held = after if before is None else before
        last_heir = np.empty(len(held), np.int64)
        for i in range(len(parents)):
            if parents[i] >= 0:
                last_heir[parents[i]] = i
        for i in range(len(parents)):
            at[0], parent = i, parents[i]
            for time in range(0 if parent < 0 else t, t + 1):
                _seed(words, seeds[i, time])
                if has_globals:
                    _seed_globals(seeds[i, time])
                if time == 0:
                    state = _copied(start(records[i], rng))
                else:
                    if parent >= 0:
                        state = held[parent] if last_heir[parent] == i else _copied(held[parent])
                    state = step(state, time - 1, records[i], rng)
                measured = np.asarray(measure(state))
                if measured.size != found.shape[2]:
                    raise ValueError("measure gives an array of another size than the axes have")
                for k, value in enumerate(measured.flat):
                    found[int(time == t), i, k] = value
            after.append(state)
        return after

    return advance


_seed_globals = njit(getattr(reseed_compiled_globals, "py_func", reseed_compiled_globals))


@njit
def _seed(words: Ints, seed: int) -> None:
    """Fill the state of an SFC64 by SplitMix64, and drop any half of a draw that it has kept."""
    for i in range(4):
        z = np.uint64(seed) + np.uint64(i + 1) * np.uint64(0x9E3779B97F4A7C15)
        z = (z ^ z >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
        z = (z ^ z >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
        words[i] = z ^ z >> np.uint64(31)
    words[4] = 0


def _copied(state: Any) -> Any:
    """A copy of an array, or of a tuple of arrays and numbers. Only compiled code calls it."""


@overload(_copied)
def _copying(state):  # type: ignore[no-untyped-def]
    if isinstance(state, types.Array):
        return lambda state: state.copy()
    if isinstance(state, types.BaseNamedTuple):
        named = state.instance_class
        return lambda state: named(*_copied(state[:]))
    if isinstance(state, types.BaseTuple) and len(state):
        return lambda state: (_copied(state[0]),) + _copied(state[1:])  # noqa: RUF005
    return lambda state: state
