"""Priors whose arguments are not known until other parameters, or a vector's label, are."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from abmda._errors import InputError
from abmda._model.axes import Label
from abmda._model.distributions import NOT_CONTINUOUS, Distribution, as_prior, is_open
from abmda._model.formula import Formula
from abmda._model.model import Namespace
from abmda._model.questions import seems_whole
from abmda._model.vectors import Element


@dataclass(frozen=True)
class DependentPrior:
    """Called with the parameters `p`, it gives a Distribution."""

    name: str
    make: Callable[..., Any]
    arguments: Mapping[str, Any]  # each a constant, a Formula, a list by label, or another of these
    row: Mapping[str, Label] = field(default_factory=dict)  # a vector's dimension, and one label

    def __call__(self, p: Namespace) -> Distribution:
        def value(key: str, given: Any) -> Any:
            if isinstance(given, ByLabel):
                raise InputError(f"{key} is a list, which only the prior of a vector can take")
            if isinstance(given, Formula):
                return given(Namespace("label", self.row), p)
            return given(p) if isinstance(given, DependentPrior) else given

        return as_prior(self.make(**{k: value(k, each) for k, each in self.arguments.items()}))

    def at(self, element: Element, position: int) -> "DependentPrior":
        """The prior of one element of a vector."""
        layout = element.layout

        def own(key: str, given: Any) -> Any:
            if isinstance(given, ByLabel):
                return given.at(key, position, len(layout.labels))
            return given.at(element, position) if isinstance(given, DependentPrior) else given

        arguments = {key: own(key, each) for key, each in self.arguments.items()}
        return replace(self, arguments=arguments, row={layout.dimension: element.label})

    def describe(self) -> str:
        def shown(given: Any) -> str:
            if isinstance(given, DependentPrior | Distribution):
                return given.describe()
            return repr(given.text if isinstance(given, Formula) else given)

        return f"{self.name}({', '.join(f'{k}={shown(v)}' for k, v in self.arguments.items())})"


class ByLabel(tuple[Any, ...]):
    """An argument with one value for each label of a vector."""

    def at(self, key: str, position: int, size: int) -> Any:
        if len(self) != size:
            raise InputError(f"{key} has {len(self)} values, but the vector has {size} labels")
        return self[position]


@dataclass(frozen=True)
class FunctionPrior:
    """The author's own function of `p`, and in a vector of the label too."""

    function: Callable[..., Any]
    label: tuple[Label, ...] = ()

    def __call__(self, p: Namespace) -> Distribution:
        return read_closed(self.function(p, *self.label))

    def at(self, element: Element, position: int) -> "FunctionPrior":
        return replace(self, label=(element.label,))

    def describe(self) -> str:
        return getattr(self.function, "__name__", type(self.function).__name__)


Dependent = DependentPrior | FunctionPrior


def read_prior(given: Any) -> Distribution | Dependent:
    """Anything that may be written as the prior of one number."""
    if isinstance(given, Dependent):
        return given
    if callable(given) and not (isinstance(given, type) or hasattr(given, "logpdf")):
        return given if isinstance(given, Distribution) else FunctionPrior(given)
    prior = as_prior(given)
    if seems_whole(prior):
        raise InputError(NOT_CONTINUOUS)
    if not is_open(prior):
        return prior
    arguments = {key: read_argument(each) for key, each in vars(prior).items()}
    return DependentPrior(type(prior).__name__, type(prior), arguments)


def read_argument(given: Any) -> Any:
    if isinstance(given, str):
        return Formula(given)
    if isinstance(given, Distribution):
        return read_prior(given)
    if not is_open(given):
        return given
    values = given.tolist() if isinstance(given, np.ndarray) else given
    if not all(isinstance(each, str) or hasattr(each, "__float__") for each in values):
        raise InputError(f"the list {given!r} must hold numbers or formulas")
    return ByLabel(map(read_argument, values))


def read_closed(given: Any) -> Distribution:
    if is_open(prior := as_prior(given)):
        raise InputError(f"a function must give its prior numbers or parameters, not {prior!r}")
    return prior
