"""A short trial of a simulator, which refuses one that would give wrong answers in silence.

Two simulations are run alone, then again, and then in turns. If all that changes is in the state
and every generator is seeded, each gives the same measures every time. Later, every replay of a
particle is one more such test.
"""

import gc
import hashlib
import math
import sys
import weakref
from collections.abc import Callable
from dataclasses import replace
from time import perf_counter
from types import BuiltinMethodType, FunctionType, ModuleType
from typing import Any

import numpy as np

from abmda._errors import InputError
from abmda._jit import Floats, Ints
from abmda._model.entries import Specification
from abmda._model.simulator import Simulator
from abmda._model.vectors import as_shares, vectors_among
from abmda._problem.limits import MOST_AGENTS
from abmda._problem.parameters import Parameters
from abmda._problem.simulators import streams
from abmda._problem.simulators.compiled import loop_for
from abmda._problem.simulators.mesa_tables import is_mesa_model
from abmda._problem.simulators.methods import NO_GENERATORS, Methods
from abmda._problem.simulators.plain import PlainEnsemble, copy_of
from abmda._problem.simulators.runner import NOT_REPEATED, Runner
from abmda._tracing.reach import digest_of_reach

_STEPS = 5
_CALL_WORK, _SEEDING_WORK, _COMPILED_WORK = 200, 30_000, 300  # in about nanoseconds
_OBJECT_BYTES = 300
_PARTING_TRIES = 6


def tried_runner(specification: Specification, simulator: Simulator) -> Runner:
    parameters = Parameters(specification)
    runner = _bound(specification, simulator, parameters)
    # `likely` reins in every third draw, from the second on.
    theta = as_shares(parameters.names, parameters.likely[[0, 2] if parameters.free else [0, 0]])
    values, times = runner.values(theta), min(specification.steps, _STEPS) + 1
    seeds = streams.new_seeds(np.random.default_rng(0), 2, _STEPS + 1)[:, :times]

    contents = _Contents(runner, values[:1], seeds[:1])
    runner.methods.depth = contents.depth
    runner = replace(runner, loop=loop_for(runner.methods, contents.state))
    if runner.loop and not _copies_move_alike(runner, values, seeds):
        runner = replace(runner, loop=None)
    alone, seconds = zip(*(_timed(runner, values[[i]], seeds[[i]]) for i in (0, 1)), strict=True)
    measures, (start, step) = np.vstack(alone), np.min(seconds, axis=0).tolist()
    again, calls = _counted(runner, values[:1], seeds[:1])
    if not np.array_equal(again[0], measures[0]):
        raise _refusal(runner, values, seeds, repeats=False)
    if not np.array_equal(_together(runner, values, seeds), measures):
        raise _refusal(runner, values, seeds, repeats=True)
    if not runner.loop:
        copying = contents.seconds_to_copy(runner.methods)
        if copying < math.inf and _copies_move_alike(replace(runner, copy_after=0), values, seeds):
            runner = replace(runner, copy_after=(copying - start) / max(step, 1e-9) + 1)

    are_counts = measures.min() >= 0 and measures.max() <= MOST_AGENTS
    least = contents.bytes + (_COMPILED_WORK if runner.loop else _SEEDING_WORK)
    start_work, step_work = (least + _CALL_WORK * x * (not runner.loop) for x in calls)
    return replace(
        runner,
        is_real=runner.methods.gave_reals or not are_counts,
        copies_part=_copies_part(runner, values, seeds),
        work=(start_work, step_work),
        seconds=(start, step),
        size=contents.bytes + _OBJECT_BYTES * contents.objects,
        digest=hashlib.sha256(runner.fixed.tobytes() + measures.tobytes()).digest(),
    )


def _bound(specification: Specification, simulator: Simulator, parameters: Parameters) -> Runner:
    every = [*parameters.fixed, *parameters.names]
    vectors, declared = vectors_among(every), list(simulator.parameters)
    shapes = {k: (len(vectors[k].labels),) if k in vectors else () for k in declared}
    names = [x for k in declared for x in (vectors[k].elements.values() if k in vectors else [k])]
    place = {name: i for i, name in enumerate(parameters.names)}
    fixed = np.array([*(parameters.fixed.get(name, 0.0) for name in names), 0.0])
    source = np.array([*(place.get(name, -1) for name in names), -1])
    return Runner(Methods(simulator, specification.axes, shapes), fixed, source)


class _Contents:
    """What the states of one simulation hold."""

    def __init__(self, runner: Runner, values: Floats, seeds: Ints) -> None:
        ensemble = PlainEnsemble(runner.methods)
        self.depth, self.bytes, self._has_ties, self._is_mesa = NO_GENERATORS, 0, False, False
        for t in range(seeds.shape[1]):
            runner.advance(ensemble, t, np.array([0 if t else -1]), values, seeds)
            (self.state,) = ensemble.states
            levels = list(streams.levels(self.state))
            for depth, level in enumerate(levels):
                if any(isinstance(each, streams.GENERATORS) for each in level):
                    self.depth = max(self.depth, depth)
            objects = [each for level in levels for each in level]
            self.bytes = sum(each.nbytes for each in objects if isinstance(each, np.ndarray))
            self.objects = len(objects)
            self._has_ties |= _has_ties(objects)
            self._is_mesa |= any(map(is_mesa_model, objects))

    def seconds_to_copy(self, methods: Methods) -> float:
        """Infinite if a copy cannot be trusted. Mesa's lose their cells' layers and attributes."""
        if self._is_mesa:
            return math.inf
        began = perf_counter()
        try:
            copy_of(methods, self.state)
        except RecursionError:
            return math.inf
        return math.inf if self._has_ties else perf_counter() - began


def _has_ties(objects: list[Any]) -> bool:
    """Would a deep copy still point into the original, or part two views of one array?"""
    arrays = [each for each in objects if isinstance(each, np.ndarray)]
    if len({id(each if each.base is None else each.base) for each in arrays}) < len(arrays):
        return True
    return any(
        isinstance(each, weakref.ref)
        or (isinstance(each, FunctionType) and bool(each.__closure__))
        or (
            isinstance(each, BuiltinMethodType) and not isinstance(each.__self__, ModuleType | None)
        )
        for each in objects
    )


def _timed(runner: Runner, values: Floats, seeds: Ints) -> tuple[Floats, tuple[float, float]]:
    """One simulation's measures [1, t, S], and the seconds of its start and of its mean step."""
    found, clock = _each_time(runner, values, seeds, perf_counter)
    return found, (clock[0], float(np.mean(clock[1:] or clock)))


def _counted(runner: Runner, values: Floats, seeds: Ints) -> tuple[Floats, tuple[int, int]]:
    """Likewise, with the functions that it calls in place of seconds."""
    calls, profiler, was_collecting = 0, sys.getprofile(), gc.isenabled()

    def count(frame: Any, event: str, argument: Any) -> None:
        nonlocal calls
        calls += event.endswith("call")

    gc.disable()  # what it frees may call functions
    if profiler is None:
        sys.setprofile(count)
    try:
        found, counts = _each_time(runner, values, seeds, lambda: calls)
    finally:
        if profiler is None:
            sys.setprofile(None)
        if was_collecting:
            gc.enable()
    return found, (counts[0], int(np.mean(counts[1:] or counts)))


def _each_time(
    runner: Runner, values: Floats, seeds: Ints, meter: Callable[[], Any]
) -> tuple[Floats, list[Any]]:
    """Simulations in turns: their measures [row, t, S], and how far `meter` ran at each time."""
    ensemble, own, found, costs = runner.ensemble(), np.arange(len(seeds)), [], []
    for t in range(seeds.shape[1]):
        before = meter()
        found.append(runner.advance(ensemble, t, own if t else own * 0 - 1, values, seeds))
        costs.append(meter() - before)
    return np.stack(found, axis=1), costs


def _together(runner: Runner, values: Floats, seeds: Ints) -> Floats:
    return _each_time(runner, values, seeds, int)[0]


def _copies_move_alike(runner: Runner, values: Floats, seeds: Ints) -> bool:
    """Given the same seeds, does a copy of a copy do just what the original does?"""
    ensemble, twice = runner.ensemble(), [0, 0]
    for t, expected in enumerate(_together(runner, values[:1], seeds[:1])[0]):
        parents = np.full(2, 0 if t else -1)
        try:
            found = runner.advance(ensemble, t, parents, values[twice], seeds[twice])
        except InputError:
            return False
        if (found != expected).any():
            return False
    return True


def _copies_part(runner: Runner, values: Floats, seeds: Ints) -> bool:
    """Do states that begin alike come to differ, when each has its own later seeds?"""
    for attempt in range(_PARTING_TRIES if seeds.shape[1] > 1 else 0):
        own = streams.new_seeds(np.random.default_rng(attempt), 2, seeds.shape[1])
        own[:, 0] = own[0, 0]
        ensemble, given = runner.ensemble(), values[[attempt % 2] * 2]
        for t in range(seeds.shape[1]):
            one, other = runner.advance(
                ensemble, t, np.arange(2) if t else np.full(2, -1), given, own
            )
            if (one != other).any():
                return True
    return False


def _refusal(runner: Runner, values: Floats, seeds: Ints, *, repeats: bool) -> InputError:
    """It names whatever a simulation changes outside its state."""

    def digests() -> dict[str, bytes]:
        named = streams.shared_values(runner.methods.simulator).items()
        return {k: digest_of_reach([x]) for k, x in named if not isinstance(x, streams.GENERATORS)}

    _together(runner, values[:1], seeds[:1])
    before = digests()
    _together(runner, values[1:], seeds[1:])
    changed = sorted(name for name, each in digests().items() if each != before.get(name))
    if changed or repeats:
        where = ", ".join(changed[:5]) or "a class attribute or a global"
        cause = (
            f"the states of {runner.name} share something, so that one simulation changes another: "
            f"look at {where}. Keep all that changes in the state that `start` returns"
        )
    else:
        cause = f"a seed does not repeat: {runner.name} gave other measures from it. {NOT_REPEATED}"
    return InputError(runner.methods.line("start").says(cause))
