"""The plan's model as a user would write it for abmda. `worlds` is the oracle's account of it."""

import math

import numpy as np

import abmda
from tests.studies.laws import LAWS
from tests.studies.spaces import REACH


class Outbreak(abmda.Model):
    def __init__(self, plan):
        self.plan, self.features, self.space = plan, plan.features, plan.space.make()
        self.axes = {**(self.space or plan.space).axes, "health": plan.healths}
        self.directions = tuple(getattr(self.space, "directions", ()))
        self.actions = ("stay", "sicken", "die", *self.directions)
        if plan.stages:
            outside = {"list": None, "function": "rescale"}.get(self.features["stage"])
            if self.features["stage law"] != "none":
                outside = self.features["stage"]
            shift = plan.shift if self.features["stage law"] != "none" else 0
            self.stage = abmda.Stage("E", len(plan.stages), outside=outside, shift=shift)
            self.actions += ("onset",)
        self.litter = None
        if self.features["offspring"] != "none":
            most = LAWS[self.features["offspring law"]].make(0.8)
            self.litter = abmda.Offspring(
                "bear", 1 if self.features["offspring"] == "cut" else most
            )
            self.actions += tuple(self.litter)
        if self.features["trait"] != "none":
            self.axes["load"] = abmda.Trait(self._first_load())

    def _first_load(self):
        if self.features["trait"] == "number":
            return 1
        make = LAWS[self.features["trait law"]].make
        if self.features["trait"] == "law":
            return make(1.3)
        return lambda agent, p: make(self.plan.mean_load(p, agent)) if agent.health == "S" else 2

    def timestep(self, agent, world, p):
        act = {"S": self._susceptible, "I": self._infectious}.get(agent.health, self._latent)
        chances = act(agent, world, p)
        if self.features["timestep"] == "probabilities":
            return chances
        level, below = abmda.random(), 0
        for action in list(chances)[:-1]:
            below = below + chances[action]
            if level < below:
                return action
        return list(chances)[-1]

    def _susceptible(self, agent, world, p):
        plan = self.plan
        strength = 0.2 + plan.share("coupling", p, world, agent)
        hazard = plan.background + self._pressure(agent, world, strength) / plan.people
        if "load" in self.axes:
            hazard = hazard * (2.5 - 2.3 / (1 + agent.load**2))
        escape = math.exp(-plan.pace * hazard)
        return {"sicken": 1 - escape, "stay": escape}

    def _pressure(self, agent, world, strength):
        space, coupling = self.plan.space, self.features["coupling"]
        if coupling == "count":
            here = {axis: getattr(agent, axis) for axis in space.axes}
            return strength * world.count(here, health="I")
        if coupling == "threshold":
            many = world.count(health="I") >= 1 + self.plan.infectious // 3
            return strength * self.plan.infectious if many else 0
        if coupling == "neighbours" and not space.pens:
            return strength * world.count(self.space.neighbours(agent), health="I")
        if coupling == "none":
            return 0
        ill = world.counts(space.axis, health="I")
        if coupling == "neighbours":
            return strength * ill[self.space.group(agent, "pen")].sum()
        if space.pens:
            near, distances = self.space.neighbours(agent, REACH)
            return np.exp(-distances / strength) @ ill[near]
        distances = np.array([space.distance(getattr(agent, space.axis), k) for k in space.labels])
        return 0.5 * np.exp(-distances / strength) @ ill

    def _latent(self, agent, world, p):
        mean = self.plan.mean_stay(p, world, agent)
        if self.features["stage"] == "list":
            law = [mean**length for length in range(1, len(self.plan.stages) + 1)]
        elif self.features["stage"] == "function":
            law = lambda length: mean**length  # noqa: E731
        else:
            law = LAWS[self.features["stage law"]].make(mean)
        onset = self.stage.chance_to_end(agent.health, law)
        return {"onset": onset, "stay": 1 - onset}

    def _infectious(self, agent, world, p):
        end = self.plan.pace * self.plan.share("death", p, world, agent)
        ways = self.space.moves(agent) if self.features["space"] == "network" else self.directions
        moving = 0.4 * self.plan.pace if ways else 0
        chances = {"die": end, "stay": (1 - end) * (1 - moving)}
        chances |= {way: (1 - end) * moving / len(ways) for way in ways}
        if self.litter:
            law = LAWS[self.features["offspring law"]].make(self.plan.mean_litter(p, world, agent))
            chances |= {"die": 0.3 * end, **self.litter.chances(law, weight=0.7 * end)}
        return chances

    def effect(self, agent, action):
        if action == "stay":
            if agent.health in self.plan.stages:
                return [agent.replace(health=self.stage.after(agent.health))]
            return [agent.replace(load=agent.load - 1) if "load" in self.axes else agent]
        if action in ("sicken", "onset"):
            return [agent.replace(health=self.plan.healths[1] if action == "sicken" else "I")]
        if action in self.directions:
            return [self.space.move(agent, action)]
        return [] if action == "die" else [agent.replace(health="S")] * self.litter.count(action)


class OutbreakWithBirths(Outbreak):
    @abmda.births
    def breed(self, agent, world, p):
        if agent.health != "I":
            return []
        mean = self.plan.mean_young(p, world, agent, world.count(health="I"))
        return [(agent.replace(health="S"), mean)]
