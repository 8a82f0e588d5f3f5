"""The states of an agent: every combination of one label from each axis."""

import keyword
import math
from collections import namedtuple
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from itertools import product
from numbers import Integral
from typing import Any, cast

from abmda._errors import InputError, unknown
from abmda._model.roster import Roster
from abmda._model.traits import Trait, is_private

Label = str | int
_RESERVED = ("t", "action", "replace", "chain", "draw")


class Axes:
    """Named axes and the model's actions. States are numbered in C order over the axes.

    The traits are kept apart, and are no part of a state. The names of any methods of births can
    be selected as actions, so they are the last of `actions`. The first `acts` are the model's own.
    """

    def __init__(
        self,
        axes: Mapping[str, Iterable[Label] | Trait],
        actions: Iterable[str],
        births: Iterable[str] = (),
    ) -> None:
        self.traits = {name: each for name, each in axes.items() if isinstance(each, Trait)}
        labels = {name: each for name, each in axes.items() if not isinstance(each, Trait)}
        if not labels:
            hint = ' of labels besides its traits, if only "kind": ["agent"]'
            raise InputError("a model needs at least one axis" + hint * bool(axes))
        for name in axes:
            _check_axis_name(name)
        self.labels = {name: _distinct(f"axis {name!r}", each) for name, each in labels.items()}
        own, self.births = tuple(map(str, _distinct("actions", actions))), tuple(births)
        for name in sorted(set(own) & set(self.births)):
            raise InputError(f"{name!r} names both an action and a method of births: rename one")
        self.actions, self.acts = own + self.births, len(own)
        self.names = tuple(self.labels)
        self.shape = tuple(map(len, self.labels.values()))
        self.size = math.prod(self.shape)
        self.strides = {n: math.prod(self.shape[i + 1 :]) for i, n in enumerate(self.names)}
        self.positions = {
            name: {label: i for i, label in enumerate(each)} for name, each in self.labels.items()
        }

    def __reduce__(self) -> tuple[Any, ...]:
        return Axes, (self.labels | self.traits, self.actions[: self.acts], self.births)

    @cached_property
    def _agent_type(self) -> Any:
        return self._type_with(self.names)

    @cached_property
    def _type_with_traits(self) -> Any:
        return self._type_with((*self.names, *self.traits))

    def _type_with(self, names: tuple[str, ...]) -> Any:
        agent_type = cast(Any, namedtuple("Agent", names))

        def replace(agent: Any, **labels: Label) -> Any:
            changed = agent_type._make(map(labels.pop, names, agent))
            if labels:
                raise InputError(unknown("axis", next(iter(labels)), names))
            return changed

        agent_type.replace, agent_type._axes = replace, self
        return agent_type

    def agents(self) -> Iterator[Any]:
        """One agent in each state, in order."""
        return map(self._agent_type._make, product(*self.labels.values()))

    def agent(self, state: int) -> Any:
        return self._agent_type._make(
            each[state // self.strides[name] % len(each)] for name, each in self.labels.items()
        )

    def with_traits(self, agent: Any, values: Iterable[Any]) -> Any:
        """The agent as the model sees it: its labels, and then its traits."""
        return self._type_with_traits._make((*agent, *values))

    def state(self, agent: Iterable[Label]) -> int:
        return sum(
            self.position(name, label) * self.strides[name]
            for name, label in zip(self.names, agent, strict=True)
        )

    def position(self, axis: str, label: Label) -> int:
        if axis in self.traits:
            raise is_private(axis, "world.count cannot select by it")
        if axis not in self.positions:
            raise InputError(unknown("axis", axis, self.names))
        if label not in self.positions[axis]:
            raise InputError(unknown(f"{axis} label", label, self.labels[axis]))
        return self.positions[axis][label]

    def describe(self, state: int) -> str:
        """The state in the model's own names, such as `species=cat, side=left`."""
        pairs = zip(self.names, self.agent(state), strict=True)
        return ", ".join(f"{name}={label}" for name, label in pairs)

    def describe_traits(self, values: Iterable[float]) -> str:
        return ", ".join(f"{name}={x:.6g}" for name, x in zip(self.traits, values, strict=True))


def _check_axis_name(name: str) -> None:
    is_word = isinstance(name, str) and name.isidentifier() and not keyword.iskeyword(name)
    if not is_word or name.startswith("_") or name in _RESERVED:
        raise InputError(
            f"{name!r} cannot name an axis: use a Python identifier other than "
            + ", ".join(_RESERVED)
        )


def _distinct(what: str, labels: Iterable[Label]) -> tuple[Label, ...]:
    if isinstance(labels, str) or not isinstance(labels, Iterable):
        raise InputError(f"{what} must be a list or a range, not {labels!r}")
    listed = tuple(int(each) if isinstance(each, Integral) else each for each in labels)
    for label in listed:
        if not isinstance(label, str | int):
            raise InputError(f"{what}: {label!r} is neither text nor a whole number")
    if not listed or len(set(map(str, listed))) < len(listed):
        raise InputError(f"{what} must have at least one label, and none twice")
    return labels if isinstance(labels, Roster) else listed
