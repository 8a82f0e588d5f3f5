"""The counts that the nodes imply, and what a change in them does to the weight.

`change` is 1 or -1. With `weigh`, the change goes into `now.log_ratio` and `now.violations`, all
but the acting agent's own π, which growth accounts for.
"""

import math

from abmda._samplers.lineage.records import NONE, Forest, Records
from abmda._samplers.lineage.reference import inline_part, part
from abmda._samplers.lineage.weights import nearest_allowed, one_more, row_of


@part
def count_agent(f: Forest, entry: Records, change: int, weigh: bool) -> None:
    layout, cell, state = f.layout, entry.cell, entry.state
    f.cells[cell].occupancy += change
    if entry.site != NONE:
        count_injection(f, entry.site, change, weigh)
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


@inline_part
def count_event(f: Forest, entry: Records, change: int, weigh: bool) -> None:
    layout, state = f.layout, entry.state
    event = entry.cell * layout.action_count + entry.action
    shared = layout.fermionic and f.cells[entry.cell].occupancy > 1
    if weigh and shared and f.events[event] + (change > 0) > 1:
        f.now.violations += change
        f.now.log_ratio += change * f.tuning.log_delta
    f.events[event] += change
    first_feature = entry.t * layout.feature_count
    for i in range(layout.states[state].first_slot, layout.states[state + 1].first_slot):
        f.features[first_feature + layout.slots[i].feature].audience += change
    _count_links(f, entry.cell, entry.action, change, weigh)


@inline_part
def count_injection(f: Forest, site: int, change: int, weigh: bool) -> None:
    f.injected[f.sites[site].injection] += change
    _count_factor(f, f.sites[site].factor, change, weigh)


@inline_part
def _count_links(f: Forest, cell: int, action: int, change: int, weigh: bool) -> None:
    for i in range(f.cells[cell].first_link, f.cells[cell + 1].first_link):
        if f.layout.links[i].action == action:
            _count_factor(f, f.layout.links[i].factor, change, weigh)


@part
def _count_factor(f: Forest, factor: int, change: int, weigh: bool) -> None:
    record = f.factors[factor]
    if weigh:
        log_ratio, violations = one_more(f, factor, record.n - (change < 0), record.pins)
        f.now.log_ratio += change * log_ratio
        f.now.violations += change * violations
    record.n += change


@part
def _reweigh_readers(f: Forest, t: int, feature: int, value: int) -> None:
    layout = f.layout
    record = f.features[t * layout.feature_count + feature]
    before = record.value
    if min(before, value) >= layout.feature_cap[feature]:
        return
    for i in range(layout.first_reader[feature], layout.first_reader[feature + 1]):
        state = layout.readers[i]
        cell = t * layout.state_count + state
        if f.cells[cell].occupancy:
            for sign in range(-1, 2, 2):
                record.value = before if sign < 0 else value
                _weigh_events(f, cell, row_of(f, cell, t, state, 0), sign)


@inline_part
def _weigh_events(f: Forest, cell: int, row: int, sign: int) -> None:
    for action in range(f.layout.action_count):
        n = sign * f.events[cell * f.layout.action_count + action]
        if n:
            log_probability = f.log_probability[row + action]
            if log_probability == -math.inf:
                log_probability = f.tuning.log_delta
                f.now.violations += n
            f.now.log_ratio += n * log_probability


@part
def count_violations(f: Forest) -> int:
    """From scratch."""
    layout, total = f.layout, 0
    for v in range(f.now.used):
        node = f.nodes[v]
        if node.cell != NONE and node.previous_in_cell == NONE and node.t < layout.steps:
            row = row_of(f, node.cell, node.t, node.state, 0)
            for action in range(layout.action_count):
                n = f.events[node.cell * layout.action_count + action]
                total += n * (f.probability[row + action] == 0)
                total += max(n - 1, 0) * layout.fermionic
    for factor in range(layout.factor_count):
        total += nearest_allowed(f, factor, f.factors[factor].n)[1]
    return total
