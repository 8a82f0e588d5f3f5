"""The links between nodes, and the lists that they are kept in. Nothing here changes a count."""

from abmda._jit import inline_kernel, kernel
from abmda._jit.records import Records
from abmda._samplers.lineage.cells import close_crowd, open_crowd
from abmda._samplers.lineage.draws import below
from abmda._samplers.lineage.records import NONE, ORPHAN, ROOT, Forest, ListedRecord


@inline_kernel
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


@inline_kernel
def discard(f: Forest, v: int) -> None:
    leave_cell(f, v)
    f.nodes[v].cell, f.nodes[v].next_in_cell = NONE, f.now.vacant
    f.now.vacant = v
    f.now.nodes -= 1


@inline_kernel
def enter_cell(f: Forest, v: int, cell: int, t: int, state: int) -> None:
    node, crowd = f.nodes[v], open_crowd(f, cell)
    following = crowd.node
    node.cell, node.t, node.state = cell, t, state
    node.previous_in_cell, node.next_in_cell = NONE, following
    if following != NONE:
        f.nodes[following].previous_in_cell = v
    crowd.node = v


@inline_kernel
def leave_cell(f: Forest, v: int) -> None:
    node = f.nodes[v]
    if node.previous_in_cell == NONE:
        f.crowds[f.cells[node.cell].crowd].node = node.next_in_cell
        close_crowd(f, node.cell)
    else:
        f.nodes[node.previous_in_cell].next_in_cell = node.next_in_cell
    if node.next_in_cell != NONE:
        f.nodes[node.next_in_cell].previous_in_cell = node.previous_in_cell


@inline_kernel
def group_of(f: Forest, site: int) -> int:
    return f.factors[f.sites[site].factor].group


@inline_kernel
def is_fixed(f: Forest, site: int) -> bool:
    """Does the site's injection bring a fixed number of agents?"""
    return group_of(f, site) < f.layout.group_count - 1


@inline_kernel
def hang_below(f: Forest, v: int, parent: int) -> None:
    node, following = f.nodes[v], f.nodes[parent].child
    node.parent, node.previous_sibling, node.next_sibling = parent, NONE, following
    if following != NONE:
        f.nodes[following].previous_sibling = v
    f.nodes[parent].child = v


@kernel
def hang(f: Forest, v: int, parent: int, site: int) -> None:
    """Make v a node's child, a ROOT at `site`, or an ORPHAN. The caller holds the parent."""
    node = f.nodes[v]
    node.parent, node.site = parent, site
    if parent == ROOT:
        group = f.groups[group_of(f, site)]
        node.in_tops = group.first_root + group.roots
        _list(f.roots[node.in_tops], v, node.state)
        group.roots += 1
        group.free_roots += node.held == 0
    elif parent == ORPHAN:
        node.in_tops = f.now.orphans
        _list(f.orphans[node.in_tops], v, node.state)
        f.now.orphans += 1
    else:
        hang_below(f, v, parent)


@kernel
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


@inline_kernel
def _fill_gap(f: Forest, tops: Records[ListedRecord], gap: int, last: int) -> None:
    _list(tops[gap], tops[last].node, tops[last].state)
    f.nodes[tops[gap].node].in_tops = gap


@inline_kernel
def _list(item: ListedRecord, v: int, state: int) -> None:
    item.node, item.state = v, state


@kernel
def shift_listed(f: Forest, v: int, state: int) -> None:
    """Take a held node out of its cell, on its way to another state."""
    node = f.nodes[v]
    leave_cell(f, v)
    f.spine[node.in_spine].state = state
    if node.parent == ORPHAN:
        f.orphans[node.in_tops].state = state


@kernel
def hold(f: Forest, v: int) -> None:
    """Note that v, if it is a node, has one more pin or held child."""
    while v >= 0:
        node = f.nodes[v]
        node.held += 1
        if node.held > 1:
            return
        node.in_spine = f.now.spine
        _list(f.spine[node.in_spine], v, node.state)
        f.now.spine += 1
        if node.parent == ROOT:
            f.groups[group_of(f, node.site)].free_roots -= 1
        v = node.parent


@kernel
def release(f: Forest, v: int) -> None:
    """The reverse of `hold`."""
    while v >= 0:
        node = f.nodes[v]
        node.held -= 1
        if node.held:
            return
        f.now.spine -= 1
        gap, last = f.spine[node.in_spine], f.spine[f.now.spine]
        _list(gap, last.node, last.state)
        f.nodes[gap.node].in_spine = node.in_spine
        if node.parent == ROOT:
            f.groups[group_of(f, node.site)].free_roots += 1
        v = node.parent


@inline_kernel
def frees_an_orphan(f: Forest, v: int) -> bool:
    """Would `release` leave an orphan with no pin below it?"""
    if f.now.orphans == 0:
        return False
    while v >= 0 and f.nodes[v].held == 1:
        v = f.nodes[v].parent
    return v == ORPHAN


@inline_kernel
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


@kernel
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


@kernel
def trade_parents(f: Forest, v: int, w: int) -> None:
    """Either may be a root."""
    if f.nodes[w].held:
        v, w = w, v
    parent, site = f.nodes[v].parent, f.nodes[v].site
    other_parent, other_site = f.nodes[w].parent, f.nodes[w].site
    unhang(f, v)
    unhang(f, w)
    hang(f, v, other_parent, other_site)
    hang(f, w, parent, site)
    if f.nodes[v].held and not f.nodes[w].held:
        hold(f, other_parent)
        release(f, parent)
