"""Phones that wander, and now and then say where they are."""

from numbers import Integral
from typing import Any

from abmda import Agent, Grid, InputError, Model, World


class Phones(Model):
    """Each of `phones` phones steps to one of its 8 neighbours on a torus of side `size`."""

    def __init__(self, phones: int, size: int) -> None:
        if isinstance(phones, bool) or not isinstance(phones, Integral) or phones < 1:
            raise InputError(f"phones must be a whole number from 1, not {phones!r}")
        self.grid: Grid = Grid(size, torus=True, neighbourhood="moore")
        self.axes = {"phone": range(phones), **self.grid.axes}
        self.actions: tuple[str, ...] = self.grid.directions

    def timestep(self, agent: Agent, world: World, p: Any) -> dict[str, float]:
        return dict.fromkeys(self.actions, 1 / len(self.actions))

    def effect(self, agent: Agent, action: str) -> list[Agent]:
        return [self.grid.move(agent, action)]
