"""An epidemic with a latent stage, in patches that infect their neighbours."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

from abmda import Agent, InputError, Model, Network, World
from abmda_epidemics.rates import at_rate, checked_step

if TYPE_CHECKING:
    import networkx as nx

_LEADS_TO = {"infect": "E", "onset": "I", "remove": "R"}


class PatchSEIR(Model):
    """People stay in their patches, the nodes of `graph`: a networkx graph or a list of edges.

    S is exposed at the rate `infection` × (I in its patch + `coupling` × I in the neighbouring
    patches). E becomes infectious at the rate `onset`, and I is removed at the rate `removal`.
    """

    def __init__(self, graph: "nx.Graph | Iterable[Sequence[int | str]]", dt: float = 1.0) -> None:
        self.dt = checked_step(dt)
        self.patches = Network(_without_loops(graph), axis="patch")
        self.axes = {"health": ("S", "E", "I", "R"), **self.patches.axes}
        self.actions = ("stay", *_LEADS_TO)
        self.parameters = {"infection": None, "coupling": None, "onset": None, "removal": None}

    def timestep(self, agent: Agent, world: World, p: Any) -> dict[str, Any]:
        if agent.health == "E":
            return at_rate("onset", p.onset, self.dt)
        if agent.health == "I":
            return at_rate("remove", p.removal, self.dt)
        if agent.health == "S":
            here = world.count(health="I", patch=agent.patch)
            nearby = world.count(self.patches.neighbours(agent), health="I")
            if here + nearby > 0:
                return at_rate("infect", p.infection * (here + p.coupling * nearby), self.dt)
        return {"stay": 1.0}

    def effect(self, agent: Agent, action: str) -> list[Agent]:
        return [agent.replace(health=_LEADS_TO.get(action, agent.health))]


def _without_loops(graph: "nx.Graph | Iterable[Sequence[int | str]]") -> "nx.Graph":
    import networkx as nx  # here, since every run imports every plugin

    if not isinstance(graph, nx.Graph):
        edges = list(graph) if isinstance(graph, Iterable) else [graph]
        if not all(isinstance(edge, list | tuple) and len(edge) == 2 for edge in edges):
            raise InputError('graph must be a list of pairs of patches, as in [["a", "b"]]')
        graph = nx.Graph(map(tuple, edges))
    if not len(graph):
        raise InputError("graph must have at least one patch")
    return nx.restricted_view(graph, [], list(nx.selfloop_edges(graph, keys=True)))
