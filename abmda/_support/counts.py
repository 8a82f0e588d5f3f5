"""The world that a traced timestep sees: its counts become the state's features."""

from collections import Counter
from collections.abc import Iterable, Mapping
from itertools import product
from numbers import Integral
from typing import Any

from abmda._errors import InputError
from abmda._model.axes import Axes
from abmda._support.expression import Node, apply, constant, variable
from abmda._support.instructions import Op
from abmda._support.paths import Fork
from abmda._support.symbol import Symbol

_MOST_RELATED_SLOTS = 6


def selected_states(axes: Axes, selection: Iterable[tuple[str, Any]]) -> list[int]:
    """The states that have, on each named axis, the given label or one of the given labels."""
    offsets = {
        name: range(0, size * axes.strides[name], axes.strides[name])
        for name, size in zip(axes.names, axes.shape, strict=True)
    }
    chosen: dict[str, Any] = {}
    for axis, labels in selection:
        listed = labels if isinstance(labels, tuple) else (labels,)
        chosen[axis] = {axes.position(axis, label) * axes.strides[axis] for label in listed}
    return list(map(sum, product(*(offsets | chosen).values())))


def selections(places: Any, labels: Mapping[str, Any]) -> list[tuple[tuple[str, Any], ...]]:
    """The arguments of `world.count` as one hashable selection for each place."""
    listed = [{}] if places is None else [places] if isinstance(places, Mapping) else list(places)
    if not all(isinstance(place, dict | Mapping) for place in listed):
        raise InputError('a place to count in is a dict of labels, such as {"x": 3, "y": 4}')
    shared = tuple(map(_hashable, labels.items()))
    if any(axis in place for place in listed for axis in labels):
        raise InputError("world.count is given one axis twice: in a place, and by name")
    return [(*map(_hashable, place.items()), *shared) for place in listed]


def _hashable(item: tuple[str, Any]) -> tuple[str, Any]:
    axis, labels = item
    if isinstance(labels, str | int | Integral):
        return item
    if isinstance(labels, Symbol):
        raise InputError(f"{axis} must be a label, not a count or a parameter: branch with `if`")
    return (axis, tuple(labels)) if isinstance(labels, Iterable) else item


class Features:
    """The distinct sums of occupancy that a model's timesteps read."""

    def __init__(self, axes: Axes) -> None:
        self._axes = axes
        self.weights: list[Counter[int]] = []
        self._by_selections: dict[tuple[Any, ...], int] = {}
        self._by_weights: dict[frozenset[tuple[int, int]], int] = {}
        self._within: dict[tuple[int, int], bool] = {}

    def index(self, parts: tuple[Any, ...]) -> int:
        if parts not in self._by_selections:
            weights = Counter(s for part in parts for s in selected_states(self._axes, part))
            index = self._by_weights.setdefault(frozenset(weights.items()), len(self.weights))
            if index == len(self.weights):
                self.weights.append(weights)
            self._by_selections[parts] = index
        return self._by_selections[parts]

    def is_within(self, part: int, whole: int) -> bool:
        if (part, whole) not in self._within:
            small, large = self.weights[part], self.weights[whole]
            self._within[part, whole] = all(large[s] >= n for s, n in small.items())
        return self._within[part, whole]


class TracedWorld:
    """The world of one state, over all its paths and times."""

    def __init__(self, axes: Axes, features: Features, state: int) -> None:
        self._axes, self._features, self._state = axes, features, state
        self.time, self.reads_time = 0, False
        self.slots: dict[int, Node] = {}  # by feature
        self.facts: list[Fork] = []

    @property
    def t(self) -> int:
        self.reads_time = True
        return self.time

    def count(self, places: Any = None, /, **labels: Any) -> Any:
        parts = selections(places, labels)
        for part in parts:  # so that a wrong label is blamed on this call's line
            for axis, chosen in part:
                for label in chosen if isinstance(chosen, tuple) else (chosen,):
                    self._axes.position(axis, label)
        return Count(self, tuple(parts)) if parts else 0

    def slot(self, parts: tuple[Any, ...]) -> Node:
        feature = self._features.index(parts)
        if not self._features.weights[feature]:
            return constant(0)
        if feature not in self.slots:
            node = variable(Op.INPUT, len(self.slots))
            if own := self._features.weights[feature][self._state]:
                self.facts.append((apply(Op.LESS, node, constant(own)), False))
            for other, known in list(self.slots.items())[:_MOST_RELATED_SLOTS]:
                if self._features.is_within(other, feature):
                    self.facts.append((apply(Op.LESS, node, known), False))
                elif self._features.is_within(feature, other):
                    self.facts.append((apply(Op.LESS, known, node), False))
            self.slots[feature] = node
        return self.slots[feature]


class Count(Symbol):
    """A sum of counts. It takes a slot only when used, so that adding counts makes one feature."""

    def __init__(self, world: TracedWorld, parts: tuple[Any, ...]) -> None:
        self._world, self._parts = world, parts

    @property
    def node(self) -> Node:
        return self._world.slot(self._parts)

    def __add__(self, other: Any) -> Any:  # type: ignore[override]
        if isinstance(other, Count):
            return Count(self._world, self._parts + other._parts)
        return self if type(other) is int and other == 0 else Symbol.__add__(self, other)

    __radd__ = __add__  # type: ignore[assignment]
