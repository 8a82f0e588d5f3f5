"""The moves that need no orphan: plant, fell, replant, regrow and shift."""

import math

from abmda._samplers.lineage import forest, growth
from abmda._samplers.lineage.draws import below, draw_action, draw_site, shuffle_gathered, uniform
from abmda._samplers.lineage.records import NONE, ORPHAN, PLANT, REPLANT, ROOT, Forest
from abmda._samplers.lineage.reference import inline_part, part
from abmda._samplers.lineage.weights import row_of


@part
def renew_free_trees(f: Forest) -> None:
    """Offer each free tree for felling, among a Poisson process of new ones.

    Think of each root as lying at a random point of a line that is swept once. Each point flips
    between no tree and a tree, so the ratio has the site's mass but not the number of roots.
    """
    last, waiting = f.layout.group_count - 1, 0
    for group in range(last + 1):
        first = f.groups[group].first_root
        for i in range(first, first + f.groups[group].roots):
            f.gathered[waiting] = f.roots[i]
            waiting += f.nodes[f.roots[i]].held == 0
    shuffle_gathered(f, 0, waiting)
    plantings, left = 0, f.groups[last].mass if f.layout.moves & PLANT else 0.0
    while left >= 0:
        left += math.log(1 - uniform(f))
        plantings += left > 0
    while waiting + plantings:
        old, site = NONE, NONE
        if below(f, waiting + plantings) < plantings:
            plantings -= 1
            site = draw_site(f, last)
        else:
            waiting -= 1
            old = f.gathered[waiting]
            group = forest.group_of(f, f.nodes[old].site)
            if not f.layout.moves & (PLANT if group == last else REPLANT):
                continue
            site = NONE if group == last else draw_site(f, group)
        _swap_trees(f, old, site)


@inline_part
def _swap_trees(f: Forest, old: int, site: int) -> None:
    """Fell the tree of the root `old`, plant one at `site`, or both."""
    growth.begin(f)
    rest = 1.0
    if old != NONE:
        growth.mark_old(f, old, True)
        rest *= f.sites[f.nodes[old].site].mass
    if site != NONE:
        growth.mark_root(f, site)
        rest /= f.sites[site].mass
    growth.settle(f, growth.swap_pieces(f, NONE, NONE), rest)


@part
def regrow_all(f: Forest) -> None:
    """From the tops down, regrow each held node and a share of the free ones."""
    waiting = f.now.orphans
    for i in range(waiting):
        f.gathered[i] = f.orphans[i]
    for group in range(f.layout.group_count):
        for i in range(f.groups[group].roots):
            f.gathered[waiting] = f.roots[f.groups[group].first_root + i]
            waiting += 1
    # The lists' order comes from the chain's past, and a scan in such an order could be biased.
    shuffle_gathered(f, 0, waiting)
    while waiting:
        waiting -= 1
        v = f.gathered[waiting]
        node, began = f.nodes[v], f.now.work
        if node.t < f.layout.steps and (node.held or uniform(f) < f.tuning.free_share):
            _regrow(f, v)
            f.log.free_work += 0 if node.held else f.now.work - began
        first, child = waiting, node.child
        while child != NONE:
            f.gathered[waiting] = child
            waiting += 1
            child = f.nodes[child].next_sibling
        shuffle_gathered(f, first, waiting)


@inline_part
def _regrow(f: Forest, v: int) -> None:
    node, layout = f.nodes[v], f.layout
    row, kept = row_of(f, node.cell, node.t, node.state, 0), forest.list_kept(f, v, NONE)
    total = growth.weigh_actions(f, v, node.cell, node.state, row, kept)
    f.now.work += 1
    if not 0 < total < math.inf:
        return
    action = draw_action(f, total)
    event = node.state * layout.action_count + action
    if (
        action == node.action
        and kept == layout.first_result[event + 1] - layout.first_result[event]
    ):
        return  # nothing would change
    growth.begin(f)
    growth.mark_action(f, v)
    growth.take_out(f, NONE)
    growth.settle(f, growth.grow(f, NONE, action), 1.0)


@part
def shift(f: Forest, v: int) -> None:
    """Move a held node to another cell, and regrow it and its parent. The proposal is symmetric."""
    node, states = f.nodes[v], f.layout.state_count
    f.now.work += 1
    cell = node.cell if node.parent == ROOT else _cell_nearby(f, v)
    if cell == node.cell or not _pins_allow(f, v, cell):
        return
    t, state = divmod(cell, states)
    if t < f.layout.steps:
        row, kept = row_of(f, cell, t, state, 1), forest.list_kept(f, v, NONE)
        if growth.weigh_actions(f, v, cell, state, row, kept) == 0:
            return
    parent = node.parent
    growth.begin(f)
    if parent == ORPHAN:
        growth.mark_old(f, v, True)
        growth.mark_new(f, v, t, state, True)
        rest = f.cells[cell].alpha / f.cells[node.cell].alpha
        growth.settle(f, growth.swap_pieces(f, NONE, NONE), rest)
        return
    growth.mark_action(f, parent)
    growth.mark_old(f, v, True)
    growth.mark_new(f, v, t, state, True)
    forest.unhang(f, v)
    growth.settle(f, growth.swap_pieces(f, node.state, state), 1.0)
    forest.hang_below(f, v, parent)


@inline_part
def _cell_nearby(f: Forest, v: int) -> int:
    """A cell that v's parent can reach, or else that can reach a held child, or else a pin's."""
    node, layout = f.nodes[v], f.layout
    if node.parent != ORPHAN:
        state = f.nodes[node.parent].state
        first, end = layout.states[state].first_successor, layout.states[state + 1].first_successor
        return node.cell - node.state + layout.successors[first + below(f, end - first)]
    child = forest.any_held_child(f, v)
    if child != NONE:
        state = f.nodes[child].state
        first, end = layout.states[state].first_origin, layout.states[state + 1].first_origin
        return node.cell - node.state + layout.origins[first + below(f, end - first)]
    pin = node.pin
    for _ in range(below(f, node.held)):
        pin = f.pins[pin].next
    factor = f.pins[pin].factor
    first, end = f.factors[factor].first_member, f.factors[factor + 1].first_member
    return layout.members[first + below(f, end - first)]


@inline_part
def _pins_allow(f: Forest, v: int, cell: int) -> bool:
    """Do all the observations that pin v count something in the cell?"""
    pin = f.nodes[v].pin
    while pin != NONE:
        found = False
        for i in range(f.cells[cell].first_link, f.cells[cell + 1].first_link):
            found |= f.layout.links[i].factor == f.pins[pin].factor
        if not found:
            return False
        pin = f.pins[pin].next
    return True
