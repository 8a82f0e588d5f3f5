"""What other blocks see of a block.

A node's *signal* is what it adds to the features that anyone reads. Most nodes share a few: an
animal is infectious or it is not. Signal 0 adds nothing. A *link* joins a block to a reader, and
holds the *effect* of each of the block's signals on each of the reader's inputs.
"""

from typing import NamedTuple

import numpy as np

from abmda._jit import Flags, Ints
from abmda._problem.problem import Problem
from abmda._problem.ragged import spread
from abmda._problem.sums import owners, starts
from abmda._samplers.blocks.laws import Readers
from abmda._samplers.blocks.ragged import (
    distinct,
    entries,
    grouped,
    indices,
    matrix,
)
from abmda._samplers.blocks.trellis import TooLargeError, Trellis

_MOST_EFFECTS = 60_000_000
WORD = 64  # times, in a word of a set of times


class Links(NamedTuple):
    """The effects of a block's i-th link begin at `effect_start + i * signals * inputs`."""

    node_signal: Ints  # among its block's
    signal_start: Ints  # [block + 1]
    can_send: Flags  # [signal, T]: has any node of that time the signal?
    in_doubt: Ints  # int64 [block, word]: the set of times with several signals
    doubt_span: Ints  # [block, 2]: the first of those, and one more than the last
    start: Ints  # [block + 1]
    reader: Ints  # [link]
    effect_start: Ints  # [block + 1]
    term_effect: Ints  # [term]: the effect that adds up amount × weight, in ascending order
    term_amount: Ints
    term_weight: Ints  # 0 for a weight of 1, or else one more than the datum


def links_of(problem: Problem, trellis: Trellis, readers: Readers, inputs: int) -> Links:
    dynamics, steps = problem.dynamics, problem.steps
    block, level = np.divmod(owners(trellis.level_start), steps + 2)
    blocks = (len(trellis.level_start) - 1) // (steps + 2)
    reader_start, order = grouped(readers.term_feature, problem.features)

    feature = owners(dynamics.feature_start)
    kept = np.diff(reader_start)[feature] > 0
    members = (dynamics.feature_state[kept], feature[kept], dynamics.feature_weight[kept])
    node, state, agents = entries(trellis.occupancy)
    seen = level[node] <= steps  # nobody acts at the last time
    occupancy = matrix(node[seen], state[seen], agents[seen], trellis.occupancy.shape)
    sent = occupancy @ matrix(*members, (problem.states, problem.features))
    first, signal = distinct(block, sent)
    signal_start = starts(np.bincount(block[first], minlength=blocks))
    can_send = np.zeros((len(first), steps + 2), bool)
    can_send[signal, level] = True
    can_send = np.ascontiguousarray(can_send[:, 1:-1])

    sender, feature, amount = entries(sent[first])
    if np.diff(reader_start)[feature].sum() > _MOST_EFFECTS:
        raise TooLargeError(_TOO_MANY)
    which, place = spread(reader_start, feature)
    sender, term = sender[which], order[place]
    owner, (reader, k) = block[first][sender], np.divmod(readers.term_input[term], inputs)
    pairs, link = np.unique(owner * len(readers.law) + reader, return_inverse=True)
    link_block, link_reader = np.divmod(pairs, max(len(readers.law), 1))
    start, signals = starts(np.bincount(link_block, minlength=blocks)), np.diff(signal_start)
    effect_start = starts(np.diff(start) * signals * inputs)
    if effect_start[-1] > 2 * _MOST_EFFECTS:
        raise TooLargeError(_TOO_MANY)
    row = (link - start[owner]) * signals[owner] + sender - signal_start[owner]
    doubt = np.add.reduceat(can_send, signal_start[:-1], dtype=np.int64) > 1
    span = np.column_stack([doubt.argmax(axis=1), steps - doubt[:, ::-1].argmax(axis=1)])
    effect = effect_start[owner] + row * inputs + k
    order = np.argsort(effect, kind="stable")
    return Links(
        node_signal=indices(signal - signal_start[block]),
        signal_start=signal_start,
        can_send=can_send,
        in_doubt=_sets(doubt),
        doubt_span=span * doubt.any(axis=1, keepdims=True),
        start=start,
        reader=indices(link_reader),
        effect_start=effect_start,
        term_effect=indices(effect[order]),
        term_amount=indices(amount[which[order]]),
        term_weight=indices(readers.term_datum[term[order]] + 1),
    )


_TOO_MANY = "its blocks read each other in too many ways"


def _sets(members: Flags) -> Ints:
    padded = np.pad(members, ((0, 0), (0, -members.shape[1] % WORD)))
    return np.packbits(padded, axis=1, bitorder="little").view("<i8")
