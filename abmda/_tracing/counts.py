"""The counts that timesteps ask for, as features: sums of one time's occupancies."""

from collections import Counter
from collections.abc import Iterable, Mapping
from itertools import product
from numbers import Integral
from typing import Any

import numpy as np

from abmda._errors import InputError
from abmda._jit import Ints
from abmda._model.axes import Axes
from abmda._tracing.symbol import Symbol, Traced
from abmda._tracing.trait_values import traits_read

Selection = tuple[tuple[str, Any], ...]  # axes, each with a label or a tuple of them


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


def selections(places: Any, labels: Mapping[str, Any]) -> list[Selection]:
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
    if isinstance(labels, Traced):
        if isinstance(labels, Symbol) and traits_read(labels.node):
            raise InputError(
                f"world.count is given a trait for {axis}, which must be a label. If the trait is "
                f"a bounded whole number, write {axis}=int(...); otherwise branch with `if`"
            )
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
        self._checked: set[tuple[str, Any]] = set()
        self._along: dict[tuple[str, Selection], Ints] = {}
        self._totals: dict[bytes, int] = {}

    def check(self, selection: Selection) -> None:
        for item in selection:
            if item not in self._checked:
                axis, chosen = item
                for label in chosen if isinstance(chosen, tuple) else (chosen,):
                    self._axes.position(axis, label)
                self._checked.add(item)

    def index(self, parts: tuple[Selection, ...]) -> int:
        if parts not in self._by_selections:
            weights = Counter(s for part in parts for s in selected_states(self._axes, part))
            self._by_selections[parts] = self._index(weights)
        return self._by_selections[parts]

    def along(self, axis: str, selection: Selection, positions: Ints) -> Ints:
        """The features of some labels of an axis."""
        labels = self._axes.labels[axis]
        if (axis, selection) not in self._along:
            self._along[axis, selection] = np.full(len(labels), -1)
        known = self._along[axis, selection]
        for position in positions[known[positions] < 0].tolist():
            known[position] = self.index((((axis, labels[position]), *selection),))
        return known[positions]

    def total(self, features: Ints) -> int:
        """The feature that is the sum of these."""
        if (key := features.tobytes()) not in self._totals:
            weights: Counter[int] = Counter()
            for feature in features.tolist():
                weights.update(self.weights[feature])
            self._totals[key] = self._index(weights)
        return self._totals[key]

    def of_states(self, states: Iterable[int]) -> int:
        """The feature that counts the agents in these states."""
        return self._index(Counter(states))

    def _index(self, weights: Counter[int]) -> int:
        index = self._by_weights.setdefault(frozenset(weights.items()), len(self.weights))
        if index == len(self.weights):
            self.weights.append(weights)
        return index

    def is_within(self, part: int, whole: int) -> bool:
        if (part, whole) not in self._within:
            small, large = self.weights[part], self.weights[whole]
            self._within[part, whole] = all(large[s] >= n for s, n in small.items())
        return self._within[part, whole]
