"""Traced weighted sums as the arrays of `Weights`."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from abmda._jit import Floats, Ints
from abmda._problem.arrays import Weights
from abmda._problem.assembler import Assembler
from abmda._problem.sums import starts
from abmda._tracing.expression import Node, substituted
from abmda._tracing.instructions import Op
from abmda._tracing.shapes import datum, distinct_rows, stand_ins
from abmda._tracing.timestep import SlotSum
from abmda._tracing.weighted import Weighting


def weights_of(sums: Sequence[SlotSum], assembler: Assembler) -> Weights:
    sizes: dict[Node, dict[Weighting, int]] = defaultdict(dict)
    for weighting, slots in sums:
        sizes[weighting.formula][weighting] = len(slots)
    entry: dict[Node, int] = {}
    data_of: dict[Weighting, Ints] = {}
    tables: list[Floats] = []
    for formula, size in sizes.items():
        numbers = [
            np.concatenate([np.broadcast_to(each.numbers[k], n) for each, n in size.items()])
            for k in range(len(next(iter(size)).numbers))
        ]
        leaves = {datum(k): leaf for k, leaf in enumerate(stand_ins(numbers))}
        node = substituted(formula, leaves)
        columns = sorted(each.value for each in node.variables if each.op is Op.DATUM)
        table = np.column_stack([np.zeros((sum(size.values()), 0)), *(numbers[k] for k in columns)])
        first, row = distinct_rows(table)
        row += sum(map(len, tables))
        data_of.update(zip(size, np.split(row, np.cumsum([*size.values()])[:-1]), strict=True))
        entry[formula] = assembler.formula(node, columns)
        tables.append(table[first])
    width = max([1, *(table.shape[1] for table in tables)])
    padded = [np.pad(table, ((0, 0), (0, width - table.shape[1]))) for table in tables]
    none = np.zeros(0, np.int32)
    return Weights(
        formula=np.array([entry[each.weighting.formula] for each in sums], np.int32),
        start=starts(np.array([len(each.slots) for each in sums])),
        slot=np.concatenate([none, *(each.slots for each in sums)], dtype=np.int32),
        datum=np.concatenate([none, *(data_of[each.weighting] for each in sums)], dtype=np.int32),
        data=np.ascontiguousarray(np.vstack([np.zeros((0, width)), *padded])),
    )
