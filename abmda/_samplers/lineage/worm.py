"""The moves of orphans, which redraw the lines that lead to pins.

Detaching makes an orphan, of weight ε·α, that *sinks*: it retracts toward its pins. Once that is
rejected it *rises*: it takes one of its ways up, which are to extend to a new parent, to attach
to a node, or to become a root. A rejection turns it round again. So a line is taken down and built
up in about twice its length in moves.

α estimates W, the sum of the ways' weights, so each ratio is near W / α or its inverse.
"""

import math

from abmda._jit import inline_kernel, kernel
from abmda._samplers.lineage import forest, growth, inheritance, spine, values
from abmda._samplers.lineage.counts import count_injection
from abmda._samplers.lineage.draws import below, draw_site_of, uniform
from abmda._samplers.lineage.records import (
    DETACH,
    DISPLACE,
    EXTEND,
    NONE,
    ORPHAN,
    ROOT,
    SHIFT,
    Forest,
)
from abmda._samplers.lineage.ways import (
    ONTO_FREE,
    TO_NEW,
    TO_NODE,
    list_ways,
    rooting_weight,
    weight_of_way,
)

DIRECTED = 0.85  # the share of an orphan's steps that rise or sink
_DISPLACING = 0.1  # the rest shift


@kernel
def run_worms(f: Forest, steps: int, first_state: int, end_state: int) -> None:
    """Each step tries to detach a held node, with chance `opening`, or else moves an orphan.

    Only orphans in the given run of states are made or moved.
    """
    now, left, opening = f.now, steps, f.tuning.opening
    now.lowest, now.highest = first_state, end_state - 1
    mean_wait, orphan_steps = 1 / math.log1p(-opening), 0
    while left > 0:
        if _any_orphan_in_range(f):
            left -= 1
            orphan_steps += 1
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
    share = (end_state - first_state) / f.layout.state_count
    f.log.worm_steps += steps * share
    f.log.closed_steps += (steps - orphan_steps) * share
    f.log.orphan_steps += orphan_steps


@inline_kernel
def _in_range(f: Forest, state: int) -> bool:
    return f.now.lowest <= state <= f.now.highest


@inline_kernel
def _any_orphan_in_range(f: Forest) -> bool:
    for i in range(f.now.orphans):  # noqa: SIM110  numba has no generators
        if _in_range(f, f.orphans[i].state):
            return True
    return False


@inline_kernel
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


@inline_kernel
def _closing_ratio(f: Forest, v: int, total: float, held: int) -> float:
    """The part of the ratio for giving the orphan v a place that needs no growth.

    It is tested first and by itself. `held` is the number of held nodes once v has its place.
    """
    detaching = f.tuning.opening / held
    rising = (1 - f.tuning.opening) * DIRECTED / f.now.orphans
    return detaching / rising * total / (f.tuning.epsilon * f.alpha[f.nodes[v].cell])


@kernel
def _rise(f: Forest, v: int) -> bool:
    total = list_ways(f, v, NONE)
    if not 0 < total < math.inf:
        return False
    left, i = uniform(f) * total, 0
    while i < f.now.ways - 1 and left >= f.ways[i].weight:
        left -= f.ways[i].weight
        i += 1
    way = f.ways[i]
    if way.kind == TO_NEW:
        allowed = f.layout.moves & EXTEND != 0 and _in_range(f, way.target)
        return allowed and _extend(f, v, way.target, way.weight / total)
    parent = way.target if way.kind == TO_NODE else ROOT
    growth.begin_move(f, DETACH)
    rest = 1 / way.weight
    if parent != ROOT and not f.nodes[parent].held:
        rest *= ONTO_FREE
    forest.hold(f, parent)
    closing = _closing_ratio(f, v, total, f.now.spine)
    f.log.closings += 1
    f.log.log_closing += math.log(min(max(closing, 1e-2), 1e2))
    if uniform(f) < closing:
        if parent == ROOT:
            inheritance.will_root(f, v)
            inheritance.may_act_anew(f, v, way.target)
            placed = _inject(f, way.target, rest)
        else:
            growth.mark_action(f, parent)
            inheritance.will_seat(f, v, f.nodes[v].state)
            inheritance.may_act_anew(f, v, NONE)
            placed = growth.settle(f, growth.swap_pieces(f, NONE, f.nodes[v].state), rest)
        if placed:
            forest.unhang(f, v)
            forest.hang(f, v, parent, way.target if parent == ROOT else NONE)
            return True
    forest.release(f, parent)
    return False


@inline_kernel
def _inject(f: Forest, site: int, rest: float) -> bool:
    """Count one more root at the site, if that is accepted."""
    if forest.is_fixed(f, site):
        group, felled = f.groups[forest.group_of(f, site)], NONE
        while felled == NONE or f.nodes[felled].held:
            felled = f.roots[group.first_root + below(f, group.roots)].node
        growth.mark_old(f, felled, True)
        rest = f.sites[f.nodes[felled].site].mass
    return _settle_injection(f, site, 1, rest)


@kernel
def _settle_injection(f: Forest, site: int, change: int, rest: float) -> bool:
    count_injection(f, site, change, True)
    if growth.settle(f, growth.swap_pieces(f, NONE, NONE), rest):
        return True
    count_injection(f, site, -change, False)
    return False


@kernel
def _detach(f: Forest, v: int) -> None:
    """The reverse of a rise to a node or a site."""
    parent, site, held = f.nodes[v].parent, f.nodes[v].site, f.now.spine
    if parent == ORPHAN:
        return
    frees_parent = parent != ROOT and f.nodes[parent].held == 1
    if frees_parent and (uniform(f) >= ONTO_FREE or forest.frees_an_orphan(f, parent)):
        return
    forest.unhang(f, v)
    forest.release(f, parent)
    forest.hang(f, v, ORPHAN, NONE)
    f.nodes[v].rising = 0
    replaced = parent == ROOT and forest.is_fixed(f, site)
    group = f.groups[forest.group_of(f, site) if replaced else 0]
    group.free_roots += replaced  # W is taken with the free tree that will stand in v's place
    total = list_ways(f, v, NONE)
    group.free_roots -= replaced
    if uniform(f) * _closing_ratio(f, v, total, held) < 1:
        growth.begin_move(f, DETACH)
        inheritance.will_orphan(f, v, parent)
        if parent != ROOT:
            rest = weight_of_way(f, TO_NODE, parent) / (ONTO_FREE if frees_parent else 1.0)
            growth.mark_action(f, parent)
            inheritance.may_act_anew(f, v, NONE)
            if growth.settle(f, growth.swap_pieces(f, f.nodes[v].state, NONE), rest):
                return
        else:
            rest = rooting_weight(f, site)
            if replaced:
                planted = draw_site_of(f, forest.group_of(f, site))
                growth.mark_root(f, planted)
                rest = 1 / f.sites[planted].mass
            inheritance.may_act_anew(f, v, site)
            if _settle_injection(f, site, -1, rest):
                return
    forest.unhang(f, v)
    forest.hang(f, v, parent, site)
    forest.hold(f, parent)


@inline_kernel
def _extend(f: Forest, v: int, origin: int, chance: float) -> bool:
    node = f.nodes[v]
    growth.begin_move(f, EXTEND)
    head = growth.mark_new(f, NONE, node.t - 1, origin, True)
    inheritance.will_seat(f, v, node.state)
    rest = f.alpha[head.cell] / f.alpha[node.cell] / chance
    if not growth.settle(f, growth.grow(f, node.state, NONE), rest):
        return False
    forest.unhang(f, v)
    forest.hang_below(f, v, head.node)
    forest.hang(f, head.node, ORPHAN, NONE)
    forest.hold(f, head.node)
    f.nodes[head.node].rising = 1
    return True


@kernel
def _retract(f: Forest, p: int) -> bool:
    """The reverse of `_extend`."""
    node = f.nodes[p]
    if node.held > 1 or node.pin != NONE or not f.layout.moves & EXTEND:
        return False
    v = forest.any_held_child(f, p)
    if not _in_range(f, f.nodes[v].state):
        return False
    forest.unhang(f, v)
    growth.begin_move(f, EXTEND)
    growth.mark_old(f, p, True)
    growth.take_out(f, f.nodes[v].state)
    values.orphan(f, v)
    total = list_ways(f, v, p)
    rest = weight_of_way(f, TO_NEW, node.state) / total
    if not growth.accepts(f, rest * f.alpha[f.nodes[v].cell] / f.alpha[node.cell]):
        growth.undo(f)
        forest.hang_below(f, v, p)
        return False
    forest.release(f, p)
    growth.commit(f)
    forest.hang(f, v, ORPHAN, NONE)
    f.nodes[v].rising = 0
    return True
