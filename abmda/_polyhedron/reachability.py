"""What the model can reach, and proved bounds on how many agents can be there.

Observations play no part, so a bound holds whichever of them are kept.
"""

from typing import NamedTuple

import networkx as nx
import numpy as np
from scipy import sparse

from abmda._jit import Flags, Floats, Ints
from abmda._polyhedron.supports import SupportTable
from abmda._problem.arrays import UNBOUNDED
from abmda._problem.problem import Problem
from abmda._problem.sums import owners


class Reach(NamedTuple):
    """Upper bounds: 0 for what cannot be reached, and inf where nothing is proved."""

    occupancy: Floats  # [T + 1, S]
    events: Floats  # [T, S, A]
    sites: Floats


def action_function(problem: Problem) -> sparse.csr_array:
    """The paper's F, [S * A, S]: how many agents each (state, action) leaves in each state."""
    start, result = problem.dynamics.result_start, problem.dynamics.result
    entries = np.ones(len(result), np.int64), (owners(start), result)
    return sparse.csr_array(entries, (problem.states * problem.actions, problem.states))


def state_graph(problem: Problem) -> nx.DiGraph:
    """The states that injected agents can reach, with an edge to each result and each heir."""
    source = owners(problem.dynamics.result_start) // problem.actions
    graph = nx.DiGraph(zip(source.tolist(), problem.dynamics.result.tolist(), strict=True))
    heirs = problem.births.heir[owners(problem.births.parent_start)]
    graph.add_edges_from(zip(problem.births.parent.tolist(), heirs.tolist(), strict=True))
    injected = np.unique(problem.sites % problem.states).tolist()
    graph.add_nodes_from(injected)
    reached = {state for layer in nx.bfs_layers(graph, injected) for state in layer}
    graph.remove_nodes_from(set(graph) - reached)
    return graph


def reach(problem: Problem, within: Flags | None = None) -> Reach:
    """Carry bounds forward in time. With `within` [T + 1, S], only those cells may be occupied."""
    steps, states, actions = problem.steps, problem.states, problem.actions
    allowed = np.ones((steps + 1, states), bool) if within is None else within
    injections, effect = problem.injections, action_function(problem)
    sites = with_infinity(injections.high)[owners(injections.sums.member_start)]
    sites[~allowed.ravel()[problem.sites]] = 0
    arrivals = np.bincount(problem.sites, sites, allowed.size).reshape(allowed.shape)

    # Agents never leave their component of the graph, so its population bounds each of its cells.
    component = components(problem)
    population = np.zeros(component.max() + 1)
    litter = np.diff(problem.dynamics.result_start).reshape(states, actions)
    supports = SupportTable(problem)

    occupancy, events = arrivals.astype(float), np.zeros((steps, states, actions))
    for t in range(steps + 1):
        population += np.bincount(component, arrivals[t])
        here = np.minimum(occupancy[t], population[component])
        here = occupancy[t] = np.where(here < UNBOUNDED, here, np.inf)
        if t == steps:
            break
        taken = supports.can_hold(t, here)
        taken &= (effect @ ~allowed[t + 1] == 0).reshape(taken.shape)
        events[t] = np.where(taken, 1 if problem.fermionic else here[:, None], 0)
        events[t, :, problem.acts :] = np.where(taken[:, problem.acts :], np.inf, 0)
        occupancy[t + 1] += events[t].ravel() @ effect
        growth = np.zeros_like(population)
        np.maximum.at(growth, component, (litter * taken).max(axis=1))
        population = np.minimum(population, np.bincount(component, here))
        population = np.where(growth > 0, population, 0) * growth
        population[component[taken[:, problem.acts :].any(axis=1)]] = np.inf
    return Reach(occupancy, events, sites)


def with_infinity(high: Ints) -> Floats:
    return np.where(high < UNBOUNDED, high, np.inf)


def components(problem: Problem) -> Ints:
    """Each state's component. Those that are never reached share component 0."""
    component = np.zeros(problem.states, np.int64)
    for label, states in enumerate(nx.weakly_connected_components(state_graph(problem)), 1):
        component[list(states)] = label
    return component
