"""The joint prior of θ, with the `edges` that keep the whole weight of a very vague one.

Every sampler draws and scores priors through here. A parameter whose prior reads others is drawn
and scored with its `Priors`.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from abmda._errors import InputError
from abmda._jit import Floats
from abmda._model.distributions import Uniform
from abmda._model.vectors import declared_name
from abmda._problem.edges import PriorEdge, edges_between
from abmda._problem.graphs import label_components
from abmda._problem.hierarchy import NO_HIERARCHY, OUTPUTS, Conditional, log_hierarchy
from abmda._problem.problem import Parameter, Problem

_FAMILY_TRIES = 2000


class Prior:
    """The distribution is not rescaled to the bounds, which may hold only some of it."""

    def __init__(self, parameter: Parameter) -> None:
        self._name, prior, self._low, self._high = parameter
        self.has_parents = isinstance(prior, Conditional)
        self._distribution: Any = prior

    @property
    def is_vague(self) -> bool:
        return bool(self._edges)

    def log_density(self, value: float) -> float:
        for edge, log_weight in self._edges.items():
            if edge.takes(value):
                return float(edge.log_density(value, log_weight))
        return self.plain_log_density(value)

    def plain_log_density(self, value: float) -> float:
        """With no edges. What overflows or is undefined, far in a tail, is taken as -inf."""
        if self.has_parents:  # its density is the hierarchy's
            return 0.0
        try:
            density = float(self._distribution.log_prob(value))
        except OverflowError:
            return -math.inf
        return density if math.isfinite(density) else -math.inf

    def try_drawing(self, rng: np.random.Generator, tries: int) -> float:
        """The first of so many draws that lies within the bounds, or NaN."""
        if type(self._distribution) is Uniform:  # such as uniform(0, 100) for a probability
            value = self._low + (self._high - self._low) * rng.random()
            return value if self._low < value < self._high else math.nan
        for _ in range(tries):
            value = float(self._distribution.sample(rng))
            for edge in self._edges:
                if edge.takes(value) and self._low <= value <= self._high:
                    return edge.draw(rng)
            if self._low < value < self._high:
                return value
        return math.nan

    def draw(self, rng: np.random.Generator) -> float:
        if not math.isnan(value := self.try_drawing(rng, 200)):
            return value
        if not math.isfinite(self._high - self._low):
            raise InputError(f"the prior of {self._name} has next to no weight where it is valid")
        # The bounds hold a sliver of a vague prior, so resample points spread evenly over them.
        points = rng.uniform(self._low, self._high, 1000)
        log_weight = np.array([self.log_density(point) for point in points])
        return points[np.argmax(log_weight + rng.gumbel(size=len(points)))]

    @cached_property
    def _edges(self) -> dict[PriorEdge, float]:
        """Those towards which the prior is heavy, with the log of their weights."""
        edges = [] if self.has_parents else edges_between(self._low, self._high)
        weights = {edge: edge.log_weight(self.plain_log_density) for edge in edges}
        return {edge: weight for edge, weight in weights.items() if weight is not None}


def conditionals(parameters: Sequence[Parameter]) -> list[tuple[int, Conditional]]:
    """The places in θ that have parents, with their priors. Parents come before their children."""
    priors = {i: x.prior for i, x in enumerate(parameters) if isinstance(x.prior, Conditional)}
    order = next(iter(priors.values())).hierarchy.parameter.tolist() if priors else []
    return [(i, priors[i]) for i in order]


class Priors(list[Prior]):
    """The joint prior of θ. A *family* is a set of parameters that parents and children link."""

    def __init__(self, parameters: Sequence[Parameter]) -> None:
        super().__init__(map(Prior, parameters))
        self._parameters, self._conditionals = parameters, dict(conditionals(parameters))
        first = next(iter(self._conditionals.values()), None)
        self.hierarchy = first.hierarchy if first else NO_HIERARCHY
        self._scratch = np.zeros(self.hierarchy.tape.registers), np.zeros(OUTPUTS)
        links = [(i, j) for i, prior in self._conditionals.items() for j in prior.parents]
        names = [declared_name(each.name) for each in parameters]
        self.hyperparameters = sorted({j for i, j in links if names[i] != names[j]})
        linked = _components(links, len(self))
        families: dict[int, list[int]] = {}
        for i in [*(i for i, x in enumerate(self) if not x.has_parents), *self._conditionals]:
            families.setdefault(linked[i], []).append(i)
        self.families = list(families.values())  # each with parents before their children
        self._family_of = [families[linked[i]] for i in range(len(self))]

    def log_density(self, theta: Floats) -> float:
        return self.log_roots(theta) + self.log_hierarchy(theta)

    def log_roots(self, theta: Floats) -> float:
        """The part of `log_density` that the parameters without parents make."""
        return sum(map(Prior.log_density, self, theta.tolist()))

    def log_hierarchy(self, theta: Floats) -> float:
        """The rest."""
        return log_hierarchy(self.hierarchy, theta, *self._scratch) if self._conditionals else 0.0

    def draw(self, rng: np.random.Generator, given: Mapping[int, float] | None = None) -> Floats:
        """`given` sets some parameters, and their descendants are drawn to suit them."""
        theta, given = np.full(len(self), math.nan), given or {}

        def value(i: int) -> float:
            drawn = self._try_child(i, theta, rng) if self[i].has_parents else self[i].draw(rng)
            return given.get(i, drawn)

        for family in self.families:
            if not any(_filled(theta, family, value) for _ in range(_FAMILY_TRIES)):
                name = self._parameters[next(i for i in family if math.isnan(theta[i]))].name
                raise InputError(f"the prior of {name} has next to no weight where it is valid")
        return theta

    def try_redrawing(self, theta: Floats, i: int, rng: np.random.Generator, tries: int) -> bool:
        """Draw θ[i] afresh, with all its family. If that works, it is a draw from their prior."""
        return self.try_filling(theta, self._family_of[i], rng, tries)

    def try_filling(
        self, theta: Floats, places: list[int], rng: np.random.Generator, tries: int = 200
    ) -> bool:
        """Draw these, given the others. Parents must come before their children."""

        def value(k: int) -> float:
            has_parents = self[k].has_parents
            return (
                self._try_child(k, theta, rng) if has_parents else self[k].try_drawing(rng, tries)
            )

        return _filled(theta, places, value)

    def _try_child(self, i: int, theta: Floats, rng: np.random.Generator) -> float:
        """Only once: more tries would favour the parents whose children often miss the bounds."""
        parameter = self._parameters[i]
        value = self._conditionals[i].try_drawing(theta, rng, parameter.low, parameter.high)
        return value if parameter.low < value < parameter.high else math.nan


def _components(links: list[tuple[int, int]], size: int) -> list[int]:
    if not links:
        return list(range(size))
    return label_components(size, tuple(np.transpose(links))).tolist()


def _filled(theta: Floats, family: list[int], value: Callable[[int], float]) -> bool:
    for i in family:
        theta[i] = value(i)
        if math.isnan(theta[i]):
            return False
    return True


_priors: WeakKeyDictionary[Problem, Priors] = WeakKeyDictionary()


def priors_of(problem: Problem) -> Priors:
    if problem not in _priors:
        _priors[problem] = Priors(problem.parameters)
    return _priors[problem]
