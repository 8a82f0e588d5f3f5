"""The author's three methods, as Python calls them: seeded first, and blamed for their errors."""

import keyword
import math
import re
from collections import namedtuple
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numba.core.errors import NumbaError
from numba.extending import is_jitted

from abmda._errors import InputError
from abmda._jit import Floats
from abmda._model.axes import Axes
from abmda._model.blame import Line, blame
from abmda._model.simulator import Simulator
from abmda._problem.simulators import streams

NAMES = ("start", "step", "measure")
NO_GENERATORS = -1


class Methods:
    """A row of *values* holds each of the simulator's parameters, fixed or free, in order."""

    def __init__(self, simulator: Simulator, axes: Axes, shapes: Mapping[str, tuple[int, ...]]):
        for name in shapes:
            if not name.isidentifier() or name.startswith("_") or keyword.iskeyword(name):
                raise InputError(f"{name!r} cannot name a simulator's parameter: use an identifier")
        self.simulator, self.axes, self._shapes = simulator, axes, dict(shapes)
        # Compiled code reads p as a record. The last field is for a simulator with no parameters.
        self.record = np.dtype([*((k, float, x) for k, x in shapes.items()), ("_", float)])
        self.depth: float = math.inf  # of the generators within a state
        self.gave_reals = False
        self._is_jitted = {name: is_jitted(getattr(simulator, name)) for name in NAMES}

    def __getstate__(self) -> dict[str, Any]:
        return {k: x for k, x in vars(self).items() if k not in ("_shared", "_tuple")}

    @property
    def are_jitted(self) -> bool:
        return all(self._is_jitted.values())

    def generator(self, seed: int) -> np.random.Generator:
        return np.random.default_rng(seed)

    def next_state(self, state: Any, t: int, values: Floats, seed: int) -> Any:
        """The state at t, from that at t - 1."""
        streams.reseed_globals(seed)
        for which, generator in self._shared.items():
            streams.reseed(generator, seed, which)
        if t and self.depth != NO_GENERATORS:
            for which, generator in enumerate(streams.generators_in(state, self.depth)):
                streams.reseed(generator, seed, which)
        name, given = ("step", (state, t - 1)) if t else ("start", ())
        p = values.view(self.record)[0] if self._is_jitted[name] else self._p(values)
        state = self._call(name, max(t - 1, 0), values, *given, p, self.generator(seed))
        if state is None:
            raise InputError(self.line(name).says(f"{name} must return the state, not None"))
        return state

    def measure(self, state: Any, t: int, values: Floats) -> np.ndarray:
        """[S]"""
        given, shape = self._call("measure", t, values, state), self.axes.shape
        try:
            found = np.asarray(given)
        except ValueError:  # its rows differ in length
            found = np.array(None)
        if found.dtype.kind not in "biuf":
            raise self.bad_measure(f"must return an array of numbers, not {given!r:.80}", t, values)
        if found.shape != shape and not found.size == self.axes.size == 1:
            axes = ", ".join(self.axes.names)
            cause = f"gives the shape {found.shape}, but the axes ({axes}) have the shape {shape}"
            raise self.bad_measure(cause, t, values)
        self.gave_reals |= found.dtype.kind == "f"
        return found.ravel()

    def bad_measure(self, cause: str, t: int, values: Floats) -> InputError:
        return InputError(self.line("measure").says(f"{self.when(t, values)}, measure {cause}"))

    def line(self, name: str) -> Line:
        method = getattr(self.simulator, name)
        code = getattr(getattr(method, "py_func", method), "__code__", None)
        return Line(code.co_filename, code.co_firstlineno) if code else Line(name, 0)

    def when(self, t: int, values: Floats) -> str:
        named = self._p(values)._asdict().items()
        shown = [f"{k} = {x:.6g}" if isinstance(x, float) else f"{k} = {x}" for k, x in named]
        return f"at t = {t}" + f" with {', '.join(shown)}" * bool(shown)

    def _call(self, name: str, t: int, values: Floats, *arguments: Any) -> Any:
        method = getattr(self.simulator, name)
        try:
            return (method if self._is_jitted[name] else _plain(method))(*arguments)
        except NumbaError as error:
            said = re.sub(r"\x1b\[[\d;]*m", "", str(error))
            cause = f"numba cannot compile {name}"
            raise InputError(f"{self.line(name).says(cause)}\n{said[:1500]}") from None
        except Exception as error:
            said = blame(error)
            if ", line " not in said:  # it was raised by compiled code, or by the call itself
                said = self.line(name).says(said)
            if getattr(error, "obj", None).__class__ is self._tuple:
                said += "\n    p has only the names that the simulator's `parameters` lists"
            when = self.when(t, values)
            raise InputError(f"the simulator's {name} failed {when}:\n{said}") from error

    def _p(self, values: Floats) -> Any:
        if not any(self._shapes.values()):
            return self._tuple._make(values[:-1].tolist())
        record = values.copy().view(self.record)[0]
        return self._tuple._make(
            record[k] if x else float(record[k]) for k, x in self._shapes.items()
        )

    @cached_property
    def _tuple(self) -> Any:
        return namedtuple("Parameters", list(self._shapes))

    @cached_property
    def _shared(self) -> dict[int, Any]:
        return streams.shared_generators(self.simulator)


def _plain(method: Any) -> Any:
    return getattr(method, "py_func", method)
