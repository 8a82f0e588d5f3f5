"""The mean of each brood, and what to say when one is not valid."""

import math

import numpy as np
from scipy import sparse

from abmda._errors import InputError
from abmda._jit import Floats, Ints, kernel, shared
from abmda._problem.arrays import Births, Dynamics, Tables, Tape
from abmda._problem.problem import Problem
from abmda._problem.tables import count_features
from abmda._problem.tape import run_program


@kernel
@shared
def mean_young(
    tape: Tape, births: Births, tables: Tables, features: Ints, t: int, brood: int
) -> float:
    """At the tables' θ, given the `features` [F] of time t. NaN if it is not valid."""
    program, first = births.program[t, brood], births.slot_start[brood]
    if program < 0:
        return 0.0
    slots = births.slot_start[brood + 1] - first
    for slot in range(slots):
        tables.inputs[slot] = max(features[births.slot_feature[first + slot]], 0)
    return mean_at_inputs(tape, tables, program + 0, slots + 0)


@kernel
def mean_at_inputs(tape: Tape, tables: Tables, program: int, slots: int) -> float:
    """The mean of a Poisson count is minus the log of its chance of being zero."""
    tables.inputs[slots], tables.outputs[0] = 0.0, -math.inf
    run_program(tape, program, tables.inputs, tables.theta, tables.registers, tables.outputs)
    return 0.0 - tables.outputs[0] if tables.outputs[0] <= 0 else math.nan


def birth_means(problem: Problem, tables: Tables, occupancy: Ints, first: int = 0) -> Floats:
    """[time, brood], from the `occupancy` [time, S] that begins at the time `first`."""
    counts = np.ascontiguousarray(occupancy[: problem.steps - first], np.int32)
    means = np.zeros((len(counts), len(problem.births.heir)))
    if means.size:
        arrays = problem.tape, problem.dynamics, problem.births, tables
        _fill_means(*arrays, counts, first, np.zeros(problem.features, np.int32), means)
    return means


def parent_matrix(problem: Problem) -> sparse.csr_array:
    """[brood, S]: 1 for the states that bear it at some time."""
    births = problem.births
    entries = np.ones(len(births.parent), np.int64), births.parent, births.parent_start
    return sparse.csr_array(entries, (len(births.heir), problem.states))


def refuse_births(problem: Problem, sampler: str) -> None:
    if problem.has_births:
        raise InputError(
            f"the {sampler} sampler cannot take a model with @abmda.births "
            f"({', '.join(problem.axes.births)}): let `auto` choose, or use abmda.Offspring"
        )


def invalid_mean(problem: Problem, brood: int, t: int) -> str:
    heir, column = problem.births.heir[brood], problem.births.column[brood]
    return (
        f"at t = {t} the births method {problem.axes.actions[column]} gives the young with "
        f"{problem.axes.describe(heir)} a mean that is negative or undefined"
    )


@kernel
def _fill_means(
    tape: Tape,
    dynamics: Dynamics,
    births: Births,
    tables: Tables,
    occupancy: Ints,
    first: int,
    features: Ints,
    means: Floats,
) -> None:
    for row in range(len(occupancy)):
        count_features(dynamics, occupancy[row], features)
        for brood in range(len(births.heir)):
            means[row, brood] = mean_young(tape, births, tables, features, first + row, brood)
