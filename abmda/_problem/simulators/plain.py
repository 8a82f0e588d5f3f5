"""An ensemble of Python objects."""

import copy
import math
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from abmda._errors import InputError
from abmda._jit import Floats, Ints
from abmda._model.blame import blame
from abmda._problem.simulators import mesa_tables
from abmda._problem.simulators.methods import Methods
from abmda._problem.simulators.streams import borrowing_globals

_MADE_FOR_EACH_LIVE = 3  # states, after which what Mesa remembers of the dead ones is dropped


class _Live(NamedTuple):
    state: Any
    counters: dict[Any, Any]  # as in `mesa_tables`


class PlainEnsemble:
    def __init__(self, methods: Methods, copy_after: float = math.inf) -> None:
        """A state that is needed twice is replayed up to the time `copy_after`, and then copied."""
        self._methods, self._copy_after = methods, copy_after
        self._live: list[Any] = []
        self._made = 0

    @property
    def states(self) -> list[Any]:
        return [each.state for each in self._live]

    def advance(self, t: int, parents: Ints, values: Floats, seeds: Ints) -> Floats:
        """As `runner.Ensemble.advance`."""
        methods, before, self._live = self._methods, self._live, []
        found = np.full((2, len(parents), methods.axes.size), np.nan)
        heirs = np.bincount(parents[parents >= 0], minlength=len(before)).tolist()
        before = [each if count else None for each, count in zip(before, heirs, strict=True)]
        if not t or self._made > _MADE_FOR_EACH_LIVE * len(parents):
            mesa_tables.forget_neighbourhoods()
            self._made = 0
        with borrowing_globals(), mesa_tables.leaving_no_trace():
            for i, parent in enumerate(parents.tolist()):
                live = None
                if parent >= 0:
                    heirs[parent] -= 1
                    if not heirs[parent]:  # the last heir takes the state itself
                        live = before[parent]
                    elif t > self._copy_after:
                        with suppress(RecursionError):  # it has grown too deep, so is replayed
                            live = _Live(copy_of(methods, before[parent].state), {})
                self._made += live is None
                state, own = live or (None, {})
                counters = mesa_tables.counters()
                counters.clear()
                counters.update(own)
                for time in range(t if live else 0, t + 1):
                    state = methods.next_state(state, time, values[i], int(seeds[i, time]))
                    found[int(time == t), i] = methods.measure(state, time, values[i])
                self._live.append(_Live(state, dict(mesa_tables.counters())))
        return found


def copy_of(methods: Methods, state: Any) -> Any:
    try:
        return copy.deepcopy(state, {id(methods.simulator): methods.simulator})
    except RecursionError:
        raise
    except Exception as error:
        cause = (
            f"the state cannot be copied ({blame(error)}). A particle filter copies states, so "
            "keep open files, locks and running generator functions out of them"
        )
        raise InputError(methods.line("start").says(cause)) from None
