"""The moves of orphans, which redraw the lines that lead to pins.

Detaching makes an orphan, of weight ε·α, that *sinks*: it retracts toward its pins. Once that is
rejected it *rises*: it takes one of its *ways* up, which are to extend to a new parent, to attach
to a node, or to become a root. A rejection turns it round again. So a line is taken down and built
up in about twice its length in moves.

W is the sum of the ways' weights, and α estimates W, so each ratio is near W / α or its inverse.
"""

import math

from abmda._samplers.lineage import forest, growth, spine
from abmda._samplers.lineage.cells import first_node, guide_of, has_bit
from abmda._samplers.lineage.counts import count_injection
from abmda._samplers.lineage.draws import below, draw_site_of, uniform
from abmda._samplers.lineage.records import DISPLACE, EXTEND, NONE, ORPHAN, ROOT, SHIFT, Forest
from abmda._samplers.lineage.weights import row_of
from abmda._samplers.reference import inline_routine, routine

DIRECTED = 0.85  # the share of an orphan's steps that rise or sink
_DISPLACING = 0.1  # the rest shift
# Attaching to a free node does little that felling its tree and extending would not. So that way
# weighs less, and the detachings that undo it are tried less often, by the same factor.
_ONTO_FREE = 0.2
_TO_SITE, _TO_NEW, _TO_NODE = range(3)


@routine
def run_worms(f: Forest, steps: int, first_state: int, end_state: int) -> None:
    """Each step tries to detach a held node, with chance `opening`, or else moves an orphan.

    Only orphans in the given run of states are made or moved.
    """
    now, left, opening = f.now, steps, f.tuning.opening
    now.lowest, now.highest = first_state, end_state - 1
    mean_wait = 1 / math.log1p(-opening)
    while left > 0:
        if _any_orphan_in_range(f):
            left -= 1
            f.log.orphan_steps += 1
            if uniform(f) >= opening:
                orphan = f.orphans[below(f, now.orphans)]
                if _in_range(f, orphan.state):
                    _move_orphan(f, orphan.node)
                continue
        else:
            left -= 1 + int(mean_wait * math.log(1 - uniform(f)))  # steps that would do nothing
        if left >= 0 and now.spine:
            listed = f.spine[below(f, now.spine)]
            if _in_range(f, listed.state):
                _detach(f, listed.node)
    f.log.worm_steps += steps * (end_state - first_state) // f.layout.state_count


@inline_routine
def _in_range(f: Forest, state: int) -> bool:
    return f.now.lowest <= state <= f.now.highest


@inline_routine
def _any_orphan_in_range(f: Forest) -> bool:
    for i in range(f.now.orphans):  # noqa: SIM110  numba has no generators
        if _in_range(f, f.orphans[i].state):
            return True
    return False


@inline_routine
def _move_orphan(f: Forest, v: int) -> None:
    choice = uniform(f)
    if choice < DIRECTED:
        if not (_rise(f, v) if f.nodes[v].rising else _retract(f, v)):
            f.nodes[v].rising = 1 - f.nodes[v].rising
    elif f.now.highest - f.now.lowest + 1 < f.layout.state_count:
        return  # the other moves could carry the orphan out of range
    elif choice < DIRECTED + _DISPLACING:
        if f.layout.moves & DISPLACE:
            spine.displace(f, v)
    elif f.layout.moves & SHIFT and f.nodes[v].pin != NONE:
        spine.shift(f, v)


@routine
def _list_ways(f: Forest, v: int, absent: int) -> float:
    """Fill `f.ways` for the orphan v, leaving out the node `absent`. Returns W."""
    layout, node, total = f.layout, f.nodes[v], 0.0
    f.now.ways = 0
    if has_bit(layout.injected_into, node.cell):
        for i in range(layout.first_cell_site[node.cell], layout.first_cell_site[node.cell + 1]):
            site = layout.cell_sites[i]
            total += _add_way(f, _TO_SITE, site, _rooting_weight(f, site))
    if node.t == 0:
        return total
    t, state = node.t - 1, node.state
    for i in range(layout.states[state].first_origin, layout.states[state + 1].first_origin):
        origin = layout.origins[i]
        cell = t * layout.state_count + origin
        f.kept[0] = state
        weight = growth.weigh_actions(f, NONE, cell, origin, row_of(f, t, origin, 1), 1)
        weight *= f.alpha[cell] * guide_of(f, cell, NONE)
        total += _add_way(f, _TO_NEW, origin, weight)
        u = first_node(f, cell)
        while u != NONE:
            if u != absent:
                weight = _seating_ratio(f, u, state)
                total += _add_way(
                    f, _TO_NODE, u, weight if f.nodes[u].held else weight * _ONTO_FREE
                )
            u = f.nodes[u].next_in_cell
    f.now.work += 1 + f.now.ways // 2
    return total


@inline_routine
def _add_way(f: Forest, kind: int, target: int, weight: float) -> float:
    way = f.ways[f.now.ways]
    way.kind, way.target, way.weight = kind, target, weight
    f.now.ways += weight > 0
    return weight


@inline_routine
def _weight_of_way(f: Forest, kind: int, target: int) -> float:
    for i in range(f.now.ways):
        if f.ways[i].kind == kind and f.ways[i].target == target:
            return f.ways[i].weight
    return 0.0


@inline_routine
def _rooting_weight(f: Forest, site: int) -> float:
    """Where the number of roots is fixed, an orphan takes the place of a free tree."""
    if forest.is_fixed(f, site):
        group = f.groups[forest.group_of(f, site)]
        return group.free_roots / group.mass
    return f.factors[f.sites[site].factor].guide


@routine
def _seating_ratio(f: Forest, u: int, state: int) -> float:
    """u's Z with one more held child in `state`, over its Z without."""
    node = f.nodes[u]
    row = row_of(f, node.t, node.state, 0)
    seating = growth.weigh_actions(f, u, node.cell, node.state, row, forest.list_kept(f, u, state))
    if seating == 0:
        return 0.0
    kept = forest.list_kept(f, u, NONE)
    return seating / growth.weigh_actions(f, u, node.cell, node.state, row, kept)


@inline_routine
def _closing_ratio(f: Forest, v: int, total: float, held: int) -> float:
    """The part of the ratio for giving the orphan v a place that needs no growth.

    It is tested first and by itself. `held` is the number of held nodes once v has its place.
    """
    detaching = f.tuning.opening / held
    rising = (1 - f.tuning.opening) * DIRECTED / f.now.orphans
    return detaching / rising * total / (f.tuning.epsilon * f.alpha[f.nodes[v].cell])


@routine
def _rise(f: Forest, v: int) -> bool:
    total = _list_ways(f, v, NONE)
    if not 0 < total < math.inf:
        return False
    left, i = uniform(f) * total, 0
    while i < f.now.ways - 1 and left >= f.ways[i].weight:
        left -= f.ways[i].weight
        i += 1
    way = f.ways[i]
    if way.kind == _TO_NEW:
        allowed = f.layout.moves & EXTEND != 0 and _in_range(f, way.target)
        return allowed and _extend(f, v, way.target, way.weight / total)
    parent = way.target if way.kind == _TO_NODE else ROOT
    growth.begin(f)
    rest = 1 / way.weight
    if parent != ROOT and not f.nodes[parent].held:
        rest *= _ONTO_FREE
    forest.hold(f, parent)
    closing = _closing_ratio(f, v, total, f.now.spine)
    f.log.closings += 1
    f.log.log_closing += math.log(min(max(closing, 1e-2), 1e2))
    if uniform(f) < closing:
        if parent == ROOT:
            placed = _inject(f, way.target, rest)
        else:
            growth.mark_action(f, parent)
            placed = growth.settle(f, growth.swap_pieces(f, NONE, f.nodes[v].state), rest)
        if placed:
            forest.unhang(f, v)
            forest.hang(f, v, parent, way.target if parent == ROOT else NONE)
            return True
    forest.release(f, parent)
    return False


@inline_routine
def _inject(f: Forest, site: int, rest: float) -> bool:
    """Count one more root at the site, if that is accepted."""
    if forest.is_fixed(f, site):
        group, felled = f.groups[forest.group_of(f, site)], NONE
        while felled == NONE or f.nodes[felled].held:
            felled = f.roots[group.first_root + below(f, group.roots)].node
        growth.mark_old(f, felled, True)
        rest = f.sites[f.nodes[felled].site].mass
    return _settle_injection(f, site, 1, rest)


@routine
def _settle_injection(f: Forest, site: int, change: int, rest: float) -> bool:
    count_injection(f, site, change, True)
    if growth.settle(f, growth.swap_pieces(f, NONE, NONE), rest):
        return True
    count_injection(f, site, -change, False)
    return False


@routine
def _detach(f: Forest, v: int) -> None:
    """The reverse of a rise to a node or a site."""
    parent, site, held = f.nodes[v].parent, f.nodes[v].site, f.now.spine
    if parent == ORPHAN:
        return
    frees_parent = parent != ROOT and f.nodes[parent].held == 1
    if frees_parent and (uniform(f) >= _ONTO_FREE or forest.frees_an_orphan(f, parent)):
        return
    forest.unhang(f, v)
    forest.release(f, parent)
    forest.hang(f, v, ORPHAN, NONE)
    f.nodes[v].rising = 0
    replaced = parent == ROOT and forest.is_fixed(f, site)
    group = f.groups[forest.group_of(f, site) if replaced else 0]
    group.free_roots += replaced  # W is taken with the free tree that will stand in v's place
    total = _list_ways(f, v, NONE)
    group.free_roots -= replaced
    if uniform(f) * _closing_ratio(f, v, total, held) < 1:
        growth.begin(f)
        if parent != ROOT:
            rest = _weight_of_way(f, _TO_NODE, parent) / (_ONTO_FREE if frees_parent else 1.0)
            growth.mark_action(f, parent)
            if growth.settle(f, growth.swap_pieces(f, f.nodes[v].state, NONE), rest):
                return
        else:
            rest = _rooting_weight(f, site)
            if replaced:
                planted = draw_site_of(f, forest.group_of(f, site))
                growth.mark_root(f, planted)
                rest = 1 / f.sites[planted].mass
            if _settle_injection(f, site, -1, rest):
                return
    forest.unhang(f, v)
    forest.hang(f, v, parent, site)
    forest.hold(f, parent)


@inline_routine
def _extend(f: Forest, v: int, origin: int, chance: float) -> bool:
    node = f.nodes[v]
    growth.begin(f)
    head = growth.mark_new(f, NONE, node.t - 1, origin, True)
    rest = f.alpha[head.cell] / f.alpha[node.cell] / chance
    if not growth.settle(f, growth.grow(f, node.state, NONE), rest):
        return False
    forest.unhang(f, v)
    forest.hang_below(f, v, head.node)
    forest.hang(f, head.node, ORPHAN, NONE)
    forest.hold(f, head.node)
    f.nodes[head.node].rising = 1
    return True


@routine
def _retract(f: Forest, p: int) -> bool:
    """The reverse of `_extend`."""
    node = f.nodes[p]
    if node.held > 1 or node.pin != NONE or not f.layout.moves & EXTEND:
        return False
    v = forest.any_held_child(f, p)
    if not _in_range(f, f.nodes[v].state):
        return False
    forest.unhang(f, v)
    growth.begin(f)
    growth.mark_old(f, p, True)
    growth.take_out(f, f.nodes[v].state)
    total = _list_ways(f, v, p)
    rest = _weight_of_way(f, _TO_NEW, node.state) / total
    if not growth.accepts(f, rest * f.alpha[f.nodes[v].cell] / f.alpha[node.cell]):
        growth.undo(f)
        forest.hang_below(f, v, p)
        return False
    forest.release(f, p)
    growth.commit(f)
    forest.hang(f, v, ORPHAN, NONE)
    f.nodes[v].rising = 0
    return True
