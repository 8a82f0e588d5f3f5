"""Joint draws of θ and of the agents at every time, from which a forecast can start in the past."""

from collections.abc import Iterable

import numpy as np
import xarray as xr

from abmda._jit import Floats, Ints
from abmda._problem.arrays import Trajectory
from abmda._problem.problem import Problem
from abmda._problem.traits import CELL, agents_of, padded
from abmda._results.groups import coordinate

_MOST_CELLS = 10_000_000  # in all the draws that are kept
_MOST_DRAWS = 1000


def most_pasts(problem: Problem) -> int:
    """How many are worth keeping. With traits each lists every agent at every time."""
    times = problem.steps + 1
    most = min(max(2000 // times, 100), 500) if problem.traits else _MOST_DRAWS
    return min(_MOST_CELLS // (times * problem.states), most)


def past_row(trajectory: Trajectory, occupancy: Ints, theta: Floats, problem: Problem) -> Floats:
    """One draw as a row that is mostly zero, since it holds how each count changes in a step."""
    parts = [theta, np.diff(occupancy, axis=0, prepend=0).ravel()]
    if agents := agents_of(trajectory):  # one is added to the cell, so that no agent is all zeros
        parts.append(np.column_stack([agents.links[:, CELL] + 1, agents.values]).ravel())
    if problem.simulator:
        parts.append(problem.simulator.seeds(trajectory))
    return np.concatenate(parts, dtype=float)


def past_groups(problem: Problem, rows: Iterable[tuple[Ints, Floats]]) -> dict[str, xr.Dataset]:
    """From the places and values of each row that are not zero."""
    size, width = len(problem.parameters), 1 + len(problem.axes.traits)
    end = size + (problem.steps + 1) * problem.states
    thetas, changes, agents, seeds = [], [], [], []
    for i, (unsigned, values) in enumerate(rows):
        places = unsigned.astype(np.int64)
        a, b = np.searchsorted(places, [size, end])
        thetas.append(np.bincount(places[:a], values[:a], size))
        changes.append(np.stack([np.full(b - a, i), places[a:b] - size, values[a:b]]))
        if problem.simulator:
            seeds.append(np.bincount(places[b:] - end, values[b:], problem.steps + 1))
            continue
        count = (places[-1] - end) // width + 1 if b < len(places) else 0
        listed = np.bincount(places[b:] - end, values[b:], count * width).reshape(count, width)
        agents.append(np.column_stack([np.full(count, i), listed[:, 0] - 1, listed[:, 1:]]))
    if not thetas:
        return {}
    variables = {
        "theta": (("sample", "parameter"), np.array(thetas, float)),
        "changes": (
            ("sample_cell_and_size", "change"),
            np.hstack(changes).astype(float if problem.is_real else np.int32),
        ),
    }
    if problem.traits:
        variables["agents"] = (("agent", "sample_cell_and_traits"), np.vstack(agents))
    if problem.simulator:
        variables["seeds_"] = (("sample", "seed_"), np.array(seeds, np.int64))
    names = coordinate([each.name for each in problem.parameters])
    return {"past": xr.Dataset(variables, {"parameter": names})}


def history_of(past: xr.Dataset, draw: int, times: int, states: int) -> Ints:
    """One draw's occupancy [t, S]."""
    changes = past["changes"].values
    _, cell, change = changes[:, changes[0] == draw]
    steps = np.zeros(times * states, changes.dtype)
    steps[cell.astype(np.int64)] = change
    return steps.reshape(times, states).cumsum(axis=0)


def state_at(past: xr.Dataset, states: int, t: int) -> tuple[Floats, Ints, Floats | None]:
    """θ, the occupancy [draw, S] at t, and any agents as in `Sample.agents`."""
    theta, changes = past["theta"].values, past["changes"].values
    sample, cell, change = changes[:, changes[1] // states <= t]
    occupancy = np.zeros((len(theta), states), changes.dtype)
    np.add.at(occupancy, (sample.astype(int), cell.astype(int) % states), change)
    if "agents" not in past:
        return theta, occupancy, None
    agents = past["agents"].values[past["agents"].values[:, 1] // states == t]
    agents[:, 1] %= states
    cuts = np.searchsorted(agents[:, 0], np.arange(1, len(theta)))
    return theta, occupancy, padded(np.split(agents[:, 1:], cuts))
