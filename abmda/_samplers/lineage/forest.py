"""The links between nodes, and the lists that they are kept in. Nothing here changes a count."""

from abmda._samplers.lineage.draws import below
from abmda._samplers.lineage.records import NONE, ORPHAN, ROOT, Forest, Records
from abmda._samplers.lineage.reference import inline_part, part


@inline_part
def new_node(f: Forest) -> int:
    """A node that is in no cell and hangs from nothing."""
    v = f.now.vacant
    if v == NONE:
        v = f.now.used
        f.now.used += 1
    else:
        f.now.vacant = f.nodes[v].next_in_cell
    f.now.nodes += 1
    node = f.nodes[v]
    node.parent = node.child = node.pin = node.cell = node.site = NONE
    node.held = node.rising = 0
    return v


@inline_part
def discard(f: Forest, v: int) -> None:
    leave_cell(f, v)
    f.nodes[v].cell, f.nodes[v].next_in_cell = NONE, f.now.vacant
    f.now.vacant = v
    f.now.nodes -= 1


@inline_part
def enter_cell(f: Forest, v: int, cell: int, t: int, state: int) -> None:
    node, following = f.nodes[v], f.cells[cell].node
    node.cell, node.t, node.state = cell, t, state
    node.previous_in_cell, node.next_in_cell = NONE, following
    if following != NONE:
        f.nodes[following].previous_in_cell = v
    f.cells[cell].node = v


@inline_part
def leave_cell(f: Forest, v: int) -> None:
    node = f.nodes[v]
    if node.previous_in_cell == NONE:
        f.cells[node.cell].node = node.next_in_cell
    else:
        f.nodes[node.previous_in_cell].next_in_cell = node.next_in_cell
    if node.next_in_cell != NONE:
        f.nodes[node.next_in_cell].previous_in_cell = node.previous_in_cell


@inline_part
def group_of(f: Forest, site: int) -> int:
    return f.factors[f.sites[site].factor].group


@inline_part
def is_fixed(f: Forest, site: int) -> bool:
    """Does the site's injection bring a fixed number of agents?"""
    return group_of(f, site) < f.layout.group_count - 1


@inline_part
def hang_below(f: Forest, v: int, parent: int) -> None:
    node, following = f.nodes[v], f.nodes[parent].child
    node.parent, node.previous_sibling, node.next_sibling = parent, NONE, following
    if following != NONE:
        f.nodes[following].previous_sibling = v
    f.nodes[parent].child = v


@part
def hang(f: Forest, v: int, parent: int, site: int) -> None:
    """Make v a node's child, a ROOT at `site`, or an ORPHAN. The caller holds the parent."""
    node = f.nodes[v]
    node.parent, node.site = parent, site
    if parent == ROOT:
        group = f.groups[group_of(f, site)]
        node.in_tops = group.first_root + group.roots
        f.roots[node.in_tops] = v
        group.roots += 1
        group.free_roots += node.held == 0
    elif parent == ORPHAN:
        node.in_tops = f.now.orphans
        f.orphans[node.in_tops] = v
        f.now.orphans += 1
    else:
        hang_below(f, v, parent)


@part
def unhang(f: Forest, v: int) -> None:
    """The reverse of `hang`. The caller releases the parent."""
    node = f.nodes[v]
    if node.parent == ROOT:
        group = f.groups[group_of(f, node.site)]
        group.roots -= 1
        group.free_roots -= node.held == 0
        _fill_gap(f, f.roots, node.in_tops, group.first_root + group.roots)
    elif node.parent == ORPHAN:
        f.now.orphans -= 1
        _fill_gap(f, f.orphans, node.in_tops, f.now.orphans)
    else:
        if node.previous_sibling == NONE:
            f.nodes[node.parent].child = node.next_sibling
        else:
            f.nodes[node.previous_sibling].next_sibling = node.next_sibling
        if node.next_sibling != NONE:
            f.nodes[node.next_sibling].previous_sibling = node.previous_sibling
    node.parent = node.site = NONE


@inline_part
def _fill_gap(f: Forest, tops: Records, gap: int, last: int) -> None:
    tops[gap] = tops[last]
    f.nodes[tops[gap]].in_tops = gap


@part
def hold(f: Forest, v: int) -> None:
    """Note that v, if it is a node, has one more pin or held child."""
    while v >= 0:
        node = f.nodes[v]
        node.held += 1
        if node.held > 1:
            return
        node.in_spine = f.now.spine
        f.spine[node.in_spine] = v
        f.now.spine += 1
        if node.parent == ROOT:
            f.groups[group_of(f, node.site)].free_roots -= 1
        v = node.parent


@part
def release(f: Forest, v: int) -> None:
    """The reverse of `hold`."""
    while v >= 0:
        node = f.nodes[v]
        node.held -= 1
        if node.held:
            return
        f.now.spine -= 1
        f.spine[node.in_spine] = f.spine[f.now.spine]
        f.nodes[f.spine[node.in_spine]].in_spine = node.in_spine
        if node.parent == ROOT:
            f.groups[group_of(f, node.site)].free_roots += 1
        v = node.parent


@inline_part
def frees_an_orphan(f: Forest, v: int) -> bool:
    """Would `release` leave an orphan with no pin below it?"""
    if f.now.orphans == 0:
        return False
    while v >= 0 and f.nodes[v].held == 1:
        v = f.nodes[v].parent
    return v == ORPHAN


@inline_part
def list_kept(f: Forest, v: int, extra: int) -> int:
    """Put in `f.kept` the state `extra`, if any, and those of v's held children. Says how many."""
    f.kept[0] = extra
    kept = 0 if extra == NONE else 1
    child = NONE if v == NONE else f.nodes[v].child
    while child != NONE:
        f.kept[kept] = f.nodes[child].state
        kept += f.nodes[child].held > 0
        child = f.nodes[child].next_sibling
    return kept


@part
def any_held_child(f: Forest, v: int) -> int:
    """Each with equal chance, or NONE."""
    chosen, seen, child = NONE, 0, f.nodes[v].child
    while child != NONE:
        if f.nodes[child].held:
            seen += 1
            if seen == 1 or below(f, seen) == 0:
                chosen = child
        child = f.nodes[child].next_sibling
    return chosen


@part
def selects(f: Forest, factor: int, cell: int, action: int) -> bool:
    """Does an observation count an agent in the cell that takes the action?"""
    for i in range(f.cells[cell].first_link, f.cells[cell + 1].first_link):
        link = f.layout.links[i]
        if link.factor == factor and (link.action == NONE or link.action == action):
            return True
    return False
