"""How a vector of parameters is declared: its labels, and a prior or a value for each."""

import copy
import keyword
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, Self

import numpy as np

from abmda._errors import BeyondFloatsError, InputError, InvalidArgumentError, unknown
from abmda._model.axes import Axes, _distinct
from abmda._model.dependent import ByLabel, Dependent, DependentPrior, read_argument, read_prior
from abmda._model.distributions import Continuous, Distribution, Gamma, LogNormal, Normal, is_open
from abmda._model.formula import Formula
from abmda._model.vectors import Element, VectorLayout

MOST_LABELS = 1000
_LEAST_CONCENTRATION = 0.02  # below it, all the weights may be too small for a float

Declared = float | Distribution | Dependent


class VectorPrior(ABC):
    """`over` is an axis of the model, or `{dimension: labels}`, or `{dimension: how many}`."""

    _are_shares = False

    def __init__(self, over: str | Mapping[str, Any]) -> None:
        if isinstance(over, str):
            self._dimension, self._labels = over, None
            return
        if not (isinstance(over, Mapping) and len(over) == 1):
            raise InputError(
                f"over = {over!r} must name an axis, or give one dimension its labels or their "
                "number, as in { week = 20 }"
            )
        ((name, labels),) = over.items()
        is_word = isinstance(name, str) and name.isidentifier() and not keyword.iskeyword(name)
        if not is_word or name in ("chain", "draw"):
            raise InputError(f"over = {over!r}: {name!r} cannot name a dimension")
        if isinstance(labels, Integral) and not isinstance(labels, bool):
            labels = range(min(int(labels), MOST_LABELS + 1))
        labels = labels[: MOST_LABELS + 1] if isinstance(labels, range) else labels
        self._dimension, self._labels = name, _distinct(f"over = {name}", labels)

    def _elements(self, name: str, axes: Axes) -> dict[Element, Declared]:
        dimension, own = self._dimension, axes.labels.get(self._dimension)
        if self._labels is None and own is None:
            raise InputError(
                f"{unknown('axis', dimension, axes.names)}. Give any other dimension its labels, "
                f"as in over = {{ {dimension} = 20 }}"
            )
        labels = tuple(self._labels or own or ())
        if own is not None and labels != tuple(own):
            raise InputError(f"{dimension} is an axis of the model, with other labels")
        if len(labels) > MOST_LABELS:
            raise InputError(f"a vector may have at most {MOST_LABELS:,} labels")
        elements = list(VectorLayout(name, dimension, labels, self._are_shares).elements.values())
        return {each: self._declared(elements, i) for i, each in enumerate(elements)}

    def _can_grow(self) -> bool:
        """Do its labels count upwards? A prior that lists a value for each still cannot go on."""
        first, labels = (self._labels or ("",))[0], self._labels
        is_run = isinstance(first, int) and labels == tuple(range(first, first + len(labels or ())))
        return is_run and not self._are_shares

    def _longer(self, more: int) -> Self:
        longer, labels = copy.copy(self), self._labels or ()
        longer._labels = tuple(range(int(labels[0]), int(labels[-1]) + 1 + more))
        return longer

    @abstractmethod
    def _declared(self, elements: list[Element], position: int) -> Declared: ...


class ForEach(VectorPrior):
    """A vector of parameters with one for each label, which a model reads as `p.effect[label]`.

    `prior` is the prior of each, or a number or a list of numbers that fixes them. Its arguments
    may be lists with a value for each label, or formulas in other parameters and the dimension.
    It may also be a function `(p, label)` that returns a distribution. `over` is an axis of the
    model, or a dimension of its own such as `{"week": 20}` or `{"season": ["wet", "dry"]}`.
    """

    def __init__(self, prior: Any, *, over: str | Mapping[str, Any]) -> None:
        super().__init__(over)
        is_list = isinstance(prior, list | tuple | np.ndarray)
        if is_list or isinstance(prior, Real):
            self._each: Any = ByLabel(map(_finite, prior)) if is_list else _finite(prior)
        else:
            self._each = read_prior(prior)

    def _declared(self, elements: list[Element], position: int) -> Declared:
        if isinstance(self._each, ByLabel):
            return self._each.at("the list", position, len(elements))
        return _at(self._each, elements[position], position)


class RandomWalk(VectorPrior):
    """A vector of parameters in which each is the one before plus a normal step.

    `start` is the prior of the first, or a number or a formula that the first is one step from.
    `sd` is that of a step: a number, or a formula such as the name of another parameter. The steps
    are on the `scale` "linear", "log" for a rate or "logit" for a probability, and `start` and
    the elements are on their own. `over` is as for `ForEach`.
    """

    def __init__(
        self, start: Any, sd: Any, *, over: str | Mapping[str, Any], scale: str = "linear"
    ) -> None:
        super().__init__(over)
        if not (isinstance(scale, str) and scale in _STEPS):
            raise InputError(unknown("scale", scale, _STEPS))
        is_number = isinstance(start, Real | str)
        self._start = read_argument(start) if is_number else read_prior(start)
        self._sd, self._scale = read_argument(sd), scale

    def _declared(self, elements: list[Element], position: int) -> Declared:
        element, before = elements[position], self._start
        if position:
            before = _Before(elements[position - 1])
        elif isinstance(before, Distribution | Dependent):
            return _at(before, element, 0)
        arguments = {"before": before, "sd": self._sd, "scale": self._scale}
        return DependentPrior("Step", _step, arguments).at(element, position)


class Dirichlet(VectorPrior):
    """A vector of shares that sum to 1, such as the chances of some actions.

    `concentration` is a number, a formula, or a list with one for each label. At 1, all shares are
    equally likely. `over` is as for `ForEach`.
    """

    _are_shares = True  # of independent gamma weights, which any sampler can move

    def __init__(self, concentration: Any, *, over: str | Mapping[str, Any]) -> None:
        super().__init__(over)
        arguments = {"concentration": read_argument(concentration)}
        self._each = DependentPrior("Dirichlet", _weight, arguments)
        if not is_open(concentration):
            _weight(concentration)

    def _declared(self, elements: list[Element], position: int) -> Declared:
        if len(elements) < 2:
            raise InputError("a Dirichlet needs at least two labels")
        return self._each.at(elements[position], position)


class _Weight(Gamma):
    def _check(self) -> None:
        if not self.shape >= _LEAST_CONCENTRATION:
            kind = BeyondFloatsError if self.shape > 0 else InvalidArgumentError
            raise kind(f"a Dirichlet's concentration must be at least {_LEAST_CONCENTRATION}")

    def __repr__(self) -> str:
        return f"Dirichlet(concentration={self.shape!r})"


def _weight(concentration: Any) -> Distribution:
    return _Weight(concentration, 1.0)


def _at(prior: Declared, element: Element, position: int) -> Declared:
    return prior.at(element, position) if isinstance(prior, Dependent) else prior


def _finite(value: Any) -> float:
    if not (isinstance(value, Real) and abs(value) < 1e308):  # type: ignore[operator]
        raise InputError(f"the values of a fixed vector must be finite numbers, not {value!r}")
    return float(value)


class _Before(Formula):
    """The element before, whatever its name and label are."""

    def __init__(self, element: Element) -> None:
        self.text = element

    def __call__(self, row: Any, p: Any) -> Any:
        return p[self.text]


@dataclass(frozen=True)
class _LogitNormal(Continuous):
    mu: Any
    sigma: Any
    _bounds = (0.0, 1.0)

    def _check(self) -> None:
        Normal(self.mu, self.sigma)

    def log_prob(self, value: Any) -> Any:
        if not 0 < value < 1:
            return -math.inf
        odds = Normal(self.mu, self.sigma).log_prob(_logit(value))
        return odds - math.log(value) - math.log1p(-value)

    def sample(self, rng: np.random.Generator) -> float:
        return math.exp(-np.logaddexp(0, -rng.normal(self.mu, self.sigma)))

    def _tails(self, value: Any) -> tuple[Any, Any]:
        return Normal(self.mu, self.sigma)._tails(_logit(value))

    def _place(self) -> tuple[Any, Any, Any]:
        return self.mu, self.sigma, self.sigma


def _logit(value: Any) -> Any:
    return math.log(value) - math.log1p(-value)


# math.log is looked up at each call, because tracing replaces it.
_STEPS: dict[str, tuple[type[Continuous], Any]] = {
    "linear": (Normal, lambda value: value),
    "log": (LogNormal, lambda value: math.log(value)),
    "logit": (_LogitNormal, _logit),
}


def _step(before: Any, sd: Any, scale: str) -> Distribution:
    family, link = _STEPS[scale]
    low, high = family._bounds
    if not low < before < high:
        raise InvalidArgumentError(
            f"a random walk on the {scale} scale must start between {low:g} and {high:g}"
        )
    if not sd > 0:
        raise InvalidArgumentError("a random walk's sd must be positive")
    return family(link(before), sd)  # type: ignore[call-arg]
