"""A problem as the arrays that all chains on blocks share.

An edge's weight is the product of three values:

- a *private* one, which depends on θ alone: the block's own readings, its arrivals, and its actions
  that read no count. Edges that are alike share one, which is worked out once for each θ;
- a *varying* one, which depends on the other blocks: its actions that read counts, and its parts of
  shared sums. A block's are worked out when it is redrawn;
- the *gain* of the signal at its target: how well that explains the other blocks' actions.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from abmda._jit import Flags, Floats, Ints
from abmda._problem.problem import Problem
from abmda._problem.ragged import spread
from abmda._problem.sums import owners, starts
from abmda._samplers.blocks.laws import Laws, Readers, laws_of, readers_of
from abmda._samplers.blocks.links import Links, links_of
from abmda._samplers.blocks.partition import AllFactors, Partition
from abmda._samplers.blocks.ragged import (
    distinct,
    entries,
    grouped,
    indices,
    matrix,
)
from abmda._samplers.blocks.trellis import Trellis

_MOST_ROWS, _MOST_IN_ALL = 4096, 1 << 18  # of the table of chances, for one law and for all


class Lists(NamedTuple):
    """Ragged lists of items, each so many times."""

    start: Ints
    item: Ints
    number: Ints


class Graph(NamedTuple):
    level_start: Ints  # as in Trellis
    edge_start: Ints  # [node + 1]
    source: Ints  # [edge]: among its block's nodes
    target: Ints
    private: Ints  # [edge]
    varying: Ints  # [edge]: among its block's
    gain: Ints  # [edge]: `signal * row_length(T) + t` of its target
    deed: Ints  # [edge]: what it does. Edges of different times may do the same
    content: Lists  # [deed]: as in Trellis
    acts: Lists  # [deed]: the readers whose agents act
    action: Ints  # [act]
    closes: Lists  # [deed]: the stakes that end, and their sums


class Private(NamedTuple):
    """Products of *items*: first each `law * A + action`, then each *reading*.

    A reading is the probability of one sum under one *sensor*: factors that have the same terms.
    """

    items: Lists  # [product]
    log_ways: Floats  # [product]
    sensor_factor: Ints  # [sensor]: one that is like it
    sensor_uses: Floats  # [sensor]: how many are
    reading_start: Ints  # [sensor + 1]
    reading_sum: Ints


class Varying(NamedTuple):
    """A block's values are 1, each action of each *context*, each *share*, and each *product*.

    A context is a reader at one time, seen from one of the block's signals. A *stake* is a block's
    part of a shared factor, and a share is one sum that a stake can have.
    """

    context_start: Ints  # [block + 1]
    context_reader: Ints
    context_time: Ints
    context_law: Ints
    context_signal: Ints
    context_effects: Ints  # where the effects of the block on that reader begin, or -1
    reads_itself: Flags  # [block]
    is_own_reader: Flags  # [link]: has the reader any of the block's states?
    stake_start: Ints  # [block + 1]
    stake_factor: Ints
    share_start: Ints  # [stake + 1]
    share_sum: Ints  # ascending within a stake
    product_start: Ints  # [block + 1]
    products: Lists
    shared: Ints  # the factors that are not one block's own


class Reading(NamedTuple):
    """The readers' laws. A law of a few small counts has a row in a table for each."""

    law: Ints  # [reader, T]
    steady_law: Ints  # [reader]: its only one, or -1
    first_row: Ints  # [law], or -1
    cap: Ints  # [law, input]
    stride: Ints
    formula: Ints  # [law, input]: as in `Weights.formula`, or -1 for a count
    rows: int


class BlockLayout(NamedTuple):
    graph: Graph
    private: Private
    varying: Varying
    reading: Reading
    links: Links
    factors: AllFactors
    laws: Laws
    readers: Readers
    agents: Ints  # [node]
    is_cut: Flags  # [block]


def row_length(steps: int) -> int:
    """Room for the times 0..T, in whole vectors of the processor."""
    return steps // 8 * 8 + 8


def lay_out(problem: Problem, parts: Partition, trellis: Trellis) -> BlockLayout:
    laws, actions, levels = laws_of(problem), problem.actions, problem.steps + 2
    is_occupied = np.bincount(trellis.occupancy.indices, minlength=problem.states) > 0
    readers = readers_of(problem, laws, is_occupied)
    links = links_of(problem, trellis, readers, laws.slot.shape[1])
    block, level = np.divmod(owners(trellis.level_start)[trellis.source], levels)

    edge, item, count = entries(trellis.content)
    moved = item < problem.states * actions
    edge, (state, action), count = edge[moved], np.divmod(item[moved], actions), count[moved]
    t = level[edge] - 1
    reader, law = readers.of_state[t, state], laws.of_program[problem.dynamics.program[t, state]]
    alone, edges = reader < 0, len(block)
    lone = (edge[alone], (law * actions + action)[alone], count[alone])
    acts = (edge[~alone], (reader.astype(np.int64) * actions + action)[~alone], count[~alone])

    edge, part, value = entries(trellis.closing)
    owned = np.bincount(parts.part_factor, minlength=len(parts.factors.low)) == 1
    own = owned[parts.part_factor[part]]
    readings = (edge[own], parts.part_factor[part[own]], value[own] - 1)
    private, product = _private(parts.factors, trellis, lone, readings, len(laws.program) * actions)

    closed = (edge[~own], part[~own], value[~own] - 1)
    edge_facts = _EdgeFacts(block, level - 1, links.node_signal[trellis.source])
    varying, value_of, closes = _varying(problem, parts, readers, links, edge_facts, acts, closed)
    varying = varying._replace(shared=np.flatnonzero(~owned))

    acting = matrix(*acts, (edges, len(readers.law) * actions))
    first, deed = distinct(trellis.content, acting, closes)
    closing, acted = _lists(closes[first]), _lists(acting[first])
    graph = Graph(
        level_start=trellis.level_start,
        edge_start=indices(starts(np.bincount(trellis.source, minlength=trellis.level_start[-1]))),
        source=indices(trellis.source - trellis.level_start[block * levels]),
        target=indices(trellis.target - trellis.level_start[block * levels]),
        private=indices(product),
        varying=indices(value_of),
        gain=indices(links.node_signal[trellis.target] * row_length(problem.steps) + level),
        deed=indices(deed),
        content=_lists(trellis.content[first]),
        acts=acted._replace(item=acted.item // actions),
        action=acted.item % actions,
        closes=closing._replace(number=closing.number - 1),
    )
    reading, agents = _reading(problem, laws, readers, links), trellis.occupancy.sum(axis=1)
    return BlockLayout(
        graph,
        private,
        varying,
        reading,
        links,
        parts.factors,
        laws,
        readers,
        agents,
        trellis.is_cut,
    )


_Entries = tuple[Ints, Ints, Ints]  # an edge, a thing, and how many


class _EdgeFacts(NamedTuple):
    block: Ints
    time: Ints  # of its actions
    signal: Ints  # of its source


def _lists(rows: sparse.csr_array) -> Lists:
    return Lists(indices(rows.indptr), indices(rows.indices), rows.data.astype(np.int32))


def _pairs(first: Ints, second: Ints) -> tuple[Ints, Ints, Ints]:
    """The distinct pairs in ascending order, and each pair's place among them."""
    width = int(second.max(initial=0)) + 1
    found, place = np.unique(first.astype(np.int64) * width + second, return_inverse=True)
    return found // width, found % width, place


def _private(
    factors: AllFactors, trellis: Trellis, lone: _Entries, readings: _Entries, first_reading: int
) -> tuple[Private, Ints]:
    edge, factor, total = readings
    used = np.unique(factor)
    which, term = spread(factors.term_start, used)
    terms = matrix(which, factors.term_kind[term], 1, (len(used), factors.term_kind.max() + 1))
    example, sensor = distinct(terms, factors.log_sites[used])
    of_sensor, reading_sum, reading = _pairs(sensor[np.searchsorted(used, factor)], total)
    shape = (len(trellis.source), first_reading + len(reading_sum))
    items = matrix(*lone, shape) + matrix(edge, first_reading + reading, 1, shape)
    log_ways = trellis.log_ways.round(12) + 0.0
    first, product = distinct(items, log_ways)
    private = Private(
        items=_lists(items[first]),
        log_ways=log_ways[first],
        sensor_factor=used[example],
        sensor_uses=np.bincount(sensor).astype(float),
        reading_start=starts(np.bincount(of_sensor, minlength=len(example))),
        reading_sum=reading_sum,
    )
    return private, product


def _varying(
    problem: Problem,
    parts: Partition,
    readers: Readers,
    links: Links,
    edges: _EdgeFacts,
    acts: _Entries,
    closed: _Entries,
) -> tuple[Varying, Ints, sparse.csr_array]:
    """Also gives each edge's value, and [edge, stake] with one more than each sum that ends."""
    blocks, actions = parts.blocks, problem.actions
    acting, (reader, action) = acts[0], np.divmod(acts[1], actions)
    first, context = distinct(edges.block[acting], edges.time[acting], edges.signal[acting], reader)
    block, time, signal = (each[acting[first]] for each in edges)
    context_start = grouped(block, blocks)[0]
    link, effects = _effects_on(links, block, reader[first])
    owner = edges.block[acting]
    chance = 1 + (context - context_start[owner]) * actions + action

    closing, part, total = closed
    owner = edges.block[closing]
    stake_block, stake_part, stake = _pairs(owner, part)
    share_stake, share_sum, share = _pairs(stake, total)
    stake_start, share_start = (
        grouped(stake_block, blocks)[0],
        grouped(share_stake, len(stake_part))[0],
    )
    first_share = 1 + np.diff(context_start) * actions
    share += first_share[owner] - share_start[stake_start[owner]]
    first_product = first_share + np.diff(share_start[stake_start])

    counts = np.append(acts[2], np.ones_like(share))
    shape = (len(edges.block), int(first_product.max()))
    values = matrix(np.append(acting, closing), np.append(chance, share), counts, shape)
    edge, value, _ = entries(values)
    value_of = np.zeros(len(edges.block), np.int64)
    value_of[edge] = value
    several = np.flatnonzero(values.sum(axis=1) > 1)
    owner = edges.block[several]
    example, product = distinct(owner, values[several])
    product_start = grouped(owner[example], blocks)[0]
    value_of[several] = first_product[owner] + product - product_start[owner]

    varying = Varying(
        context_start=context_start,
        context_reader=indices(reader[first]),
        context_time=indices(time),
        context_law=indices(readers.law[reader[first], time]),
        context_signal=indices(signal),
        context_effects=effects.astype(np.int32),
        reads_itself=np.bincount(block, effects >= 0, blocks) > 0,
        is_own_reader=np.bincount(link[effects >= 0], minlength=len(links.reader)) > 0,
        stake_start=stake_start,
        stake_factor=parts.part_factor[stake_part],
        share_start=share_start,
        share_sum=share_sum,
        product_start=product_start,
        products=_lists(values[several[example]]),
        shared=np.zeros(0, np.int64),
    )
    return varying, value_of, matrix(closing, stake, total + 1, (shape[0], len(stake_part)))


def _effects_on(links: Links, block: Ints, reader: Ints) -> tuple[Ints, Ints]:
    """The link of each block to each reader, and where its effects begin, or -1 if it has none."""
    width = int(max(links.reader.max(initial=0), reader.max(initial=0))) + 1
    keys, wanted = owners(links.start) * width + links.reader, block * width + reader
    link = np.searchsorted(keys, wanted)
    each = np.diff(links.effect_start) // np.diff(links.start).clip(1)
    first = links.effect_start[block] + (link - links.start[block]) * each[block]
    return link, np.where(np.append(keys, -1)[link] == wanted, first, -1)


def _reading(problem: Problem, laws: Laws, readers: Readers, links: Links) -> Reading:
    inputs, weighted_sum = laws.slot.shape[1], laws.weighted_sum[laws.program]
    most = np.zeros(laws.cap.shape, np.int64)
    law, reader, _ = _pairs(readers.law[readers.law >= 0], np.nonzero(readers.law >= 0)[0])
    np.maximum.at(most, law, _largest_inputs(links, len(readers.law), inputs)[reader])
    cap = np.minimum(most, laws.cap)
    rows = (cap + 1.0).prod(axis=1)
    is_tabled = (rows <= _MOST_ROWS) & (weighted_sum < 0).all(axis=1)
    is_tabled &= np.isin(np.arange(len(rows)), law)
    is_tabled &= (rows * is_tabled).cumsum() <= _MOST_IN_ALL
    cap *= is_tabled[:, None]
    first_row = starts((cap + 1).prod(axis=1) * is_tabled)
    steady = np.zeros(len(readers.law), np.int32)
    steady[reader] = law
    return Reading(
        law=readers.law,
        steady_law=np.where(np.bincount(reader, minlength=len(steady)) == 1, steady, -1),
        first_row=np.where(is_tabled, first_row[:-1], -1),
        cap=cap,
        stride=(cap + 1).cumprod(axis=1) // (cap + 1),
        formula=np.append(problem.tape.weights.formula, -1)[weighted_sum].astype(np.int64),
        rows=int(first_row[-1]),
    )


def _largest_inputs(links: Links, readers: int, inputs: int) -> Ints:
    """[reader, input], with every weight taken as 1."""
    effects = np.bincount(links.term_effect, links.term_amount, links.effect_start[-1])
    most = np.zeros((readers, inputs), np.int64)
    if len(links.reader):
        first = starts(np.diff(links.signal_start)[owners(links.start)])[:-1]
        by_link = np.maximum.reduceat(effects.reshape(-1, inputs), first)
        np.add.at(most, links.reader, by_link.astype(np.int64))
    return most
