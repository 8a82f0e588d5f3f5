"""Expressions taken apart into a shape and numbers, so that those of one shape can share code."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from abmda._jit import Floats, Ints
from abmda._tracing.expression import Node, apply, constant, variable
from abmda._tracing.instructions import Op
from abmda._tracing.symbol import Symbol


class Shape(NamedTuple):
    """An operand is an earlier step's position, a variable, or `~k` for the k-th number."""

    steps: tuple[tuple[Any, ...], ...]  # an operation, then its operands
    results: tuple[Any, ...]  # operands


def split(values: Iterable[Any]) -> tuple[Shape, list[Any]]:
    """The shape of some symbols, nodes or terms of vectors, and each use of a number or array."""
    steps: list[tuple[Any, ...]] = []
    numbers: list[Any] = []
    operands: list[Any] = []
    step_of: dict[int, int] = {}
    stack = [(value, False) for value in values][::-1]
    while stack:
        part, has_operands = stack.pop()
        if has_operands:
            count = len(part.args)
            step_of[id(part)] = len(steps)
            steps.append((part.op, *operands[-count:]))
            operands[-count:] = [len(steps) - 1]
            continue
        if isinstance(part, Symbol):
            part = part.form
        if type(part) is Node and part.op is Op.CONSTANT:
            part = part.value
        if type(part) is float or type(part) is np.ndarray:
            operands.append(~len(numbers))
            numbers.append(part)
        elif not part.args:
            operands.append(part)
        elif id(part) in step_of:
            operands.append(step_of[id(part)])
        else:
            stack.append((part, True))
            stack += [(arg, False) for arg in part.args[::-1]]
    return Shape(tuple(steps), tuple(operands)), numbers


def join(shape: Shape, numbers: Sequence[Node]) -> list[Node]:
    """The expressions of a shape, with these nodes for its numbers."""
    nodes: list[Node] = []

    def node(operand: Any) -> Node:
        if type(operand) is Node:
            return operand
        return nodes[operand] if operand >= 0 else numbers[~operand]

    for op, *operands in shape.steps:
        nodes.append(apply(op, *map(node, operands)))
    return list(map(node, shape.results))


def datum(column: int) -> Node:
    return variable(Op.DATUM, column)


def stand_ins(columns: Iterable[Floats]) -> list[Node]:
    """For each column of numbers its one value, or else the datum of the first column like it."""
    first: dict[bytes, int] = {}
    return [
        constant(column[0])
        if (column == column[0]).all() or np.isnan(column).all()
        else datum(first.setdefault(column.tobytes(), k))
        for k, column in enumerate(columns)
    ]


def distinct_rows(table: np.ndarray) -> tuple[Ints, Ints]:
    """The first row of each distinct value, in sorted order, and each row's place among those."""
    order = np.lexsort(table.T[::-1]) if table.shape[1] else np.arange(len(table))
    is_new = np.ones(len(table), bool)
    is_new[1:] = (table[order[1:]] != table[order[:-1]]).any(axis=1)
    place = np.empty(len(table), np.int64)
    place[order] = np.cumsum(is_new) - 1
    return order[is_new], place
