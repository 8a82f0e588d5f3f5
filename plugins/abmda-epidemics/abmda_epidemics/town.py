"""An epidemic in one town, whose rate of infection may change from week to week."""

from numbers import Integral
from typing import Any

from abmda import Agent, InputError, Model, World
from abmda_epidemics.rates import at_rate, checked_step

_LEADS_TO = {"infect": "E", "onset": "I"}


class Town(Model):
    """SEIR among so many `people`. The removed leave the model, since nothing reads them.

    S is exposed at the rate `infection` × I / `people`. With a `period`, `infection` is a vector
    that has an element for each so many steps.
    """

    def __init__(self, people: int, period: int | None = None, dt: float = 1.0) -> None:
        for name, number in {"people": people, "period": 1 if period is None else period}.items():
            if isinstance(number, bool) or not isinstance(number, Integral) or number < 1:
                raise InputError(f"{name} must be a whole number from 1, not {number!r}")
        self.people, self.period, self.dt = people, period, checked_step(dt)
        self.axes = {"health": ("S", "E", "I")}
        self.actions = ("stay", *_LEADS_TO, "remove")
        self.parameters = {"infection": None, "onset": None, "removal": None}

    def timestep(self, agent: Agent, world: World, p: Any) -> dict[str, Any]:
        if agent.health == "E":
            return at_rate("onset", p.onset, self.dt)
        if agent.health == "I":
            return at_rate("remove", p.removal, self.dt)
        infection = p.infection[world.t // self.period] if self.period else p.infection
        return at_rate("infect", infection * world.count(health="I") / self.people, self.dt)

    def effect(self, agent: Agent, action: str) -> list[Agent]:
        if action == "remove":
            return []
        return [agent.replace(health=_LEADS_TO.get(action, agent.health))]
