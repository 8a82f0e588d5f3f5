"""Between a trajectory and the blocks' paths through their trellises."""

import numpy as np

from abmda._jit import Ints, allocating_kernel, kernel
from abmda._problem.arrays import Trajectory
from abmda._samplers.blocks.layout import Graph
from abmda._samplers.blocks.running import ABSENT


@kernel
def find_paths(graph: Graph, trajectory: Trajectory, sizes: Ints, paths: Ints) -> None:
    """Fill `paths`, leaving absent each block whose history is not in its trellis.

    `sizes` [block, T + 1] is how many events and arrivals the trajectory has in each layer.
    """
    content, times = graph.content, paths.shape[1]
    steps, states, actions = trajectory.events.shape
    for block, path in enumerate(paths):
        root = node = graph.level_start[block * (times + 1)]
        for t in range(times):
            path[t] = ABSENT
            for edge in range(graph.edge_start[node], graph.edge_start[node + 1]):
                deed, size, matches = graph.deed[edge], 0, True
                for i in range(content.start[deed], content.start[deed + 1]):
                    item, size = int(content.item[i]), size + content.number[i]
                    if item < states * actions:
                        there = trajectory.events[t - 1, item // actions, item % actions]
                    else:
                        there = trajectory.injected[item - states * actions]
                    matches &= there == content.number[i]
                if matches and size == sizes[block, t]:
                    path[t] = edge
            if path[t] == ABSENT:
                for each in range(steps + 1):
                    path[each] = ABSENT
                break
            node = root + graph.target[path[t]]


@allocating_kernel
def show(
    graph: Graph,
    results: tuple[Ints, Ints],
    sites: Ints,
    paths: Ints,
    shown: Ints,
    trajectory: Trajectory,
    occupancy: Ints,
) -> None:
    """Bring the trajectory and the occupancy, which are those of `shown`, up to date."""
    content, deed = graph.content, graph.deed
    (result_start, result), size = results, occupancy.shape[1] * trajectory.events.shape[2]
    events, start = trajectory.events.reshape(len(trajectory.events), size), content.start
    items, numbers, one = content.item, content.number, np.uint32(1)
    for block in range(len(paths)):
        path, former = paths[block], shown[block]
        for t in range(len(path)):
            if path[t] == former[t]:
                continue
            for edge, sign in ((former[t], -1), (path[t], 1)):
                if edge == ABSENT:
                    continue
                own = deed[np.uint32(edge)]
                for i in range(start[own], start[own + one]):
                    item, count = items[i], sign * numbers[i]
                    if item >= size:
                        trajectory.injected[item - size] += count
                        occupancy[t, sites[item - size] % occupancy.shape[1]] += count
                        continue
                    events[np.uint64(t - 1), item] += count
                    for j in range(
                        np.uint64(result_start[item]), np.uint64(result_start[item + one])
                    ):
                        occupancy[t, np.uint64(result[j])] += count
            former[t] = path[t]
