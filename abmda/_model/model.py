"""What a model's author writes: a timestep and an effect, in plain Python."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextvars import ContextVar
from random import random as _unseeded_random
from types import MappingProxyType
from typing import Any, Protocol, Self

from abmda._errors import InputError, unknown
from abmda._model.axes import Label
from abmda._model.traits import Trait
from abmda._model.vectors import ParameterVector, declared_name, vectors_among

Place = Mapping[str, Label]


class Agent(Protocol):
    """An agent's state. It has one attribute for each axis of the model."""

    def __getattr__(self, axis: str) -> Any: ...

    def replace(self, **labels: Any) -> Self:
        """The same state but for the given labels and traits."""


class World(Protocol):
    """What an agent can see at the start of a step."""

    @property
    def t(self) -> int:
        """The time at which the step starts."""

    def count(
        self, places: Place | Iterable[Place] | None = None, /, **labels: Label | Iterable[Label]
    ) -> Any:
        """How many agents, the asking one included, have these labels and are in these places."""

    def counts(self, axis: str, /, **labels: Label | Iterable[Label]) -> Any:
        """An array with one such count for each label of `axis`, in order."""


class Model(ABC):
    """An agent-based model whose agents all act at once, given only counts of each other."""

    axes: Mapping[str, Sequence[Label] | Trait]
    actions: Sequence[str]
    parameters: Mapping[str, float | None] = MappingProxyType({})
    """Each parameter's default, or None where the user must give a value or a prior."""

    @abstractmethod
    def timestep(self, agent: Agent, world: World, p: Any) -> Mapping[str, Any] | str:
        """The probability of each action, or one action chosen with `random()`."""

    @abstractmethod
    def effect(self, agent: Agent, action: str) -> Iterable[Agent]:
        """The agents that the action leaves behind, the acting one included if it lives."""


class Namespace:
    """Named values as attributes or items: a timestep's `p`, or the `row` of a table."""

    def __init__(self, kind: str, values: Mapping[str, Any]) -> None:
        self._kind, self._values = kind, values
        self._read: set[str] = set()

    def __getitem__(self, name: str) -> Any:
        if name not in self:
            raise InputError(unknown(self._kind, name, self._names()))
        self._read.add(name)
        if name in self._values:
            return self._values[name]
        return ParameterVector(vectors_among(self._values)[name], self._values)

    def __contains__(self, name: str) -> bool:
        return name in self._values or name in vectors_among(self._values)

    def _names(self) -> list[str]:
        return list(dict.fromkeys(map(declared_name, self._values)))

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return self[name]


draw_source: ContextVar[Callable[[], Any]] = ContextVar("draw_source", default=_unseeded_random)


def random() -> Any:
    """A uniform draw from [0, 1), for a timestep or an operator written as a simulator."""
    return draw_source.get()()
