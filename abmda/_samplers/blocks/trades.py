"""Moves of several blocks, for constraints under which no block can move alone.

Both pass through infeasible trajectories under a soft target, and are accepted only at a feasible
one. They are tempered transitions (Neal, 1996): the last step mends what the first may break.
"""

import math
from typing import NamedTuple

import numpy as np

from abmda._jit import Ints, inline_kernel, kernel
from abmda._problem.sums import owners
from abmda._samplers.blocks.gibbs import draw, fits, log_sum
from abmda._samplers.blocks.layout import BlockLayout
from abmda._samplers.blocks.ragged import grouped
from abmda._samplers.blocks.running import Gibbs, take
from abmda._samplers.stream import below, uniform

_LONGEST = 8  # blocks in a detour
_STRANGER = 0.2  # the chance that a detour's next block is any at all


class Partners(NamedTuple):
    movable: Ints  # the blocks with more than one history
    stake_block: Ints
    stake_start: Ints  # [factor + 1]
    stake: Ints
    member_start: Ints  # [reader + 1]: the movable blocks that have any of its states
    member: Ints
    votes: Ints  # [block]. This and the next two are scratch
    chosen: Ints
    before: Ints  # [step, T + 1]


def partners_of(layout: BlockLayout, movable: Ints) -> Partners:
    varying, blocks = layout.varying, len(layout.is_cut)
    readers, steps = layout.reading.law.shape
    pairs = np.unique(
        varying.context_reader.astype(np.int64) * blocks + owners(varying.context_start)
    )
    reader, member = np.divmod(pairs[np.isin(pairs % blocks, movable)], blocks)
    return Partners(
        movable,
        owners(varying.stake_start),
        *grouped(varying.stake_factor, len(layout.factors.low)),
        grouped(reader, readers)[0],
        member,
        np.zeros(blocks, np.int64),
        np.zeros(_LONGEST, np.int64),
        np.zeros((_LONGEST, steps + 1), np.int32),
    )


def with_own_scratch(partners: Partners) -> Partners:
    return Partners(*partners[:-3], *(np.zeros_like(each) for each in partners[-3:]))


@kernel
def trade(gibbs: Gibbs, partners: Partners, tries: int) -> int:
    """Let one block break the bounds of shared sums, and another make them good.

    With P(b) the chance that a soft redraw of block b from the broken trajectory is feasible, the
    ratio is P(second) / P(first). Returns the trades accepted.
    """
    stream, before, accepted = gibbs.scratch.stream, partners.before[0], 0
    for _ in range(tries):
        first = partners.movable[below(stream, len(partners.movable))]
        slack = 10 ** (-2 * uniform(stream))
        _copy(gibbs.now.edge[first], before)
        _redraw(gibbs, first, 0.0, slack)
        second = _partner(gibbs, partners, first)
        if second < 0:
            continue
        ratio = log_sum(gibbs, second, 0.0, 0.0) if second != first else -math.inf
        if ratio > -math.inf:
            ratio += log_sum(gibbs, first, 0.0, slack) - log_sum(gibbs, first, 0.0, 0.0)
            ratio -= log_sum(gibbs, second, 0.0, slack)
        if math.log(uniform(stream)) < ratio and _redraw(gibbs, second, 0.0, 0.0):
            accepted += 1
        else:
            take(gibbs, first, before, 0)
    return accepted


@kernel
def _partner(gibbs: Gibbs, partners: Partners, block: int) -> int:
    """Any of the blocks that could mend every broken sum, or -1 if this block broke none.

    The block that broke them is among those, so the choice is as likely on the way back.
    """
    varying, now, votes = gibbs.varying, gibbs.now, partners.votes
    start, broken, earliest, chosen, found = partners.stake_start, 0, 0, -1, 0
    factors = varying.stake_factor[varying.stake_start[block] : varying.stake_start[block + 1]]
    for factor in factors:
        is_over = now.total[factor] > gibbs.factors.high[factor]
        if is_over or now.total[factor] < gibbs.factors.low[factor]:
            for stake in partners.stake[start[factor] : start[factor + 1]]:
                end = varying.share_start[stake] if is_over else varying.share_start[stake + 1] - 1
                other = partners.stake_block[stake]
                if now.stake[stake] != varying.share_sum[end] and votes[other] == broken:
                    votes[other] += 1
            broken, earliest = broken + 1, earliest if broken else factor
    for stake in partners.stake[start[earliest] : start[earliest + (broken > 0)]]:
        other = partners.stake_block[stake]
        if votes[other] == broken:
            found += 1
            chosen = other if below(gibbs.scratch.stream, found) == 0 else chosen
        votes[other] = 0
    return chosen


@kernel
def detour(gibbs: Gibbs, partners: Partners, tries: int) -> int:
    """Redraw a few neighbouring blocks under a soft target, and keep the end if it is feasible.

    Their order is shuffled, so the whole is reversible and the ratio is 1. Returns how many were
    kept after passing through a trajectory that was not feasible.
    """
    stream, chosen, before, crossed = gibbs.scratch.stream, partners.chosen, partners.before, 0
    for _ in range(tries):
        count, softness = 1, 10 ** (-3 * uniform(stream) ** 2)
        chosen[0] = partners.movable[below(stream, len(partners.movable))]
        while count < 2 or (count < _LONGEST and uniform(stream) < 0.5):
            block = _neighbour(gibbs, partners, chosen[below(stream, count)])
            place = below(stream, count + 1)
            chosen[count] = chosen[place]
            chosen[place], count = block, count + 1
        strayed, feasible = False, True
        for i in range(count):
            _copy(gibbs.now.edge[chosen[i]], before[i])
            _redraw(gibbs, chosen[i], softness, softness)
            strayed = strayed or not fits(gibbs, chosen[i])
        for i in range(count if strayed else 0):
            feasible = feasible and fits(gibbs, chosen[i])
        for i in range(-1 if feasible else count - 1, -1, -1):
            take(gibbs, chosen[i], before[i], 0)
        crossed += strayed and feasible
    return crossed


@kernel
def _neighbour(gibbs: Gibbs, partners: Partners, block: int) -> int:
    """A block that reads this one or shares a sum with it. The histories play no part."""
    links, varying, stream = gibbs.links, gibbs.varying, gibbs.scratch.stream
    readers = links.reader[links.start[block] : links.start[block + 1]]
    factors = varying.stake_factor[varying.stake_start[block] : varying.stake_start[block + 1]]
    if uniform(stream) >= _STRANGER:
        if len(factors) and (len(readers) == 0 or uniform(stream) < 0.5):
            factor = factors[below(stream, len(factors))]
            first, end = partners.stake_start[factor], partners.stake_start[factor + 1]
            return partners.stake_block[partners.stake[first + below(stream, end - first)]]
        if len(readers):
            reader = readers[below(stream, len(readers))]
            first, end = partners.member_start[reader], partners.member_start[reader + 1]
            if end > first:
                return partners.member[first + below(stream, end - first)]
    return partners.movable[below(stream, len(partners.movable))]


@kernel
def _redraw(gibbs: Gibbs, block: int, softness: float, slack: float) -> bool:
    is_possible = log_sum(gibbs, block, softness, slack) > -math.inf
    if is_possible:
        draw(gibbs, block, 0, False)
    return is_possible


@inline_kernel
def _copy(source: Ints, target: Ints) -> None:
    for i in range(len(source)):
        target[i] = source[i]
