"""A scan of compound moves: some from each node in turn. Each leaves the posterior invariant."""

from abmda._jit import inline_kernel, kernel
from abmda._samplers.basis.crowds import move_crowd
from abmda._samplers.basis.density import correct_all
from abmda._samplers.basis.network import IN, OUT
from abmda._samplers.basis.reroute import plant, reroute
from abmda._samplers.basis.walk import CROWD_ROUTE, ROUTE, Counter, Walk
from abmda._samplers.stream import uniform

CROWD = 8.0  # agents: a node with this mean starts as many routes for crowds as for one agent
_MOST_FOR_CROWDS = 0.95
_STARTING = (0.3, 0.6)  # the chance of a route from an in port, and from an out port
_PLANTINGS = 4
_NODES_A_WORK = 64


@kernel
def scan(
    walk: Walk, first: int, end: int, scale: float, usual_length: float, work: int, routes: int
) -> int:
    """Visit places `first` to `end`, going round the nodes. Returns where it ran out of `work`.

    `routes` has the bits ROUTE and CROWD_ROUTE set if those moves are switched on.
    """
    walk.scale, walk.usual_length = scale, usual_length  # type: ignore[misc]
    network, counters = walk.network, walk.counters
    correct_all(walk)
    limit = counters[Counter.ROUTE_WORK.value] + work
    node = first % network.nodes
    for place in range(first, end):
        if counters[Counter.ROUTE_WORK.value] >= limit:
            return place
        counters[Counter.ROUTE_WORK.value] += place % _NODES_A_WORK == 0
        count = network.edges + node
        if walk.counts[count] or walk.guides.mean[count] > CROWD / 2 or node >= network.cells:
            _visit(walk, node, routes)
        node = node + 1 if node + 1 < network.nodes else 0
    return end


@kernel
def _visit(walk: Walk, node: int, routes: int) -> None:
    network, count = walk.network, walk.network.edges + node
    for side in (IN, OUT):
        port = 2 * node + side
        if side == IN and node >= network.cells:
            for _ in range(_PLANTINGS if network.low[count] < network.high[count] else 0):
                if _is_for_crowd(walk, count, routes):
                    move_crowd(walk, port)
                elif routes >> ROUTE & 1:
                    plant(walk, node)
            walk.counters[Counter.ROUTE_WORK.value] += 1
        elif network.port_start[port + 1] - network.port_start[port] > 1:
            if uniform(walk.stream) >= _STARTING[side]:
                continue
            if _is_for_crowd(walk, count, routes):
                move_crowd(walk, port)
            elif routes >> ROUTE & 1:
                reroute(walk, port)


@inline_kernel
def _is_for_crowd(walk: Walk, count: int, routes: int) -> bool:
    mean = walk.guides.mean[count] if routes >> CROWD_ROUTE & 1 else 0.0
    chance = min(mean**2 / (mean**2 + CROWD**2), _MOST_FOR_CROWDS)
    return mean > CROWD / 2 and uniform(walk.stream) < chance
