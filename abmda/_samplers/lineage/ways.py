"""The *ways* up from an orphan: to a site, to a new parent, or to a node that is there.

Each weighs about what the forest would gain by it, and W is their sum.
"""

from abmda._jit import inline_kernel, kernel
from abmda._samplers.lineage import forest, growth
from abmda._samplers.lineage.cells import first_node, guide_of, has_bit
from abmda._samplers.lineage.records import NONE, Forest
from abmda._samplers.lineage.rows import row_of

# Attaching to a free node does little that felling its tree and extending would not. So that way
# weighs less, and the detachings that undo it are tried less often, by the same factor.
ONTO_FREE = 0.2
TO_SITE, TO_NEW, TO_NODE = range(3)


@kernel
def list_ways(f: Forest, v: int, absent: int) -> float:
    """Fill `f.ways` for the orphan v, leaving out the node `absent`. Returns W."""
    layout, node, total = f.layout, f.nodes[v], 0.0
    f.now.ways = 0
    if has_bit(layout.injected_into, node.cell):
        for i in range(layout.first_cell_site[node.cell], layout.first_cell_site[node.cell + 1]):
            site = layout.cell_sites[i]
            total += _add_way(f, TO_SITE, site, rooting_weight(f, site))
    if node.t == 0:
        return total
    t, state = node.t - 1, node.state
    for i in range(layout.states[state].first_origin, layout.states[state + 1].first_origin):
        origin = layout.origins[i]
        cell = t * layout.state_count + origin
        f.kept[0] = state
        weight = growth.weigh_actions(f, NONE, cell, origin, row_of(f, t, origin, 1), 1)
        weight *= f.alpha[cell] * guide_of(f, cell, NONE)
        total += _add_way(f, TO_NEW, origin, weight)
        u = first_node(f, cell)
        while u != NONE:
            if u != absent:
                weight = _seating_ratio(f, u, state)
                weight *= 1.0 if f.nodes[u].held else ONTO_FREE
                total += _add_way(f, TO_NODE, u, weight)
            u = f.nodes[u].next_in_cell
    f.now.work += 1 + f.now.ways // 2
    return total


@inline_kernel
def _add_way(f: Forest, kind: int, target: int, weight: float) -> float:
    way = f.ways[f.now.ways]
    way.kind, way.target, way.weight = kind, target, weight
    f.now.ways += weight > 0
    return weight


@inline_kernel
def weight_of_way(f: Forest, kind: int, target: int) -> float:
    for i in range(f.now.ways):
        if f.ways[i].kind == kind and f.ways[i].target == target:
            return f.ways[i].weight
    return 0.0


@inline_kernel
def rooting_weight(f: Forest, site: int) -> float:
    """Where the number of roots is fixed, an orphan takes the place of a free tree."""
    if forest.is_fixed(f, site):
        group = f.groups[forest.group_of(f, site)]
        return group.free_roots / group.mass
    return f.factors[f.sites[site].factor].guide


@kernel
def _seating_ratio(f: Forest, u: int, state: int) -> float:
    """u's Z with one more held child in `state`, over its Z without."""
    node = f.nodes[u]
    row = row_of(f, node.t, node.state, 0)
    seating = growth.weigh_actions(f, u, node.cell, node.state, row, forest.list_kept(f, u, state))
    if seating == 0:
        return 0.0
    kept = forest.list_kept(f, u, NONE)
    return seating / growth.weigh_actions(f, u, node.cell, node.state, row, kept)
