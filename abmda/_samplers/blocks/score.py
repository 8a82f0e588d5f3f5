"""Moving a chain to another θ, and the log density of its histories there.

Each function of the density takes a `floor`: the log weight of anything impossible.
"""

import math

import numpy as np

from abmda._jit import Floats, kernel
from abmda._samplers.blocks.escape import chances_row, find_form
from abmda._samplers.blocks.gibbs import log_reading, log_shared, log_sum_alone
from abmda._samplers.blocks.running import (
    Gibbs,
    sort_all_acts,
    sum_inputs,
)


@kernel
def refresh(gibbs: Gibbs, inputs: bool, laws: bool, terms: bool, floor: float) -> None:
    """Work out again the inputs, the laws that are stale, or the terms, and what follows."""
    if inputs:
        sum_inputs(gibbs)
    if laws:
        _refresh_laws(gibbs)
    if terms:
        _refresh_readings(gibbs)
    rise = gibbs.now.rise
    for reader in range(len(rise) if inputs or laws else 0):
        law = gibbs.reading.steady_law[reader]
        if law >= 0 and gibbs.reading.first_row[law] < 0:  # no other reader has a use for it
            for t in range(rise.shape[1]):
                rise[reader, t] = np.nan
    at, items = gibbs.at, gibbs.private.items
    for product in range(len(at.private) if laws or terms else 0):
        total = gibbs.private.log_ways[product]
        for i in range(items.start[product], items.start[product + 1]):
            total += items.number[i] * at.log_item[items.item[i]]
        at.log_private[product] = total
        # A search must be able to draw a history at any θ, however absurd.
        at.private[product] = math.exp(total if floor == -math.inf else max(total, floor - 100))


@kernel
def _refresh_laws(gibbs: Gibbs) -> None:
    at, changed = gibbs.at, False
    laws, actions = at.scale.shape
    for row in range(len(at.known)):
        at.known[row] = False
    for law in range(laws):
        if not at.is_stale[law]:
            continue
        changed |= find_form(gibbs, law)
        for action in range(actions):  # a law that reads no count has a form unless it is not valid
            chance = max(at.at_zero[law, action], 0.0) if at.has_form[law] else 0.0
            at.log_item[law * actions + action] = math.log(chance)
    if changed:
        sort_all_acts(gibbs)


@kernel
def _refresh_readings(gibbs: Gibbs) -> None:
    private, at, term = gibbs.private, gibbs.at, gibbs.tables.term
    for kind in range(len(term)):
        for n in range(term.shape[1]):
            term[kind, n] = np.nan
    logs = at.log_item[at.scale.size :]
    for sensor, factor in enumerate(private.sensor_factor):
        readings, most = (
            range(private.reading_start[sensor], private.reading_start[sensor + 1]),
            -math.inf,
        )
        for i in readings:
            logs[i] = log_reading(gibbs, factor, private.reading_sum[i])
            most = max(most, logs[i])
        at.shift[sensor] = most = most if most > -math.inf else 0.0
        for i in readings:
            logs[i] -= most


@kernel
def log_unread(gibbs: Gibbs, floor: float) -> float:
    """log P(histories, observations | θ), but for the readers' actions."""
    total = _log_shifts_and_shared(gibbs, floor)
    for product, count in enumerate(gibbs.now.uses):
        if count:
            total += count * _floored(gibbs.at.log_private[product], floor)
    return total


@kernel
def log_summed(gibbs: Gibbs, by_block: Floats) -> float:
    """log P(observations | θ), if no block's history bears on another's.

    Otherwise it is a pseudo-likelihood, in which each block is summed out with the others held.
    """
    total = _log_shifts_and_shared(gibbs, -math.inf)
    for block in range(len(gibbs.now.edge)):
        if total > -math.inf:
            by_block[block] = log_sum_alone(gibbs, block)
            total += by_block[block]
    return total


@kernel
def _floored(log_weight: float, floor: float) -> float:
    return log_weight if log_weight > -math.inf else floor


@kernel
def _log_shifts_and_shared(gibbs: Gibbs, floor: float) -> float:
    total, softness = 0.0, math.exp(floor)
    for sensor, shift in enumerate(gibbs.at.shift):
        total += gibbs.private.sensor_uses[sensor] * shift
    for factor in gibbs.varying.shared:
        total += log_shared(gibbs, factor, gibbs.now.total[factor], softness, softness)
    return total


@kernel
def log_readers(gibbs: Gibbs, floor: float) -> float:
    now, at, inputs, total = gibbs.now, gibbs.at, gibbs.scratch.inputs, 0.0
    readers, steps, actions = now.actions.shape
    for reader in range(readers):
        for t in range(steps):
            if not (now.escaped[reader, t] or now.others[reader, t]):
                continue
            law, exponent = np.uint32(gibbs.reading.law[reader, t]), 0.0
            for k in range(len(inputs)):
                inputs[k] = now.inputs[np.uint64(reader * len(inputs) + k), t]
                exponent += at.slope[law, k] * inputs[k]
            row = chances_row(gibbs, reader, t) if now.others[reader, t] else 0
            for action in range(actions):
                count = now.actions[reader, t, action]
                if at.is_linear[law, action]:
                    total += count * (at.log_item[np.uint64(law * actions + action)] + exponent)
                elif count:
                    total += count * _floored(math.log(at.chances[row, action]), floor)
    return total
