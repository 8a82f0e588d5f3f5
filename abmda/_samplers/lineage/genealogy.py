"""Drawing afresh what the counts leave open: who descends from whom, and who is pinned.

Both are made only while there is no orphan. They are Gibbs steps, unless agents have traits.
"""

from abmda._jit import inline_kernel, kernel
from abmda._samplers.lineage import forest, growth, inheritance
from abmda._samplers.lineage.cells import first_node, selects
from abmda._samplers.lineage.draws import below, uniform
from abmda._samplers.lineage.records import EXCHANGE, NONE, Forest
from abmda._samplers.lineage.variants import with_traits_in_place_of
from abmda._samplers.lineage.weights import LOOSENESS


@kernel
def exchange_all(f: Forest) -> None:
    """Shuffle the parents of the agents in each cell."""
    for first in range(f.now.used):
        node = f.nodes[first]
        if node.next_in_cell != NONE and node.previous_in_cell == NONE and node.cell != NONE:
            _exchange(f, first)


@inline_kernel
def _shuffle_parents(f: Forest, first: int) -> None:
    v, seen = first, 0
    while v != NONE:
        f.gathered[seen] = v
        seen += 1
        w = f.gathered[below(f, seen)]
        if w != v:
            forest.trade_parents(f, v, w)
        v = f.nodes[v].next_in_cell
    f.now.work += seen // 2
    growth.note_gibbs_step(f, EXCHANGE)


@with_traits_in_place_of(_shuffle_parents)
def _exchange(f: Forest, first: int) -> None:
    """Agents with traits are not alike, so pairs are tried. One may be a pair with itself."""
    v, seen = first, 0
    while v != NONE:
        f.gathered[seen] = v
        seen += 1
        v = f.nodes[v].next_in_cell
    for _ in range(seen - 1):
        v, w = f.gathered[below(f, seen)], f.gathered[below(f, seen)]
        if v != w:
            inheritance.exchange(f, v, w)


@kernel
def repin(f: Forest, factor: int) -> None:
    """Draw how many of an observation's agents are pinned, and which."""
    record, selected = f.factors[factor], _gather_selected(f, factor)
    pins = min(selected, record.most_pins)
    while pins > record.low and uniform(f) < LOOSENESS:
        pins -= 1
    for i in range(pins):
        j = i + below(f, selected - i)
        f.gathered[i], f.gathered[j] = f.gathered[j], f.gathered[i]
        forest.hold(f, f.gathered[i])  # first, so that a line that stays held is not walked
    while record.pins:
        _unpin(f, factor)
    for i in range(pins):
        pin(f, factor, f.gathered[i])
    f.now.work += 1 + selected // 4


@inline_kernel
def _gather_selected(f: Forest, factor: int) -> int:
    record, found = f.factors[factor], 0
    for i in range(record.first_member, f.factors[factor + 1].first_member):
        v = first_node(f, f.layout.members[i])
        while v != NONE:
            node = f.nodes[v]
            if not record.of_events or selects(f, factor, node.cell, node.action):
                f.gathered[found] = v
                found += 1
            v = node.next_in_cell
    return found


@inline_kernel
def pin(f: Forest, factor: int, v: int) -> None:
    """The caller holds v."""
    record = f.factors[factor]
    new = f.pins[record.first_pin + record.pins]
    new.node, new.factor, new.next = v, factor, f.nodes[v].pin
    f.nodes[v].pin = record.first_pin + record.pins
    record.pins += 1


@inline_kernel
def _unpin(f: Forest, factor: int) -> None:
    record = f.factors[factor]
    record.pins -= 1
    gone = record.first_pin + record.pins
    v = f.pins[gone].node
    if f.nodes[v].pin == gone:
        f.nodes[v].pin = f.pins[gone].next
    else:
        before = f.nodes[v].pin
        while f.pins[before].next != gone:
            before = f.pins[before].next
        f.pins[before].next = f.pins[gone].next
    forest.release(f, v)
