"""What one chain keeps up to date as its blocks' histories change, and the changes themselves."""

from typing import Any, NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from abmda._jit import Flags, Floats, Ints, inline_kernel, kernel
from abmda._jit.plain import IS_COMPILING
from abmda._problem.arrays import Kinds, Tables, Tape
from abmda._problem.problem import Problem
from abmda._samplers.blocks.layout import (
    BlockLayout,
    Graph,
    Private,
    Reading,
    Varying,
    row_length,
)
from abmda._samplers.blocks.links import WORD, Links
from abmda._samplers.blocks.partition import AllFactors

ABSENT = -1  # the edges of a block that has no history yet
Index = Any  # an integer, signed or not
lowest_bit: Any = trailing_zeros if IS_COMPILING else lambda n: int(n & -n).bit_length() - 1


class Histories(NamedTuple):
    edge: Ints  # [block, T + 1]
    signal: Ints  # [block, T + 1]
    uses: Ints  # [private value]: by how many of those edges
    stake: Ints  # its sum
    total: Ints  # [factor]: of a shared one's stakes
    inputs: Floats  # [reader * inputs + input, T]
    sources: Ints  # as `inputs`: the effects that are not 0. With none, rounding leaves no residue
    rise: Floats  # [reader, T]: `expm1(slope @ inputs)`, or NaN until it is next needed
    actions: Ints  # [reader, T, A]: how many of its agents took each
    acted: Ints  # [law, A]: `actions`, summed over all readers and times
    escaped: Floats  # [reader, T]: how many took one whose log chance is linear in the inputs
    others: Ints  # [reader, T]: and how many did not
    has_others: Ints  # int64 [reader, word]: the set of times at which any did not
    # These two are kept only for the blocks that read themselves.
    escaper: Ints  # [block, T]: the reader, if all that the block did is one linear action, or -1
    has_acts: Ints  # int64 [block, word]: the set of times at which it did more, or otherwise


class AtTheta(NamedTuple):
    """A law in *escape form* gives each action `at_zero + scale * expm1(slope @ inputs)`."""

    weight: Floats  # 1, and then each datum's
    signs: Flags  # [first instruction of a formula, 2]: has it any negative weight? Any positive?
    effect: Floats
    is_stale: Flags  # [law]: must its form be found again?
    has_form: Flags  # [law]
    at_zero: Floats  # [law, A]
    scale: Floats  # [law, A]
    slope: Floats  # [law, input]
    is_linear: Flags  # [law, A]: `at_zero` = `scale`
    chances: Floats  # [row, A]; the last row is scratch
    known: Flags  # [row]
    log_item: Floats  # a reading's is less its sensor's `shift`
    shift: Floats  # [sensor]: so that its likeliest reading has a weight of 1
    log_private: Floats
    private: Floats


class BlockScratch(NamedTuple):
    """Mostly for the one block that is being redrawn."""

    values: Floats  # the varying ones
    gain: Floats  # [signal * row_length(T) + t]
    log_gain: Floats  # as `gain`: the log of a further factor
    ahead: Floats  # [node]: the weight of all that follows it
    flow: Floats  # [edge]: the weight of it and all that follows it
    drawn: Ints  # [T + 1]
    changed: Ints  # the times at which its signal has changed
    former: Ints  # [T + 1]: and what it was
    sums: Floats  # [T, reader * inputs + input]
    link_change: Floats  # [link]: `slope @ effect` of one signal
    link_rise: Floats  # [signal]: `expm1(slope @ effect)` on one reader
    inputs: Floats
    form: Floats  # [register, 3 + input]
    invalid: Ints  # the last time at which a law was not valid, or -1
    eagerness: Floats  # one number: the gain of any signal but 0. It is 1, but in a search
    stream: Ints


class Gibbs(NamedTuple):
    graph: Graph
    private: Private
    varying: Varying
    reading: Reading
    links: Links
    factors: AllFactors
    laws: Tape
    tape: Tape
    kinds: Kinds
    tables: Tables
    now: Histories
    at: AtTheta
    scratch: BlockScratch


def new_gibbs(problem: Problem, layout: BlockLayout, theta: Floats, stream: Ints) -> Gibbs:
    """With every block absent, and nothing worked out for θ."""
    graph, private, varying, reading, links, factors = layout[:6]
    blocks, (readers, steps), actions = len(layout.is_cut), reading.law.shape, problem.actions
    (laws, inputs), products = reading.cap.shape, len(private.log_ways)
    now = Histories(
        edge=np.full((blocks, steps + 1), ABSENT, np.int32),
        signal=np.zeros((blocks, steps + 1), np.uint32),
        uses=np.zeros(products, np.int64),
        stake=np.zeros(len(varying.stake_factor), np.int64),
        total=np.zeros(len(factors.low), np.int64),
        inputs=np.zeros((readers * inputs, steps)),
        sources=np.zeros((readers * inputs, steps), np.int32),
        rise=np.zeros((readers, steps)),
        actions=np.zeros((readers, steps, actions), np.int32),
        acted=np.zeros((laws, actions), np.int64),
        escaped=np.zeros((readers, row_length(steps))),
        others=np.zeros((readers, steps), np.int32),
        has_others=np.zeros((readers, links.in_doubt.shape[1]), np.int64),
        escaper=np.full((blocks, row_length(steps)), -1, np.int32),
        has_acts=np.zeros_like(links.in_doubt),
    )
    at = AtTheta(
        weight=np.ones(1 + len(problem.tape.weights.data)),
        signs=np.zeros((len(problem.tape.code), 2), bool),
        effect=np.zeros(links.effect_start[-1]),
        is_stale=np.ones(laws, bool),
        has_form=np.zeros(laws, bool),
        at_zero=np.zeros((laws, actions)),
        scale=np.zeros((laws, actions)),
        slope=np.zeros((laws, inputs)),
        is_linear=np.zeros((laws, actions), bool),
        chances=np.zeros((reading.rows + 1, actions)),
        known=np.zeros(reading.rows + 1, bool),
        log_item=np.zeros(laws * actions + len(private.reading_sum)),
        shift=np.zeros(len(private.sensor_factor)),
        log_private=np.zeros(products),
        private=np.zeros(products),
    )
    first_node, signals = graph.level_start[:: steps + 2], np.diff(links.signal_start).max()
    values = 1 + np.diff(varying.context_start) * actions + np.diff(varying.product_start)
    scratch = BlockScratch(
        values=np.ones((values + np.diff(varying.share_start[varying.stake_start])).max()),
        gain=np.ones(signals * row_length(steps)),
        log_gain=np.zeros(signals * row_length(steps)),
        ahead=np.zeros(np.diff(first_node).max()),
        flow=np.zeros(np.diff(graph.edge_start[first_node]).max()),
        drawn=np.zeros(steps + 1, np.int32),
        changed=np.zeros(steps + 1, np.uint32),
        former=np.zeros(steps + 1, np.uint32),
        sums=np.zeros((steps, readers * inputs)),
        link_change=np.zeros(np.diff(links.start).max()),
        link_rise=np.zeros(signals),
        inputs=np.zeros(inputs),
        form=np.zeros((problem.tape.registers, 3 + inputs)),
        invalid=np.full(1, -1),
        eagerness=np.ones(1),
        stream=stream,
    )
    tables = problem.tables(theta)
    tables = tables._replace(term=np.ascontiguousarray(tables.term[:, :256]))
    arrays = (layout.laws.tape, problem.tape, problem.kinds, tables, now, at, scratch)
    return Gibbs(graph, private, varying, reading, links, factors, *arrays)


@inline_kernel
def padded(gibbs: Gibbs) -> int:
    """The length of a row of times."""
    return gibbs.now.escaped.shape[1]


@inline_kernel
def _count_acts(gibbs: Gibbs, which: int, time: Index, sign: int) -> None:
    """Add the acts of a deed at that time to their readers', or take them away."""
    now, acts, deed, t = gibbs.now, gibbs.graph.acts, np.uint64(which), np.uint64(time)
    for i in range(acts.start[deed], acts.start[deed + np.uint64(1)]):
        reader, action, count = acts.item[i], gibbs.graph.action[i], sign * acts.number[i]
        now.actions[reader, t, action] += count
        now.acted[np.uint32(gibbs.reading.law[reader, t]), action] += count
        _sort_acts(gibbs, reader, t, action, count)


@kernel
def count_own_acts(gibbs: Gibbs, block: int, sign: int) -> None:
    """Add all a block's acts at its times in `has_acts` to their readers', or take them away."""
    edges, deed = gibbs.now.edge[block], gibbs.graph.deed
    for word, times in enumerate(gibbs.now.has_acts[block]):
        while times:
            t, times = word * WORD + lowest_bit(times), times & times - 1
            _count_acts(gibbs, deed[np.uint32(edges[np.uint64(t + 1)])], t, sign)


@inline_kernel
def _sort_acts(gibbs: Gibbs, which: int, t: Index, action: int, count: int) -> None:
    now, reader, time = gibbs.now, np.uint32(which), np.uint32(t)
    if gibbs.at.is_linear[np.uint32(gibbs.reading.law[reader, time]), np.uint32(action)]:
        now.escaped[reader, time] += count
    else:
        now.others[reader, time] += count
        _set_member(now.has_others, reader, time, now.others[reader, time] != 0)


@inline_kernel
def _sort_own_acts(gibbs: Gibbs, which: int, time: Index) -> None:
    now, graph, block, t = gibbs.now, gibbs.graph, np.uint64(which), np.uint64(time)
    edge, escaper, has_acts = now.edge[block, t + np.uint64(1)], -1, False
    if edge != ABSENT:
        deed = graph.deed[np.uint32(edge)]
        act, end = graph.acts.start[deed], graph.acts.start[deed + np.uint32(1)]
        has_acts = end > act
        if end == act + np.uint32(1) and graph.acts.number[act] == 1:
            reader = graph.acts.item[act]
            if gibbs.at.is_linear[np.uint32(gibbs.reading.law[reader, t]), graph.action[act]]:
                escaper, has_acts = int(reader), False
    now.escaper[block, t] = escaper
    _set_member(now.has_acts, block, t, has_acts)


@inline_kernel
def _set_member(sets: Ints, which: Index, t: Index, is_member: bool) -> None:
    row, word = np.uint64(which), np.uint64(t) // np.uint64(WORD)
    place = int(np.uint64(t) % np.uint64(WORD))
    sets[row, word] = sets[row, word] & ~(1 << place) | int(is_member) << place


@kernel
def sort_all_acts(gibbs: Gibbs) -> None:
    """After a change in which actions are linear."""
    now = gibbs.now
    readers, steps, actions = now.actions.shape
    for reader in range(readers):
        for word in range(now.has_others.shape[1]):
            now.has_others[reader, word] = 0
        for t in range(steps):
            now.escaped[reader, t] = now.others[reader, t] = 0
            for action in range(actions):
                if now.actions[reader, t, action]:
                    _sort_acts(gibbs, reader, t, action, now.actions[reader, t, action])
    for block, reads_itself in enumerate(gibbs.varying.reads_itself):
        for t in range(steps * reads_itself):
            _sort_own_acts(gibbs, block, t)


@kernel
def take(gibbs: Gibbs, block: int, path: Ints, since: int) -> int:
    """Give a block this history from a time on, or make it absent.

    Returns the first time at which that changed anything, or -1.
    """
    now, graph, changed = gibbs.now, gibbs.graph, gibbs.scratch.changed
    edges, signals, steps = now.edge[block], now.signal[block], now.edge.shape[1] - 1
    node_signal = gibbs.links.node_signal[graph.level_start[block * (steps + 2)] :]
    earliest: Index = -1
    count, reads_itself = np.uint64(0), gibbs.varying.reads_itself[block]
    for t in range(np.uint64(since), np.uint64(steps + 1)):
        old, new, before = edges[t], path[t], np.int64(t) - 1
        if old == new:
            continue
        earliest, edges[t] = before + 1 if earliest < 0 else earliest, new
        if old != ABSENT:
            _count_deed(gibbs, old, before, -1)
        if new != ABSENT:
            _count_deed(gibbs, new, before, 1)
        if reads_itself and t:
            _sort_own_acts(gibbs, block, before)
        signal = np.uint32(0) if new == ABSENT else node_signal[graph.target[np.uint32(new)]]
        if signal != signals[t]:
            changed[count], count = t, count + np.uint64(1)
            gibbs.scratch.former[t], signals[t] = signals[t], signal
    if count:
        _resend(gibbs, block, count)
    return earliest


@inline_kernel
def _count_deed(gibbs: Gibbs, which: int, t: Index, sign: int) -> None:
    now, closes, edge = gibbs.now, gibbs.graph.closes, np.uint64(which)
    deed = gibbs.graph.deed[edge]
    _count_acts(gibbs, deed, t, sign)
    now.uses[gibbs.graph.private[edge]] += sign
    for i in range(closes.start[deed], closes.start[deed + np.uint32(1)]):
        now.stake[closes.item[i]] += sign * closes.number[i]
        now.total[gibbs.varying.stake_factor[closes.item[i]]] += sign * closes.number[i]


@inline_kernel
def _resend(gibbs: Gibbs, block: int, count: Index) -> None:
    """Bring the readers' inputs up to date with the signals at the first `count` changed times."""
    links, scratch, signals = gibbs.links, gibbs.scratch, gibbs.now.signal[block]
    values, sources, width = gibbs.now.inputs, gibbs.now.sources, np.uint64(len(scratch.inputs))
    each = np.uint64(links.signal_start[block + 1] - links.signal_start[block]) * width
    effect, rise = gibbs.at.effect[links.effect_start[block] :], gibbs.now.rise
    readers = links.reader[links.start[block] : links.start[block + 1]]
    times, former = scratch.changed[:count], scratch.former
    for k in range(width):
        own: Index = k
        for reader in readers:
            row = reader * width + k
            for t in times:
                before, after = effect[own + former[t] * width], effect[own + signals[t] * width]
                left = sources[row, t] + np.int32(after != 0) - np.int32(before != 0)
                sources[row, t], rise[reader, t] = left, np.nan
                values[row, t] = values[row, t] - before + after if left else 0.0
            own += each


@kernel
def sum_inputs(gibbs: Gibbs) -> None:
    """Work out the effects from the weights, and every input afresh."""
    links, now, effect, weight = gibbs.links, gibbs.now, gibbs.at.effect, gibbs.at.weight
    term_effect, amount, term_weight = links.term_effect, links.term_amount, links.term_weight
    total, recount, terms = 0.0, False, len(term_effect)
    for i in range(terms):
        total += amount[i] * weight[term_weight[i]]
        if i + 1 == terms or term_effect[i + 1] != term_effect[i]:
            recount |= (effect[term_effect[i]] == 0) != (total == 0)
            effect[term_effect[i]], total = total, 0.0
    values, sources, sums = now.inputs, now.sources, gibbs.scratch.sums
    if recount:
        _sum_effects(gibbs, True)
        for row in range(len(sources)):
            for t in range(len(sums)):
                sources[row, t] = sums[t, row]
    _sum_effects(gibbs, False)
    for row in range(len(values)):
        for t in range(len(sums)):
            values[row, t] = sums[t, row] if sources[row, t] else 0.0


@kernel
def _sum_effects(gibbs: Gibbs, counting: bool) -> None:
    """Fill `scratch.sums` with the effects, or count those that are not 0.

    Signals seldom change, so it adds up their changes, and then sums those over time.
    """
    links, sums, width = gibbs.links, gibbs.scratch.sums, np.uint64(len(gibbs.scratch.inputs))
    for t in range(len(sums)):
        for row in range(sums.shape[1]):
            sums[t, row] = 0.0
    for block, signals in enumerate(gibbs.now.signal):
        each = np.uint64(links.signal_start[block + 1] - links.signal_start[block]) * width
        own, former = gibbs.at.effect[links.effect_start[block] :], np.uint32(0)
        readers = links.reader[links.start[block] : links.start[block + 1]]
        for t in range(len(sums)):
            for k in range(width if signals[t] != former else np.uint64(0)):
                old, new, changes = former * width + k, signals[t] * width + k, sums[t]
                for reader in readers:
                    before, after = own[old], own[new]
                    change = int(after != 0) - int(before != 0) if counting else after - before
                    changes[reader * width + k] += change
                    old, new = old + each, new + each
            former = signals[t]
    for t in range(1, len(sums)):
        earlier, later = sums[t - 1], sums[t]
        for row in range(len(later)):
            later[row] += earlier[row]


@kernel
def place(gibbs: Gibbs, paths: Ints) -> None:
    """Give every block its row of `paths`."""
    for block in range(len(paths)):
        take(gibbs, block, paths[block], 0)
