"""Simulated infection among individuals, with no immunity and an imperfect test."""

from typing import Any

import numpy as np
import pandas as pd

import abmda

TRUTH = {"background": 0.01, "spread": 0.08, "recovery": 0.15, "sensitivity": 0.8}
FIRST = 0.1  # the chance of being infected at first
_TESTED = 0.4  # the share of individuals, at each time


class Herd(abmda.Model):
    """In pens, or else under an exponential kernel with this `reach`."""

    actions = ("S", "I")

    def __init__(self, animals: abmda.Individuals, reach: float | None) -> None:
        self.animals, self.reach = animals, reach
        self.axes = {**animals.axes, "health": ("S", "I")}

    def timestep(self, agent: abmda.Agent, world: abmda.World, p: Any) -> dict[str, Any]:
        if agent.health == "I":
            return {"S": p.recovery, "I": 1 - p.recovery}
        ill = world.counts("animal", health="I")
        if self.reach is None:
            force = ill[self.animals.group(agent, "pen")].sum()
        else:
            near, distances = self.animals.neighbours(agent, self.reach)
            force = np.exp(-distances / p.scale) @ ill[near]
        escape = np.exp(-p.background - p.spread * force)
        return {"S": escape, "I": 1 - escape}

    def effect(self, agent: abmda.Agent, action: str) -> list[abmda.Agent]:
        return [agent.replace(health=action)]


def herd(count: int, steps: int, reach: float | None) -> tuple[abmda.Study, pd.DataFrame, Any]:
    """A twin's study, the table of its animals at one for each unit of area, and its tests."""
    rng = np.random.default_rng(1)
    x, y = rng.uniform(0, count**0.5, (2, count))
    table = pd.DataFrame({"animal": range(count), "pen": np.arange(count) // 4, "x": x, "y": y})
    truth = TRUTH | ({} if reach is None else {"scale": 0.7})
    chances = {"health": {"I": FIRST, "S": 1 - FIRST}}
    model = Herd(abmda.Individuals(table), reach)
    inject = [abmda.Inject("fixed", where={"t": 0}, count=1, chances=chances)]
    dynamics = {name: value for name, value in truth.items() if name != "sensitivity"}
    twin = abmda.simulate(abmda.Study(model, steps, parameters=dynamics, inject=inject), seed=1)
    ill = twin.occupancy.sel(health="I").transpose("t", "animal").values
    t, animal = np.nonzero(rng.random(ill.shape) < _TESTED)
    positive = rng.binomial(ill[t, animal], truth["sensitivity"])
    tests = pd.DataFrame({"t": t, "animal": animal, "count": positive})
    study = abmda.Study(
        model,
        steps,
        parameters={name: abmda.Uniform(0, 3 if name == "scale" else 1) for name in truth},
        inject=inject,
        observe=[abmda.Observe("binomial-count", tests, where={"health": "I"}, p="sensitivity")],
    )
    return study, table, tests
