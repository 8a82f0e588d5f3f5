"""Helpers for space. A *place* is a dict of labels, for `world.count` and `agent.replace`."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from numbers import Integral
from typing import Any

from abmda._errors import InputError, unknown
from abmda._model.axes import Label
from abmda._model.model import Agent, Place

_SIDES = {"west": (-1, 0), "east": (1, 0), "north": (0, 1), "south": (0, -1)}
_CORNERS = {"northwest": (-1, 1), "northeast": (1, 1), "southwest": (-1, -1), "southeast": (1, -1)}
_STEPS = _SIDES | _CORNERS
_NEIGHBOURHOODS = {"von-neumann": tuple(_SIDES), "moore": tuple(_STEPS)}


class _Space(ABC):
    axes: dict[str, Sequence[Label]]
    directions: tuple[str, ...]

    def here(self, agent: Agent) -> Place:
        """The agent's own place."""
        return {axis: getattr(agent, axis) for axis in self.axes}

    @abstractmethod
    def moves(self, agent: Agent) -> dict[str, Place]:
        """Where each direction leads, for those that lead anywhere from the agent's place."""

    def neighbours(self, agent: Agent) -> list[Place]:
        """The other places that are one step away."""
        return list(self.moves(agent).values())

    def move(self, agent: Agent, direction: str) -> Agent:
        """The agent one step on. Where the direction leads nowhere, it stays."""
        if direction not in self.directions:
            raise InputError(unknown("direction", direction, self.directions))
        return agent.replace(**self.moves(agent).get(direction, {}))


class Grid(_Space):
    """Squares on the axes `x` and `y`. East is x + 1 and north is y + 1."""

    def __init__(
        self,
        width: int,
        height: int | None = None,
        *,
        torus: bool = False,
        neighbourhood: str = "von-neumann",
    ) -> None:
        self.width, self.height = width, width if height is None else height
        for side in (self.width, self.height):
            if isinstance(side, bool) or not isinstance(side, Integral) or side < 1:
                raise InputError(f"a grid's size must be a whole number from 1, not {side!r}")
        if neighbourhood not in _NEIGHBOURHOODS:
            raise InputError(unknown("neighbourhood", neighbourhood, _NEIGHBOURHOODS))
        self.torus = torus
        self.axes = {"x": range(self.width), "y": range(self.height)}
        self.directions = _NEIGHBOURHOODS[neighbourhood]

    def moves(self, agent: Agent) -> dict[str, Place]:
        x, y = agent.x, agent.y
        moves: dict[str, Place] = {}
        for direction in self.directions:
            dx, dy = _STEPS[direction]
            if self.torus or (0 <= x + dx < self.width and 0 <= y + dy < self.height):
                moves[direction] = {"x": (x + dx) % self.width, "y": (y + dy) % self.height}
        return moves

    def neighbours(self, agent: Agent) -> list[Place]:
        places = super().neighbours(agent)
        if min(self.width, self.height) > 2:
            return places
        # Around a narrow torus, two directions lead to one square, or back to the agent's own.
        here = self.here(agent)
        return [each for i, each in enumerate(places) if each != here and each not in places[:i]]


class Network(_Space):
    """The nodes of a networkx graph on one axis. Direction `link_k` follows a node's k-th edge."""

    def __init__(self, graph: Any, *, axis: str = "node") -> None:
        if not hasattr(graph, "adj"):
            raise InputError(f"a Network takes a networkx graph, not {type(graph).__name__}")
        label = {node: int(node) if isinstance(node, Integral) else str(node) for node in graph}
        self._axis = axis
        self._links = {label[node]: [label[to] for to in graph.adj[node]] for node in graph}
        self.axes = {axis: list(label.values())}
        most = max(map(len, self._links.values()), default=0)
        self.directions = tuple(f"link_{k}" for k in range(most))

    def moves(self, agent: Agent) -> dict[str, Place]:
        links = self._links[getattr(agent, self._axis)]
        return {way: {self._axis: to} for way, to in zip(self.directions, links, strict=False)}
