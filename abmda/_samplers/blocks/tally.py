"""The tally of the blocks' histories, from the counts that they keep anyway."""

import numpy as np

from abmda._jit import Floats, Ints, inline_kernel, kernel
from abmda._problem.problem import Problem
from abmda._problem.ragged import spread
from abmda._problem.sums import owners
from abmda._samplers.blocks.layout import BlockLayout
from abmda._samplers.blocks.ragged import distinct
from abmda._samplers.blocks.running import Gibbs
from abmda._samplers.theta.tally import Tally


class BlockTallier:
    """It lists every row that a tally could have: the table's, each law's, then each term's."""

    def __init__(self, problem: Problem, layout: BlockLayout) -> None:
        reading, laws, private = layout.reading, layout.laws, layout.private
        kinds, factors = problem.kinds, layout.factors
        tabled = np.flatnonzero(reading.first_row >= 0)
        law = tabled[owners(np.append(reading.first_row[tabled], reading.rows))]
        place = np.arange(reading.rows) - reading.first_row[law]
        values = place[:, None] // reading.stride[law] % (reading.cap[law] + 1)
        programs = laws.program[np.append(law, np.arange(len(laws.program)))]

        factor = private.sensor_factor[owners(private.reading_start)]
        reading_of, term = spread(factors.term_start, factor)
        first, self._term_row = distinct(factors.term_kind[term], private.reading_sum[reading_of])
        shared, shared_term = spread(factors.term_start, layout.varying.shared)
        kind = factors.term_kind[np.append(term[first], shared_term)]
        self._term_reading, self._shared = reading_of, layout.varying.shared[shared]
        self._term_row += len(programs)

        width = max(problem.dynamics.most_slots, kinds.data.shape[1] + 1)
        self._inputs = np.zeros((len(programs) + len(kind), width))
        row, k = np.nonzero(laws.slot[laws.program[law]] >= 0)
        self._inputs[row, laws.slot[laws.program[law[row]], k]] = values[row, k]
        self._inputs[len(programs) :, 1 : kinds.data.shape[1] + 1] = kinds.data[kind]
        self._inputs[len(programs) :][: len(first), 0] = private.reading_sum[reading_of[first]]
        self._program = np.append(programs, kinds.program[kind]).astype(np.int32)
        self._matters = np.append(
            problem.dynamics.reads_parameters[programs], kinds.reads_parameters[kind]
        )
        self._shape = (len(self._program), problem.actions)
        self._items = len(laws.program) * problem.actions + len(private.reading_sum)

    def count(self, gibbs: Gibbs) -> Tally:
        counts, inputs, items = np.zeros(self._shape), self._inputs.copy(), np.zeros(self._items)
        _count(gibbs, self._term_reading, self._term_row, self._shared, items, inputs, counts)
        rows = np.flatnonzero(counts.any(axis=1) & self._matters)
        return Tally(self._program[rows], inputs[rows], counts[rows])


@kernel
def _count(
    gibbs: Gibbs,
    term_reading: Ints,
    term_row: Ints,
    shared: Ints,
    items: Floats,
    inputs: Floats,
    counts: Floats,
) -> None:
    now, reading, products = gibbs.now, gibbs.reading, gibbs.private.items
    (laws, actions), width = now.acted.shape, reading.cap.shape[1]
    for law, row in enumerate(reading.first_row):  # as if every input were 0, which most are
        for action in range(actions if row >= 0 else 0):
            counts[row, action] = now.acted[law, action]
    for reader in range(len(now.actions)):
        for k in range(width):
            sources = now.sources[reader * width + k]
            for t in range(len(sources)):
                if sources[t]:
                    _move_to_row(gibbs, reader, t, k, counts)
    for product, uses in enumerate(now.uses):
        for i in range(products.start[product], products.start[product + 1]):
            items[products.item[i]] += uses * products.number[i]
    for i in range(laws * actions):
        counts[reading.rows + i // actions, i % actions] = items[i]
    for i, row in enumerate(term_row):
        counts[row, 0] += items[laws * actions + term_reading[i]]
    for i, factor in enumerate(shared):
        row = len(counts) - len(shared) + i
        inputs[row, 0], counts[row, 0] = now.total[factor], 1


@inline_kernel
def _move_to_row(gibbs: Gibbs, which: int, time: int, seen: int, counts: Floats) -> None:
    """A reader's actions at one time, if input `seen` is its first that is not 0."""
    now, reading, reader, t = gibbs.now, gibbs.reading, np.uint64(which), np.uint64(time)
    if not (now.escaped[reader, t] or now.others[reader, t]):
        return
    law, width, offset = np.uint32(reading.law[reader, t]), reading.cap.shape[1], 0
    for k in range(width):
        n = int(now.inputs[np.uint64(which * width + k), t])
        if n and k < seen:
            return
        offset += min(n, reading.cap[law, k]) * reading.stride[law, k]
    first = reading.first_row[law]
    for action in range(counts.shape[1]):
        count = now.actions[reader, t, action]
        if count:
            counts[np.uint64(first), action] -= count
            counts[np.uint64(first + offset), action] += count
