"""An epidemic among individuals who keep their identity, and meet in groups or by distance."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from abmda import Agent, Gamma, Individuals, InputError, Model, Stage, World
from abmda_epidemics.rates import at_rate, checked_step

# Each kernel is 1 at no distance. Beside it are its parameters.
_KERNELS: dict[str, tuple[Callable[[Any, Any], Any], tuple[str, ...]]] = {
    "exponential": (lambda d, p: np.exp(-d / p.scale), ("scale",)),
    "gaussian": (lambda d, p: np.exp(-0.5 * (d / p.scale) ** 2), ("scale",)),
    "power": (lambda d, p: (1 + d / p.scale) ** -p.power, ("scale", "power")),
}


class IndividualEpidemic(Model):
    """Each of the `individuals` is S, I or R, and with `latent` spends up to so many steps in E.

    S is infected at the rate `background`, plus `within_<column>` for each I who shares its value
    in one of the `groups`, plus `spread` × the `kernel` of the distance for each I within `reach`.
    Each of the `covariates` multiplies that by exp(`effect_<column>` × its value). I recovers at
    the rate `recovery`, to R or, without `immunity`, to S.
    """

    def __init__(
        self,
        individuals: Individuals,
        groups: Sequence[str] = (),
        kernel: str | None = None,
        reach: float = math.inf,
        covariates: Sequence[str] = (),
        latent: int = 0,
        immunity: bool = True,
        dt: float = 1.0,
    ) -> None:
        if not isinstance(individuals, Individuals):
            raise InputError("give an abmda.Individuals, or in a run file an [individuals] table")
        if kernel is not None and kernel not in _KERNELS:
            raise InputError(f"kernel must be one of {', '.join(_KERNELS)}, not {kernel!r}")
        if kernel is None and reach != math.inf:
            raise InputError("reach bounds a kernel, so give one")
        if not isinstance(immunity, bool):
            raise InputError(f"immunity must be true or false, not {immunity!r}")
        self.individuals, self.dt = individuals, checked_step(dt)
        self.groups, self.kernel, self.reach = (
            _columns("groups", groups, individuals),
            kernel,
            reach,
        )
        self.covariates = {
            c: individuals[c] for c in _columns("covariates", covariates, individuals)
        }
        self.latent = Stage("E", latent, outside="geometric") if latent else None
        self.recovered = "R" if immunity else "S"

        health = ("S", *(self.latent or ()), "I", *["R"] * immunity)
        self.axes = {**individuals.axes, "health": health}
        self.actions = ("stay", "infect", *["onset"] * bool(latent), "recover")
        names = ["background", "recovery", *(f"within_{column}" for column in self.groups)]
        names += ["spread", *_KERNELS[kernel][1]] if kernel else []
        names += [f"effect_{column}" for column in self.covariates]
        self.parameters = dict.fromkeys(names + ["latent_mean", "latent_shape"] * bool(latent))

    def timestep(self, agent: Agent, world: World, p: Any) -> dict[str, Any]:
        if agent.health == "S":
            return at_rate("infect", self._force(agent, world, p), self.dt)
        if agent.health == "I":
            return at_rate("recover", p.recovery, self.dt)
        if self.latent and agent.health in self.latent:
            steps = Gamma(p.latent_shape, p.latent_shape * self.dt / p.latent_mean)
            onset = self.latent.chance_to_end(agent.health, steps)
            return {"onset": onset, "stay": 1 - onset}
        return {"stay": 1.0}

    def effect(self, agent: Agent, action: str) -> list[Agent]:
        health, latent = agent.health, self.latent
        after = {
            "stay": latent.after(health) if latent and health in latent else health,
            "infect": latent.first if latent else "I",
            "onset": "I",
            "recover": self.recovered,
        }
        return [agent.replace(health=after[action])]

    def _force(self, agent: Agent, world: World, p: Any) -> Any:
        individuals = self.individuals
        force, infectious = p.background, world.counts(individuals.axis, health="I")
        for column in self.groups:
            force += p[f"within_{column}"] * infectious[individuals.group(agent, column)].sum()
        if self.kernel:
            near, distances = individuals.neighbours(agent, self.reach)
            force += p.spread * (_KERNELS[self.kernel][0](distances, p) @ infectious[near])
        i = individuals.position(agent)
        return force * math.exp(sum(p[f"effect_{c}"] * x[i] for c, x in self.covariates.items()))


def _columns(argument: str, names: Sequence[str], individuals: Individuals) -> tuple[str, ...]:
    listed = (names,) if isinstance(names, str) else tuple(dict.fromkeys(names))
    for name in listed:
        if name not in individuals:
            raise InputError(f"{argument} has {name!r}, which is not a column of {individuals}")
    return listed
