"""The paper's worked example."""

from typing import Any

from abmda._model.model import Agent, Model, World


class CatMouse(Model):
    """Cats wander between two squares, and a mouse flees a square that has a cat."""

    def __init__(self) -> None:
        self.axes = {"species": ("cat", "mouse"), "side": ("left", "right")}
        self.actions = ("move", "stay")

    def timestep(self, agent: Agent, world: World, p: Any) -> dict[str, float]:
        if agent.species == "cat":
            return {"move": 0.5, "stay": 0.5}
        if world.count(species="cat", side=agent.side) > 0:
            return {"move": 1.0}
        return {"stay": 1.0}

    def effect(self, agent: Agent, action: str) -> list[Agent]:
        if action == "stay":
            return [agent]
        return [agent.replace(side="right" if agent.side == "left" else "left")]
