"""One choice under the guide: a tilted binomial, times exp(g ε - c ε² / 2)."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from abmda._jit import Floats, inline_kernel, kernel
from abmda._problem.arrays import UNBOUNDED
from abmda._samplers.guided.guide import LONGEST_TABLE, Guide
from abmda._samplers.guided.quantiles import from_skewed_normal, from_table
from abmda._samplers.guided.stages import SEEDS, Source
from abmda._samplers.guided.terms import log_number, log_reading

_LOG_FACTORIALS = gammaln(np.arange(2048) + 1)
_LARGE = 12.0  # the variance from which a choice needs no table
_STEEPEST = 8.0  # curvature within a table
_MOST_LOG_ODDS = 30.0
_SHARP, _LEANING = 0.5, 4.0  # a curvature, and a ratio of odds, from which a table is defended
_MOST_ODDS = 1e12  # for each agent, so that a table does not overflow
_DEFENCE = 0.03


class PendingChoice(NamedTuple):
    """How many of a source's n remaining agents take one edge."""

    source: int
    edge: int
    n: float
    chances: tuple[float, float]  # the model's, for this edge and for the later ones
    shares: tuple[float, float]  # the same, tilted
    g: float


@kernel
def guided_share(n: float, share: float, rest: float, g: float, c: float) -> tuple[float, float]:
    """The shares at the saddle point, of n agents whose tilted shares sum to 1."""
    free = n * share * rest
    log_odds = min(max(g / (1 + c * free), -1.0), 1.0) if c > 0 else g
    low, high = g - c * n * rest, g + c * n * share
    for _ in range(40):
        odds = math.exp(min(max(log_odds, -_MOST_LOG_ODDS), _MOST_LOG_ODDS))
        total = 1 / (share * odds + rest)
        taken, left = share * odds * total, rest * total
        gained = taken - share if share < rest else rest - left
        step = (g - log_odds - c * n * gained) / (1 + c * n * taken * left)
        if abs(step) < 0.02:
            break
        low, high = (log_odds, high) if step > 0 else (low, log_odds)
        log_odds += step if c * n * taken * left < 0.01 and step < 0 else min(max(step, -2.0), 2.0)
        if not low <= log_odds <= high:
            log_odds = (low + high) / 2
    else:
        step = 0.0
    return taken * (1 + left * step), left * (1 - taken * step)


@kernel
def choose(
    guide: Guide, pending: PendingChoice, z: float, known: float
) -> tuple[float, float, float]:
    """The number taken, its innovation, and the log of the model's chance over the guide's."""
    source, edge, n, g = pending.source, pending.edge, pending.n, pending.g
    chances, shares = pending.chances, pending.shares
    stages, choice, unit = guide.stages, edge - source, guide.laws.unit[source]
    c, is_number = guide.quadratics.curvature[choice], stages.kind[source] == Source.NUMBER.value
    taken, left = guided_share(n, shares[0], shares[1], unit * g, unit * c)
    mean, free = n * taken, unit * n * taken * left
    variance = free / (1 + c * free)
    if not variance >= 0:  # the guide has diverged
        return 0.0, z, -math.inf
    if variance > _LARGE:
        cubic = unit * (left - taken) / (free * free)
        mean += cubic * variance * (variance - free) / 2
        k, z, log_guide = from_skewed_normal(mean, variance, cubic * variance**2 / 6, z, known)
    else:
        reach = 6 * math.sqrt(variance) + 3
        below, above = (reach, reach + 3) if taken < left else (reach + 3, reach)
        if is_number or _closes_sharply(guide, choice):
            low, high = _allowed(guide, source, choice, n, n * shares[0])
            mean = min(max(mean, low), high)
            first, last = max(math.ceil(mean - below), low), min(math.floor(mean + above), high)
            size = min(int(last - first) + 1, LONGEST_TABLE)
            if size < 1:
                return 0.0, z, -math.inf
            _exact_tables(guide, pending, first, size)
            total = _defend(guide, size)
        else:
            first, last = max(math.ceil(mean - below), 0.0), min(math.floor(mean + above), n)
            size = int(last - first) + 1
            odds, plain = min(taken / left, _MOST_ODDS * n), chances[0] / chances[1]
            total = _binomials(guide.scratch.table, n, odds, min(c, _STEEPEST), mean, first, size)
            if c > _SHARP or not plain / _LEANING < odds < plain * _LEANING:
                _binomials(guide.scratch.plain, n, plain, 0.0, mean, first, size)
                total = _defend(guide, size)
        k, z, log_guide = from_table(guide.scratch.table, size, total, first, z, known)
    return k, z, _log_chance(guide, source, k, n, chances) - log_guide


@kernel
def _log_chance(
    guide: Guide, source: int, k: float, n: float, chances: tuple[float, float]
) -> float:
    if guide.stages.kind[source] == Source.NUMBER.value:
        return log_number(guide, guide.stages.law[source], k)
    if not 0 <= k <= n:
        return -math.inf
    if guide.stages.kind[source] == Source.BROOD.value:
        mean = SEEDS * chances[0]
        return k * math.log(mean) - mean - _log_factorial(k)
    total = (n - k) * math.log(chances[1]) if k < n else 0.0
    if k > 0:
        total += k * math.log(chances[0])
        total += _log_factorial(n) - _log_factorial(k) - _log_factorial(n - k)
    return total


@inline_kernel
def _log_factorial(n: float) -> float:
    if n < len(_LOG_FACTORIALS):
        return _LOG_FACTORIALS[int(n)]
    return (
        (n + 0.5) * math.log(n) - n + math.log(2 * math.pi) / 2 + (1 - 1 / (30 * n * n)) / (12 * n)
    )


@inline_kernel
def _binomials(
    table: Floats, n: float, odds: float, c: float, mean: float, first: float, size: int
) -> float:
    decay = math.exp(-c)
    ratio, term, total = odds * math.exp(-c * (first + 0.5 - mean)), 1.0, 0.0
    for i in range(size):
        table[i] = term
        total += term
        term *= ratio * (n - first - i) / (first + i + 1)
        ratio *= decay
    return total


@kernel
def _defend(guide: Guide, size: int) -> float:
    """Mix in a little of the model's own law, so that a guide that is too sure leaves out nothing.

    Returns the table's total.
    """
    table, plain, total, plain_total = guide.scratch.table, guide.scratch.plain, 0.0, 0.0
    for i in range(size):
        total, plain_total = total + table[i], plain_total + plain[i]
    if not 0 < plain_total < math.inf:
        return total
    for i in range(size):
        table[i] = (1 - _DEFENCE) * table[i] / total + _DEFENCE * plain[i] / plain_total
    return 1.0


@inline_kernel
def _closes_sharply(guide: Guide, choice: int) -> bool:
    """Does it complete a reading that a quadratic cannot stand for?"""
    stages, observations = guide.stages, guide.observations
    for i in range(stages.closing_start[choice], stages.closing_start[choice + 1]):
        reading = stages.closing_reading[i]
        factor = stages.reading_factor[reading]
        is_bounded = observations.low[factor] > 0 or observations.high[factor] < UNBOUNDED
        if is_bounded or guide.quadratics.reading[reading, 1] > _SHARP:
            return True
    return False


@kernel
def _allowed(
    guide: Guide, source: int, choice: int, n: float, expected: float
) -> tuple[float, float]:
    """The numbers that keep within their bounds the readings that this choice completes."""
    stages, low, high = guide.stages, 0.0, n
    if stages.kind[source] == Source.NUMBER.value:
        low = float(guide.injections.low[stages.law[source]])
        high = float(guide.injections.high[stages.law[source]])
    for i in range(stages.closing_start[choice], stages.closing_start[choice + 1]):
        factor, amount = stages.reading_factor[stages.closing_reading[i]], stages.closing_amount[i]
        others = _sum_without(guide, i, expected)
        one = (guide.observations.low[factor] - others) / amount
        other = (guide.observations.high[factor] - others) / amount
        low, high = max(low, math.ceil(min(one, other))), min(high, math.floor(max(one, other)))
    return low, high


@inline_kernel
def _sum_without(guide: Guide, closing: int, expected: float) -> float:
    """A reading's sum, if its last choice is of none."""
    place = guide.stages.reading_place[guide.stages.closing_reading[closing]]
    others = guide.scratch.centre[place] + guide.scratch.deviation[place]
    return math.floor(others - expected * guide.stages.closing_amount[closing] + 0.5) * 1.0


@kernel
def _exact_tables(guide: Guide, pending: PendingChoice, first: float, size: int) -> None:
    """With the model's own law, and the likelihood of completed readings for their quadratics.

    `plain` is the same with no guide.
    """
    source, n, g, choice = pending.source, pending.n, pending.g, pending.edge - pending.source
    chances, shares = pending.chances, pending.shares
    stages, table, expected = guide.stages, guide.scratch.table, n * shares[0]
    g += math.log(shares[0] / chances[0] * chances[1] / shares[1]) / guide.laws.unit[source]
    c, plain = guide.quadratics.curvature[choice], guide.scratch.plain
    top = plain_top = -math.inf
    closings = range(stages.closing_start[choice], stages.closing_start[choice + 1])
    for j in closings:
        reading, amount = stages.closing_reading[j], stages.closing_amount[j]
        gradient, curvature = (
            guide.quadratics.reading[reading, 0],
            guide.quadratics.reading[reading, 1],
        )
        g -= amount * (
            gradient - curvature * guide.scratch.deviation[stages.reading_place[reading]]
        )
        c -= amount * amount * curvature
    for i in range(size):
        k = first + i
        plain[i] = _log_chance(guide, source, k, n, chances)
        for j in closings:
            count = _sum_without(guide, j, expected) + k * stages.closing_amount[j]
            plain[i] += log_reading(guide, stages.reading_factor[stages.closing_reading[j]], count)
        table[i] = plain[i] + (k - expected) * (g - c * (k - expected) / 2)
        top, plain_top = max(top, table[i]), max(plain_top, plain[i])
    for i in range(size):
        table[i], plain[i] = math.exp(table[i] - top), math.exp(plain[i] - plain_top)
