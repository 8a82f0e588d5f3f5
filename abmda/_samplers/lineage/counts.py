"""The counts that the nodes imply, and what a change in them does to the weight.

`change` is 1 or -1. With `weigh`, the change goes into `now.log_ratio` and `now.violations`, all
but the acting agent's own π, which growth accounts for.
"""

import math

from abmda._jit import inline_kernel, kernel
from abmda._samplers.lineage.cells import close_crowd, has_bit, open_crowd
from abmda._samplers.lineage.joint import joint_reading, weigh_joint_readings
from abmda._samplers.lineage.records import NONE, EntryRecord, Forest
from abmda._samplers.lineage.rows import own_row, row_of
from abmda._samplers.lineage.variants import with_traits_in_place_of
from abmda._samplers.lineage.weights import (
    log_preference,
    nearest_allowed,
    one_more,
    violate,
)


@inline_kernel
def count_agent(f: Forest, entry: EntryRecord, change: int, weigh: bool) -> None:
    layout, cell, state = f.layout, entry.cell, entry.state
    open_crowd(f, cell).occupancy += change
    if change < 0:
        close_crowd(f, cell)
    if entry.site != NONE:
        count_injection(f, entry.site, change, weigh)
    if has_bit(layout.agents_observed, cell):
        _count_links(f, cell, NONE, change, weigh)
    if entry.t == layout.steps:
        return
    first_feature = entry.t * layout.feature_count
    for i in range(
        layout.states[state].first_membership, layout.states[state + 1].first_membership
    ):
        membership = layout.memberships[i]
        feature = f.features[first_feature + membership.feature]
        value = feature.value + change * membership.weight
        if weigh and feature.audience:
            _reweigh_readers(f, entry.t, membership.feature, value)
        feature.value = value


@inline_kernel
def count_event(f: Forest, entry: EntryRecord, change: int, weigh: bool) -> None:
    layout, state = f.layout, entry.state
    event = f.cells[entry.cell].crowd * layout.action_count + entry.action
    if weigh and f.events[event] + (change > 0) > 1 and layout.fermionic:
        f.now.violations += change
        f.now.log_ratio += change * f.tuning.log_delta
    f.events[event] += change
    first_feature = entry.t * layout.feature_count
    for i in range(layout.states[state].first_slot, layout.states[state + 1].first_slot):
        f.features[first_feature + layout.slots[i].feature].audience += change
    if has_bit(layout.events_observed, entry.cell):
        _count_links(f, entry.cell, entry.action, change, weigh)


@inline_kernel
def count_injection(f: Forest, site: int, change: int, weigh: bool) -> None:
    f.injected[f.sites[site].injection] += change
    _count_factor(f, f.sites[site].factor, change, weigh)
    if weigh and f.sites[site].kind >= 0:
        preference = log_preference(f, site)
        if preference == -math.inf:
            preference = f.tuning.log_delta
            f.now.violations += change
        f.now.log_ratio += change * preference


@kernel
def _count_links(f: Forest, cell: int, action: int, change: int, weigh: bool) -> None:
    for i in range(f.layout.first_link[cell], f.layout.first_link[cell + 1]):
        if f.layout.links[i].action == action:
            _count_factor(f, f.layout.links[i].factor, change, weigh)


@kernel
def _count_factor(f: Forest, factor: int, change: int, weigh: bool) -> None:
    record = f.factors[factor]
    if weigh:
        log_ratio, violations = one_more(f, factor, record.n - (change < 0), record.pins)
        f.now.log_ratio += change * log_ratio
        f.now.violations += change * violations
    if weigh and f.layout.joint_count:
        weigh_joint_readings(f, factor, -1)
        record.n += change
        weigh_joint_readings(f, factor, 1)
    else:
        record.n += change


@kernel
def _reweigh_readers(f: Forest, t: int, feature: int, value: int) -> None:
    layout = f.layout
    record = f.features[t * layout.feature_count + feature]
    before = record.value
    if min(before, value) >= layout.feature_cap[feature]:
        return
    for i in range(layout.first_reader[feature], layout.first_reader[feature + 1]):
        state = layout.readers[i]
        crowd = f.cells[t * layout.state_count + state].crowd
        if crowd:
            for sign in range(-1, 2, 2):
                record.value = before if sign < 0 else value
                _weigh_crowd(f, crowd, t, state, sign)


@inline_kernel
def _weigh_events(f: Forest, crowd: int, t: int, state: int, sign: int) -> None:
    row = row_of(f, t, state, 0)
    for action in range(f.layout.action_count):
        n = sign * f.events[crowd * f.layout.action_count + action]
        if n:
            _weigh_action(f, row, action, n)


@with_traits_in_place_of(_weigh_events)
def _weigh_crowd(f: Forest, crowd: int, t: int, state: int, sign: int) -> None:
    """Nodes that a move has taken out have no action, and no new agent of this time has one yet."""
    v = f.crowds[crowd].node + 0
    while v != NONE:
        if f.nodes[v].action != NONE:
            weigh_node(f, v, sign)
        v = f.nodes[v].next_in_cell


@kernel
def weigh_node(f: Forest, v: int, sign: int) -> None:
    node = f.nodes[v]
    row = own_row(f, v, node.t, node.state)
    if math.isnan(f.log_probability[row + node.action]):
        f.log_probability[row + node.action] = math.log(f.probability[row + node.action])
    _weigh_action(f, row, node.action, sign)


@inline_kernel
def _weigh_action(f: Forest, row: int, action: int, agents: int) -> None:
    log_probability = f.log_probability[row + action]
    if log_probability == -math.inf:
        log_probability = f.tuning.log_delta
        violate(f, row, agents)
    f.now.log_ratio += agents * log_probability


@kernel
def count_violations(f: Forest) -> int:
    """From scratch."""
    layout, total = f.layout, 0
    for v in range(f.now.used):
        node = f.nodes[v]
        if node.cell != NONE and node.t < layout.steps:
            total += f.probability[own_row(f, v, node.t, node.state) + node.action] == 0
            for action in range(layout.action_count if node.previous_in_cell == NONE else 0):
                n = f.events[f.cells[node.cell].crowd * layout.action_count + action]
                total += max(n - 1, 0) * layout.fermionic
    for site in range(f.groups[layout.group_count].first_site):
        if log_preference(f, site) == -math.inf:
            total += f.injected[f.sites[site].injection]
    for factor in range(layout.factor_count):
        total += nearest_allowed(f, factor, f.factors[factor].n)[1]
    for reading in range(layout.joint_count):
        total += joint_reading(f, reading)[1]
    return total
