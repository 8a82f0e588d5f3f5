"""The traits that the nodes carry. A forest's actions, seats and roots' values fix all the rest.

A *holder* is a row of `traits.values`: the traits, and then the *seat*, which is the agent's place
among the results of its parent's action. Nodes are the first holders, and the entries of the new
piece follow. An orphan's values are not known, which NaN stands for, and nor are any that follow
from them. An agent that reads such a value is weighed by the averaged π, which we are free to do,
since the forest is then infeasible.

When a move changes what a node inherits, the change is *passed down* its subtree, and each change
of π goes into the ratio. The *trail* lists what was overwritten, so that it can be put back.
"""

import math

from abmda._jit import inline_kernel, kernel
from abmda._jit.unchecked import checked
from abmda._problem.heredity import run_rule
from abmda._problem.traits import KEPT
from abmda._samplers.lineage.cells import program_of
from abmda._samplers.lineage.counts import weigh_node
from abmda._samplers.lineage.draws import below
from abmda._samplers.lineage.records import NONE, PASS_DOWN, Forest
from abmda._samplers.lineage.starts import draw_start, log_surprise
from abmda._samplers.lineage.variants import only_with_traits, with_traits_in_place_of


@only_with_traits
def begin(f: Forest) -> None:
    now = f.traits.now
    now.trail, now.anew_from = 0, f.layout.steps + 1
    now.guest = now.orphaned = now.rooted = now.suspect = NONE


@inline_kernel
def _no_holder(f: Forest, i: int) -> int:
    return NONE


@with_traits_in_place_of(_no_holder)
def holder_of(f: Forest, i: int) -> int:
    """Of the i-th entry of the new piece."""
    return f.traits.first_entry + i if f.new[i].node == NONE else f.new[i].node


@inline_kernel
def place_of(f: Forest, holder: int) -> int:
    return holder * (f.traits.size + 1)


@inline_kernel
def copy(f: Forest, source: int, target: int) -> None:
    for k in range(f.traits.size + 1):
        f.traits.values[place_of(f, target) + k] = f.traits.values[place_of(f, source) + k]


@inline_kernel
def are_alike(f: Forest, v: int, w: int) -> bool:
    is_same = True
    for k in range(f.traits.size):
        is_same &= f.traits.values[place_of(f, v) + k] == f.traits.values[place_of(f, w) + k]
    return is_same or v == w


@kernel
def forget(f: Forest, holder: int) -> None:
    for k in range(f.traits.size + 1):
        f.traits.values[place_of(f, holder) + k] = math.nan


@kernel
def inherit(f: Forest, parent: int, event: int, seat: int, heir: int) -> None:
    """Give the holder `heir` what the holder `parent` leaves in a seat of (state, action)."""
    traits, count = f.traits, f.traits.size
    given, result = place_of(f, parent), f.layout.first_result[event] + seat
    for k in range(count):
        rule, passed = traits.rules[result * count + k] + 0, traits.values[given + k]
        if rule != KEPT and traits.shortcuts[3 * rule] >= 0:
            scale, passed = traits.shortcuts[3 * rule + 1], traits.shortcuts[3 * rule + 2]
            if scale != 0:
                passed += scale * traits.values[given + int(traits.shortcuts[3 * rule])]
                passed = math.inf if math.isinf(passed) else passed
        elif rule != KEPT:
            is_known = True
            for j in range(count):
                f.tables.inputs[traits.first_input + j] = traits.values[given + j]
                is_known &= not (
                    traits.reads[rule * count + j] and math.isnan(traits.values[given + j])
                )
            passed = (
                run_rule(checked(f.layout.tape), checked(f.tables), rule) if is_known else math.nan
            )
        traits.values[place_of(f, heir) + k] = passed
    traits.values[place_of(f, heir) + count] = seat


@kernel
def pass_down(f: Forest, v: int, source: int) -> None:
    """Give v the values of the holder `source`, and its descendants what follows from them."""
    traits, i = f.traits, f.traits.now.trail
    _overwrite(f, v, source)
    while i < traits.now.trail and f.layout.moves & PASS_DOWN:
        u = traits.trail[i] + 0
        i += 1
        child = NONE if f.nodes[u].action == NONE else f.nodes[u].child
        event = f.nodes[u].state * f.layout.action_count + f.nodes[u].action
        while child != NONE:
            seat = int(traits.values[place_of(f, child) + traits.size])
            inherit(f, u, event, seat, traits.scratch)
            _overwrite(f, child, traits.scratch)
            child = f.nodes[child].next_sibling


@kernel
def _overwrite(f: Forest, v: int, source: int) -> None:
    """A node that is about to act anew has no action, and so no π yet."""
    traits, node = f.traits, f.nodes[v]
    program = NONE if node.action == NONE else program_of(f, node.t, node.state)
    differs = matters = False
    for k in range(traits.size + 1):
        old, new = traits.values[place_of(f, v) + k], traits.values[place_of(f, source) + k]
        if old != new and not (math.isnan(old) and math.isnan(new)):
            differs = True
            if program != NONE and k < traits.size:
                matters |= traits.reads[program * traits.size + k]
    if not differs:
        return
    traits.trail[traits.now.trail] = v
    copy(f, v, traits.first_trail + traits.now.trail)
    traits.now.trail += 1
    f.now.work += matters
    if matters:
        weigh_node(f, v, -1)
    copy(f, source, v)
    if matters:
        weigh_node(f, v, 1)


@only_with_traits
def withdraw(f: Forest, i: int) -> None:
    """The i-th entry of the old piece is being taken out, so that no change reweighs it."""
    entry = f.old[i]
    f.nodes[entry.node].action = NONE
    if entry.arrives and entry.site != NONE:
        f.now.log_ratio -= log_surprise(f, entry.state, place_of(f, entry.node))


@only_with_traits
def value_heads(f: Forest) -> None:
    """Before a new piece grows: those who inherit nothing get their values, or lose them."""
    traits = f.traits
    for i in range(f.now.new):
        if f.new[i].node == NONE:
            forget(f, traits.first_entry + i)
            if f.new[i].site != NONE:
                draw_values(f, f.new[i].state, traits.first_entry + i)
    if traits.now.orphaned != NONE:
        orphan(f, traits.now.orphaned)
    if traits.now.rooted != NONE:
        forget(f, traits.spare)
        draw_values(f, f.nodes[traits.now.rooted].state, traits.spare)
        pass_down(f, traits.now.rooted, traits.spare)


@kernel
def draw_values(f: Forest, state: int, holder: int) -> None:
    for k in range(f.traits.size):
        f.traits.values[place_of(f, holder) + k] = draw_start(f, state, k)
    f.now.log_ratio += log_surprise(f, state, place_of(f, holder))


@only_with_traits
def orphan(f: Forest, v: int) -> None:
    forget(f, f.traits.scratch)
    pass_down(f, v, f.traits.scratch)


@only_with_traits
def bequeath(f: Forest, i: int, first_free: int) -> None:
    """Seat the children of the i-th entry of the new piece, and give them their values.

    Each way to seat the held ones is equally likely, which is why Z counted them. The free ones
    are the entries from `first_free` on.
    """
    traits, entry, holder = f.traits, f.new[i], holder_of(f, i)
    event = entry.state * f.layout.action_count + entry.action
    first, end = f.layout.first_result[event], f.layout.first_result[event + 1]
    for j in range(end - first):
        traits.vacancies[j] = f.layout.results[first + j].state
    if i == 0 and traits.now.guest != NONE:
        _seat(f, holder, event, traits.now.guest, traits.now.guest_state)
    child = NONE if entry.node == NONE else f.nodes[entry.node].child
    while child != NONE:
        if f.nodes[child].held:
            _seat(f, holder, event, child, f.nodes[child].state)
        child = f.nodes[child].next_sibling
    for j in range(first_free, f.now.new):
        seat = 0
        while traits.vacancies[seat] != f.new[j].state:
            seat += 1
        traits.vacancies[seat] = NONE
        inherit(f, holder, event, seat, traits.first_entry + j)


@kernel
def _seat(f: Forest, holder: int, event: int, child: int, state: int) -> None:
    chosen = seen = 0
    for seat in range(f.layout.first_result[event + 1] - f.layout.first_result[event]):
        if f.traits.vacancies[seat] == state:
            seen += 1
            if seen == 1 or below(f, seen) == 0:
                chosen = seat
    f.traits.vacancies[chosen] = NONE
    inherit(f, holder, event, chosen, f.traits.scratch)
    pass_down(f, child, f.traits.scratch)


@only_with_traits
def adopt(f: Forest, i: int) -> None:
    """The i-th entry of the new piece has just become a node."""
    copy(f, f.traits.first_entry + i, f.new[i].node)


@only_with_traits
def undo(f: Forest) -> None:
    for i in range(f.traits.now.trail - 1, -1, -1):
        copy(f, f.traits.first_trail + i, f.traits.trail[i])
    for i in range(f.now.old):
        f.nodes[f.old[i].node].action = f.old[i].action


@only_with_traits
def keep_witness(f: Forest) -> None:
    """Of the last agent of this move whose probabilities were not valid: its cell and inputs."""
    traits = f.traits
    if traits.now.suspect != NONE and traits.witness[0] == NONE:
        traits.witness[0] = traits.now.suspect
        for i in range(traits.first_input + traits.size):
            traits.witness[1 + i] = traits.suspect[i]
