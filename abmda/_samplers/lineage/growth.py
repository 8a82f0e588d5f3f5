"""Guided growth: how every move swaps one piece of the forest for another.

A *piece* is a *head* or two, with their free descendants. A move calls `begin_move`, names the
heads with `mark_action`, or with `mark_old` and `mark_new`, and calls `swap_pieces`. Then `settle`
makes the Metropolis-Hastings test, and commits or undoes. Until then only the counts change, and
the pieces are the lists `f.old` and `f.new`.

An agent's action is drawn in proportion to π times the product of h over the results that are not
held children. If Z is the sum of those weights, a piece's weight over its chance of being grown is
the product of Z over its agents, over the product of h over those below the heads, times what it
does to other agents' π and to the factors. A piece grows in order of time, so each Z is taken with
the whole piece in place.

With traits, π is each agent's own, and the calls to `values` keep those right. Without, they are
compiled to nothing.
"""

import math

import numpy as np

from abmda._jit import inline_kernel, kernel
from abmda._samplers.invalid import REAL_CHANCE
from abmda._samplers.lineage import forest, values
from abmda._samplers.lineage.cells import guide_of, has_bit, selects
from abmda._samplers.lineage.counts import count_agent, count_event
from abmda._samplers.lineage.draws import draw_action, uniform
from abmda._samplers.lineage.records import NONE, ROOT, EntryRecord, Forest, ResultRecord
from abmda._samplers.lineage.rows import own_row, row_of
from abmda._samplers.lineage.variants import only_with_traits
from abmda._samplers.lineage.weights import violate


@inline_kernel
def begin(f: Forest) -> None:
    now = f.now
    now.ratio, now.log_ratio, now.violations_before = 1.0, 0.0, now.violations
    now.old = now.new = now.invalid = 0
    values.begin(f)


@inline_kernel
def begin_move(f: Forest, move: int) -> None:
    f.now.move = int(np.log2(move))
    f.tries[f.now.move].tried += 1
    begin(f)


@inline_kernel
def note_gibbs_step(f: Forest, move: int) -> None:
    record = f.tries[int(np.log2(move))]
    record.tried += 1
    record.accepted += 1


@inline_kernel
def mark_old(f: Forest, v: int, arrives: bool) -> None:
    """Add v to the old piece: its action, and if it `arrives` the agent too."""
    node, entry = f.nodes[v], f.old[f.now.old]
    entry.node, entry.cell, entry.t, entry.state = v, node.cell, node.t, node.state
    entry.action, entry.site, entry.arrives, entry.parent = node.action, node.site, arrives, NONE
    f.now.old += 1


@inline_kernel
def mark_new(f: Forest, v: int, t: int, state: int, arrives: bool) -> EntryRecord:
    """Add to the new piece the node v, or with NONE an agent that is not yet a node."""
    entry = f.new[f.now.new]
    entry.node, entry.cell, entry.t, entry.state = v, t * f.layout.state_count + state, t, state
    entry.action, entry.site, entry.arrives, entry.parent = NONE, NONE, arrives, NONE
    f.now.new += 1
    return entry


@inline_kernel
def mark_root(f: Forest, site: int) -> None:
    t, state = divmod(f.sites[site].cell, f.layout.state_count)
    mark_new(f, NONE, t, state, True).site = site


@inline_kernel
def mark_action(f: Forest, v: int) -> None:
    """Let v stay where it is, and act anew."""
    mark_old(f, v, False)
    mark_new(f, v, f.nodes[v].t, f.nodes[v].state, False)


@inline_kernel
def weigh_actions(f: Forest, v: int, cell: int, state: int, row: int, kept: int) -> float:
    """Fill `f.weights` for an agent, which may be a node v, that must seat `f.kept`. Returns Z."""
    if kept:
        total = _weigh_seatings(f, cell, state, row, kept)
    else:
        layout, total = f.layout, 0.0
        first_cell, event = cell - state + layout.state_count, state * layout.action_count
        i = layout.first_result[event] + 0
        for action in range(layout.action_count):
            weight = f.soft_probability[row + action]
            while i < layout.first_result[event + action + 1]:
                weight *= f.cells[first_cell + layout.results[i].state].h
                i += 1
            f.weights[action] = weight
            total += weight
    if has_bit(f.layout.events_observed, cell):
        return _weigh_observed_actions(f, v, cell)
    return total


@kernel
def _weigh_seatings(f: Forest, cell: int, state: int, row: int, kept: int) -> float:
    """Each action's weight includes the number of ways that it can seat the held children."""
    layout, total = f.layout, 0.0
    first_cell, event = cell - state + layout.state_count, state * layout.action_count
    i = layout.first_result[event] + 0
    for action in range(layout.action_count):
        weight, seated = f.soft_probability[row + action], 0
        while i < layout.first_result[event + action + 1]:
            result = layout.results[i]
            taken, h = _is_taken(f, result, kept), f.cells[first_cell + result.state].h
            weight *= result.alike if taken else h
            seated += taken
            i += 1
        f.weights[action] = weight = weight if seated == kept else 0.0
        total += weight
    return total


@inline_kernel
def _is_taken(f: Forest, result: ResultRecord, kept: int) -> bool:
    """Held children take the first of the results in their state."""
    wanted = int(f.kept[0] == result.state)
    for i in range(1, kept):
        wanted += f.kept[i] == result.state
    return result.earlier < wanted


@kernel
def _weigh_observed_actions(f: Forest, v: int, cell: int) -> float:
    for i in range(f.layout.first_link[cell], f.layout.first_link[cell + 1]):
        link = f.layout.links[i]
        if link.action != NONE:
            f.weights[link.action] *= f.factors[link.factor].guide
    pin = NONE if v == NONE else f.nodes[v].pin
    while pin != NONE:
        if f.factors[f.pins[pin].factor].of_events:
            for action in range(f.layout.action_count):
                f.weights[action] *= selects(f, f.pins[pin].factor, cell, action)
        pin = f.pins[pin].next
    total = 0.0
    for action in range(f.layout.action_count):
        total += f.weights[action]
    return total


@inline_kernel
def swap_pieces(f: Forest, old_child: int, new_child: int) -> bool:
    """Take out the old piece and grow the new one. False if that cannot be done.

    In each, the first head may have a held child that does not hang from it, in the given state.
    """
    take_out(f, old_child)
    return grow(f, new_child, NONE)


@inline_kernel
def _scale(f: Forest, ratio: float) -> None:
    f.now.ratio *= ratio
    if not 1e-100 < f.now.ratio < 1e100:
        f.now.log_ratio += math.log(f.now.ratio)
        f.now.ratio = 1.0


@kernel
def take_out(f: Forest, extra: int) -> None:
    i = 0
    while i < f.now.old:
        entry = f.old[i]
        values.withdraw(f, i)
        i += 1
        if entry.t == f.layout.steps:
            continue
        row = own_row(f, entry.node, entry.t, entry.state)
        kept = forest.list_kept(f, entry.node, extra if i == 1 else NONE)
        total = weigh_actions(f, entry.node, entry.cell, entry.state, row, kept)
        if f.probability[row + entry.action] == 0:
            violate(f, row, -1)
        count_event(f, entry, -1, True)
        guides, child = guide_of(f, entry.cell, entry.action), f.nodes[entry.node].child
        while child != NONE:
            if not f.nodes[child].held:
                mark_old(f, child, True)
                f.old[f.now.old - 1].parent = i - 1
                guides *= f.cells[f.nodes[child].cell].h
            child = f.nodes[child].next_sibling
        _scale(f, guides / total)
        _mark_held_children(f, entry.node, False)
    for i in range(f.now.old):
        if f.old[i].arrives:
            count_agent(f, f.old[i], -1, True)
    f.now.work += f.now.old


@kernel
def grow(f: Forest, extra: int, action: int) -> bool:
    """The second half of `swap_pieces`. The first head's `action` may have been drawn already."""
    layout, room = f.layout, f.capacity - f.now.nodes
    values.value_heads(f)
    for i in range(f.now.new):
        if f.new[i].arrives:
            count_agent(f, f.new[i], 1, True)
    i = 0
    while i < f.now.new:
        entry = f.new[i]
        i += 1
        f.now.work += 1
        if entry.t == layout.steps:
            continue
        row = own_row(f, values.holder_of(f, i - 1), entry.t, entry.state)
        kept = forest.list_kept(f, entry.node, extra if i == 1 else NONE)
        total = weigh_actions(f, entry.node, entry.cell, entry.state, row, kept)
        if not 0 < total < math.inf or f.now.new > room:
            return False
        entry.action = action if i == 1 and action != NONE else draw_action(f, total)
        if f.probability[row + entry.action] == 0:
            violate(f, row, 1)
        count_event(f, entry, 1, True)
        guides = guide_of(f, entry.cell, entry.action)
        event, first_free = entry.state * layout.action_count + entry.action, f.now.new
        for j in range(layout.first_result[event], layout.first_result[event + 1]):
            if not (kept and _is_taken(f, layout.results[j], kept)):
                child = mark_new(f, NONE, entry.t + 1, layout.results[j].state, True)
                child.parent = i - 1
                guides *= f.cells[child.cell].h
                count_agent(f, child, 1, True)
        _scale(f, total / guides)
        values.bequeath(f, i - 1, first_free)
        _mark_held_children(f, entry.node, True)
    return f.now.new <= room


@only_with_traits
def _mark_held_children(f: Forest, v: int, is_new: bool) -> None:
    """Where a whole subtree acts anew."""
    child = NONE if v == NONE or f.nodes[v].t < f.traits.now.anew_from else f.nodes[v].child
    while child != NONE:
        node = f.nodes[child]
        if node.held and is_new:
            mark_new(f, child, node.t, node.state, False)
        elif node.held:
            mark_old(f, child, False)
        child = node.next_sibling


@inline_kernel
def accepts(f: Forest, rest: float) -> bool:
    """The Metropolis-Hastings test, on the pieces' ratio times the `rest` of it."""
    if f.now.invalid > 0:
        _note_invalid(f, rest)
    if f.now.log_ratio:
        rest *= math.exp(f.now.log_ratio)
    is_accepted = uniform(f) < f.now.ratio * rest
    f.tries[f.now.move].accepted += is_accepted
    return is_accepted


@kernel
def _note_invalid(f: Forest, rest: float) -> None:
    """Keep a witness of a move from a feasible forest that only invalid probabilities weigh on."""
    now, states = f.now, f.layout.state_count
    if f.witness[0] != NONE or now.orphans or now.violations_before or now.violations > now.invalid:
        return
    log_ratio = math.log(now.ratio * rest) + now.log_ratio - now.invalid * f.tuning.log_delta
    if not log_ratio > math.log(REAL_CHANCE):
        return
    values.keep_witness(f)
    for cell in range(f.layout.steps * states):
        if f.crowds[f.cells[cell].crowd].occupancy:
            t, state = divmod(cell, states)
            row, total = row_of(f, t, state, 0), 0.0
            for action in range(f.layout.action_count):
                total += f.probability[row + action]
            if total == 0:
                f.witness[0] = t
                for other in range(states):
                    f.witness[1 + other] = f.crowds[f.cells[t * states + other].crowd].occupancy
                return


@kernel
def undo(f: Forest) -> None:
    for i in range(f.now.new):
        _recount(f, f.new[i], -1)
    for i in range(f.now.old):
        _recount(f, f.old[i], 1)
    f.now.violations = f.now.violations_before
    values.undo(f)


@inline_kernel
def _recount(f: Forest, entry: EntryRecord, change: int) -> None:
    if entry.arrives and change > 0:
        count_agent(f, entry, 1, False)
    if entry.action != NONE:
        count_event(f, entry, change, False)
    if entry.arrives and change < 0:
        count_agent(f, entry, -1, False)


@kernel
def commit(f: Forest) -> None:
    """Bring the nodes into line with the counts. A head that arrived and is free goes for good."""
    for i in range(f.now.old):
        entry = f.old[i]
        if entry.arrives and not f.nodes[entry.node].held:
            if entry.parent == NONE or f.nodes[f.old[entry.parent].node].cell != NONE:
                forest.unhang(f, entry.node)
            forest.discard(f, entry.node)
    for i in range(f.now.new):
        entry = f.new[i]
        if entry.node == NONE:
            entry.node = forest.new_node(f)
            values.adopt(f, i)
        elif entry.arrives:
            forest.shift_listed(f, entry.node, entry.state)
        f.nodes[entry.node].action = entry.action
        if entry.arrives:
            forest.enter_cell(f, entry.node, entry.cell, entry.t, entry.state)
        if entry.parent != NONE:
            forest.hang_below(f, entry.node, f.new[entry.parent].node)
        elif entry.site != NONE:
            forest.hang(f, entry.node, ROOT, entry.site)


@kernel
def settle(f: Forest, grown: bool, rest: float) -> bool:
    """Accept and commit, or undo."""
    if grown and accepts(f, rest):
        commit(f)
        return True
    undo(f)
    return False
