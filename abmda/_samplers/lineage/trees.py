"""The moves of free trees and branches: plant, fell, replant and regrow."""

import math

from abmda._jit import inline_kernel, kernel
from abmda._samplers.lineage import forest, growth, inheritance
from abmda._samplers.lineage.draws import (
    below,
    draw_action,
    draw_site,
    draw_site_of,
    mass_of,
    shuffle_gathered,
    uniform,
)
from abmda._samplers.lineage.records import NONE, PLANT, REGROW, REPLANT, Forest
from abmda._samplers.lineage.rows import own_row


@kernel
def plant_and_fell(f: Forest, window: int) -> None:
    """Offer each free tree of the last group for felling, among a Poisson process of new ones.

    Think of each root as lying at a random point of a line that is swept once. Each point flips
    between no tree and a tree, so the ratio has the site's mass but not the number of roots.
    """
    first, end = f.layout.windows[window].first_site, f.layout.windows[window + 1].first_site
    group, waiting = f.groups[f.layout.group_count - 1], 0
    for i in range(group.first_root, group.first_root + group.roots):
        f.gathered[waiting] = f.roots[i].node
        waiting += _is_in(f, window, f.roots[i].state) and f.nodes[f.roots[i].node].held == 0
    shuffle_gathered(f, 0, waiting)
    plantings, left = 0, mass_of(f, first, end)
    while left > 0:
        left += math.log(1 - uniform(f))
        plantings += left > 0
    while waiting + plantings:
        if below(f, waiting + plantings) < plantings:
            plantings -= 1
            growth.begin_move(f, PLANT)
            _swap_trees(f, NONE, draw_site(f, first, end))
        else:
            waiting -= 1
            growth.begin_move(f, PLANT)
            _swap_trees(f, f.gathered[waiting], NONE)


@inline_kernel
def _is_in(f: Forest, window: int, state: int) -> bool:
    return f.layout.windows[window].first_state <= state < f.layout.windows[window + 1].first_state


@kernel
def replant(f: Forest) -> None:
    """Where the number of roots is fixed, offer each free tree a new one in its place."""
    waiting = 0
    for i in range(f.groups[f.layout.group_count - 1].first_root):
        f.gathered[waiting] = f.roots[i].node
        waiting += f.nodes[f.roots[i].node].held == 0
    shuffle_gathered(f, 0, waiting)
    for i in range(waiting):
        group = forest.group_of(f, f.nodes[f.gathered[i]].site)
        growth.begin_move(f, REPLANT)
        _swap_trees(f, f.gathered[i], draw_site_of(f, group))


@kernel
def _swap_trees(f: Forest, old: int, site: int) -> None:
    """Fell the tree of the root `old`, plant one at `site`, or both."""
    rest = 1.0
    if old != NONE:
        growth.mark_old(f, old, True)
        rest *= f.sites[f.nodes[old].site].mass
    if site != NONE:
        growth.mark_root(f, site)
        rest /= f.sites[site].mass
    growth.settle(f, growth.swap_pieces(f, NONE, NONE), rest)


@kernel
def regrow_all(f: Forest, window: int) -> None:
    """From the tops down, regrow each held node and a share of the free ones."""
    waiting, last = 0, f.groups[f.layout.group_count - 1]
    for i in range(f.now.orphans + last.first_root + last.roots):
        top = f.orphans[i] if i < f.now.orphans else f.roots[i - f.now.orphans]
        f.gathered[waiting] = top.node
        waiting += _is_in(f, window, top.state)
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


@inline_kernel
def _regrow(f: Forest, v: int) -> None:
    node, layout = f.nodes[v], f.layout
    row, kept = own_row(f, v, node.t, node.state), forest.list_kept(f, v, NONE)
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
    growth.begin_move(f, REGROW)
    growth.mark_action(f, v)
    inheritance.may_go_deep(f, node.t)
    growth.take_out(f, NONE)
    growth.settle(f, growth.grow(f, NONE, action), 1.0)
