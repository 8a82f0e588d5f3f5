"""Sums over cells and events: making them from selectors, and taking them over a trajectory."""

import numpy as np

from abmda._jit import Flags, Ints, allocating_kernel, inline_kernel, shared
from abmda._model.axes import Axes
from abmda._model.selectors import Boxes
from abmda._problem.arrays import Dynamics, Sums
from abmda._problem.limits import check_agents

_ALWAYS_FEW = 1000  # agents, for which the check would only take time


def starts(sizes: Ints, dtype: type = np.int64) -> Ints:
    """The `x_start` of a ragged list whose lists have these sizes."""
    return np.concatenate([[0], np.cumsum(sizes)]).astype(dtype)


def owners(start: Ints) -> Ints:
    """For each item of a ragged list, the list that it is in."""
    return np.repeat(np.arange(len(start) - 1), np.diff(start))


def sums_of(axes: Axes, boxes: Boxes, only: Flags | None = None) -> Sums:
    """With `only` [S], or [box, S], the other states are left out."""
    start, widths = starts(boxes.sizes()), boxes.widths()
    box = owners(start)
    rest = np.arange(start[-1]) - start[box]
    member, stride = np.zeros_like(rest), np.ones_like(rest)
    actions = np.where(boxes.of_events, len(axes.actions), 1)[box]
    sizes: list[int | Ints] = [1, *axes.shape, actions]
    for dimension, size in reversed(list(enumerate(sizes))):
        rest, offset = np.divmod(rest, widths[box, dimension])
        member += boxes.nth(dimension, box, offset) * stride
        stride *= size
    if only is not None:
        kept = np.broadcast_to(only, (len(widths), axes.size))[box, member // actions % axes.size]
        start, member = starts(np.bincount(box[kept], minlength=len(widths))), member[kept]
    return Sums(start, member, np.array(boxes.of_events))


def summed(sums: Sums, occupancy: np.ndarray, events: Ints) -> np.ndarray:
    """`totals`, of counts or of a simulator's real measures."""
    if occupancy.dtype.kind != "f":
        return totals(sums, occupancy, events)
    values = occupancy.ravel()[sums.member]
    return np.bincount(owners(sums.member_start), values, len(sums.of_events)).astype(float)


@allocating_kernel
@shared
def totals(sums: Sums, occupancy: Ints, events: Ints) -> Ints:
    cells, actions = occupancy.ravel(), events.ravel()
    result = np.zeros(len(sums.of_events), np.int64)
    for i in range(len(result)):
        result[i] = total_of(sums, i, cells, actions)
    return result


@inline_kernel
def total_of(sums: Sums, i: int, cells: Ints, events: Ints) -> int:
    counts, total = events if sums.of_events[i] else cells, 0
    for member in sums.member[sums.member_start[i] : sums.member_start[i + 1]]:
        total += counts[member]
    return total


def count_occupancy(dynamics: Dynamics, sites: Ints, events: Ints, injected: Ints) -> Ints:
    occupancy, by_time = _count_occupancy(dynamics, sites, events, injected)
    if by_time.max() > _ALWAYS_FEW:
        check_agents(dynamics, by_time)
    return occupancy


@allocating_kernel
def _count_occupancy(
    dynamics: Dynamics, sites: Ints, events: Ints, injected: Ints
) -> tuple[Ints, Ints]:
    """With each time's total, in 64 bits."""
    steps, states, actions = events.shape
    occupancy, agents = np.zeros((steps + 1, states), np.int32), np.zeros(steps + 1, np.int64)
    cells = occupancy.ravel()
    for site in range(len(sites)):
        cells[sites[site]] += injected[site]
        agents[sites[site] // states] += injected[site]
    flat = events.ravel()
    for t in range(steps):
        for event in range(states * actions):
            n = flat[t * states * actions + event]
            if n:
                for i in range(dynamics.result_start[event], dynamics.result_start[event + 1]):
                    occupancy[t + 1, dynamics.result[i]] += n
                    agents[t + 1] += n
    return occupancy, agents
