"""Digests that know a row, or the model, again in a Problem that was compiled with more data.

Numbers of kinds and programs change as tables grow, so these digest what each one computes.
"""

import hashlib

import numpy as np
from numpy.typing import NDArray

from abmda._jit import Floats, Ints, kernel
from abmda._problem.arrays import Kinds, Sums, Tables, Tape
from abmda._problem.problem import Problem
from abmda._problem.sums import owners
from abmda._problem.tables import run_term, run_timestep
from abmda._sequential.timeline import Timeline

Keys = NDArray[np.uint64]
_COUNTS = np.array([0, 1, 2, 3, 5, 9, 20, 100, 1000])
_INPUTS = 64  # tried on each timestep


def selector_keys(sums: Sums) -> Keys:
    return _mixed(np.add.reduceat(_mixed(sums.member), sums.member_start[:-1]), sums.of_events)


def row_keys(problem: Problem, probe: Floats) -> Keys:
    """A key for each observation term: of its selector, its reading and its likelihood at `probe`.

    Rows that repeat each other get different keys.
    """
    factors = problem.observations
    readings = np.zeros(len(factors.term_kind))
    for index, entry in enumerate(problem.observation_entries):
        assert entry.readings is not None
        mine = factors.term_entry == index
        readings[mine] = entry.readings[factors.term_row[mine]] + 0.0  # -0.0 is 0.0
    selectors = selector_keys(factors.sums)[owners(factors.term_start)]
    keys = _mixed(selectors, readings.view(np.uint64), _kinds(problem, probe)[factors.term_kind])
    order = np.argsort(keys, kind="stable")
    repeat = np.empty(len(keys), np.int64)
    repeat[order] = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
    return _mixed(keys, repeat)


def past_digests(timeline: Timeline, probe: Floats, now: int) -> dict[str, str]:
    """Of all but the observations, up to `now`, under names that a message can use."""
    problem, injections = timeline.problem, timeline.injections(-1, now)
    dynamics, statistics = problem.dynamics, timeline.statistics(-1, now)
    priors = [(each.name, each.prior.describe()) for each in problem.parameters]
    structure = (dynamics.result_start, dynamics.result, dynamics.slot_start, dynamics.slot_feature)
    features = (dynamics.feature_start, dynamics.feature_state, dynamics.feature_weight)
    timesteps = _timesteps(problem, probe)[dynamics.program[: max(now, 0)]]
    parts = {
        "the parameters or their priors": (sorted(problem.fixed_parameters.items()), priors),
        "the model": (problem.axes.labels, problem.axes.actions, *structure, *features, timesteps),
        "fermionic": (problem.fermionic,),
        "the injections": (*injections.sums, _kinds(problem, probe)[injections.term_kind]),
        "the statistics": (problem.statistic_names, *statistics),
    }
    return {name: _digest(values) for name, values in parts.items()}


def _digest(values: tuple) -> str:
    digest = hashlib.sha256()
    for value in values:
        is_array = isinstance(value, np.ndarray)
        digest.update(value.astype("<u8").tobytes() if is_array else repr(value).encode())
    return digest.hexdigest()


def _mixed(*columns: NDArray) -> Keys:
    """SplitMix64, over each row of the columns."""
    key = np.zeros(len(columns[0]), np.uint64)
    for column in columns:
        key += column.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
        key = (key ^ key >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
        key = (key ^ key >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
        key ^= key >> np.uint64(31)
    return key


def _of_values(values: Floats) -> Keys:
    """Rounded, since another machine's logarithm may differ in its last bit."""
    bounded = np.nan_to_num(values, nan=-1e30).clip(-1e30, 1e30)
    return _mixed(*(bounded.round(9).astype(np.float32) + np.float32(0)).view(np.uint32).T)


def _kinds(problem: Problem, probe: Floats) -> Keys:
    kinds = problem.kinds
    values = np.zeros((len(kinds.program), len(_COUNTS)))
    _try_kinds(problem.tape, kinds, problem.tables(probe), _COUNTS, values)
    return _of_values(values)


def _timesteps(problem: Problem, probe: Floats) -> Keys:
    programs, slots = len(problem.dynamics.possible), problem.dynamics.most_slots
    trial, slot = np.divmod(np.arange(_INPUTS * slots), slots)
    choice = (_mixed(trial, slot) % np.uint64(len(_COUNTS))).astype(np.int64)
    inputs = _COUNTS[choice].reshape(_INPUTS, slots).astype(float)
    values = np.zeros((programs, _INPUTS, problem.actions))
    _try_timesteps(problem.tape, problem.tables(probe), inputs, values)
    return _of_values(values.reshape(programs, -1))


@kernel
def _try_kinds(tape: Tape, kinds: Kinds, tables: Tables, counts: Ints, values: Floats) -> None:
    """Upwards from the least count that each kind allows."""
    for kind in range(len(values)):
        for i, more in enumerate(counts):
            n = kinds.low[kind] + more
            values[kind, i] = run_term(tape, kinds, tables, kind, n, tables.theta)


@kernel
def _try_timesteps(tape: Tape, tables: Tables, inputs: Floats, values: Floats) -> None:
    for program in range(len(values)):
        for i in range(len(inputs)):
            outputs = values[program, i]
            run_timestep(tape, program, inputs[i], tables.theta, tables.registers, outputs)
