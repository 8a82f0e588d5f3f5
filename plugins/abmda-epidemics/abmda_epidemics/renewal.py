"""An outbreak as a branching process, with a reproduction number for each week."""

import math
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

from abmda import Agent, InputError, Model, World, births


class Renewal(Model):
    """Each case causes Poisson(`R`) others, after delays whose weights are `interval`.

    `interval` lists the weights of a delay of 1, 2, 3, ... steps, and is scaled to sum to 1. `R` is
    a vector with an element for each `period` steps. A case's `age` is the steps since it began.
    """

    def __init__(self, interval: Sequence[float], period: int = 7) -> None:
        is_list = isinstance(interval, Sequence) or hasattr(interval, "tolist")
        weights = list(interval) if is_list else []
        if not all(isinstance(x, Real) and 0 <= float(x) < math.inf for x in weights) or not any(
            weights
        ):
            raise InputError(
                f"interval must list weights from 0, as in [0.2, 0.5, 0.3], not {interval!r}"
            )
        if isinstance(period, bool) or not isinstance(period, int | Integral) or period < 1:
            raise InputError(f"period must be a whole number of steps from 1, not {period!r}")
        self.shares, self.period = [float(x / sum(weights)) for x in weights], int(period)
        self.axes = {"age": range(len(weights))}
        self.actions = ("wait",)
        self.parameters = {"R": None}

    def timestep(self, agent: Agent, world: World, p: Any) -> str:
        return "wait"

    def effect(self, agent: Agent, action: str) -> list[Agent]:
        return [agent.replace(age=age) for age in [agent.age + 1] if age < len(self.shares)]

    @births
    def infect(self, agent: Agent, world: World, p: Any) -> list[tuple[Agent, Any]]:
        return [(agent.replace(age=0), self.shares[agent.age] * p.R[world.t // self.period])]
