"""The weights of a reading's sum, as weighted sums on the tape.

The weight is traced once for each class of agents, with the row's numbers left as symbols. Classes
whose expressions have one shape then share a formula, and differ only in its data. The tape skips
the classes that are empty, so a reading costs little however many there are.
"""

from collections import defaultdict
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from abmda._errors import InputError
from abmda._jit import Floats, Ints
from abmda._model.blame import authors_line
from abmda._model.entries import Entry
from abmda._model.row import Row
from abmda._problem.parameters import Parameters
from abmda._tracing.expression import (
    INVALID,
    ZERO,
    Node,
    apply,
    evaluate,
    substituted,
    total,
    variable,
)
from abmda._tracing.instructions import Op
from abmda._tracing.paths import explore, only_on
from abmda._tracing.plain import NoAnswerError, call_plainly, difference
from abmda._tracing.region import Domain, Region
from abmda._tracing.sandbox import either_way, traced
from abmda._tracing.shapes import datum, distinct_rows, join, split
from abmda._tracing.symbol import Symbol, node_of
from abmda._tracing.terms import domain_of
from abmda._tracing.timestep import SlotSum
from abmda._tracing.weighted import SumVariable, Weighting, parameter_values

_CHECKED = 24  # pairs of a row and a class


class WeightedRows(NamedTuple):
    """Rows of one entry whose weights are the same expressions, in different numbers."""

    n: Node  # what the operator is given, in the sums of one row
    rows: Ints  # places among the entry's observed rows
    which: Ints  # [row]: of `sums`
    sums: list[list[SlotSum]]
    is_whole: bool  # is every weight a whole number, whatever θ is?


def weighted_rows(
    entry: Entry, rows: Ints, parameters: Parameters, read: set[str]
) -> list[WeightedRows]:
    """One for each combination of words in the columns that are text. It adds to `read`."""
    columns = {k: v[rows] for k, v in entry.columns.items()} | {"t": entry.boxes.low[rows, 0]}
    words = {k: v for k, v in columns.items() if v.dtype.kind == "U"}
    codes = [np.unique(each, return_inverse=True)[1] for each in words.values()]
    first, group = distinct_rows(np.column_stack([np.zeros(len(rows)), *codes]))
    found = []
    for k, example in enumerate(first):
        some = np.flatnonzero(group == k)
        numbers = {x: v[some].astype(float) for x, v in columns.items() if x not in words}
        given = {name: str(column[example]) for name, column in words.items()}
        nodes = either_way(partial(_trace, entry, given, numbers, parameters, read))
        found.append(_gathered(entry, nodes, some, np.column_stack([*numbers.values()])))
    return found


def _trace(
    entry: Entry,
    words: dict[str, str],
    numbers: dict[str, Floats],
    parameters: Parameters,
    read: set[str],
    literal: bool,
) -> list[Node]:
    """Each class's weight, whose inputs are the columns of `numbers`."""
    weight, subject = entry.weight, f"{entry.place or entry.source}: the weight"
    assert weight
    domains, inputs = (
        list(map(domain_of, numbers.values())),
        [variable(Op.INPUT, i) for i in range(len(numbers))],
    )
    root = Region(lambda x: domains[x.value] if x.op is Op.INPUT else parameters.domain(x))
    row = Row(words | dict(zip(numbers, map(Symbol, inputs), strict=True)))
    row._read = read

    def of_class(k: int) -> Node:
        paths = explore(lambda: node_of(weight.of(k, row, parameters.namespace)), root)
        if any(
            x.chance.variables or any(less.reads(Op.DRAW) for less, _ in x.forks) for x in paths
        ):
            raise InputError("it may not call random()")
        return total(only_on(path, INVALID if path.fault else path.outputs) for path in paths)

    nodes = traced(
        lambda: [of_class(k) for k in range(len(weight.classes))], lambda: subject, literal
    )

    # The author's Python is the authority.
    rng, table = np.random.default_rng(0), np.column_stack([*numbers.values()])
    for k, values, theta in zip(
        *(rng.choice(x, _CHECKED) for x in (len(nodes), table, parameters.likely)), strict=True
    ):
        cells = dict(zip(numbers, values.tolist(), strict=True))
        plain_row = Row(words | cells | {"t": int(cells["t"])})
        function = partial(weight.of, k, plain_row, parameters.plain(theta.tolist()))
        taped = evaluate(nodes[k], dict(zip(inputs, values, strict=True)) | parameter_values(theta))
        _compare(function, np.array([taped], float), subject)
    return nodes


def _compare(function: Callable[[], Any], taped: Floats, subject: str) -> None:
    def call() -> Floats:
        return call_plainly(lambda: [function()], np.zeros(0), lambda: subject)

    try:
        plain = call()
    except NoAnswerError:
        return
    if np.isfinite(plain + taped) and not np.allclose(plain, taped, rtol=1e-7, atol=1e-12):
        raise difference(subject, plain, taped, call, lambda x: f"{x[0]:.10g}")


def _gathered(entry: Entry, nodes: list[Node], rows: Ints, table: Floats) -> WeightedRows:
    assert entry.weight
    used = sorted({x.value for node in nodes for x in node.variables if x.op is Op.INPUT})
    first, which = distinct_rows(table[:, used])
    by_shape = defaultdict(list)
    for k, node in enumerate(nodes):
        if node is not ZERO:
            shape, numbers = split([node])
            by_shape[shape].append([k, *numbers])
    parts = []
    for shape, members in by_shape.items():
        slots, *numbers = np.transpose(members)
        (formula,) = join(shape, [datum(k) for k in range(len(numbers))])
        own = {variable(Op.INPUT, j): datum(len(numbers) + k) for k, j in enumerate(used)}
        parts.append((substituted(formula, own), slots.astype(np.int32), numbers, used))
    if entry.weight.is_mean:  # the last sum counts the agents
        parts.append((datum(0), np.arange(len(nodes), dtype=np.int32), [1.0], []))
    line = authors_line()
    sums = [
        [
            SlotSum(Weighting(formula, [*numbers, *row[columns].tolist()], Domain(), line), slots)
            for formula, slots, numbers, columns in parts
        ]
        for row in table[first]
    ]
    terms = [variable(Op.WEIGHTED_SUM, SumVariable(k, x[0], Domain())) for k, x in enumerate(parts)]
    is_whole = all(each.weighting.domain.whole for row in sums for each in row)
    if entry.weight.is_mean:
        return WeightedRows(
            apply(Op.DIVIDE, total(terms[:-1]), terms[-1]), rows, which, sums, False
        )
    return WeightedRows(total(terms), rows, which, sums, is_whole)
