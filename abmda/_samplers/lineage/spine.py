"""Small changes to the spine that make no new orphan: shift, cross and displace."""

from abmda._jit import inline_kernel, kernel
from abmda._samplers.lineage import forest, growth, inheritance
from abmda._samplers.lineage.cells import first_node, selects
from abmda._samplers.lineage.draws import below
from abmda._samplers.lineage.records import (
    CROSS,
    DISPLACE,
    NONE,
    ORPHAN,
    ROOT,
    SHIFT,
    Forest,
)
from abmda._samplers.lineage.rows import row_of


@kernel
def shift(f: Forest, v: int) -> None:
    """Move a held node to another cell, and regrow it and its parent. The proposal is symmetric."""
    node, states = f.nodes[v], f.layout.state_count
    f.now.work += 1
    cell = node.cell if node.parent == ROOT else _cell_nearby(f, v)
    if cell == node.cell or not _pins_allow(f, v, cell):
        return
    t, state = divmod(cell, states)
    if t < f.layout.steps:
        row, kept = row_of(f, t, state, 1), forest.list_kept(f, v, NONE)
        if growth.weigh_actions(f, v, cell, state, row, kept) == 0:
            return
    parent = node.parent
    growth.begin_move(f, SHIFT)
    if parent == ORPHAN:
        growth.mark_old(f, v, True)
        growth.mark_new(f, v, t, state, True)
        rest = f.alpha[cell] / f.alpha[node.cell]
        growth.settle(f, growth.swap_pieces(f, NONE, NONE), rest)
        return
    growth.mark_action(f, parent)
    growth.mark_old(f, v, True)
    growth.mark_new(f, v, t, state, True)
    forest.unhang(f, v)
    inheritance.will_seat(f, v, state)
    inheritance.may_go_deep(f, t)
    growth.settle(f, growth.swap_pieces(f, node.state, state), 1.0)
    forest.hang_below(f, v, parent)


@inline_kernel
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


@inline_kernel
def _pins_allow(f: Forest, v: int, cell: int) -> bool:
    """Do all the observations that pin v count something in the cell?"""
    pin = f.nodes[v].pin
    while pin != NONE:
        if not selects(f, f.pins[pin].factor, cell, NONE):
            return False
        pin = f.pins[pin].next
    return True


@kernel
def cross(f: Forest, v: int) -> None:
    """Let v trade parents with a held child of another of its possible parents."""
    parent, parents = f.nodes[v].parent, possible_parents(f, v)
    f.now.work += 1
    if parent < 0 or parents < 2:
        return
    other = f.gathered[below(f, parents)]
    w = forest.any_held_child(f, other)
    if other == parent or w == NONE or not can_yield(f, f.nodes[parent].state, f.nodes[w].state):
        return
    rest = forest.list_kept(f, other, NONE) / forest.list_kept(f, parent, NONE)
    growth.begin_move(f, CROSS)
    growth.mark_action(f, parent)
    growth.mark_action(f, other)
    inheritance.may_go_deep(f, f.nodes[parent].t)
    growth.take_out(f, NONE)
    forest.trade_parents(f, v, w)
    if not growth.settle(f, growth.grow(f, NONE, NONE), rest):
        forest.trade_parents(f, v, w)


@inline_kernel
def can_yield(f: Forest, state: int, result: int) -> bool:
    states, found = f.layout.states, False
    for i in range(states[state].first_successor, states[state + 1].first_successor):
        found |= f.layout.successors[i] == result
    return found


@kernel
def displace(f: Forest, v: int) -> None:
    """Seat the orphan v in place of a held child of a possible parent, which becomes the orphan."""
    node, parents = f.nodes[v], possible_parents(f, v)
    if parents == 0:
        return
    u = f.gathered[below(f, parents)]
    w = forest.any_held_child(f, u)
    if w == NONE:
        return
    rest = parents / possible_parents(f, w)
    rest *= f.alpha[f.nodes[w].cell] / f.alpha[node.cell]
    forest.unhang(f, w)
    growth.begin_move(f, DISPLACE)
    growth.mark_action(f, u)
    inheritance.will_seat(f, v, node.state)
    inheritance.will_orphan(f, w, u)
    if growth.settle(f, growth.swap_pieces(f, f.nodes[w].state, node.state), rest):
        forest.unhang(f, v)
        forest.hang(f, w, ORPHAN, NONE)
        f.nodes[w].rising, w = node.rising, v
    forest.hang_below(f, w, u)


@kernel
def possible_parents(f: Forest, v: int) -> int:
    """Gather the nodes one step before v whose state can yield v's. Says how many."""
    node, layout, found = f.nodes[v], f.layout, 0
    if node.t == 0:
        return 0
    for i in range(
        layout.states[node.state].first_origin, layout.states[node.state + 1].first_origin
    ):
        u = first_node(f, (node.t - 1) * layout.state_count + layout.origins[i])
        while u != NONE:
            f.gathered[found] = u
            found += 1
            u = f.nodes[u].next_in_cell
    return found
