"""A scan of compound moves: some from each node in turn. Each leaves the posterior invariant."""

from abmda._jit import kernel
from abmda._samplers.basis.crowds import move_crowd
from abmda._samplers.basis.density import correct_all
from abmda._samplers.basis.network import IN, OUT
from abmda._samplers.basis.reroute import plant, reroute
from abmda._samplers.basis.route import is_open
from abmda._samplers.basis.walk import Counter, Walk
from abmda._samplers.reference import refer, routine
from abmda._samplers.stream import uniform

CROWD = 8.0  # agents: a node with this mean starts as many routes for crowds as for one agent
_MOST_FOR_CROWDS = 0.9
_PLANTINGS = 4
_NODES_A_WORK = 64


@kernel
def scan(whole: Walk, first: int, end: int, scale: float, most_work: int) -> int:
    """Visit places `first` to `end`, going round the nodes. Returns where it stopped."""
    walk = refer(whole)
    network, counters = walk.network, walk.counters
    correct_all(walk)
    limit = counters[Counter.ROUTE_WORK.value] + most_work
    node = first % network.nodes
    for place in range(first, end):
        if counters[Counter.ROUTE_WORK.value] >= limit:
            return place
        counters[Counter.ROUTE_WORK.value] += place % _NODES_A_WORK == 0
        _visit(walk, node, scale)
        node = node + 1 if node + 1 < network.nodes else 0
    return end


@routine
def _visit(walk: Walk, node: int, scale: float) -> None:
    network = walk.network
    count = network.edges + node
    mean = walk.guides.mean[count]
    for_crowds = min(mean**2 / (mean**2 + CROWD**2), _MOST_FOR_CROWDS) if mean > CROWD / 2 else 0.0
    for port in (2 * node + IN, 2 * node + OUT):
        if node >= network.cells and is_open(walk, port):
            for _ in range(_PLANTINGS if network.low[count] < network.high[count] else 0):
                if for_crowds and uniform(walk.stream) < for_crowds:
                    move_crowd(walk, port, scale)
                else:
                    plant(walk, node)
            walk.counters[Counter.ROUTE_WORK.value] += 1
        elif (for_crowds or walk.counts[count]) and _has_choice(walk, port):
            if for_crowds and uniform(walk.stream) < for_crowds:
                move_crowd(walk, port, scale)
            else:
                reroute(walk, port)


@routine
def _has_choice(walk: Walk, port: int) -> bool:
    return walk.network.port_start[port + 1] - walk.network.port_start[port] > 1
