"""A traced model as the arrays of `Dynamics`."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from abmda._jit import Flags, Ints
from abmda._problem.arrays import UNBOUNDED, Dynamics
from abmda._problem.sums import owners, starts
from abmda._tracing.expression import apply, linear
from abmda._tracing.instructions import TABLE_SLOTS, Op
from abmda._tracing.paths import Path
from abmda._tracing.programs import expressions, variables
from abmda._tracing.shapes import distinct_rows
from abmda._tracing.timestep import TracedModel

_TABLE_ROWS = 1 << 17  # for all programs together
_MOST_ROWS = 4096  # for one program


def dynamics_of(model: TracedModel, steps: int) -> Dynamics:
    states, features = len(model.slots), len(model.features.weights)
    program = np.empty((steps, states), np.int32)
    program[:] = [by_time[0] for by_time in model.program_of]
    for state, by_time in enumerate(model.program_of):
        if len(by_time) > 1:
            program[:, state] = by_time

    slot_start, slot_feature = ragged(model.slots)
    feature_start, feature_state = ragged([sorted(each) for each in model.features.weights])
    _, weight = ragged([[each[s] for s in sorted(each)] for each in model.features.weights])
    members = sparse.csr_array((weight, feature_state, feature_start), (features, states)).tocsc()
    slots = (np.ones_like(slot_feature), slot_feature, slot_start)
    readers = sparse.csr_array(slots, (states, features)).tocsc()

    most_slots = max(1, *map(len, model.slots))
    cap, reads_parameters = _caps_of(model, min(most_slots, TABLE_SLOTS))
    state_cap = cap[[by_time[0] for by_time in model.program_of]]
    for state, by_time in enumerate(model.program_of):
        if len(by_time) > 1:
            state_cap[state] = cap[by_time].max(axis=0)
    reader = owners(slot_start)
    feature_cap = np.zeros(features, np.int32)
    column = np.minimum(np.arange(len(reader)) - slot_start[reader], TABLE_SLOTS - 1)
    np.maximum.at(feature_cap, slot_feature, state_cap[reader, column])
    rows = min(max(_TABLE_ROWS // len(cap), 8), _MOST_ROWS)
    first, which = distinct_rows(cap)
    is_cut = most_slots > TABLE_SLOTS
    width = np.array([_widths(each, rows, is_cut) for each in cap[first]], np.int32)[which]

    result_start, result = ragged(model.results)
    return Dynamics(
        program=program,
        possible=np.array([[each is not None for each in row] for row in model.supports]),
        reads_parameters=reads_parameters,
        result_start=result_start,
        result=result,
        slot_start=slot_start,
        slot_feature=slot_feature,
        most_slots=most_slots + len(model.tracer.axes.traits),  # the inputs end with the traits
        feature_start=feature_start,
        feature_state=feature_state,
        feature_weight=weight,
        membership_start=members.indptr.astype(np.int32),
        membership_feature=members.indices.astype(np.int32),
        membership_weight=members.data.astype(np.int32),
        reader_start=readers.indptr.astype(np.int32),
        reader=readers.indices.astype(np.int32),
        feature_cap=feature_cap,
        slot_cap=cap,
        first_row=starts(width.prod(axis=1), np.int32),
        slot_width=width,
        slot_stride=(width.cumprod(axis=1) // width).astype(np.int32),
    )


def ragged(lists: Sequence[Sequence[int]]) -> tuple[Ints, Ints]:
    sizes = np.fromiter(map(len, lists), np.int64)
    items = np.concatenate([(), *filter(len, lists)], dtype=np.int32, casting="unsafe")
    return starts(sizes, np.int32), items


def _caps_of(model: TracedModel, columns: int) -> tuple[Ints, Flags]:
    """Each program's caps, and whether it reads θ."""
    cap = np.zeros((len(model.programs), columns), np.int32)
    reads_parameters = np.zeros(len(cap), bool)
    for kin, programs in model.kin:
        cap[programs] = _caps(kin.paths, columns)
        reads_parameters[programs] = bool(variables(kin.paths, Op.PARAMETER))
        for weighted in variables(kin.paths, Op.WEIGHTED_SUM):
            for program in programs:
                slots = model.sums[model.programs[program].sums[weighted.position]].slots
                cap[program, np.minimum(slots, columns - 1)] = UNBOUNDED
    return cap, reads_parameters


def _caps(paths: Sequence[Path], slots: int) -> list[int]:
    """For each slot, a value past which the program's outputs no longer change."""
    caps = [0] * slots
    waiting = list(set(expressions(paths)))
    seen = set(waiting)
    while waiting:
        node = waiting.pop()
        if node.op == Op.INPUT:
            if node.value >= 0:  # and so not a trait
                caps[min(node.value, slots - 1)] = UNBOUNDED
            continue
        if node.op in (Op.LESS, Op.EQUAL) and len(node.variables) == 1:
            form = linear(apply(Op.SUBTRACT, *node.args))
            (only,) = node.variables
            if only.op == Op.INPUT and only.value >= 0 and list(form.weights) == [only]:
                tie = -form.offset / form.weights[only]
                slot = min(only.value, slots - 1)
                caps[slot] = min(max(caps[slot], math.floor(tie) + 1), UNBOUNDED)
                continue
        waiting += set(node.args) - seen
        seen.update(node.args)
    return caps


def _widths(caps: Ints, rows: int, is_cut: bool) -> list[int]:
    if is_cut and caps[-1]:
        return [1] * len(caps)  # the last column is of several slots, so only zeros have a row
    widths = [min(int(cap) + 1, rows) for cap in caps]
    while math.prod(widths) > rows:
        widest = widths.index(max(widths))
        widths[widest] = widths[widest] * 3 // 4
    return widths
