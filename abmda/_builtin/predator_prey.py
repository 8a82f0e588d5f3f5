"""The paper's predators and prey, and a variant that neither dies out nor explodes."""

from typing import Any

from abmda._model.model import Agent, Model, World
from abmda._model.space import Grid


class PredatorPrey(Model):
    """On a torus, prey die sooner beside a predator, and predators breed only beside prey."""

    def __init__(self, size: int) -> None:
        self.grid = Grid(size, torus=True)
        self.axes = {"species": ("predator", "prey"), **self.grid.axes}
        self.actions = ("die", *self.grid.directions, "birth")
        self.parameters = {
            "predator_death": 0.1,
            "predator_birth": 0.3,
            "prey_death": 0.1,
            "prey_eaten": 0.3,
            "prey_birth": 0.156,
        }

    def timestep(self, agent: Agent, world: World, p: Any) -> dict[str, float]:
        die, birth = self._rates(agent, world, p)
        moves = dict.fromkeys(self.grid.directions, (1 - die - birth) / 4)
        return {"die": die, "birth": birth, **moves}

    def effect(self, agent: Agent, action: str) -> list[Agent]:
        if action == "die":
            return []
        if action == "birth":
            return [agent, self.grid.move(agent, "east")]
        return [self.grid.move(agent, action)]

    def _rates(self, agent: Agent, world: World, p: Any) -> tuple[float, float]:
        around = self.grid.neighbours(agent)
        if agent.species == "predator":
            fed = world.count(around, species="prey") > 0
            return p.predator_death, p.predator_birth if fed else 0.0
        hunted = world.count(around, species="predator") > 0
        return p.prey_death + (p.prey_eaten if hunted else 0.0), p.prey_birth


class StablePredatorPrey(PredatorPrey):
    """Predator-prey in which none breeds beside `crowd` or more of its own species.

    With a few arrivals each step, both species last for as long as one likes.
    """

    def __init__(self, size: int, crowd: int = 1) -> None:
        super().__init__(size)
        self.crowd = crowd

    def _rates(self, agent: Agent, world: World, p: Any) -> tuple[float, float]:
        die, birth = super()._rates(agent, world, p)
        crowded = world.count(self.grid.neighbours(agent), species=agent.species) >= self.crowd
        return die, 0.0 if crowded else birth
