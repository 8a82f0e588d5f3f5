"""The injections of one stage, in all the particles."""

import math

from abmda._jit import Ints, allocating_kernel, kernel
from abmda._problem.faults import Fault
from abmda._problem.injecting import TOO_WIDE, first_step, invert, log_count, steps_allowed
from abmda._samplers.particle.counts.draws import draw_binomials, stage_key, subkey, uniform_at
from abmda._samplers.particle.counts.effects import take_effects
from abmda._samplers.particle.counts.rows import (
    Rows,
    add_agents,
    add_row,
    admit,
    drop,
    row_range,
)

_TERM_WORK, _DRAW_WORK = 60, 20


@allocating_kernel
def take_arrivals(r: Rows, injected: Ints) -> None:
    """Add them to the counts. Unless `injected` [site, particle] is empty, fill it."""
    sites, now, start = r.plan.sites, r.now[0], r.injections.sums.member_start
    if sites.start[now.stage] == sites.start[now.stage + 1]:
        return
    now.is_large = 1
    for i in range(len(r.scratch.agents)):
        r.scratch.agents[i] = 0
    for row in range(now.states):
        if r.is_occupied[now.side, row]:
            add_row(r.scratch.agents, True, r.counts[now.side, row])
            now.work += 2 * r.row_work
    for k in range(sites.start[now.stage], sites.start[now.stage + 1]):
        site, factor = sites.item[k], sites.factor[k]
        key, register = stage_key(r, -2 - site), r.plan.injection_register[factor]
        if site == start[factor]:
            _draw_numbers(r, factor, subkey(key, 0), r.totals[register])
        r.is_begun[register] = site < start[factor + 1] - 1
        if _place(r, factor, site, subkey(key, 1), r.totals[register]):
            admit(r, r.scratch.taken, 1)
            add_agents(r, r.injections.sums.member[site] % len(r.plan.row), r.scratch.taken)
            now.work += 10 * r.row_work
            if len(injected):
                add_row(injected[site], False, r.scratch.taken)


@allocating_kernel
def _draw_numbers(r: Rows, factor: int, key: int, numbers: Ints) -> None:
    """How many agents the injection brings, by inverting its cumulative probabilities."""
    now, kind, injections = r.now[0], r.injections.term_kind[factor] + 0, r.injections
    sites = injections.sums.member_start[factor + 1] - injections.sums.member_start[factor]
    r.scratch.unplaced[factor] = 1.0 if _has_chances(r, factor) else sites
    reads_effects = r.plan.effects.in_kind[kind]
    if now.tabulated_kind != kind and not reads_effects:
        now.tabulated_kind, now.tabulated = kind, 0
        now.first_tabulated = first_step(r.tape, r.kinds, r.tables, kind)
    is_fixed = r.kinds.low[kind] == r.kinds.high[kind]
    for i in range(len(numbers)):
        if reads_effects:
            numbers[i] = _own_quantile(r, kind, i, uniform_at(key, now.column + i) * (1 - 1e-9))
        elif is_fixed and i:
            numbers[i] = numbers[0]
        else:
            numbers[i] = _quantile(r, kind, uniform_at(key, now.column + i) * (1 - 1e-9))
            now.work += _DRAW_WORK
    for i in range(len(numbers) if row_range(numbers)[0] < 0 else 0):
        if numbers[i] < 0:
            numbers[i] = 0
            drop(r, i, Fault.TOO_MANY.value)


@allocating_kernel
def _own_quantile(r: Rows, kind: int, particle: int, uniform: float) -> int:
    """As `_quantile`, for a law that depends on the particle's effects."""
    if r.log_weights[particle] == -math.inf:
        return 0
    take_effects(r, particle)
    first = first_step(r.tape, r.kinds, r.forgetful, kind)
    if first == TOO_WIDE:
        return -1
    n, steps = invert(
        r.tape, r.kinds, r.forgetful, kind, first, uniform, steps_allowed(r.injections)
    )
    r.now[0].work += _TERM_WORK * (steps + 4)
    return n


@kernel
def _quantile(r: Rows, kind: int, uniform: float) -> int:
    """It is -1 if the number cannot be drawn. The table grows as far as the draws need."""
    now, table = r.now[0], r.scratch.cumulative
    first = now.first_tabulated
    if first == TOO_WIDE:
        return -1
    most = min(len(table), r.kinds.high[kind] - first + 1)
    while now.tabulated < most and (now.tabulated == 0 or table[now.tabulated - 1] <= uniform):
        probability = math.exp(log_count(r.tape, r.kinds, r.tables, kind, first + now.tabulated))
        table[now.tabulated] = probability + (table[now.tabulated - 1] if now.tabulated else 0.0)
        now.tabulated, now.work = now.tabulated + 1, now.work + _TERM_WORK
    if now.tabulated == 0 or table[now.tabulated - 1] <= uniform:
        n, steps = invert(
            r.tape, r.kinds, r.tables, kind, first, uniform, steps_allowed(r.injections)
        )
        now.work += _TERM_WORK * steps
        if n < 0:  # no other particle need find this out again
            now.first_tabulated = TOO_WIDE
        return n
    low, high = 0, now.tabulated - 1
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if table[middle] <= uniform else (low, middle)
    return first + low


@kernel
def _place(r: Rows, factor: int, site: int, key: int, unplaced: Ints) -> bool:
    """Fill `scratch.taken` with those of the `unplaced` agents that fall on this site, if any."""
    injections, scratch, weight = r.injections, r.scratch, 1.0
    if _has_chances(r, factor):
        weight = math.exp(log_count(r.tape, r.kinds, r.tables, injections.member_kind[site] + 0, 1))
    rest = scratch.unplaced[factor]
    scratch.unplaced[factor] -= weight
    if site == injections.sums.member_start[factor + 1] - 1 or weight > rest - 1e-12:
        weight = rest = 1.0
    most = row_range(unplaced)[1]
    if weight == 0 or most == 0:
        return False
    if weight == rest:
        for i in range(len(unplaced)):
            scratch.taken[i], unplaced[i] = unplaced[i], 0
        return True
    scratch.chance[0] = weight / rest
    add_row(scratch.left[0], False, unplaced)
    draw_binomials(r, key, scratch.left[0], most, scratch.chance[:1], scratch.left[1])
    add_row(unplaced, False, scratch.left[1])
    return True


@kernel
def _has_chances(r: Rows, factor: int) -> bool:
    kind = r.injections.member_kind
    return len(kind) > 0 and kind[r.injections.sums.member_start[factor]] >= 0
