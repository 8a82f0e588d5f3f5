"""Readings whose likelihood depends on several sums: one for each label of an axis.

Each such sum is an ordinary observation factor. Its term only bounds it, so whatever counts,
bounds or cuts factors by time needs to know nothing more. The likelihood itself is a program of
those factors' counts, and whatever scores the observations must add it to their terms.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from abmda._jit import Flags, Floats, Ints, inline_kernel, kernel
from abmda._model.axes import Axes
from abmda._model.entries import Entry
from abmda._problem.arrays import UNBOUNDED, Factors, Tables, Tape
from abmda._problem.sums import owners, starts
from abmda._problem.tape import run_program

_REACH = 24  # how far to look for counts that a reading allows


class JointProgram(NamedTuple):
    """Of one entry. Its inputs are the sum of each label, and then a row of `data`."""

    program: int | Ints  # one for each row, if the sums have weights
    data: Floats  # [row, column]
    reads_parameters: bool


class Joint(NamedTuple):
    """The joint readings among some observation factors. All integer arrays are int32."""

    program: Ints  # [reading]
    data: Floats  # [reading, column]
    reads_parameters: Flags
    term: Ints  # [reading]: that of its first label
    input_start: Ints  # [reading + 1]: an input for each label
    input_factor: Ints  # -1 for a label outside the row's selector, whose sum is 0
    input_low: Ints  # the bounds of that factor
    input_high: Ints
    reader_start: Ints  # [factor + 1]: the readings that it is an input of. Empty if there are none
    reader: Ints

    def renumbered(self, number: Ints, size: int) -> "Joint":
        """For a sampler that keeps each factor's count at `number[factor]`, among `size` counts."""
        if not len(self.program):
            return self
        is_used = self.input_factor >= 0
        place = np.where(is_used, number[self.input_factor], -1).astype(np.int32)
        reader = owners(self.input_start)[is_used][np.argsort(place[is_used], kind="stable")]
        start = starts(np.bincount(place[is_used], minlength=size), np.int32)
        return self._replace(input_factor=place, reader_start=start, reader=reader.astype(np.int32))

    def unbounded(self) -> "Joint":
        """For the likelihood alone, whatever other rows say of the same sums."""
        return self._replace(
            input_low=0 * self.input_low, input_high=0 * self.input_low + UNBOUNDED
        )

    def inputs(self, counts: Ints, readings: Ints) -> Floats:
        """[reading, input] for the programs of these readings, from the count of each factor."""
        sizes = np.diff(self.input_start)[readings]
        found = np.zeros((len(readings), sizes.max(initial=0) + self.data.shape[1]))
        for size in np.unique(sizes).tolist():
            mine = readings[sizes == size]
            factor = self.input_factor[self.input_start[mine, None] + np.arange(size)]
            both = np.hstack([np.where(factor < 0, 0, counts[factor]), self.data[mine]])
            found[sizes == size, : both.shape[1]] = both
        return found


def joint_of(
    axes: Axes, entries: Sequence[Entry], programs: Mapping[int, JointProgram], factors: Factors
) -> Joint:
    width = max([0, *(each.data.shape[1] for each in programs.values())])
    none = np.zeros(0, np.int64)
    found = [(none, np.zeros((0, width)), none, none, none, none)]
    for index, (program, data, reads) in programs.items():
        entry, terms = entries[index], np.flatnonzero(factors.term_entry == index)
        rows, by_label = terms_by_label(axes, entry, factors, terms)
        count, labels = by_label.shape
        factor = np.where(by_label < 0, -1, owners(factors.term_start)[by_label])
        first = by_label[np.arange(count), (by_label >= 0).argmax(axis=1)]
        padded = np.pad(data[rows], [(0, 0), (0, width - data.shape[1])])
        own = np.broadcast_to(program, len(data))[rows]
        alike = (np.full(count, each) for each in (own, reads, labels))
        found.append((first, padded, factor.ravel(), *alike))  # type: ignore[arg-type]
    term, data, factor, number, is_free, sizes = map(np.concatenate, zip(*found, strict=True))
    low, high = (
        np.append(each, 0)[factor].astype(np.int32) for each in (factors.low, factors.high)
    )
    joint = Joint(
        program=number.astype(np.int32),
        data=data,
        reads_parameters=is_free > 0,
        term=term.astype(np.int32),
        input_start=starts(sizes, np.int32),
        input_factor=factor.astype(np.int32),
        input_low=low,
        input_high=high,
        reader_start=none.astype(np.int32),
        reader=none.astype(np.int32),
    )
    return joint.renumbered(np.arange(len(factors.low)), len(factors.low))


def terms_by_label(axes: Axes, entry: Entry, factors: Factors, terms: Ints) -> tuple[Ints, Ints]:
    """The rows of these terms of one entry, and their terms [row, label]; -1 outside a selector."""
    assert entry.split is not None
    sums, factor = factors.sums, np.searchsorted(factors.term_start, terms, "right") - 1
    cell = sums.member[sums.member_start[factor]]
    cell = cell // np.where(sums.of_events[factor], len(axes.actions), 1)
    label = entry.split.label_of(cell % axes.size)
    rows, row = np.unique(factors.term_row[terms], return_inverse=True)
    by_label = np.full((len(rows), len(entry.split.labels)), -1)
    by_label[row, label] = terms
    assert ((by_label >= 0) == entry.split.selected(entry.boxes.take(rows))).all()
    return rows, by_label


@inline_kernel
def _run(tape: Tape, tables: Tables, program: int) -> float:
    tables.outputs[0] = -math.inf
    run_program(tape, program, tables.inputs, tables.theta, tables.registers, tables.outputs)
    return tables.outputs[0] if tables.outputs[0] > -math.inf else -math.inf


@kernel
def nearest_joint(
    tape: Tape, joint: Joint, tables: Tables, reading: int, search: bool
) -> tuple[float, int]:
    """The log likelihood at the sums that the caller has put first in `tables.inputs`.

    Each is first moved within its factor's bounds, which the factor answers for. If the likelihood
    is zero there, a `search` gives it at the nearest sums that differ in one label, and how far.
    """
    inputs, first = tables.inputs, joint.input_start[reading]
    size, program = joint.input_start[reading + 1] - first, joint.program[reading]
    for k in range(size):
        inputs[k] = max(min(inputs[k], joint.input_high[first + k]), joint.input_low[first + k])
    for column in range(joint.data.shape[1]):
        inputs[size + column] = joint.data[reading, column]
    found = _run(tape, tables, program)
    if found > -math.inf or not search:
        return found, 0
    for distance in range(1, _REACH):
        for k in range(size):
            here = inputs[k]
            for sign in range(-1, 2, 2):
                inputs[k] = here + sign * distance
                if joint.input_low[first + k] <= inputs[k] <= joint.input_high[first + k]:
                    found = _run(tape, tables, program)
                    if found > -math.inf:
                        return found, distance
            inputs[k] = here
    return 0.0, _REACH


@kernel
def log_reading(tape: Tape, joint: Joint, tables: Tables, reading: int, counts: Ints) -> float:
    """What one reading adds to the terms of its factors, given the count of each factor."""
    first = joint.input_start[reading]
    for k in range(joint.input_start[reading + 1] - first):
        factor = joint.input_factor[first + k]
        tables.inputs[k] = counts[factor] if factor >= 0 else 0
    return nearest_joint(tape, joint, tables, reading, False)[0]


def log_readings(tape: Tape, joint: Joint, tables: Tables, counts: Ints) -> Floats:
    """`log_reading` of each reading, at the tables' θ."""
    found = np.zeros(len(joint.program))
    if len(found) and np.asarray(counts).dtype.kind == "f":  # a simulator's real measures
        inputs = joint.inputs(counts, np.arange(len(found)))
        for reading, row in enumerate(inputs):
            tables.inputs[: len(row)] = row
            found[reading] = _run(tape, tables, int(joint.program[reading]))
    elif len(found):
        _log_readings(tape, joint, tables, np.ascontiguousarray(counts, np.int64), found)
    return found


@kernel
def _log_readings(tape: Tape, joint: Joint, tables: Tables, counts: Ints, found: Floats) -> None:
    for reading in range(len(found)):
        found[reading] = log_reading(tape, joint, tables, reading, counts)
