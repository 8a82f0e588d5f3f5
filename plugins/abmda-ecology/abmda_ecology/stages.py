"""Populations whose animals pass through stages of life, and bear young."""

import math
from collections.abc import Sequence
from typing import Any

from abmda import Agent, InputError, Model, World, births
from abmda_ecology.population import site_labels


class _Demography(Model):
    """A parameter that is listed in `yearly` is a vector, with an element for each step."""

    def _set_yearly(self, yearly: Sequence[str]) -> None:
        self.yearly = _names("yearly", yearly, among=tuple(self.parameters))

    def _rate(self, name: str, world: World, p: Any) -> Any:
        return p[name][world.t] if name in self.yearly else p[name]


class StageStructured(_Demography):
    """A stochastic matrix model. Animals survive, may grow to the next stage, and bear young.

    `stages` are in order of life, and the young begin in the first. `breeding` lists the stages
    that bear young, by default the last. `sites` are as for `open-population`.
    """

    def __init__(
        self,
        stages: Sequence[str],
        breeding: Sequence[str] | None = None,
        sites: Any = None,
        yearly: Sequence[str] = (),
    ) -> None:
        self.stages = _names("stages", stages)
        if not self.stages:
            raise InputError('list the stages in order, as in stages = ["young", "adult"]')
        last = self.stages[-1:]
        self.breeding = _names("breeding", last if breeding is None else breeding, self.stages)
        self.axes = {} if sites is None else {"site": site_labels(sites)}
        self.axes["stage"] = self.stages
        self.actions = ("stay", "grow", "die")
        self.parameters = {
            **{f"survival_{stage}": None for stage in self.stages},
            **{f"growth_{stage}": 1.0 for stage in self.stages[:-1]},
            **{f"fecundity_{stage}": None for stage in self.breeding},
            "crowding": 0.0,
        }
        self._set_yearly(yearly)

    def timestep(self, agent: Agent, world: World, p: Any) -> dict[str, Any]:
        survival = self._rate(f"survival_{agent.stage}", world, p)
        if agent.stage == self.stages[-1]:
            return {"stay": survival, "die": 1 - survival}
        growth = self._rate(f"growth_{agent.stage}", world, p)
        return {"stay": survival * (1 - growth), "grow": survival * growth, "die": 1 - survival}

    def effect(self, agent: Agent, action: str) -> list[Agent]:
        if action == "grow":
            return [agent.replace(stage=self.stages[self.stages.index(agent.stage) + 1])]
        return [agent] if action == "stay" else []

    @births
    def breed(self, agent: Agent, world: World, p: Any) -> list[tuple[Agent, Any]]:
        if agent.stage not in self.breeding:
            return []
        neighbours = world.count({"site": agent.site} if "site" in self.axes else {})
        room = math.exp(-self._rate("crowding", world, p) * neighbours)
        mean = self._rate(f"fecundity_{agent.stage}", world, p) * room
        return [(agent.replace(stage=self.stages[0]), mean)]


class IntegratedPopulation(_Demography):
    """Females, counted each year before they breed. Other data bear on the same rates.

    Each raises `fecundity` young, of which `female_share` are daughters. Those that survive their
    first year are next year's yearlings.
    """

    def __init__(self, yearly: Sequence[str] = ()) -> None:
        self.axes = {"age": ("yearling", "adult")}
        self.actions = ("survive", "die")
        self.parameters = {
            **dict.fromkeys(["juvenile_survival", "adult_survival", "fecundity"]),
            "female_share": 0.5,
        }
        self._set_yearly(yearly)

    def timestep(self, agent: Agent, world: World, p: Any) -> dict[str, Any]:
        survival = self._rate("adult_survival", world, p)
        return {"survive": survival, "die": 1 - survival}

    def effect(self, agent: Agent, action: str) -> list[Agent]:
        return [agent.replace(age="adult")] if action == "survive" else []

    @births
    def recruit(self, agent: Agent, world: World, p: Any) -> list[tuple[Agent, Any]]:
        names = ("fecundity", "female_share", "juvenile_survival")
        return [(agent.replace(age="yearling"), math.prod(self._rate(x, world, p) for x in names))]


def _names(argument: str, given: Any, among: tuple[str, ...] | None = None) -> tuple[str, ...]:
    if not (isinstance(given, list | tuple) and all(isinstance(each, str) for each in given)):
        raise InputError(f"{argument} must be a list of names, not {given!r}")
    for name in given:
        if among is not None and name not in among:
            raise InputError(f"{argument} lists {name!r}, which is not one of {', '.join(among)}")
    return tuple(given)
