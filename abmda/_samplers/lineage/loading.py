"""Making a forest: from a trajectory or from nothing, with an orphan for each missing agent."""

import math

from abmda._jit import Ints, inline_kernel, kernel
from abmda._jit.unchecked import refer_unchecked
from abmda._problem.traits import ACTION, CELL, PARENT, SEAT
from abmda._samplers.lineage import forest, genealogy, growth, values
from abmda._samplers.lineage.cells import first_node, program_of, selects
from abmda._samplers.lineage.counts import count_agent, count_event, count_violations
from abmda._samplers.lineage.draws import draw_site_of, shuffle_gathered, uniform
from abmda._samplers.lineage.records import NONE, ORPHAN, ROOT, Forest
from abmda._samplers.lineage.starts import log_surprise
from abmda._samplers.lineage.variants import only_with_traits

DONE, NO_ROOM, NO_PLACE = range(3)
_TRIES = 100_000  # for values that a root's laws allow


@kernel
def fill_forest(empty: Forest, events: Ints, injected: Ints, eager: bool) -> int:
    """The trajectory is flat. If it is all zeros, the fixed injections are grown.

    With `eager`, pins that an observation only favours get orphans too.
    """
    f = refer_unchecked(empty)
    _add_trajectory(f, refer_unchecked(events), refer_unchecked(injected))
    _add_listed_agents(f)
    for group in range(f.layout.group_count - 1):
        while f.groups[group].roots < f.groups[group + 1].first_root - f.groups[group].first_root:
            growth.begin(f)
            growth.mark_root(f, draw_site_of(f, group))
            if not growth.grow(f, NONE, NONE):
                return NO_ROOM
            growth.commit(f)
    # Observations of one cell first, since their orphans may serve the wider ones too.
    for wide in range(2):
        for factor in range(f.layout.observation_count):
            record = f.factors[factor]
            if record.most_pins and wide == (
                f.factors[factor + 1].first_member > record.first_member + 1
            ):
                genealogy.repin(f, factor)
                while record.pins < (record.most_pins if eager else record.low):
                    outcome = _add_orphan(f, factor)
                    if outcome != DONE:
                        return outcome
    _mend_roots(f)
    f.now.violations = count_violations(f)
    return DONE


@kernel
def _add_trajectory(f: Forest, events: Ints, injected: Ints) -> None:
    """Each of the forests that have these counts, with equal chance."""
    layout = f.layout
    for site in range(f.groups[layout.group_count].first_site):
        for _ in range(injected[f.sites[site].injection]):
            _add_node(f, f.sites[site].cell, ROOT, site)
    for cell in range(layout.steps * layout.state_count):
        v, waiting = first_node(f, cell) + 0, 0
        while v != NONE:
            f.gathered[waiting] = v
            waiting += 1
            v = f.nodes[v].next_in_cell
        shuffle_gathered(f, 0, waiting)
        for action in range(layout.action_count if waiting else 0):
            for _ in range(events[cell * layout.action_count + action]):
                waiting -= 1
                _add_action(f, f.gathered[waiting], action)


@only_with_traits
def _add_listed_agents(f: Forest) -> None:
    """To a forest that is empty, so that each row becomes the node of the same number."""
    traits, links = f.traits, f.traits.listed_links
    for v in range(traits.listed):
        _add_node(f, links[4 * v + CELL], links[4 * v + PARENT], links[4 * v + SEAT])
        for k in range(traits.size):
            traits.values[values.place_of(f, v) + k] = traits.listed_values[v * traits.size + k]
        if links[4 * v + ACTION] != NONE:
            _count_action(f, v, links[4 * v + ACTION])


@only_with_traits
def _give_values(f: Forest, v: int, seat: int) -> None:
    parent = f.nodes[v].parent
    if parent == ROOT:
        values.draw_values(f, f.nodes[v].state, v)
    else:
        event = f.nodes[parent].state * f.layout.action_count + f.nodes[parent].action
        values.inherit(f, parent, event, seat, v)


@only_with_traits
def _mend_roots(f: Forest) -> None:
    """Nothing has judged their values, and a proposal may be one that its law never gives."""
    last = f.groups[f.layout.group_count - 1]
    for i in range(last.first_root + last.roots):
        v = f.roots[i].node
        for _ in range(_TRIES):
            if log_surprise(f, f.nodes[v].state, values.place_of(f, v)) > -math.inf:
                break
            growth.begin(f)
            values.draw_values(f, f.nodes[v].state, f.traits.spare)
            values.pass_down(f, v, f.traits.spare)


@kernel
def _add_node(f: Forest, cell: int, parent: int, place: int) -> None:
    """`place` is a root's site, and any other node's seat."""
    v = forest.new_node(f)
    forest.enter_cell(f, v, cell, cell // f.layout.state_count, cell % f.layout.state_count)
    forest.hang(f, v, parent, place if parent == ROOT else NONE)
    f.nodes[v].action = NONE
    _give_values(f, v, place)
    growth.begin(f)
    growth.mark_old(f, v, True)
    count_agent(f, f.old[0], 1, False)


@inline_kernel
def _count_action(f: Forest, v: int, action: int) -> None:
    f.nodes[v].action = action
    growth.begin(f)
    growth.mark_old(f, v, False)
    count_event(f, f.old[0], 1, False)


@inline_kernel
def _add_action(f: Forest, v: int, action: int) -> None:
    layout, node = f.layout, f.nodes[v]
    _count_action(f, v, action)
    event = node.state * layout.action_count + action
    first = layout.first_result[event]
    for i in range(first, layout.first_result[event + 1]):
        _add_node(f, (node.t + 1) * layout.state_count + layout.results[i].state, v, i - first)


@kernel
def _add_orphan(f: Forest, factor: int) -> int:
    """Grow a pinned orphan in one of the observation's cells, drawn by α."""
    layout, cell, total = f.layout, NONE, 0.0
    for i in range(f.factors[factor].first_member, f.factors[factor + 1].first_member):
        t, state = divmod(layout.members[i], layout.state_count)
        alpha = f.alpha[layout.members[i]]
        allowed = not f.factors[factor].of_events
        for action in range(0 if allowed else layout.action_count):
            possible = layout.possible[program_of(f, t, state) * layout.action_count + action] > 0
            allowed |= possible and selects(f, factor, layout.members[i], action)
        total += alpha * allowed
        if allowed and uniform(f) * total <= alpha:
            cell = layout.members[i]
    if cell == NONE:
        return NO_PLACE
    v = forest.new_node(f)
    t, state = divmod(cell, layout.state_count)
    forest.enter_cell(f, v, cell, t, state)
    forest.hang(f, v, ORPHAN, NONE)
    forest.hold(f, v)
    genealogy.pin(f, factor, v)
    f.nodes[v].rising, f.nodes[v].action = 1, NONE
    growth.begin(f)
    values.orphan(f, v)
    growth.mark_new(f, v, t, state, True)
    if not growth.grow(f, NONE, NONE):
        return NO_ROOM
    growth.commit(f)
    return DONE
