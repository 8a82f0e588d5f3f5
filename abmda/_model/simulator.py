"""What the author of any other model writes: a start, a step and a measure."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from types import MappingProxyType
from typing import Any

import numpy as np

from abmda._model.axes import Label
from abmda._model.model import Model


class Simulator(ABC):
    """A model with any rules, which abmda only runs forward. Particle filters fit it.

    `rng` is a numpy Generator. `p` has an attribute for each name in `parameters`: a float, or for
    a vector an array in the order of its labels. All that changes must be kept in the state. If
    the three methods are static and compiled by numba, and the state is an array or a tuple of
    arrays, they are called from compiled code.
    """

    axes: Mapping[str, Sequence[Label]]
    parameters: Mapping[str, float | None] = MappingProxyType({})
    """Each parameter's default, or None where the user must give a value or a prior."""

    @abstractmethod
    def start(self, p: Any, rng: np.random.Generator) -> Any:
        """The state at t = 0, which may be any object that can be copied."""

    @abstractmethod
    def step(self, state: Any, t: int, p: Any, rng: np.random.Generator) -> Any:
        """The state at t + 1. It may change and return the one that it is given."""

    @abstractmethod
    def measure(self, state: Any) -> Any:
        """An array over the axes, of counts or of real numbers. It stands where occupancy does."""


class NoAgents(Model):
    """Is traced in a simulator's place, so that its operators and priors compile as usual."""

    actions = ("none",)

    def __init__(self, simulator: Simulator) -> None:
        self.axes, self.parameters = simulator.axes, simulator.parameters

    def timestep(self, agent: Any, world: Any, p: Any) -> str:
        return "none"

    def effect(self, agent: Any, action: str) -> Iterable[Any]:
        return []


def actions_of(model: Model | Simulator) -> Sequence[str]:
    return NoAgents.actions if isinstance(model, Simulator) else model.actions
