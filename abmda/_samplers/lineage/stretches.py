"""Lines with traits that trade a stretch of their way.

Where nearly all agents are counted, a line can only take the place of another. A crossing would
hand a whole future to traits that do not suit it, so most of these moves cross back again. They are
for lines that do not branch there, and no agent comes or goes.

A *splice* is between two lines, for any number of steps. A *relay* moves many lines at one time,
each into the cell of the next. Only that can change the flow round a ring of occupied cells. As the
lines come back a step later, it only moves that flow in time. So some relays are *lasting*: each
line goes on with the future of the next.
"""

import math

from abmda._jit import inline_kernel, kernel
from abmda._samplers.lineage import forest, growth, values
from abmda._samplers.lineage.cells import first_node
from abmda._samplers.lineage.draws import below, uniform
from abmda._samplers.lineage.records import NONE, RELAY, SPLICE, Forest
from abmda._samplers.lineage.rows import own_row
from abmda._samplers.lineage.spine import can_yield, possible_parents
from abmda._samplers.lineage.variants import only_with_traits

_REJOIN = 0.6  # the chance that a splice ends at each time at which it can
_LASTING = 0.5  # the share of the relays
_FORESIGHT = 3  # actions of a future by which a lasting relay is guided


@only_with_traits
def splice(f: Forest, v: int) -> None:
    """The stretch begins with v. The proposal is symmetric."""
    parent = f.nodes[v].parent
    f.now.work += 1
    if parent < 0 or _only_child(f, parent) == NONE:
        return
    other = f.gathered[below(f, possible_parents(f, v))]
    w = _only_child(f, other)
    if w == NONE or not _can_cross(f, parent, other) or values.are_alike(f, parent, other):
        return
    last, other_last = v, w
    while True:
        if min(_only_child(f, last), _only_child(f, other_last)) == NONE:
            return
        if _can_cross(f, last, other_last) and uniform(f) < _REJOIN:
            break
        last, other_last = f.nodes[last].child + 0, f.nodes[other_last].child + 0
    growth.begin_move(f, SPLICE)
    for head in (parent + 0, other + 0, last, other_last):
        growth.mark_action(f, head)
    growth.take_out(f, NONE)
    _trade_stretches(f, v, w, last, other_last)
    if not growth.settle(f, _grows_alone(f), 1.0):
        _trade_stretches(f, v, w, last, other_last)


@only_with_traits
def relay(f: Forest, v: int) -> None:
    """Walk from v's cell without meeting a cell twice, until the walk comes back.

    Each step takes a line of its cell to the next, in proportion to what that line would gain. The
    ratio has the chance of the walk the other way round, after the move, over that of this one.
    """
    first = cell = f.nodes[v].cell + 0
    count, log_chance, lasts = 0, 0.0, uniform(f) < _LASTING
    while count == 0 or cell != first:
        f.gathered[count] = first_node(f, cell)  # any will do to mark the cell
        chance, f.gathered[count], cell = _step(f, count, lasts, NONE, NONE)
        if not chance > 0:
            return
        count, log_chance = count + 1, log_chance + math.log(chance)
    growth.begin_move(f, RELAY)
    for i in range(count):
        growth.mark_action(f, f.nodes[f.gathered[i]].parent)
    for i in range(0 if lasts else count):
        growth.mark_action(f, f.gathered[i])
    growth.take_out(f, NONE)
    _pass_round(f, count, lasts)
    # Weighing the way back could displace the witness of invalid probabilities.
    is_grown = _grows_alone(f) and f.now.invalid == 0
    for i in range(count if is_grown else 0):
        back = f.nodes[f.gathered[(i + 1) % count]].cell
        log_chance -= math.log(_step(f, i, lasts, f.gathered[i], back)[0])
    f.now.log_ratio -= log_chance
    if not growth.settle(f, is_grown, 1.0):
        _pass_round(f, count, lasts)


@kernel
def _step(
    f: Forest, steps: int, lasts: bool, given: int, given_cell: int
) -> tuple[float, int, int]:
    """A node of the cell that the walk has reached, the cell that its line goes to, and the chance.

    They are drawn unless they are given. `f.gathered` has a node of each cell of the walk so far.
    """
    layout, v = f.layout, first_node(f, f.nodes[f.gathered[steps]].cell) + 0
    total, chosen_gain, chosen, chosen_cell = 0.0, 0.0, given, given_cell
    while v != NONE:
        node = f.nodes[v]
        staying = _weight_through(f, v, node.state, lasts) if _may_relay(f, v, lasts) else 0.0
        if lasts and steps and staying > 0:
            staying *= _weight_of_future(f, v, v) / _weight_of_future(f, v, f.gathered[steps - 1])
        if 0 < staying < math.inf:
            origin = f.nodes[node.parent].state
            for i in range(
                layout.states[origin].first_successor, layout.states[origin + 1].first_successor
            ):
                cell = node.cell - node.state + layout.successors[i]
                if first_node(f, cell) == NONE or not _may_go_on_to(f, cell, steps):
                    continue
                gain = _weight_through(f, v, layout.successors[i], lasts) / staying
                total += gain
                is_given = v == given and cell == given_cell
                if is_given or (given == NONE and uniform(f) * total < gain):
                    chosen_gain, chosen, chosen_cell = gain, v, cell
        v = node.next_in_cell + 0
    return chosen_gain / total if 0 < total < math.inf else 0.0, chosen, chosen_cell


@inline_kernel
def _may_relay(f: Forest, v: int, lasts: bool) -> bool:
    node = f.nodes[v]
    has_one_way_on = lasts or node.t == f.layout.steps or _only_child(f, v) != NONE
    return node.parent >= 0 and _only_child(f, node.parent) == v and has_one_way_on


@inline_kernel
def _may_go_on_to(f: Forest, cell: int, steps: int) -> bool:
    """A walk of two cells would be a splice."""
    is_new = True
    for i in range(int(steps > 1), steps + 1):
        is_new &= f.nodes[f.gathered[i]].cell != cell
    return is_new


@kernel
def _weight_through(f: Forest, v: int, state: int, lasts: bool) -> float:
    """Roughly that of v's line, were it in this state: v's values are taken as they are."""
    node = f.nodes[v]
    f.now.work += 1
    child = NONE if lasts or node.child == NONE else f.nodes[node.child].state
    if child != NONE and not can_yield(f, state, child):
        return 0.0
    weight = _weight_of_step(f, node.parent, f.nodes[node.parent].state, state)
    return weight if child == NONE else weight * _weight_of_step(f, v, state, child)


@kernel
def _weight_of_future(f: Forest, v: int, holder: int) -> float:
    """Of v's next few actions, for an agent with the values of the `holder`."""
    weight = 1.0
    for _ in range(_FORESIGHT):
        if v == NONE or f.nodes[v].t == f.layout.steps:
            break
        node = f.nodes[v]
        weight *= f.soft_probability[own_row(f, holder, node.t, node.state) + node.action]
        v = _only_child(f, v)
        f.now.work += 1
    return weight


@kernel
def _weight_of_step(f: Forest, holder: int, state: int, result: int) -> float:
    t = f.nodes[holder].t
    row, f.kept[0] = own_row(f, holder, t, state), result
    return growth.weigh_actions(f, NONE, t * f.layout.state_count + state, state, row, 1)


@kernel
def _pass_round(f: Forest, count: int, lasts: bool) -> None:
    """Each gathered node takes the line of the one before. Then list them the other way round."""
    first = f.gathered[0]
    for i in range(1, count):
        if lasts:
            forest.trade_parents(f, first, f.gathered[i])
        else:
            _trade_stretches(f, first, f.gathered[i], first, f.gathered[i])
    for i in range(1, (count + 1) // 2):
        f.gathered[i], f.gathered[count - i] = f.gathered[count - i], f.gathered[i]


@kernel
def _trade_stretches(f: Forest, v: int, w: int, last: int, other_last: int) -> None:
    forest.trade_parents(f, v, w)
    if f.nodes[last].child != NONE:
        forest.trade_parents(f, f.nodes[last].child, f.nodes[other_last].child)


@inline_kernel
def _grows_alone(f: Forest) -> bool:
    """The heads are of two times, and a free agent between them would be grown out of order."""
    return growth.grow(f, NONE, NONE) and f.now.new == f.now.old


@inline_kernel
def _only_child(f: Forest, v: int) -> int:
    """NONE unless v has just one child, which is held."""
    child = f.nodes[v].child
    is_only = child != NONE and f.nodes[child].next_sibling == NONE and f.nodes[child].held > 0
    return child if is_only else NONE


@inline_kernel
def _can_cross(f: Forest, v: int, w: int) -> bool:
    """Can each of two nodes yield the other's only child?"""
    mine, theirs = f.nodes[f.nodes[v].child].state, f.nodes[f.nodes[w].child].state
    return can_yield(f, f.nodes[v].state, theirs) and can_yield(f, f.nodes[w].state, mine)
