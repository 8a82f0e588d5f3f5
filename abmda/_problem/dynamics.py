"""A traced model as the arrays of `Dynamics`."""

import math
from collections.abc import Iterator, Sequence
from itertools import chain

import numpy as np
from scipy import sparse

from abmda._jit import Ints
from abmda._problem.arrays import UNBOUNDED, Dynamics
from abmda._problem.sums import owners, starts
from abmda._support.expression import Node, apply, linear
from abmda._support.instructions import Op
from abmda._support.paths import Path
from abmda._support.timestep import TracedModel

_TABLE_ROWS = 1 << 17  # for all programs together
_MOST_ROWS = 4096  # for one program


def expressions(paths: Sequence[Path]) -> Iterator[Node]:
    """Every comparison, chance and output of a program."""
    for path in paths:
        yield from (less for less, _ in path.forks if not less.reads(Op.DRAW))
        yield path.chance
        yield from (node for _, node in path.outputs)


def variables(paths: Sequence[Path], op: Op) -> set[int]:
    return {each.value for node in expressions(paths) for each in node.variables if each.op == op}


def dynamics_of(model: TracedModel, steps: int) -> Dynamics:
    states, features = len(model.slots), len(model.features.weights)
    program = np.empty((steps, states), np.int32)
    program[:] = [by_time[0] for by_time in model.program_of]
    for state, by_time in enumerate(model.program_of):
        if len(by_time) > 1:
            program[:, state] = by_time

    slot_start, slot_feature = _ragged(model.slots)
    feature_start, feature_state = _ragged([sorted(each) for each in model.features.weights])
    _, weight = _ragged([[each[s] for s in sorted(each)] for each in model.features.weights])
    members = sparse.csr_array((weight, feature_state, feature_start), (features, states)).tocsc()
    slots = (np.ones_like(slot_feature), slot_feature, slot_start)
    readers = sparse.csr_array(slots, (states, features)).tocsc()

    most_slots = max(1, *map(len, model.slots))
    cap = np.array([_caps(each, most_slots) for each in model.programs], np.int32)
    state_cap = np.array([cap[by_time].max(axis=0) for by_time in model.program_of])
    reader = owners(slot_start)
    feature_cap = np.zeros(features, np.int32)
    slot = np.arange(len(reader)) - slot_start[reader]
    np.maximum.at(feature_cap, slot_feature, state_cap[reader, slot])
    rows = min(max(_TABLE_ROWS // len(cap), 8), _MOST_ROWS)
    width = np.array([_widths(each, rows) for each in cap], np.int32)

    result_start, result = _ragged(model.results)
    return Dynamics(
        program=program,
        possible=np.array([[each is not None for each in row] for row in model.supports]),
        reads_parameters=np.array([bool(variables(p, Op.PARAMETER)) for p in model.programs]),
        result_start=result_start,
        result=result,
        slot_start=slot_start,
        slot_feature=slot_feature,
        most_slots=most_slots,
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


def _ragged(lists: Sequence[Sequence[int]]) -> tuple[Ints, Ints]:
    sizes = np.fromiter(map(len, lists), np.int64)
    return starts(sizes, np.int32), np.fromiter(chain.from_iterable(lists), np.int32)


def _caps(paths: Sequence[Path], slots: int) -> list[int]:
    """For each slot, a value past which the program's outputs no longer change."""
    caps = [0] * slots
    waiting = list(set(expressions(paths)))
    seen = set(waiting)
    while waiting:
        node = waiting.pop()
        if node.op == Op.INPUT:
            caps[node.value] = UNBOUNDED
            continue
        if node.op in (Op.LESS, Op.EQUAL) and len(node.variables) == 1:
            form = linear(apply(Op.SUBTRACT, *node.args))
            (only,) = node.variables
            if only.op == Op.INPUT and list(form.weights) == [only]:
                tie = -form.offset / form.weights[only]
                caps[only.value] = min(max(caps[only.value], math.floor(tie) + 1), UNBOUNDED)
                continue
        waiting += set(node.args) - seen
        seen.update(node.args)
    return caps


def _widths(caps: Ints, rows: int) -> list[int]:
    widths = [min(int(cap) + 1, rows) for cap in caps]
    while math.prod(widths) > rows:
        widest = widths.index(max(widths))
        widths[widest] = widths[widest] * 3 // 4
    return widths
