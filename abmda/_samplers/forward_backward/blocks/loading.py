"""Between a trajectory and the blocks' paths through their trellises."""

from abmda._jit import Ints, allocating_kernel, kernel
from abmda._problem.arrays import Trajectory
from abmda._samplers.forward_backward.blocks.layout import Graph, Lists
from abmda._samplers.forward_backward.blocks.running import ABSENT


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
    content: Lists,
    deed: Ints,
    results: tuple[Ints, Ints],
    sites: Ints,
    paths: Ints,
    shown: Ints,
    trajectory: Trajectory,
    occupancy: Ints,
) -> None:
    """Bring the trajectory and the occupancy, which are those of `shown`, up to date."""
    (result_start, result), size = results, occupancy.shape[1] * trajectory.events.shape[2]
    events, start = trajectory.events.reshape(len(trajectory.events), size), content.start
    for block in range(len(paths)):
        for t in range(paths.shape[1]):
            if paths[block, t] == shown[block, t]:
                continue
            for edge, sign in ((shown[block, t], -1), (paths[block, t], 1)):
                if edge == ABSENT:
                    continue
                for i in range(start[deed[edge]], start[deed[edge] + 1]):
                    item, count = content.item[i], sign * content.number[i]
                    if item >= size:
                        trajectory.injected[item - size] += count
                        occupancy[t, sites[item - size] % occupancy.shape[1]] += count
                        continue
                    events[t - 1, item] += count
                    for j in range(result_start[item], result_start[item + 1]):
                        occupancy[t, result[j]] += count
            shown[block, t] = paths[block, t]
