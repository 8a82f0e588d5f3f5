"""Unmarked animals at separate sites."""

from collections.abc import Collection, Sequence
from numbers import Integral
from typing import Any

from abmda import Agent, InputError, Model, World


def site_labels(sites: int | Collection[int | str]) -> Sequence[int | str]:
    labels = range(int(sites)) if isinstance(sites, Integral) else sites
    if isinstance(sites, bool | str) or not isinstance(labels, Collection) or not len(labels):
        raise InputError(f"sites must be a whole number from 1, or labels, not {sites!r}")
    return labels if isinstance(labels, range) else tuple(labels)


class OpenPopulation(Model):
    """Animals at separate sites, each of which survives a step with probability `survival`.

    `sites` is a number of sites, labelled from 0, or a list of labels. The first animals and the
    recruits are injections.
    """

    def __init__(self, sites: int | Collection[int | str]) -> None:
        self.axes = {"site": site_labels(sites)}
        self.actions = ("survive", "die")
        self.parameters = {"survival": None}

    def timestep(self, agent: Agent, world: World, p: Any) -> dict[str, float]:
        return {"survive": p.survival, "die": 1 - p.survival}

    def effect(self, agent: Agent, action: str) -> list[Agent]:
        return [agent] if action == "survive" else []
