"""Routes for one agent: a new future or a new past, or a whole new line of descent.

An edge is removed in proportion to its count. One is added in proportion to π and to the weight
of what its other ends can lead to. Those chances nearly cancel the change in the density.
"""

import math

from abmda._jit import inline_kernel, kernel
from abmda._samplers.basis.density import (
    add_to_sums,
    brood_mean,
    cell_row,
    has_terms,
    keep,
    log_terms,
    note_invalid,
    tail_of,
    undo,
    weigh_edit,
)
from abmda._samplers.basis.network import IN
from abmda._samplers.basis.route import (
    NONE,
    clear_route,
    draw_slot,
    is_open,
    loosen,
    next_end,
    take_step,
    way_out,
)
from abmda._samplers.basis.walk import LONGEST_ROUTE, ROUTE, Counter, Walk
from abmda._samplers.stream import uniform

_TURNING = (0.02, 0.07)  # the odds that a removal turns at an in port, and at an out port
_STEEPEST = 50.0
_STUCK = -2


@kernel
def reroute(walk: Walk, port: int) -> None:
    """Move one of a node's agents to another edge of this port, and follow both edges."""
    route, edge_at = walk.route, walk.network.port_edge
    old = _choose(walk, port, 1, True, NONE, 1.0)
    new = _choose(walk, port, -1, True, NONE, 1.0) if old >= 0 else NONE
    if new >= 0 and edge_at[old] != edge_at[new]:
        # The reverse move starts by removing the new edge, so either may be followed first.
        ends = (edge_at[old], -1), (edge_at[new], 1)
        first = int(uniform(walk.stream) < 0.5)
        for edge, change in (ends[first], ends[1 - first]):
            loosen(walk, edge, change, port)
        _finish(walk, route.steps)
    else:
        undo(walk)
    clear_route(walk)


@kernel
def plant(walk: Walk, source: int) -> None:
    """Inject one more agent and grow its descendants, or remove one with its descendants."""
    port, sign = 2 * source + IN, 1 if uniform(walk.stream) < 0.5 else -1
    chance = _chance_to_plant(walk, port, sign)
    if uniform(walk.stream) < chance:
        slot = _choose(walk, port, sign, False, NONE, chance)
        if slot >= 0:
            loosen(walk, walk.network.port_edge[slot], sign, port ^ 1)
            _finish(walk, walk.route.steps)
        clear_route(walk)


@kernel
def _finish(walk: Walk, opening: int) -> None:
    """Follow the loose ends that the `opening` steps left, then accept or reject."""
    edit = walk.edit
    walk.tries[ROUTE].tried += 1
    if _follow(walk):
        edited = edit.touches
        add_to_sums(walk)
        weigh_edit(walk)
        note_invalid(walk, edit.outside + edit.barred)
        if edit.outside == 0 and edit.barred == 0:
            log_ratio = edit.log_approximation + edit.log_correction + _retrace(walk, opening)
            for i in range(edited):
                walk.counts[edit.touched[i]] += edit.change[edit.touched[i]]
            if log_ratio >= 0 or uniform(walk.stream) < math.exp(log_ratio):
                walk.counters[Counter.ACCEPTED_STEPS.value] += walk.route.steps
                walk.counters[Counter.ACCEPTED_SQUARES.value] += walk.route.steps**2
                walk.tries[ROUTE].accepted += 1
                keep(walk)
                return
    undo(walk)


@kernel
def _follow(walk: Walk) -> bool:
    # Long routes are dear and seldom accepted, so most are given up. The reverse is as long.
    limit = min(walk.usual_length / math.sqrt(uniform(walk.stream)), LONGEST_ROUTE)
    while True:
        port, sign, came = next_end(walk)
        if port == NONE:
            return True
        through, turn = _chances(walk, port, sign)
        left = uniform(walk.stream)
        if left >= through + turn or walk.route.steps >= limit:
            return False
        turns = left >= through
        slot = _choose(walk, port, sign, turns, came, turn if turns else through)
        if slot == _STUCK:
            return False
        if slot != NONE:
            leaving, change = way_out(port, sign, turns)
            loosen(walk, walk.network.port_edge[slot], change, leaving)


@kernel
def _choose(walk: Walk, port: int, sign: int, turns: bool, came: int, chance: float) -> int:
    """Draw the edge that answers a loose end, take that step and record it."""
    route, slot = walk.route, NONE
    leaving, change = way_out(port, sign, turns)
    if not is_open(walk, leaving):
        total = _weigh_edges(walk, leaving, change, came if turns else NONE)
        if not 0 < total < math.inf:
            return _STUCK
        slot = draw_slot(walk, leaving, total)
        chance *= route.weight[slot - walk.network.port_start[leaving]] / total
    for i, part in enumerate((port, sign, int(turns), came, slot)):
        route.step[route.steps, i] = part
    route.chance[route.steps] = chance
    take_step(walk, port, sign, turns, slot)
    return slot


@kernel
def _retrace(walk: Walk, opening: int) -> float:
    """The log of the reverse route's chance over this one's. It takes back the edges and nodes."""
    network, route, log_ratio = walk.network, walk.route, 0.0
    for i in range(route.steps):
        step = route.step[opening - 1 - i if i < opening else i]
        port, sign, turns = step[0], -step[1], step[2] > 0
        came, slot = step[3], step[4]
        if i >= opening:
            chance = _chances(walk, port, sign)[int(turns)]
        else:
            chance = 1.0 if turns else _chance_to_plant(walk, port, sign)
        if slot != NONE:
            leaving, change = way_out(port, sign, turns)
            total = _weigh_edges(walk, leaving, change, came if turns else NONE)
            weight = route.weight[slot - network.port_start[leaving]]
            chance *= weight / total if 0 < total < math.inf else 0.0
            walk.counts[network.port_edge[slot]] += change
        if not turns:
            walk.counts[network.edges + (port >> 1)] += sign
        log_ratio += math.log(chance / route.chance[i])
    return log_ratio


@kernel
def _weigh_edges(walk: Walk, port: int, change: int, came: int) -> float:
    network, total, tail, row = walk.network, 0.0, NONE, 0
    first = network.port_start[port]
    for i in range(network.port_start[port + 1] - first):
        edge = network.port_edge[first + i]
        n = walk.counts[edge]
        if change < 0:
            weight = float(n - (edge == came)) if n > network.low[edge] else 0.0
        else:
            weight = odds(walk, edge, n, 1)
        if change > 0 and weight > 0:
            if edge >= network.events:
                weight *= math.exp(walk.guides.slope[edge])
            elif tail_of(walk, edge) < network.cells:  # a brood's mean is in its source's odds
                if tail != tail_of(walk, edge):
                    tail = tail_of(walk, edge)
                    row = cell_row(walk, tail)
                weight *= walk.tables.probability[row, network.action[edge]]
            answered = port
            for j in range(network.end_start[edge], network.end_start[edge + 1]):
                end = network.end_port[j]
                if end == answered:
                    answered = NONE
                else:
                    through, turn = ways_on(walk, end, walk.counts[network.edges + (end >> 1)])
                    weight *= through + turn
        walk.route.weight[i] = weight
        total += weight
    return total


@inline_kernel
def _chances(walk: Walk, port: int, sign: int) -> tuple[float, float]:
    """That a loose end goes through, and that it turns."""
    count = walk.network.edges + (port >> 1)
    if sign > 0:
        through, turn = ways_on(walk, port, walk.counts[count])
    else:
        through, turn = odds(walk, count, walk.counts[count], -1), _TURNING[port & 1]
    total = through + turn
    return (through / total, turn / total) if total > 0 else (0.0, 0.0)


@inline_kernel
def ways_on(walk: Walk, port: int, n: int) -> tuple[float, float]:
    """The weights of going through and of turning, for one more agent at a node that holds n.

    Each is what the step gains, times the chance that a removal would take the same way back.
    """
    count, turning = walk.network.edges + (port >> 1), _TURNING[port & 1]
    up, message = odds(walk, count, n, 1), walk.guides.message
    through = message[port ^ 1] * up / (1 + turning * up)
    if n == 0:
        return through, 0.0
    return through, n / message[port] * turning / (turning + odds(walk, count, n, -1))


@inline_kernel
def odds(walk: Walk, count: int, n: int, sign: int) -> float:
    """How a count's terms change with one agent more or fewer; zero beyond its bounds."""
    if n == 0 and sign > 0 and walk.network.is_plain[count]:
        return 1.0
    if not walk.network.low[count] <= n + sign <= walk.network.high[count]:
        return 0.0
    if is_brood(walk, count):
        mean = brood_mean(walk, count - walk.network.edges)
        return (mean if sign > 0 else 1 / mean) if 1e-300 < mean < math.inf else 0.0
    return _term_odds(walk, count, n, sign) if has_terms(walk, count) else 1.0


@inline_kernel
def is_brood(walk: Walk, count: int) -> bool:
    return walk.network.first_brood <= count - walk.network.edges < walk.network.nodes


@kernel
def _term_odds(walk: Walk, count: int, n: int, sign: int) -> float:
    after = log_terms(walk, count, n + sign)
    if after == -math.inf:
        return 0.0
    found = math.exp(min(after - log_terms(walk, count, n), _STEEPEST))
    if count >= walk.network.edges + walk.network.cells:  # any of a source's agents may be the new
        return found * (n + 1) if sign > 0 else found / n
    return found


@kernel
def _chance_to_plant(walk: Walk, port: int, sign: int) -> float:
    count, future = walk.network.edges + (port >> 1), walk.guides.message[port ^ 1]
    n = walk.counts[count]
    found = odds(walk, count, n, sign)
    return min(found * future / (n + 1) if sign > 0 else found * n / future, 1.0)
