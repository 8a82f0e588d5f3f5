"""Building a compound move: a change of many edges that keeps the trajectory continuous.

Changing an edge leaves a *loose end* at each of its ports: +1 or -1 that the node must answer. It
goes *through*, changing the node's count and an edge on the other side alike, or it *turns*, taking
the change back from another edge on the same side. Either leaves new loose ends. Opposite ends at
one port cancel, and an end that goes through a source or the last time is gone.

Ends are taken in the order that they were made, whatever their signs. So the same steps with every
sign changed are a route too, and it is the reverse move.
"""

from abmda._jit import inline_kernel, kernel
from abmda._samplers.basis.density import add
from abmda._samplers.basis.network import IN, OUT
from abmda._samplers.basis.walk import Counter, Walk
from abmda._samplers.stream import uniform

NONE = -1


@inline_kernel
def is_open(walk: Walk, port: int) -> bool:
    """Is it the out port of a cell at the last time, or the in port of a source?"""
    node, network = port >> 1, walk.network
    if node >= network.cells:
        return port & 1 == IN
    return port & 1 == OUT and node >= network.cells - network.states


@inline_kernel
def way_out(port: int, sign: int, turns: bool) -> tuple[int, int]:
    """The port whose edges answer a loose end, and the change that one of them takes."""
    return (port, -sign) if turns else (port ^ 1, sign)


@kernel
def draw_slot(walk: Walk, port: int, total: float) -> int:
    """One of the port's places in `port_edge`, by `route.weight`, whose `total` is positive."""
    first, left, found = walk.network.port_start[port], uniform(walk.stream) * total, 0
    for i in range(walk.network.port_start[port + 1] - first):
        if walk.route.weight[i] > 0:
            found, left = i, left - walk.route.weight[i]
            if left < 0:
                break
    return first + found


@kernel
def loosen(walk: Walk, edge: int, change: int, answered: int) -> None:
    """Leave a loose end at each port of a changed edge, but for the one that it answers."""
    network, route = walk.network, walk.route
    for i in range(network.end_start[edge], network.end_start[edge + 1]):
        port = network.end_port[i]
        if port == answered:
            answered = NONE  # a second result in the same cell is still loose
        else:
            route.loose[port] += change
            route.waiting[route.last, 0], route.waiting[route.last, 1] = port, edge
            route.last += 1


@kernel
def next_end(walk: Walk) -> tuple[int, int, int]:
    """The port, sign and edge of the oldest loose end; the port is NONE when none is left."""
    route = walk.route
    while route.first < route.last:
        port, edge = route.waiting[route.first, 0], route.waiting[route.first, 1]
        route.first += 1
        if route.loose[port]:
            sign = 1 if route.loose[port] > 0 else -1
            route.loose[port] -= sign
            return port, sign, edge
    return NONE, 0, NONE


@kernel
def take_step(walk: Walk, port: int, sign: int, turns: bool, slot: int) -> None:
    """Answer a loose end with the edge at `slot`, or with none if it is NONE."""
    if not turns:
        add(walk, walk.network.edges + (port >> 1), sign)
    if slot != NONE:
        add(walk, walk.network.port_edge[slot], way_out(port, sign, turns)[1])
    walk.route.steps += 1


@kernel
def clear_route(walk: Walk) -> None:
    route = walk.route
    for i in range(route.first, route.last):
        route.loose[route.waiting[i, 0]] = 0
    walk.counters[Counter.ROUTE_WORK.value] += route.steps
    route.first = route.last = route.steps = 0
