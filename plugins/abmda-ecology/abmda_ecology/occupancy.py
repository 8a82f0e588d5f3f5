"""Dynamic occupancy, in which occupied sites colonise those around them."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from abmda import Agent, Individuals, Model, World
from abmda_ecology.individuals import Effects

_LEADS_TO = {"colonise": "occupied", "vanish": "empty"}


class SpatialOccupancy(Model):
    """Each of the `individuals` is a site, which is empty or occupied.

    An occupied site stays so with probability `persistence`. An empty one is colonised at the rate
    `background` + `colonisation` × Σ exp(−distance / `scale`), over the occupied within `reach`.
    Each of the `covariates` acts on the log odds of the first, and on the log of the second.
    """

    def __init__(
        self, individuals: Individuals, reach: float = math.inf, covariates: Sequence[str] = ()
    ) -> None:
        self.effects = effects = Effects(individuals, covariates)
        self.sites, self.reach = individuals, reach
        self.axes = {**individuals.axes, "status": ("empty", "occupied")}
        self.actions = ("stay", *_LEADS_TO)
        names = [*effects.parameters("persistence"), *effects.parameters("colonisation")]
        self.parameters = dict.fromkeys(
            ["persistence", "background", "colonisation", "scale", *names]
        )

    def timestep(self, agent: Agent, world: World, p: Any) -> dict[str, Any]:
        if agent.status == "occupied":
            persists = self.effects.chance(agent, p, "persistence", p.persistence)
            return {"stay": persists, "vanish": 1 - persists}
        near, distances = self.sites.neighbours(agent, self.reach)
        occupied = world.counts(self.sites.axis, status="occupied")[near]
        rate = p.background + p.colonisation * (np.exp(-distances / p.scale) @ occupied)
        rate *= self.effects.ratio(agent, p, "colonisation")
        return {"stay": math.exp(-rate), "colonise": -math.expm1(-rate)}

    def effect(self, agent: Agent, action: str) -> list[Agent]:
        return [agent.replace(status=_LEADS_TO.get(action, agent.status))]
