"""A forest's counts as the dense arrays of a trajectory."""

import numpy as np

from abmda._jit import Ints, kernel
from abmda._jit.records import Records
from abmda._problem.arrays import Trajectory
from abmda._problem.problem import Problem
from abmda._problem.traits import Agents, agents_of, with_agents
from abmda._samplers.interface import State
from abmda._samplers.lineage.records import NONE, Forest, NodeRecord
from abmda._samplers.lineage.trait_storage import list_agents


class Snapshot:
    """Taking one costs only as much as there are agents, however many cells there are."""

    def __init__(self, problem: Problem) -> None:
        self.trajectory, self._traits = problem.empty_trajectory(), len(problem.axes.traits)
        self.occupancy = np.zeros((problem.steps + 1, problem.states), np.int32)
        self._agents: Ints = np.zeros((0, 2), np.int32)  # each one's cell and action

    def take(self, forest: Forest) -> None:
        agents = np.empty((forest.now.nodes, 2), np.int32)
        _list_agents(forest.nodes[: forest.now.used], agents)
        self._set(agents, forest.injected)
        if forest.traits:
            self._list(None if forest.now.orphans else list_agents(forest))

    def state(self) -> State:
        state = {"agents": self._agents, "last_injected": self.trajectory.injected.copy()}
        listed = agents_of(self.trajectory)
        return {**state, "listed": listed.packed()} if listed else state

    def restore(self, state: State) -> None:
        self._set(np.array(state["agents"]), state["last_injected"])
        self._list(Agents.unpacked(state["listed"], self._traits) if "listed" in state else None)

    def _list(self, agents: Agents | None) -> None:
        counts = Trajectory(*self.trajectory)
        self.trajectory = with_agents(counts, agents) if agents else counts

    def _set(self, agents: Ints, injected: Ints) -> None:
        events = self.trajectory.events
        counts = (self.occupancy.reshape(-1), events.reshape(-1, events.shape[2]))
        _add_agents(self._agents, -1, *counts)
        _add_agents(agents, 1, *counts)
        self._agents, self.trajectory.injected[:] = agents, injected


@kernel
def _list_agents(nodes: Records[NodeRecord], agents: Ints) -> None:
    listed = 0
    for v in range(len(nodes)):
        if nodes[v].cell != NONE:
            agents[listed, 0], agents[listed, 1] = nodes[v].cell, nodes[v].action
            listed += 1


@kernel
def _add_agents(agents: Ints, change: int, occupancy: Ints, events: Ints) -> None:
    for i in range(len(agents)):
        occupancy[agents[i, 0]] += change
        if agents[i, 1] != NONE:
            events[agents[i, 0], agents[i, 1]] += change
