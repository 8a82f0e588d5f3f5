"""People who leave a hall by the nearer of two exits."""

from typing import Any

from abmda import Agent, Grid, InputError, Model, World


class SportsHall(Model):
    """A hall with an exit in the middle of its west wall, and one in the middle of its east wall.

    With probability `purpose` a person takes a step that brings the nearer exit closer, or leaves
    if already there. Otherwise the person waits or steps to any neighbouring square.
    """

    def __init__(self, width: int, height: int) -> None:
        self.grid = Grid(width, height)
        if width < 2:
            raise InputError(f"a hall with two exits needs a width of at least 2, not {width}")
        self.exits = ((0, height // 2), (width - 1, height // 2))
        self.axes = self.grid.axes
        self.actions = (*self.grid.directions, "wait", "leave")
        self.parameters = {"purpose": 0.7}

    def timestep(self, agent: Agent, world: World, p: Any) -> dict[str, float]:
        moves, here = self.grid.moves(agent), self._distance(agent.x, agent.y)
        onward = [way for way, to in moves.items() if self._distance(**to) < here] or ["leave"]
        chances = dict.fromkeys([*moves, "wait"], (1 - p.purpose) / (len(moves) + 1))
        for way in onward:
            chances[way] = chances.get(way, 0) + p.purpose / len(onward)
        return chances

    def effect(self, agent: Agent, action: str) -> list[Agent]:
        if action == "leave":
            return []
        return [agent if action == "wait" else self.grid.move(agent, action)]

    def _distance(self, x: Any, y: Any) -> int:
        return min(abs(x - exit_x) + abs(y - exit_y) for exit_x, exit_y in self.exits)
