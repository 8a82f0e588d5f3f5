"""What the models of sites and of marked animals share."""

import math
from collections.abc import Sequence
from typing import Any

from abmda import Agent, Individuals, InputError


class Effects:
    """The effects of some of the individuals' columns on a probability or a rate."""

    def __init__(self, individuals: Individuals, covariates: Sequence[str]) -> None:
        if not isinstance(individuals, Individuals):
            raise InputError("give an abmda.Individuals, or in a run file an [individuals] table")
        names = [covariates] if isinstance(covariates, str) else covariates
        self._individuals, self._columns = individuals, {name: individuals[name] for name in names}

    def parameters(self, of: str) -> list[str]:
        return [f"{name}_on_{of}" for name in self._columns]

    def ratio(self, agent: Agent, p: Any, of: str) -> Any:
        """What they multiply this agent's rate, or its odds, by."""
        i, pairs = self._individuals.position(agent), self._columns.items()
        return math.exp(sum(p[f"{name}_on_{of}"] * column[i] for name, column in pairs))

    def chance(self, agent: Agent, p: Any, of: str, usual: Any) -> Any:
        """This agent's probability, where one whose covariates are all 0 has the `usual`."""
        if not self._columns:
            return usual
        raised = usual * self.ratio(agent, p, of)
        return raised / (raised + 1 - usual)
