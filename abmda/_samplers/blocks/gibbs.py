"""Redrawing one block's history from its distribution given all the others.

A *soft* target gives the weight `softness`, in place of 0, to whatever is impossible, but `slack`
to each agent by which a shared sum is out of bounds. On feasible trajectories it is the posterior.

A redraw *since* a time holds the history before it. That time must not depend on the block's own
history. Under an epidemic that spreads from a few places, little is in doubt at a block until
something happens beside it, so a *near* scan begins there, and passes over the other blocks.
"""

import math

import numpy as np

from abmda._jit import Floats, Ints, inline_kernel, kernel
from abmda._problem.tables import log_term
from abmda._samplers.blocks.escape import chances_row
from abmda._samplers.blocks.gains import (
    FAINTEST,
    clear_gains,
    first_event,
    set_inputs,
    weigh_signals,
)
from abmda._samplers.blocks.running import Gibbs, Index, take
from abmda._samplers.stream import uniform

_STRIDE = 32  # levels between two rescalings of the backward pass, unless the weights fall fast
_LEAST_TOTAL = 1e-100  # after those levels, for what has underflowed to be negligible
_LEAD = 1  # steps by which a near scan begins before the first event beside a block
_FINEST = 1e-5  # the chance of a path so far, below which a mirrored position has too few digits
_BELOW_1 = 1 - 1e-12
CHANGES, NEAR_CHANGES, NEAR_TIMES = range(3)


@kernel
def scan(
    gibbs: Gibbs, order: Ints, softness: float, is_near: bool, mirrors: bool, counts: Ints
) -> tuple[int, int, int]:
    """Redraw these blocks in turn.

    `counts` gains the changes, and the changes and the times within the reach of a near scan.
    Returns how many had no history with any weight, and the last block, or -1, and the time at
    which a history would have made some timestep's probabilities invalid.
    """
    stalled, culprit, time, invalid = 0, -1, -1, gibbs.scratch.invalid
    times = len(gibbs.scratch.drawn)
    for block in order:
        event = first_event(gibbs, block)
        near = max(event - _LEAD, 0) if event >= 0 else times
        since, invalid[0] = near * is_near, -1
        if since == times:
            continue
        if _log_sum_since(gibbs, block, since, softness, softness) == -math.inf:
            stalled += 1
        else:
            changed = draw(gibbs, block, since, mirrors)
            counts[CHANGES] += changed >= 0
            counts[NEAR_CHANGES] += changed >= near
        counts[NEAR_TIMES] += times - near
        if invalid[0] >= 0:
            culprit, time = block, invalid[0]
    return stalled, culprit, time


@kernel
def log_sum(gibbs: Gibbs, block: int, softness: float, slack: float) -> float:
    """The log of the total weight of a block's histories, but for the scale of its gains."""
    return _log_sum_since(gibbs, block, 0, softness, slack)


@kernel
def _log_sum_since(gibbs: Gibbs, block: int, since: int, softness: float, slack: float) -> float:
    weigh_signals(gibbs, block, since, softness)
    return _log_sum_with_gains(gibbs, block, since, softness, slack)


@kernel
def log_sum_alone(gibbs: Gibbs, block: int) -> float:
    """Like `log_sum`, but as if no other block read this one."""
    clear_gains(gibbs, block)
    return _log_sum_with_gains(gibbs, block, 0, 0.0, 0.0)


@kernel
def _log_sum_with_gains(
    gibbs: Gibbs, block: int, since: int, softness: float, slack: float
) -> float:
    count = _weigh_actions(gibbs, block, since, softness)
    shift, count = _weigh_shares(gibbs, block, softness, slack, count)
    _multiply(gibbs, block, count)
    total = _sum_backward(gibbs, block, since, _STRIDE)
    return shift + (_sum_backward(gibbs, block, since, 1) if math.isnan(total) else total)


@kernel
def fits(gibbs: Gibbs, block: int) -> bool:
    """Is every factor that bears on this block's history above zero?"""
    log_sum(gibbs, block, 0.0, 0.0)
    graph, scratch, found = gibbs.graph, gibbs.scratch, True
    for edge in gibbs.now.edge[block]:
        weight = gibbs.at.private[graph.private[edge]] * scratch.values[graph.varying[edge]]
        found &= weight > 0 and scratch.gain[graph.gain[edge]] > 0
    return found


@inline_kernel
def _weigh_actions(gibbs: Gibbs, block: int, since: int, softness: float) -> int:
    """Fill in the values of the block's contexts. Returns where those values end."""
    varying, values, chances = gibbs.varying, gibbs.scratch.values, gibbs.at.chances
    readers, times, laws = varying.context_reader, varying.context_time, varying.context_law
    effects, signals = varying.context_effects, varying.context_signal
    first_row, cap, known = gibbs.reading.first_row, gibbs.reading.cap, gibbs.at.known
    inputs, effect, sent = gibbs.now.inputs, gibbs.at.effect, gibbs.now.signal[block]
    start, end = varying.context_start[block], varying.context_start[block + 1]
    has_one_input, actions, first = len(gibbs.scratch.inputs) == 1, chances.shape[1], start
    if since:
        first = end
        while first > start and times[np.uint64(first - 1)] >= since - 1:
            first -= 1
    place = np.uint64(1 + (first - start) * actions)
    for i in range(np.uint64(first), np.uint64(end)):
        reader, t, row = readers[i], times[i], first_row[laws[i]]
        is_known = has_one_input and row >= 0
        if is_known:  # a short cut for the commonest kind of law
            n = inputs[reader, t]
            if effects[i] >= 0:
                own = np.uint32(effects[i])
                n += effect[own + signals[i]] - effect[own + sent[t]]
            row += min(int(n), cap[laws[i], 0])
            is_known = known[np.uint64(row)]
        if not is_known:
            row = _context_row(gibbs, block, reader, t, effects[i], signals[i])
        _copy_few(chances[np.uint64(row)], values, place)
        place += np.uint64(actions)
    for i in range(place if softness else np.uint64(0)):
        values[i] = values[i] if values[i] > 0 else softness
    return int(place)


@inline_kernel
def _copy_few(source: Floats, target: Floats, where: Index) -> None:
    """Setting up a loop would take longer than the copying."""
    place = np.uint64(where)
    target[place] = source[0]
    if len(source) > 1:
        target[place + np.uint64(1)] = source[1]
    if len(source) > 2:
        target[place + np.uint64(2)] = source[2]
        for i in range(np.uint64(3), np.uint64(len(source))):
            target[place + i] = source[i]


@kernel
def _context_row(gibbs: Gibbs, block: int, reader: int, t: int, effects: int, signal: int) -> int:
    set_inputs(gibbs, block, reader, t, effects, signal)
    return chances_row(gibbs, reader, t)


@inline_kernel
def _weigh_shares(
    gibbs: Gibbs, block: int, softness: float, slack: float, count: int
) -> tuple[float, int]:
    """Fill in the values of the block's shares. Returns the log of their divisor, and their end."""
    varying, now, values, shift = gibbs.varying, gibbs.now, gibbs.scratch.values, 0.0
    for stake in range(varying.stake_start[block], varying.stake_start[block + 1]):
        factor, first, most = varying.stake_factor[stake], count, -math.inf
        rest = now.total[factor] - now.stake[stake]
        for own in varying.share_sum[varying.share_start[stake] : varying.share_start[stake + 1]]:
            values[count] = log_shared(gibbs, factor, rest + own, softness, slack)
            most, count = max(most, values[count]), count + 1
        for i in range(first, count):
            is_possible = values[i] > -math.inf
            values[i] = math.exp(max(values[i] - most, FAINTEST)) if is_possible else 0.0
        shift += most
    return shift, count


@kernel
def log_shared(gibbs: Gibbs, factor: int, total: int, softness: float, slack: float) -> float:
    nearest = min(max(total, gibbs.factors.low[factor]), gibbs.factors.high[factor])
    if nearest != total and slack == 0:
        return -math.inf
    found = log_reading(gibbs, factor, nearest)
    if found == -math.inf:
        found = math.log(softness)
    return found if nearest == total else found + abs(total - nearest) * math.log(slack)


@kernel
def log_reading(gibbs: Gibbs, factor: int, total: int) -> float:
    factors, found = gibbs.factors, 0.0
    tape, kinds, tables = gibbs.tape, gibbs.kinds, gibbs.tables
    for kind in factors.term_kind[factors.term_start[factor] : factors.term_start[factor + 1]]:
        found += log_term(tape, kinds, tables, kind, total)
    if total and not math.isnan(factors.log_sites[factor]):
        found += math.lgamma(total + 1.0) - total * factors.log_sites[factor]
    return found


@inline_kernel
def _multiply(gibbs: Gibbs, block: int, count: int) -> None:
    start, products, values = (
        gibbs.varying.product_start,
        gibbs.varying.products,
        gibbs.scratch.values,
    )
    for product in range(np.uint64(start[block]), np.uint64(start[block + 1])):
        found = 1.0
        for i in range(products.start[product], products.start[product + np.uint64(1)]):
            for _ in range(products.number[i]):
                found *= values[products.item[i]]
        values[np.uint64(count)], count = found, count + 1


@kernel
def _sum_backward(gibbs: Gibbs, block: int, since: int, stride: int) -> float:
    """Fill `flow`, rescaling after each `stride` levels. NaN if that proves too seldom."""
    graph, scratch, weight = gibbs.graph, gibbs.scratch, gibbs.at.private
    ahead, flow, values, gains = scratch.ahead, scratch.flow, scratch.values, scratch.gain
    level = len(scratch.drawn)
    level_start = graph.level_start[block * (level + 1) :]
    root = level_start[0]
    if level_start[level + 1] == root + 1:  # a bare root
        return -math.inf
    first = graph.edge_start[root]
    source, target, gain = graph.source[first:], graph.target[first:], graph.gain[first:]
    private, varying, log_scale = graph.private[first:], graph.varying[first:], 0.0
    for node in range(level_start[level] - root, level_start[level + 1] - root):
        ahead[node] = 1.0
    while level > since:
        edge = np.uint64(graph.edge_start[level_start[level]] - first)
        level = max(level - stride, since)
        stop = np.uint64(graph.edge_start[level_start[level]] - first)
        former, so_far = source[edge - np.uint64(1)], 0.0  # kept out of memory, which is slower
        while edge > stop:
            edge -= np.uint64(1)
            through = weight[private[edge]] * values[varying[edge]] * gains[gain[edge]]
            flow[edge] = through = through * ahead[target[edge]]
            so_far, former = so_far + through if source[edge] == former else through, source[edge]
            ahead[former] = so_far
        nodes, total = range(level_start[level] - root, level_start[level + 1] - root), 0.0
        for node in nodes:
            total += ahead[node]
        if not (_LEAST_TOTAL if stride > 1 else 0) < total < math.inf:
            return math.nan if stride > 1 else -math.inf
        log_scale += math.log(total)
        for node in nodes:
            ahead[node] /= total
    return log_scale


@kernel
def draw(gibbs: Gibbs, block: int, since: int, mirrors: bool) -> int:
    """Give a block a history by the flows that `log_sum` left. Returns as `take` does.

    The paths share out the unit interval in order. If it `mirrors`, the new one lies opposite a
    point in the old one's share, which is overrelaxation: what was late comes early.
    """
    graph, flow, drawn = gibbs.graph, gibbs.scratch.flow, gibbs.scratch.drawn
    edge_start = graph.edge_start[graph.level_start[block * (len(drawn) + 1)] :]
    first, stream = np.uint64(edge_start[0]), gibbs.scratch.stream
    target, one = graph.target[first:], np.uint64(1)
    node = np.uint64(graph.target[gibbs.now.edge[block, since - 1]] if since else 0)
    if not gibbs.scratch.ahead[node] > _LEAST_TOTAL:
        return -1
    position = 1 - _position(gibbs, block, since) if mirrors else math.nan
    chance = 1.0 if position >= 0 else 0.0
    for t in range(np.uint64(since), np.uint64(len(drawn))):
        edge, last = edge_start[node] - first, edge_start[node + one] - first - one
        if edge < last:
            total, each = flow[edge] + flow[edge + one], edge + one
            while each < last:
                each += one
                total += flow[each]
            is_mirrored = chance > _FINEST
            chosen = (min(position, _BELOW_1) if is_mirrored else uniform(stream)) * total
            before, so_far = 0.0, flow[edge]
            while edge < last and so_far <= chosen:
                edge += one
                before, so_far = so_far, so_far + flow[edge]
            if is_mirrored:
                position, chance = (
                    (chosen - before) * (1 / flow[edge]),
                    chance * (flow[edge] / total),
                )
        drawn[t], node = edge + first, np.uint64(target[edge])
    return take(gibbs, block, drawn, since)


@inline_kernel
def _position(gibbs: Gibbs, block: int, since: int) -> float:
    """A uniform point in the share of the block's own path, or NaN if that has underflowed."""
    graph, flow, edges = gibbs.graph, gibbs.scratch.flow, gibbs.now.edge[block]
    edge_start = graph.edge_start[graph.level_start[block * (len(edges) + 1)] :]
    first, one, below, chance = np.uint64(edge_start[0]), np.uint64(1), 0.0, 1.0
    for t in range(np.uint64(since), np.uint64(len(edges))):
        own = np.uint64(np.uint32(edges[t]))
        node = graph.source[own]
        edge, end, before, total = np.uint64(edge_start[node]), edge_start[node + one], 0.0, 0.0
        if edge + one < end:
            while edge < end:
                before = total if edge == own else before
                total, edge = total + flow[edge - first], edge + one
            inverse = 1 / total
            below, chance = (
                below + chance * (before * inverse),
                chance * (flow[own - first] * inverse),
            )
    return (
        min(below + chance * uniform(gibbs.scratch.stream), 1.0) if below < math.inf else math.nan
    )
