"""The other forms of a trajectory. Runs and filters use these, and never its arrays."""

from bisect import bisect_right
from typing import TYPE_CHECKING, Any

import numpy as np

from abmda._jit import Flags, Floats, Ints, allocating_kernel
from abmda._model.axes import Axes
from abmda._problem.arrays import Sums, Trajectory
from abmda._problem.problem import Problem
from abmda._problem.sums import owners, summed
from abmda._problem.trait_sums import with_trait_sums
from abmda._problem.traits import ACTION, CELL, PARENT, Agents, agents_of, with_agents

if TYPE_CHECKING:
    import xarray as xr

Path = Ints
"""A sparse trajectory: int32 rows (t, what, count) in order of t, the same in every window.

`what` is `state * A + action` for an event that ends at t, and `S * A + i` for t's i-th site.
"""

NO_PATH = np.zeros((0, 3), np.int32)


class Paths:
    """Between paths and trajectories, for a problem whose sites are in order of time.

    The problem's first time is the paths' `origin`.
    """

    def __init__(self, problem: Problem, origin: int) -> None:
        self._problem, self._origin = problem, origin
        times = problem.sites // problem.states
        self._first_site = np.searchsorted(times, range(problem.steps + 2))

    def trajectory(self, path: Path) -> Trajectory:
        events, injected = trajectory = self._problem.empty_trajectory()
        t, what, count = path.T
        by_time = events.reshape(len(events), -1)
        site = what - by_time.shape[1]
        acts, t = site < 0, t - self._origin
        by_time[t[acts] - 1, what[acts]] = count[acts]
        injected[self._first_site[t[~acts]] + site[~acts]] = count[~acts]
        return trajectory

    def path(self, trajectory: Trajectory, occupancy: Ints) -> Path:
        """Over the times of `occupancy`, and without what `with_first_sites` added."""
        injected = trajectory.injected[len(trajectory.injected) - self._first_site[-1] :]
        events, acts = trajectory.events, self._problem.acts
        return _sparse(events, acts, occupancy, injected, self._first_site, self._origin)


class Labelled:
    """Trajectories as users' functions see them. Making a new Dataset for each is slow."""

    def __init__(self, problem: Problem) -> None:
        import xarray as xr

        self._problem, axes = problem, problem.axes
        self._occupancy = np.zeros((problem.steps + 1, problem.states), problem.sum_type)
        self._events = np.zeros((problem.steps, problem.states, problem.actions), np.int64)
        occupancy = self._occupancy.reshape(-1, *axes.shape)
        events = self._events.reshape(-1, *axes.shape, problem.actions)
        occupancy.flags.writeable = events.flags.writeable = False
        self._dataset = xr.Dataset(
            {
                "occupancy": (("t", *axes.names), occupancy),
                "events": (("step", *axes.names, "action"), events),
            },
            {
                "t": np.arange(problem.steps + 1),
                "step": np.arange(problem.steps),
                "action": list(axes.actions),
                **{name: list(labels) for name, labels in axes.labels.items()},
            },
        )

    def view(self, trajectory: Trajectory, occupancy: Ints) -> "xr.Dataset":
        """Read-only, and changed by the next call."""
        self._occupancy[:], self._events[:] = occupancy, trajectory.events
        if agents := agents_of(trajectory):
            columns, rows = (
                agent_columns(self._problem, agents),
                agent_dimension(self._problem.axes),
            )
            return self._dataset.assign({name: (rows, each) for name, each in columns.items()})
        return self._dataset


def agent_dimension(axes: Axes) -> str:
    return "agent_row" if "agent" in axes.names else "agent"


def agent_columns(problem: Problem, agents: Agents) -> dict[str, np.ndarray]:
    """A trajectory's agents as users see them, with one row for each agent at each time."""
    axes, links = problem.axes, agents.links
    t, *positions = np.unravel_index(links[:, CELL], (problem.steps + 1, *axes.shape))
    columns = {"t": t, "parent": links[:, PARENT].astype(np.int64)}
    for (name, labels), position in zip(axes.labels.items(), positions, strict=True):
        is_mixed = len(set(map(type, labels))) > 1
        columns[name] = np.array(list(map(str, labels)) if is_mixed else labels)[position]
    columns["action"] = np.array([*axes.actions, ""])[links[:, ACTION]]
    columns |= dict(zip(axes.traits, agents.values.T, strict=True))
    if "parent" in (*axes.names, *axes.traits):  # the author's name wins
        columns["parent_row"] = links[:, PARENT].astype(np.int64)
    return {f"agent_{name}": each for name, each in columns.items()}


def flattened(trajectory: Trajectory) -> Ints | Floats:
    """The events, then the sites in the order of the injections' entries, rows and cells.

    Any agents with traits follow, so then its length varies.
    """
    counts, agents = [trajectory.events.ravel(), trajectory.injected], agents_of(trajectory)
    flat: Any = np.concatenate([*counts, agents.packed()] if agents else counts)
    return flat


def nonzeros(trajectory: Trajectory) -> Ints:
    """[2, n]: the places in `flattened` that are not zero, and their counts.

    Any agents follow whole, at the place -1, as the bits of their numbers.
    """
    events, injected = trajectory.events.ravel(), trajectory.injected
    taken, used = np.flatnonzero(events), np.flatnonzero(injected)
    parts: list[Any] = [[taken, events[taken]], [len(events) + used, injected[used]]]
    if agents := agents_of(trajectory):
        bits = agents.packed().view(np.int64)
        parts.append([np.full(len(bits), -1), bits])
    return np.hstack(parts)


def from_nonzeros(problem: Problem, places_and_counts: Ints) -> Trajectory:
    row = np.zeros(flat_size(problem), np.int32)
    places, counts = places_and_counts
    row[places[places >= 0]] = counts[places >= 0]
    if (places < 0).any():
        return unflattened(problem, np.append(row, counts[places < 0].view(np.float64)))
    return unflattened(problem, row)


def flat_size(problem: Problem) -> int:
    return problem.steps * problem.states * problem.actions + problem.injected_size


def unflattened(problem: Problem, row: Ints | Floats) -> Trajectory:
    size = flat_size(problem)
    events, injected = np.split(np.asarray(row[:size], np.int32), [size - problem.injected_size])
    counts = Trajectory(events.reshape(problem.steps, problem.states, problem.actions), injected)
    if problem.traits and len(row) > size:
        return with_agents(
            counts, Agents.unpacked(np.asarray(row[size:], float), problem.traits.size)
        )
    return counts


def statistics_of(problem: Problem, trajectory: Trajectory, occupancy: Ints) -> Ints | Floats:
    counts = summed(problem.statistics, occupancy, trajectory.events)
    if problem.traits is None or problem.traits.summed.max(initial=-1) < 0:
        return counts
    agents = agents_of(trajectory)
    assert agents, "a feasible trajectory lists its agents"
    return with_trait_sums(problem, counts, problem.statistics, agents)


def times_of(problem: Problem, members: Ints, of_events: Flags) -> Ints:
    """An action at t is known only once the step is over, so its time is t + 1."""
    return (
        members // np.where(of_events, problem.states * problem.actions, problem.states) + of_events
    )


def spans(problem: Problem, sums: Sums) -> tuple[Ints, Ints]:
    """The first and the last time of each sum."""
    first, last = sums.member[sums.member_start[:-1]], sums.member[sums.member_start[1:] - 1]
    return times_of(problem, first, sums.of_events), times_of(problem, last, sums.of_events)


def is_whole(problem: Problem, trajectory: Trajectory) -> bool:
    """Is it continuous, with as many agents from each injection as that can give?"""
    if problem.simulator:
        return True
    injections = problem.injections
    factor = owners(injections.sums.member_start)
    arrived = np.bincount(factor, trajectory.injected, len(injections.low))
    return bool(
        ((injections.low <= arrived) & (arrived <= injections.high)).all()
        and (actors(problem, trajectory.events) == problem.occupancy(trajectory)[:-1]).all()
    )


def actors(problem: Problem, events: Ints) -> Ints:
    """The agents that act in each cell of `events`, which may be of one time or of all."""
    return events[..., : problem.acts].sum(axis=-1, dtype=np.int32)


def with_first_sites(trajectory: Trajectory, arrivals: Ints) -> Trajectory:
    """For a problem that has more sites, ahead of the others."""
    return trajectory._replace(injected=np.concatenate([arrivals, trajectory.injected]))


def between(path: Path, after: int, end: int) -> Path:
    return path[bisect_right(path[:, 0], after) : bisect_right(path[:, 0], end)]


@allocating_kernel
def _sparse(
    events: Ints, acts: int, occupancy: Ints, injected: Ints, first_site: Ints, origin: int
) -> Path:
    _, states, actions = events.shape
    most = 0
    for n in occupancy.ravel():
        most += min(n, acts) + actions - acts
    for n in injected:
        most += n > 0
    path, rows = np.empty((most, 3), np.int32), 0
    for t in range(len(occupancy)):
        for state in range(states if t else 0):
            for action in range(0 if occupancy[t - 1, state] else acts, actions):
                n = events[t - 1, state, action]
                if n:
                    path[rows, 0], path[rows, 1] = origin + t, state * actions + action
                    path[rows, 2] = n
                    rows += 1
        for site in range(first_site[t], first_site[t + 1]):
            if injected[site]:
                path[rows, 0], path[rows, 1] = origin + t, states * actions + site - first_site[t]
                path[rows, 2] = injected[site]
                rows += 1
    return path[:rows]
