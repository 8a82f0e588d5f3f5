"""All that the filter's kernels read and write. The last axis of most arrays is the particle."""

import math
from typing import NamedTuple

import numpy as np

from abmda._jit import Flags, Floats, Ints, inline_kernel
from abmda._jit.records import Float64, Int64, Records, Struct
from abmda._problem.arrays import Births, Dynamics, Factors, Kinds, Tables, Tape
from abmda._problem.faults import Fault
from abmda._problem.joint import Joint
from abmda._problem.limits import most_agents
from abmda._problem.problem import Problem
from abmda._samplers.particle.counts.plan import FilterPlan

_LONGEST_TABLE = 2**18  # of an injection's cumulative probabilities
_CACHE_LINE = 64
_ROW_WORK, _COLUMN_WORK = 6.0, 0.12


class FilterProgress(Struct):
    seed: Int64
    stage: Int64
    t: Int64
    first_state: Int64  # of the component, in `FilterPlan.state`
    states: Int64  # how many it has
    side: Int64  # of `counts`: the one that is being filled
    column: Int64  # whose random numbers the first particle takes
    is_large: Int64  # might some particle pass the most agents that can be counted?
    has_dropped: Int64  # was any particle dropped in this stage?
    tabulated_kind: Int64  # the injection whose probabilities are in `cumulative`
    first_tabulated: Int64
    tabulated: Int64
    price: Float64
    log_evidence: Float64
    effective: Float64  # particles
    work: Float64


class RowScratch(NamedTuple):
    law: Ints  # uint32: the column of `share` that holds the particle's probabilities
    share: Floats  # [action, law]: its chance among the agents who took no earlier action
    is_valid: Flags  # [law]
    chance: Floats
    threshold: Ints  # uint32
    law_threshold: Ints
    mark: Ints  # uint32: random bits that go with the column
    most: Ints  # [row]: the greatest of its counts
    left: Ints  # int32 [2, particle]: agents who have yet to choose
    taken: Ints  # int32
    agents: Ints  # int64: all of a particle's, if `is_large`
    spare: Ints  # int64
    weighted: Floats  # [weighted sum, particle]
    weight: Floats  # [datum]: of a weighted sum at this θ, or NaN until it is needed
    cumulative: Floats
    features: Ints  # [T, F], as `action_row` reads them
    unplaced: Floats  # [injection factor]: the weight of its sites that are still to come


class Rows(NamedTuple):
    tape: Tape
    dynamics: Dynamics
    births: Births
    kinds: Kinds
    injections: Factors
    observations: Factors
    joint: Joint
    tables: Tables
    forgetful: Tables  # the same, with no room to remember terms, for those that read an effect
    plan: FilterPlan
    is_fermionic: int
    most_agents: int
    row_work: float
    # A row that is not in use holds anything, and stands for zeros. So none is ever cleared.
    counts: Ints  # int32 [side, row, particle]
    is_occupied: Flags  # [side, row]
    totals: Ints  # int64 [register, particle]
    is_begun: Flags  # [register]
    features: Ints  # int32 [F, particle]
    feature_range: Ints  # [F, (the stage at which it was counted, least, greatest)]
    effects: Floats  # [local effect, particle]
    log_weights: Floats
    weights: Floats
    parents: Ints  # int32 [stage, particle]: whom it goes on from, if the stage `is_resampled`
    is_resampled: Flags
    strain: Floats  # [observation factor]
    dropped: Floats  # [Fault]: the share of the weight that it took away, summed over the stages
    witness: Ints  # a time at which probabilities were not valid, or -1, and then its occupancy
    witness_theta: Floats
    now: Records[FilterProgress]
    scratch: RowScratch


def new_rows(problem: Problem, plan: FilterPlan, particles: int) -> Rows:
    widest, sums = np.diff(plan.state_start).max(), np.diff(plan.inputs.sum_start).max(initial=0)
    stages, tables = len(plan.due.start) - 1, problem.tables(np.zeros(len(problem.parameters)))
    tables = tables._replace(inputs=np.zeros(len(tables.inputs) + sums))

    def row(dtype: type, *shape: int) -> np.ndarray:
        return _aligned_zeros((*shape, particles), np.dtype(dtype))

    return Rows(
        problem.tape,
        problem.dynamics,
        problem.births,
        problem.kinds,
        problem.injections,
        problem.observations,
        problem.joint,
        tables,
        tables._replace(term=np.zeros((len(tables.term), 0))),
        plan,
        is_fermionic=int(problem.fermionic),
        most_agents=int(most_agents(problem.dynamics)),
        row_work=_ROW_WORK + _COLUMN_WORK * particles,
        counts=row(np.int32, 2, widest),
        is_occupied=np.zeros((2, widest), bool),
        totals=row(np.int64, plan.registers),
        is_begun=np.zeros(plan.registers, bool),
        features=row(np.int32, problem.features),
        feature_range=np.zeros((problem.features, 3), np.int64),
        effects=row(float, len(plan.effects.last)),
        log_weights=row(float),
        weights=row(float),
        parents=row(np.int32, stages),
        is_resampled=np.zeros(stages, bool),
        strain=np.zeros(len(problem.observations.low)),
        dropped=np.zeros(len(Fault)),
        witness=np.zeros(1 + problem.states, np.int64),
        witness_theta=np.zeros(len(problem.parameters)),
        now=FilterProgress.many(1),
        scratch=RowScratch(
            law=row(np.uint32),
            share=row(float, problem.actions),
            is_valid=row(bool),
            chance=row(float),
            threshold=row(np.uint32),
            mark=row(np.uint32),
            law_threshold=row(np.uint32),
            most=np.zeros(widest, np.int64),
            left=row(np.int32, 2),
            taken=row(np.int32),
            agents=row(np.int64),
            spare=row(np.int64),
            weighted=row(float, sums),
            weight=np.zeros(len(problem.tape.weights.data)),
            cumulative=np.zeros(_LONGEST_TABLE),
            features=np.zeros((problem.steps, problem.features), np.int32),
            unplaced=np.zeros(len(problem.injections.low)),
        ),
    )


def _aligned_zeros(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """The loops along a row are slower if their loads straddle the lines of the cache."""
    size = math.prod(shape) * dtype.itemsize
    space = np.zeros(size + _CACHE_LINE, np.uint8)
    first = -space.ctypes.data % _CACHE_LINE
    return space[first : first + size].view(dtype).reshape(shape)


def bytes_a_particle(problem: Problem, plan: FilterPlan) -> int:
    rows = 2 * np.diff(plan.state_start).max() + problem.features + len(plan.due.start)
    return int(4 * rows + 8 * (plan.registers + 3 * len(plan.effects.last) + problem.actions + 10))


@inline_kernel
def add_row(target: Ints, is_in_use: bool, source: Ints) -> None:
    if is_in_use:
        for i in range(len(source)):
            target[i] += source[i]
    else:
        for i in range(len(source)):
            target[i] = source[i]


@inline_kernel
def add_to_total(r: Rows, register: int, source: Ints) -> None:
    add_row(r.totals[register], r.is_begun[register], source)
    r.is_begun[register] = True
    r.now[0].work += 2 * r.row_work


@inline_kernel
def add_agents(r: Rows, state: int, source: Ints) -> None:
    side, row = r.now[0].side, r.plan.row[state]
    add_row(r.counts[side, row], r.is_occupied[side, row], source)
    r.is_occupied[side, row] = True
    r.now[0].work += r.row_work


@inline_kernel
def row_range(row: Ints) -> tuple[int, int]:
    least = greatest = row[0]
    for i in range(len(row)):
        least, greatest = min(least, row[i]), max(greatest, row[i])
    return least, greatest


@inline_kernel
def drop(r: Rows, particle: int, fault: int) -> None:
    """Give a particle the weight zero."""
    r.dropped[fault] += np.exp(r.log_weights[particle]) / len(r.log_weights)
    r.log_weights[particle], r.now[0].has_dropped = -np.inf, 1


@inline_kernel
def admit(r: Rows, counts: Ints, each: int) -> None:
    """Drop any particle that would pass the most agents, if each of `counts` left so many."""
    agents = r.scratch.agents
    for i in range(len(counts) if r.now[0].is_large else 0):
        agents[i] += counts[i] * each
        if agents[i] > r.most_agents:
            counts[i] = 0
            drop(r, i, Fault.TOO_MANY.value)
