"""Redrawing one block's history from its distribution given all the others.

A *soft* target gives the weight `softness`, in place of 0, to whatever is impossible, but `slack`
to each agent by which a shared sum is out of bounds. On feasible trajectories it is the posterior.
"""

import math

import numpy as np

from abmda._jit import Ints, kernel
from abmda._problem.tables import log_term
from abmda._samplers.forward_backward.blocks.escape import chances_row
from abmda._samplers.forward_backward.blocks.gains import FAINTEST, set_inputs, weigh_signals
from abmda._samplers.forward_backward.blocks.running import (
    Reference,
    take,
)
from abmda._samplers.reference import inline_routine, routine, value
from abmda._samplers.stream import uniform

_STRIDE = 32  # levels between two rescalings of the backward pass, unless the weights fall fast
_LEAST_TOTAL = 1e-100  # after those levels, for what has underflowed to be negligible


@kernel
def scan(gibbs: Reference, order: Ints, softness: float, changes: Ints) -> tuple[int, int, int]:
    """Redraw these blocks in turn, and count their `changes`.

    Returns how many had no history with any weight, and the last block, or -1, and the time at
    which a history would have made some timestep's probabilities invalid.
    """
    stalled, culprit, time, invalid = 0, -1, -1, gibbs.scratch.invalid
    for block in order:
        invalid[0] = -1
        if log_sum(gibbs, block, softness, softness) == -math.inf:
            stalled += 1
        else:
            changes[block] += draw(gibbs, block)
        if invalid[0] >= 0:
            culprit, time = block, invalid[0]
    return stalled, culprit, time


@routine
def log_sum(gibbs: Reference, block: int, softness: float, slack: float) -> float:
    """The log of the total weight of a block's histories, but for the scale of its gains."""
    weigh_signals(gibbs, block, softness)
    count = _weigh_actions(gibbs, block, softness)
    shift, count = _weigh_shares(gibbs, block, softness, slack, count)
    _multiply(gibbs, block, count)
    total = _sum_backward(gibbs, block, _STRIDE)
    return shift + (_sum_backward(gibbs, block, 1) if math.isnan(total) else total)


@routine
def fits(gibbs: Reference, block: int) -> bool:
    """Is every factor that bears on this block's history above zero?"""
    log_sum(gibbs, block, 0.0, 0.0)
    graph, scratch, found = gibbs.graph, gibbs.scratch, True
    for edge in gibbs.now.edge[block]:
        weight = gibbs.at.private[graph.private[edge]] * scratch.values[graph.varying[edge]]
        found &= weight > 0 and scratch.gain[graph.gain[edge]] > 0
    return found


@inline_routine
def _weigh_actions(gibbs: Reference, block: int, softness: float) -> int:
    """Fill in the values of the block's contexts. Returns how many values are filled."""
    varying, values, chances = gibbs.varying, gibbs.scratch.values, gibbs.at.chances
    readers, times, laws = varying.context_reader, varying.context_time, varying.context_law
    effects, signals, sent = (
        varying.context_effects,
        varying.context_signal,
        gibbs.now.signal[block],
    )
    first_row, cap, known = gibbs.reading.first_row, gibbs.reading.cap, gibbs.at.known
    inputs, effect, has_one_input = (
        gibbs.now.inputs,
        gibbs.at.effect,
        len(gibbs.scratch.inputs) == 1,
    )
    start, count = varying.context_start, np.uint64(1)
    for i in range(np.uint64(start[block]), np.uint64(start[block + 1])):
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
        for action in range(chances.shape[1]):
            chance = chances[np.uint64(row), action]
            if chance > 0:
                values[count] = chance
            else:
                values[count] = softness
            count += np.uint64(1)
    return int(count)


@routine
def _context_row(
    gibbs: Reference, block: int, reader: int, t: int, effects: int, signal: int
) -> int:
    set_inputs(gibbs, block, reader, t, effects, signal)
    return chances_row(gibbs, reader, t)


@inline_routine
def _weigh_shares(
    gibbs: Reference, block: int, softness: float, slack: float, count: int
) -> tuple[float, int]:
    """Likewise for its shares. The first result is the log of what they were divided by."""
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


@routine
def log_shared(gibbs: Reference, factor: int, total: int, softness: float, slack: float) -> float:
    nearest = min(max(total, gibbs.factors.low[factor]), gibbs.factors.high[factor])
    if nearest != total and slack == 0:
        return -math.inf
    found = log_reading(gibbs, factor, nearest)
    if found == -math.inf:
        found = math.log(softness)
    return found if nearest == total else found + abs(total - nearest) * math.log(slack)


@routine
def log_reading(gibbs: Reference, factor: int, total: int) -> float:
    factors, found = gibbs.factors, 0.0
    tape, kinds, tables = value(gibbs.tape), value(gibbs.kinds), value(gibbs.tables)
    for kind in factors.term_kind[factors.term_start[factor] : factors.term_start[factor + 1]]:
        found += log_term(tape, kinds, tables, kind, total)
    if total and not math.isnan(factors.log_sites[factor]):
        found += math.lgamma(total + 1.0) - total * factors.log_sites[factor]
    return found


@inline_routine
def _multiply(gibbs: Reference, block: int, count: int) -> None:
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


@routine
def _sum_backward(gibbs: Reference, block: int, stride: int) -> float:
    """Fill `flow`, rescaling after each `stride` levels. NaN if that proves too seldom."""
    graph, scratch, weight = gibbs.graph, gibbs.scratch, gibbs.at.private
    ahead, flow, values, gains = scratch.ahead, scratch.flow, scratch.values, scratch.gain
    level = len(scratch.drawn)
    level_start = graph.level_start[block * (level + 1) :]
    root = level_start[0]
    first = graph.edge_start[root]
    source, target, gain = graph.source[first:], graph.target[first:], graph.gain[first:]
    private, varying, log_scale = graph.private[first:], graph.varying[first:], 0.0
    last = level_start[level] - root
    for node in range(level_start[level + 1] - root):
        ahead[node] = node >= last
    while level:
        edge, level = (
            np.uint64(graph.edge_start[level_start[level]] - first),
            max(level - stride, 0),
        )
        stop = np.uint64(graph.edge_start[level_start[level]] - first)
        while edge > stop:
            edge -= np.uint64(1)
            through = weight[private[edge]] * values[varying[edge]] * gains[gain[edge]]
            flow[edge] = through = through * ahead[target[edge]]
            ahead[source[edge]] += through
        nodes, total = range(level_start[level] - root, level_start[level + 1] - root), 0.0
        for node in nodes:
            total += ahead[node]
        if not (_LEAST_TOTAL if stride > 1 else 0) < total < math.inf:
            return math.nan if stride > 1 else -math.inf
        log_scale += math.log(total)
        for node in nodes:
            ahead[node] /= total
    return log_scale


@routine
def draw(gibbs: Reference, block: int) -> bool:
    """Give a block a history by the flows that `log_sum` left. True if it is another."""
    graph, flow, drawn = gibbs.graph, gibbs.scratch.flow, gibbs.scratch.drawn
    edge_start = graph.edge_start[graph.level_start[block * (len(drawn) + 1)] :]
    first, stream = np.uint64(edge_start[0]), gibbs.scratch.stream
    target, node, one = graph.target[first:], np.uint64(0), np.uint64(1)
    for t in range(len(drawn)):
        edge, last = edge_start[node] - first, edge_start[node + one] - first - one
        if edge < last:
            total, each = flow[edge] + flow[edge + one], edge + one
            while each < last:
                each += one
                total += flow[each]
            chosen, so_far = uniform(stream) * total, flow[edge]
            while edge < last and so_far <= chosen:
                edge += one
                so_far += flow[edge]
        drawn[t], node = edge + first, np.uint64(target[edge])
    return take(gibbs, block, drawn)
