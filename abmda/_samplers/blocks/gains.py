"""How well each of a block's signals explains the actions that the other blocks took.

Leave this out, and every diagnostic is perfect and the answer is wrong. Under a dense kernel it is
also nearly all the work, so it has four ways, from the quickest:

1. those who took a linear action add to the log gain, at all times at once;
2. the others of a law in escape form need a few multiplications;
3. those of a law of one count need two rows of its table;
4. any other law is looked up in its table, or run.
"""

import math

import numpy as np

from abmda._jit import inline_kernel, kernel
from abmda._samplers.blocks.escape import chances_row, exponentials, row_at_count
from abmda._samplers.blocks.links import WORD
from abmda._samplers.blocks.running import (
    Gibbs,
    Index,
    count_own_acts,
    lowest_bit,
    padded,
)

_SMALL = 1e-50  # a running product below this is kept as a logarithm
FAINTEST = -300.0  # of a log weight beside the greatest, so that what is possible stays so
_NEAR = 4.0  # log gains within this of 0 need no rescaling
_LANES = 4  # a loop of a multiple of this many steps has none left over
_LOW, _HIGH = 1e-4, 1e6  # nor do gains between these
_UNROUNDED = 1e-9  # a chance found by subtraction is sound if it is above this


@inline_kernel
def clear_gains(gibbs: Gibbs, block: int) -> int:
    """Returns how many the block has."""
    gain, log_gain, start = gibbs.scratch.gain, gibbs.scratch.log_gain, gibbs.links.signal_start
    silent, eagerness = padded(gibbs), gibbs.scratch.eagerness[0]
    size = (start[block + 1] - start[block]) * silent
    for i in range(size):
        gain[i], log_gain[i] = 1.0 if i < silent else eagerness, 0.0
    return size


@inline_kernel
def weigh_signals(gibbs: Gibbs, block: int, since: int, softness: float) -> None:
    """Fill `gain` from a time on: for each signal, the chance of the other blocks' actions."""
    links, gain, log_gain = gibbs.links, gibbs.scratch.gain, gibbs.scratch.log_gain
    in_doubt, (first, end) = links.in_doubt[block], links.doubt_span[block]
    signals = links.signal_start[block + 1] - links.signal_start[block]
    silent, first = padded(gibbs), max(first, since)
    size = clear_gains(gibbs, block)
    if end <= first:
        return
    reads_itself = gibbs.varying.reads_itself[block]
    if reads_itself:  # a block's own actions are in its edges, so they must not be in its gains too
        count_own_acts(gibbs, block, -1)
    effects, each = links.effect_start[block], signals * len(gibbs.scratch.inputs)
    has_others, lanes = gibbs.now.has_others, (first & -_LANES, -(-end & -_LANES))
    for signal in range(1, signals):
        _weigh_escapes(gibbs, block, signal, each, lanes)
    for reader in links.reader[links.start[block] : links.start[block + 1]]:
        for word in range(np.uint64(first) // np.uint64(WORD), np.uint64(len(in_doubt))):
            origin = np.int64(word) * WORD
            times = in_doubt[word] & has_others[reader, word] & -1 << max(first - origin, 0)
            if times and not softness and len(gibbs.scratch.inputs) == 1:
                steady = gibbs.reading.steady_law[reader]
                if steady < 0 or gibbs.reading.first_row[np.uint32(steady)] >= 0:
                    times = _weigh_in_table(gibbs, block, reader, effects, origin, times)
                elif gibbs.at.has_form[np.uint32(steady)]:
                    times = _weigh_in_form(gibbs, block, reader, effects, origin, times)
            while times:
                t, times = origin + lowest_bit(times), times & times - 1
                _weigh_others(gibbs, block, reader, t, effects, softness)
        effects += each
    if reads_itself:
        count_own_acts(gibbs, block, 1)

    far = 0
    for i in range(size):
        far += (abs(log_gain[i]) > _NEAR) | (gain[i] < _LOW) & (gain[i] > 0) | (gain[i] > _HIGH)
    for i in range(silent):  # signal 0 has a log gain only where its gain would have underflowed
        far += log_gain[i] != 0
    if far:
        _rescale_gains(gibbs, block, first)
        return
    for signal in range(1, signals):
        row = signal * silent
        for i in range(np.uint64(row + lanes[0]), np.uint64(row + lanes[1])):
            gain[i] *= _exp_near_zero(log_gain[i])


@inline_kernel
def first_event(gibbs: Gibbs, block: int) -> int:
    """The first time at which another block that reads this one took an action that is not linear.

    That is the first infection among its neighbours, say. If there is none, it is -1.
    """
    links, has_others, found = gibbs.links, gibbs.now.has_others, -1
    reads_itself = gibbs.varying.reads_itself[block]
    if reads_itself:
        count_own_acts(gibbs, block, -1)
    for word in range(has_others.shape[1]):
        times = 0
        for reader in links.reader[links.start[block] : links.start[block + 1]]:
            times |= has_others[reader, word]
        if times:
            found = word * WORD + lowest_bit(times)
            break
    if reads_itself:
        count_own_acts(gibbs, block, 1)
    return found


@inline_kernel
def _exp_near_zero(x: float) -> float:
    """To 14 digits within `_NEAR`. Unlike a call of `exp`, it runs on several numbers at once."""
    y = x * (1 / 32)
    y *= 1 + y * (1 / 2 + y * (1 / 6 + y * (1 / 24 + y * (1 / 120 + y * (1 / 720 + y * _tail(y))))))
    for _ in range(5):
        y *= 2 + y
    return 1 + y


@inline_kernel
def _tail(y: float) -> float:
    return 1 / 5040 + y * (1 / 40320 + y * (1 / 362880))


@kernel
def _rescale_gains(gibbs: Gibbs, block: int, first: int) -> None:
    """Fold in the log gains, and make the greatest gain of each time 1."""
    links, gain, log_gain = gibbs.links, gibbs.scratch.gain, gibbs.scratch.log_gain
    can_send = links.can_send[links.signal_start[block] : links.signal_start[block + 1]]
    times = padded(gibbs)
    for t in range(first, links.doubt_span[block, 1]):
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


@kernel
def _weigh_escapes(gibbs: Gibbs, block: int, signal: int, each: int, span: tuple[int, int]) -> None:
    """Each other who took a linear action adds slope @ effect to a signal's log gain."""
    links, now, width = gibbs.links, gibbs.now, len(gibbs.scratch.inputs)
    readers = links.reader[links.start[block] : links.start[block + 1]]
    is_own, changes = gibbs.varying.is_own_reader[links.start[block] :], gibbs.scratch.link_change
    logs, escaper = gibbs.scratch.log_gain[signal * padded(gibbs) :], now.escaper[block]
    first, end, escaped = np.uint64(span[0]), np.uint64(span[1]), now.escaped
    effects, steady_law = links.effect_start[block] + signal * width, gibbs.reading.steady_law
    has_rest = False
    for link, reader in enumerate(readers):
        own, steady, itself = effects + link * each, steady_law[reader], np.int32(reader)
        changes[link] = change = _slope_times(gibbs, steady, own) if steady >= 0 else 0.0
        if steady < 0:
            for t in range(first, end):
                count = escaped[reader, t] - (escaper[t] == itself)
                if count:
                    logs[t] += _slope_times(gibbs, gibbs.reading.law[reader, t], own) * count
        elif is_own[link]:
            changes[link] = 0.0
            for t in range(first, end):
                logs[t] += change * (escaped[reader, t] - (escaper[t] == itself))
        else:
            has_rest = True
    one, two, three = np.uint64(1), np.uint64(2), np.uint64(3)
    for t in range(first, end if has_rest else first, np.uint64(_LANES)):
        a = b = c = d = 0.0  # four times at once, in registers
        for link, reader in enumerate(readers):
            change, row = changes[link], escaped[reader]
            a, b = a + change * row[t], b + change * row[t + one]
            c, d = c + change * row[t + two], d + change * row[t + three]
        logs[t], logs[t + one] = logs[t] + a, logs[t + one] + b
        logs[t + two], logs[t + three] = logs[t + two] + c, logs[t + three] + d


@inline_kernel
def _slope_times(gibbs: Gibbs, law: int, effects: int) -> float:
    at, total = gibbs.at, 0.0
    if at.has_form[np.uint32(law)]:
        total = at.slope[np.uint32(law), 0] * at.effect[np.uint64(effects)]
        for k in range(1, at.slope.shape[1]):
            total += at.slope[np.uint32(law), k] * at.effect[np.uint64(effects + k)]
    return total


@inline_kernel
def _weigh_in_form(
    gibbs: Gibbs, block: int, which: int, effects: int, first: Index, times: int
) -> int:
    """Like `_weigh_others`, for a set of times from `first`. Returns those that it leaves to that.

    It is for a steady law of one input in escape form. It leaves several agents at once, and
    whatever rounding would spoil.
    """
    now, at, scratch, reader = gibbs.now, gibbs.at, gibbs.scratch, np.uint32(which)
    law, length = np.uint32(gibbs.reading.steady_law[reader]), padded(gibbs)
    link_rise = scratch.link_rise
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
        rise, action = rises[t], _other_action(gibbs, reader, t, law)
        if sent[t]:  # without the block
            has_rest = now.sources[reader, t] > (at.effect[effects + sent[t]] != 0)
            rise = (rise - link_rise[sent[t]]) / (1 + link_rise[sent[t]]) * has_rest
        chance = at.at_zero[law, action] + at.scale[law, action] * rise
        if now.others[reader, t] > 1 or not chance > _UNROUNDED:
            left |= bit
            continue
        change = at.scale[law, action] * (1 + rise) / chance
        for signal in range(1, signals):
            factor = max(1 + change * link_rise[signal], 0.0)
            _multiply_gain(gibbs, np.uint64(signal * length) + t, factor)
    return left


@inline_kernel
def _weigh_in_table(
    gibbs: Gibbs, block: int, which: int, effects: int, first: Index, times: int
) -> int:
    """`_weigh_others` for laws of one count that have tables. Returns the times that it leaves."""
    now, at, reading, links, reader = (
        gibbs.now,
        gibbs.at,
        gibbs.reading,
        gibbs.links,
        np.uint32(which),
    )
    can_send = links.can_send[links.signal_start[block] : links.signal_start[block + 1]]
    left, sent, effect = 0, now.signal[block], at.effect[effects:]
    while times:
        bit = times & -times
        t, times = np.uint64(first + lowest_bit(times)), times ^ bit
        law = np.uint32(reading.law[reader, t])
        if now.others[reader, t] > 1 or reading.first_row[law] < 0 or not can_send[0, t]:
            left |= bit
            continue
        action, rest = _other_action(gibbs, reader, t, law), now.inputs[reader, t] - effect[sent[t]]
        chance = at.chances[row_at_count(gibbs, reader, t, law, rest), action]
        if not chance > _SMALL:
            left |= bit
            continue
        for signal in range(np.uint64(1), np.uint64(len(can_send))):
            if can_send[signal, t]:
                row: int = row_at_count(gibbs, reader, t, law, rest + effect[signal])
                place = signal * np.uint64(padded(gibbs)) + t
                _multiply_gain(gibbs, place, at.chances[row, action] / chance)
    return left


@inline_kernel
def _other_action(gibbs: Gibbs, reader: Index, t: Index, law: Index) -> Index:
    """The first that any of the reader's agents took and that is not linear."""
    taken = gibbs.now.actions[np.uint64(reader), np.uint64(t)]
    is_linear, action = gibbs.at.is_linear[np.uint64(law)], np.uint64(0)
    while not taken[action] or is_linear[action]:
        action += np.uint64(1)
    return action


@inline_kernel
def _multiply_gain(gibbs: Gibbs, where: Index, factor: float) -> None:
    place = np.uint64(where)
    gain = gibbs.scratch.gain[place] * factor
    if not _SMALL < gain < 1 / _SMALL and gain > 0:
        gibbs.scratch.log_gain[place] += math.log(gain)
        gain = 1.0
    gibbs.scratch.gain[place] = gain


@kernel
def _weigh_others(
    gibbs: Gibbs, block: int, reader: int, t: int, effects: int, softness: float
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


@inline_kernel
def set_inputs(gibbs: Gibbs, block: int, reader: int, t: int, effects: int, signal: int) -> None:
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
