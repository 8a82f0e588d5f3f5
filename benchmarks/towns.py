"""An epidemic in a ring of towns, with daily reports that are simulated."""

import math
from typing import Any

import abmda

ONSET, DISPERSION, BACKGROUND, FIRST_ILL = 0.3, 20, 0.1, 10
PRIORS = {  # the mean and sd of each parameter's logarithm, or for `report` of its logit
    "infection": (math.log(0.6), 0.5),
    "removal": (math.log(0.3), 0.3),
    "report": (0.0, 1.5),
    "coupling": (math.log(0.03), 1.0),
}
TRUTH = {"infection": 0.55, "removal": 0.28, "report": -0.8, "coupling": 0.02}


class Ring(abmda.Model):
    """SEIR in which the ill also meet the people of the towns on each side."""

    def __init__(self, towns: int, people: int) -> None:
        self.towns, self.people = towns, people
        self.axes = {"health": ("S", "E", "I"), "town": range(towns)}
        self.actions = ("stay", "infect", "onset", "remove")

    def timestep(self, agent: abmda.Agent, world: abmda.World, p: Any) -> dict[str, Any]:
        action, rate = ("onset", ONSET) if agent.health == "E" else ("remove", p.removal)
        if agent.health == "S":
            ill = world.count(health="I", town=agent.town)
            for side in (-1, 1) if self.towns > 1 else ():
                ill += p.coupling * world.count(health="I", town=(agent.town + side) % self.towns)
            action, rate = "infect", p.infection * ill / self.people
        return {action: -math.expm1(-rate), "stay": math.exp(-rate)}

    def effect(self, agent: abmda.Agent, action: str) -> list[abmda.Agent]:
        health = {"stay": agent.health, "infect": "E", "onset": "I"}.get(action)
        return [agent.replace(health=health)] if health else []


def free_parameters(towns: int) -> list[str]:
    return [name for name in PRIORS if name != "coupling" or towns > 1]


def planned(towns: int, people: int, steps: int) -> abmda.Study:
    """The outbreak starts in town 0. Simulating fills the counts in."""
    first = [
        {"t": 0, "health": health, "town": town, "count": count}
        for health, counts in {
            "S": (people - FIRST_ILL, people),
            "E": (0, 0),
            "I": (FIRST_ILL, 0),
        }.items()
        for town in range(towns)
        for count in [counts[town > 0]]
    ]
    days = [{"t": t, "town": town, "count": 0} for t in range(steps) for town in range(towns)]
    reports = abmda.Observe(
        "negative-binomial-count",
        days,
        where={"action": "onset"},
        rate="logistic(report)",
        dispersion=DISPERSION,
        background=BACKGROUND,
    )
    priors = {
        name: (abmda.Normal if name == "report" else abmda.LogNormal)(*PRIORS[name])
        for name in free_parameters(towns)
    }
    inject = [abmda.Inject("fixed", first)]
    return abmda.Study(
        Ring(towns, people), steps, parameters=priors, inject=inject, observe=[reports]
    )


def outbreak(towns: int, people: int, steps: int = 140) -> abmda.Simulation:
    truth = {name: TRUTH[name] for name in free_parameters(towns)}
    return abmda.simulate(planned(towns, people, steps), seed=1, parameters=truth)
