"""Vectors of parameters, as an author reads them: `p.rate[week]`.

Underneath, each element is a parameter of its own, with a name such as `rate[3]`. That name knows
its vector, so any mapping from names to values can be read by label.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from abmda._errors import InputError, InvalidArgumentError, unknown
from abmda._model.axes import Label


@dataclass(frozen=True)
class VectorLayout:
    """One vector's name and labels."""

    name: str
    dimension: str
    labels: tuple[Label, ...]
    are_shares: bool = False  # the elements are weights, and are read as shares of their sum

    @cached_property
    def elements(self) -> dict[Label, "Element"]:
        return {label: Element(self, label) for label in self.labels}

    def __reduce__(self) -> tuple[Any, ...]:
        return VectorLayout, (self.name, self.dimension, self.labels, self.are_shares)


class Element(str):
    """The name of one element."""

    layout: VectorLayout
    label: Label

    def __new__(cls, layout: VectorLayout, label: Label) -> "Element":
        name = super().__new__(cls, f"{layout.name}[{label}]")
        name.layout, name.label = layout, label
        return name

    def __reduce__(self) -> tuple[Any, ...]:
        return Element, (self.layout, self.label)


def declared_name(name: str) -> str:
    return name.layout.name if isinstance(name, Element) else name


def is_share(name: str) -> bool:
    return isinstance(name, Element) and name.layout.are_shares


def lacks_label(name: str, dimension: str, message: str) -> bool:
    """Does an error's message say that this vector was asked for a label it does not have?"""
    return f" {dimension} of {name} " in message or f" {name} has no such {dimension}:" in message


def vectors_among(names: Iterable[str]) -> dict[str, VectorLayout]:
    return {name.layout.name: name.layout for name in names if isinstance(name, Element)}


def as_shares(names: Sequence[str], values: np.ndarray) -> np.ndarray:
    """`values` [..., name], with each vector of weights divided by its sum."""
    found = np.array(values, float)
    for layout in vectors_among(names).values():
        if layout.are_shares:
            own = [i for i, name in enumerate(names) if declared_name(name) == layout.name]
            found[..., own] /= found[..., own].sum(axis=-1, keepdims=True)
    return found


class ParameterVector:
    """It is indexed by label, and gives its values in order to a loop or to numpy."""

    def __init__(self, layout: VectorLayout, values: Mapping[str, Any]) -> None:
        self._layout, self._values = layout, values
        self.dimension, self.labels = layout.dimension, layout.labels

    def __getitem__(self, label: Any) -> Any:
        kind = type(label)  # asking a traced number for its class would change the trace
        if hasattr(kind, "__index__") and not issubclass(kind, int | np.number | np.ndarray):
            label = self._traced_label(label)
        if not isinstance(label, str | float | int | np.number):
            raise InputError(f"{self._layout.name} takes one label in brackets, not {label!r}")
        if label not in self._layout.elements:
            shown = int(label) if isinstance(label, float) and label.is_integer() else label
            raise InputError(
                unknown(f"{self.dimension} of {self._layout.name}", shown, self.labels)
            )
        value = self._values[self._layout.elements[label]]  # type: ignore[index]
        return value / self._total if self._layout.are_shares else value

    def __len__(self) -> int:
        return len(self.labels)

    def __iter__(self) -> Iterator[Any]:
        return map(self.__getitem__, self.labels)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        values = list(self)
        return np.array(values, dtype if all(type(each) is float for each in values) else object)

    @cached_property
    def _total(self) -> Any:
        return sum(self._values[name] for name in self._layout.elements.values())

    def _traced_label(self, number: Any) -> Any:
        """By comparisons alone, so that one trace serves all the times and rows of a label."""
        whole = sorted(each for each in self.labels if isinstance(each, int))
        if whole and number == (label := _bisect(whole, number)):
            return label
        if not hasattr(type(number), "node"):  # the time, whose value is known
            return int(number)
        raise InvalidArgumentError(
            f"{self._layout.name} has no such {self.dimension}: its labels go from "
            f"{self.labels[0]!r} to {self.labels[-1]!r}"
        )


def _bisect(rising: Sequence[int], number: Any) -> int:
    """The last that is no greater than the number, or else the first."""
    low, high = 0, len(rising) - 1
    while low < high:
        middle = (low + high + 1) // 2
        low, high = (low, middle - 1) if number < rising[middle] else (middle, high)
    return rising[low]
