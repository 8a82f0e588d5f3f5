"""Susceptible, infectious and removed people in one well-mixed population."""

from typing import Any

from abmda import Agent, Model, World
from abmda_epidemics.rates import at_rate, checked_step

_LEADS_TO = {"infect": "I", "remove": "R"}


class SIR(Model):
    """A step lasts `dt`. S falls ill at the rate `infection` × I, and I is removed at `removal`."""

    def __init__(self, dt: float = 1.0) -> None:
        self.dt = checked_step(dt)
        self.axes = {"health": ("S", "I", "R")}
        self.actions = ("stay", *_LEADS_TO)
        self.parameters = {"infection": None, "removal": None}

    def timestep(self, agent: Agent, world: World, p: Any) -> dict[str, Any]:
        if agent.health == "I":
            return at_rate("remove", p.removal, self.dt)
        # The branch is what lets tracing see that an infection needs someone infectious.
        if agent.health == "S" and (infectious := world.count(health="I")) > 0:
            return at_rate("infect", p.infection * infectious, self.dt)
        return {"stay": 1.0}

    def effect(self, agent: Agent, action: str) -> list[Agent]:
        return [agent.replace(health=_LEADS_TO.get(action, agent.health))]
