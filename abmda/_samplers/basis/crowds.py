"""Routes for many agents at once, where a node holds a crowd.

The route is drawn from the counts' means in warm-up, and the number of agents from the density's
curvature along it. Neither depends on the present counts or on the sign, so it is symmetric.
"""

import math

from abmda._jit import kernel
from abmda._samplers.basis.density import add_to_sums, keep, note_invalid, undo, weigh_edit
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
from abmda._samplers.basis.walk import CROWD_ROUTE, LONGEST_ROUTE, Counter, Walk
from abmda._samplers.stream import below, uniform

_TURNING = 0.1  # at each node, on the share of routes that turn by choice
_SHARE_TURNING = 0.1
_STEPS_AFTER_TURNING = 12  # ends that are out of step in time seldom meet
_MOST_AGENTS = 2**20


@kernel
def move_crowd(walk: Walk, port: int) -> None:
    """From an open port agents are added or removed; from another they change edges."""
    edit = walk.edit
    walk.tries[CROWD_ROUTE].tried += 1
    if _draw_route(walk, port):
        add_to_sums(walk)
        curvature = 1.0 / walk.guides.mean[walk.network.edges + (port >> 1)]
        for count in edit.touched[: edit.touches]:
            curvature += edit.change[count] ** 2 * walk.guides.curvature[count]
        reach = walk.scale / math.sqrt(curvature) if curvature > 0 else 0.0
        agents = 1 + int(uniform(walk.stream) * min(reach, _MOST_AGENTS))
        for count in edit.touched[: edit.touches]:
            walk.counts[count] += (agents - 1) * edit.change[count]
            edit.change[count] *= agents
        weigh_edit(walk)
        note_invalid(walk, edit.outside + edit.barred)
        log_ratio = edit.log_approximation + edit.log_correction
        accepted = edit.outside == edit.barred == 0 and uniform(walk.stream) < math.exp(log_ratio)
        if reach > 1:
            walk.counters[Counter.CROWD_MOVES.value] += 1
            walk.counters[Counter.CROWD_ACCEPTED.value] += accepted
        if accepted:
            walk.tries[CROWD_ROUTE].accepted += 1
            keep(walk)
    undo(walk)
    clear_route(walk)


@kernel
def _draw_route(walk: Walk, port: int) -> bool:
    # Favouring the busier edges makes routes as long as agents' stays; not doing so, short.
    favour = below(walk.stream, 3)
    sign, came = 1 if uniform(walk.stream) < 0.5 else -1, NONE
    turns = not is_open(walk, port)
    if turns:
        came = _step(walk, port, -sign, True, NONE, favour)
        if came == NONE:
            return False
    limit, turning = LONGEST_ROUTE, _TURNING if uniform(walk.stream) < _SHARE_TURNING else 0.0
    while walk.route.steps < limit:
        if is_open(walk, way_out(port, sign, turns)[0]):
            take_step(walk, port, sign, turns, NONE)
        elif _step(walk, port, sign, turns, came, favour) == NONE:
            return False
        port, sign, came = next_end(walk)
        if port == NONE:
            return True
        turns = _is_fixed(walk, walk.network.edges + (port >> 1)) or (
            uniform(walk.stream) < turning and _weigh_edges(walk, port, came, favour) > 0
        )
        if turns:
            limit = min(limit, walk.route.steps + _STEPS_AFTER_TURNING)
    return False


@kernel
def _step(walk: Walk, port: int, sign: int, turns: bool, came: int, favour: int) -> int:
    leaving, change = way_out(port, sign, turns)
    total = _weigh_edges(walk, leaving, came if turns else NONE, favour)
    if total == 0:
        return NONE
    slot = draw_slot(walk, leaving, total)
    edge = walk.network.port_edge[slot]
    take_step(walk, port, sign, turns, slot)
    loosen(walk, edge, change, leaving)
    return edge


@kernel
def _weigh_edges(walk: Walk, port: int, came: int, favour: int) -> float:
    network, total = walk.network, 0.0
    first = network.port_start[port]
    for i in range(network.port_start[port + 1] - first):
        edge = network.port_edge[first + i]
        weight = 0.0 if edge == came or _is_fixed(walk, edge) else float(walk.guides.mean[edge])
        if weight > 1:
            weight = (1.0, math.sqrt(weight), weight)[favour]
        walk.route.weight[i] = weight
        total += weight
    return total


@kernel
def _is_fixed(walk: Walk, count: int) -> bool:
    return walk.network.low[count] == walk.network.high[count]
