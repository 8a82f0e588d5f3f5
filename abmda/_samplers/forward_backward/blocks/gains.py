"""How well each of a block's signals explains the actions that the other blocks took.

Leave this out, and every diagnostic is perfect and the answer is wrong. Under a dense kernel it is
also nearly all the work, so it has three ways, from the quickest:

1. those who took a linear action add to the log gain, at all times at once;
2. the others of a law in escape form need a few multiplications;
3. any other law is looked up in its table, or run.
"""

import math

import numpy as np

from abmda._samplers.forward_backward.blocks.escape import chances_row, exponentials
from abmda._samplers.forward_backward.blocks.links import WORD
from abmda._samplers.forward_backward.blocks.running import (
    ABSENT,
    Reference,
    count_act,
    lowest_bit,
    padded,
)
from abmda._samplers.reference import inline_routine, routine

_SMALL = 1e-50  # a running product below this is kept as a logarithm
FAINTEST = -300.0  # of a log weight beside the greatest, so that what is possible stays so
_NEAR = 4.0  # log gains within this of 0 need no rescaling
_LANES = 4  # a loop of a multiple of this many steps has none left over
_LOW = 1e-4  # and nor do gains within this factor of 1
_UNROUNDED = 1e-9  # a chance found by subtraction is sound if it is above this


@inline_routine
def weigh_signals(gibbs: Reference, block: int, softness: float) -> None:
    """Fill `gain`: for each signal and time, the chance of the other blocks' actions then."""
    links, gain, log_gain = gibbs.links, gibbs.scratch.gain, gibbs.scratch.log_gain
    in_doubt, (first, end) = links.in_doubt[block], links.doubt_span[block]
    signals = links.signal_start[block + 1] - links.signal_start[block]
    silent, eagerness = padded(gibbs), gibbs.scratch.eagerness[0]
    size = signals * silent
    for i in range(size):
        gain[i], log_gain[i] = 1.0 if i < silent else eagerness, 0.0
    if not end:
        return
    withdrawn = _withdraw(gibbs, block, first, end) if gibbs.varying.reads_itself[block] else 0
    effects, each = links.effect_start[block], signals * len(gibbs.scratch.inputs)
    has_others = gibbs.now.has_others
    for reader in links.reader[links.start[block] : links.start[block + 1]]:
        _weigh_escapes(gibbs, reader, effects, signals, first & -_LANES, -(-end & -_LANES))
        for word in range(len(in_doubt)):
            times = in_doubt[word] & has_others[reader, word]
            if times and not softness:
                times = _weigh_in_form(gibbs, block, reader, effects, word * WORD, times)
            while times:
                t, times = word * WORD + lowest_bit(times), times & times - 1
                _weigh_others(gibbs, block, reader, t, effects, softness)
        effects += each
    _put_back(gibbs, withdrawn)

    far = 0
    for i in range(size):
        far += (abs(log_gain[i]) > _NEAR) | (gain[i] < _LOW) & (gain[i] > 0) | (gain[i] > 1 / _LOW)
    for i in range(silent):  # signal 0 has a log gain only where its gain would have underflowed
        far += log_gain[i] != 0
    if far:
        _rescale_gains(gibbs, block)
        return
    gain, log_gain = gain[silent:], log_gain[silent:]
    for i in range(size - silent):
        gain[i] *= _exp_near_zero(log_gain[i])


@inline_routine
def _exp_near_zero(x: float) -> float:
    """To 14 digits within `_NEAR`. Unlike a call of `exp`, it runs on several numbers at once."""
    y = x * (1 / 32)
    y *= 1 + y * (1 / 2 + y * (1 / 6 + y * (1 / 24 + y * (1 / 120 + y * (1 / 720 + y * _tail(y))))))
    for _ in range(5):
        y *= 2 + y
    return 1 + y


@inline_routine
def _tail(y: float) -> float:
    return 1 / 5040 + y * (1 / 40320 + y * (1 / 362880))


@routine
def _rescale_gains(gibbs: Reference, block: int) -> None:
    """Fold in the log gains, and make the greatest gain of each time 1."""
    links, gain, log_gain = gibbs.links, gibbs.scratch.gain, gibbs.scratch.log_gain
    can_send = links.can_send[links.signal_start[block] : links.signal_start[block + 1]]
    times = padded(gibbs)
    for t in range(links.doubt_span[block, 0], links.doubt_span[block, 1]):
        most = -math.inf
        for signal in range(len(can_send)):
            if can_send[signal, t] and gain[signal * times + t] > 0:
                most = max(most, log_gain[signal * times + t])
        greatest = _SMALL
        for signal in range(len(can_send)):
            place = np.uint64(signal * times + t)
            if log_gain[place] < most:
                gain[place] *= math.exp(max(log_gain[place] - most, FAINTEST))
            greatest = max(greatest, gain[place] * can_send[signal, t])
        for signal in range(len(can_send)):
            gain[signal * times + t] /= greatest


@inline_routine
def _withdraw(gibbs: Reference, block: int, first: int, end: int) -> int:
    """A block's own actions are in its edges, so they must not be in its gains too."""
    edges, deed, start = gibbs.now.edge[block], gibbs.graph.deed, gibbs.graph.acts.start
    acts, count = gibbs.scratch.withdrawn, np.uint64(0)
    for t in range(np.uint64(first), np.uint64(end if edges[0] != ABSENT else first)):
        own = deed[np.uint32(edges[t + np.uint64(1)])]
        act, after = start[own], start[own + np.uint32(1)]
        acts[count, 0], acts[count, 1] = act, t  # written whether or not it counts: no branch
        count += np.uint64(after > act)
        for more in range(act + np.uint32(1), after):
            acts[count, 0], acts[count, 1], count = more, t, count + np.uint64(1)
    for i in range(count):
        count_act(gibbs, acts[i, 0], acts[i, 1], -1)
    return int(count)


@inline_routine
def _put_back(gibbs: Reference, count: int) -> None:
    acts = gibbs.scratch.withdrawn
    for i in range(count):
        count_act(gibbs, acts[i, 0], acts[i, 1], 1)


@inline_routine
def _weigh_escapes(
    gibbs: Reference, which: int, effects: int, signals: int, first: int, end: int
) -> None:
    """Each who took a linear action adds slope @ effect to a signal's log gain."""
    reader, log_gain = np.uint32(which), gibbs.scratch.log_gain
    escaped, steady = gibbs.now.escaped[reader], gibbs.reading.steady_law[reader]
    for signal in range(1, signals):
        logs, own = log_gain[signal * padded(gibbs) :], effects + signal * len(gibbs.scratch.inputs)
        if steady >= 0:
            change = _slope_times(gibbs, steady, own)
            for t in range(np.uint64(first), np.uint64(end)):
                logs[t] += change * escaped[t]
            continue
        for t in range(np.uint64(first), np.uint64(end)):
            if escaped[t]:
                logs[t] += _slope_times(gibbs, gibbs.reading.law[reader, t], own) * escaped[t]


@inline_routine
def _slope_times(gibbs: Reference, law: int, effects: int) -> float:
    at, total = gibbs.at, 0.0
    if at.has_form[np.uint32(law)]:
        for k in range(at.slope.shape[1]):
            total += at.slope[np.uint32(law), k] * at.effect[np.uint64(effects + k)]
    return total


@inline_routine
def _weigh_in_form(
    gibbs: Reference, block: int, which: int, effects: int, first: int, times: int
) -> int:
    """Like `_weigh_others`, for a set of times from `first`. Returns those that it leaves to that.

    It leaves a law with a table, several agents at once, and whatever rounding would spoil.
    """
    now, at, scratch, reader = gibbs.now, gibbs.at, gibbs.scratch, np.uint32(which)
    steady, width, length = gibbs.reading.steady_law[reader], len(scratch.inputs), padded(gibbs)
    if steady < 0 or width > 1 or gibbs.reading.first_row[steady] >= 0 or not at.has_form[steady]:
        return times
    law, link_rise, gain = np.uint32(steady), scratch.link_rise, scratch.gain
    signals, slope = (
        gibbs.links.signal_start[block + 1] - gibbs.links.signal_start[block],
        at.slope[law, 0],
    )
    for signal in range(1, signals):
        factor, link_rise[signal] = exponentials(slope * at.effect[np.uint64(effects + signal)])
        if factor < _LOW:
            return times
    left, sent, rises = 0, now.signal[block], now.rise[reader]
    while times:
        bit = times & -times
        t, times = np.uint64(first + lowest_bit(times)), times ^ bit
        if math.isnan(rises[t]):
            rises[t] = exponentials(slope * now.inputs[reader, t])[1]
        rise, action = rises[t], np.uint32(0)
        while not now.actions[reader, t, action] or at.is_linear[law, action]:
            action += np.uint32(1)
        if sent[t]:  # without the block
            has_rest = now.sources[reader, t] > (at.effect[effects + sent[t]] != 0)
            rise = (rise - link_rise[sent[t]]) / (1 + link_rise[sent[t]]) * has_rest
        chance = at.at_zero[law, action] + at.scale[law, action] * rise
        if now.others[reader, t] > 1 or not chance > _UNROUNDED:
            left |= bit
            continue
        change = at.scale[law, action] * (1 + rise) / chance
        for signal in range(1, signals):
            place = np.uint64(signal * length) + t
            gain[place] *= max(1 + change * link_rise[signal], 0.0)
            if not _SMALL < gain[place] < 1 / _SMALL and gain[place] > 0:
                scratch.log_gain[place] += math.log(gain[place])
                gain[place] = 1.0
    return left


@routine
def _weigh_others(
    gibbs: Reference, block: int, reader: int, t: int, effects: int, softness: float
) -> None:
    """Multiply each signal's gain by the chance of a reader's actions that are not linear."""
    links, at, scratch, time = gibbs.links, gibbs.at, gibbs.scratch, np.uint32(t)
    taken = gibbs.now.actions[np.uint32(reader), time]
    is_linear = at.is_linear[np.uint32(gibbs.reading.law[np.uint32(reader), time])]
    first_signal = links.signal_start[block]
    for signal in range(np.uint64(links.signal_start[block + 1] - first_signal)):
        if not links.can_send[np.uint64(first_signal) + signal, time]:
            continue
        set_inputs(gibbs, block, reader, t, effects, signal)
        chances = at.chances[np.uint64(chances_row(gibbs, reader, t))]
        place = signal * np.uint64(padded(gibbs)) + time
        gain = scratch.gain[place]
        for action in range(len(taken)):
            if taken[action] == 0 or is_linear[action]:
                continue
            chance = chances[action] if chances[action] > 0 else softness
            product = gain * (chance if taken[action] == 1 else chance ** taken[action])
            if product < _SMALL and chance > 0 and gain > 0:
                scratch.log_gain[place] += math.log(gain) + taken[action] * math.log(chance)
                product = 1.0
            gain = product
        scratch.gain[place] = gain


@inline_routine
def set_inputs(
    gibbs: Reference, block: int, reader: int, t: int, effects: int, signal: int
) -> None:
    """Put in `scratch.inputs` what a reader would see if the block sent `signal` at t."""
    now, inputs, effect, time = gibbs.now, gibbs.scratch.inputs, gibbs.at.effect, np.uint32(t)
    width, sent = len(inputs), now.signal[np.uint32(block), time]
    for k in range(width):
        row = np.uint64(reader * width + k)
        inputs[k] = now.inputs[row, time]
        if effects >= 0 and signal != sent:
            before = effect[np.uint64(effects + sent * width + k)]
            rest = inputs[k] - before if now.sources[row, time] > (before != 0) else 0.0
            inputs[k] = rest + effect[np.uint64(effects + signal * width + k)]
