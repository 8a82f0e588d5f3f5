"""Operators whose reading has several parts, or depends on several sums.

An entry names their columns and their axis, so each has a function that settles those.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from abmda._errors import InputError, unknown
from abmda._model.axes import Axes, Label
from abmda._model.distributions import Binomial, Distribution, _require
from abmda._model.operator import Operator
from abmda._model.parts import Multinomial, least_of, xlogy
from abmda._model.selectors import label_span

_Keys = dict[str, Any]


def _settled_by(settle: Callable[[Axes, _Keys], _Keys]) -> Callable[[Any], Operator]:
    return lambda function: Operator(function, settle=settle)


def _passes(_: Axes, keys: _Keys) -> _Keys:
    names = keys.get("passes")
    if not (isinstance(names, list | tuple) and names and all(isinstance(x, str) for x in names)):
        raise InputError('\'passes\' must list the columns of the passes, as in ["y1", "y2", "y3"]')
    return {"column": tuple(names)}


@_settled_by(_passes)
def removal_count(n: int, p: float, passes: Sequence[str]) -> Distribution:
    """Each of the `passes` catches, with probability `p`, each agent that none has caught yet."""
    _require(0 <= p <= 1, "a probability p must lie between 0 and 1")
    chances = [p]
    for _ in passes[1:]:
        chances.append(chances[-1] * (1 - p))
    return Multinomial(n, chances)


def _axis(axes: Axes, keys: _Keys) -> str:
    if "by" not in keys:
        raise InputError(f'name the axis that tells the kinds apart, as in by = "{axes.names[0]}"')
    if (axis := keys.pop("by")) not in axes.names:
        raise InputError(f"in 'by', {unknown('axis', axis, axes.names)}")
    return axis


def _kinds(axes: Axes, keys: _Keys) -> _Keys:
    """A table of chances becomes one argument for each pair, so that each may be a formula."""
    axis = _axis(axes, keys)
    labels, known = axes.labels[axis], ["confusion", "rate", "background"]
    for key in keys.keys() - {*known, *map(str, labels)}:
        raise InputError(unknown("key of confused-count", key, ["by", *known]))
    if isinstance(table := keys.get("confusion"), Mapping):
        keys["confusion"] = 0.0
        for true, row in table.items():
            if not isinstance(row, Mapping):
                raise InputError("write 'confusion' as { true_kind = { written_kind = chance } }")
            for written, chance in row.items():
                (i, last_i), (j, last_j) = (label_span(axes, axis, x) for x in (true, written))
                if i == j or (i, j) != (last_i, last_j):
                    raise InputError("in 'confusion', give chances only from one kind to another")
                keys[f"{labels[i]} as {labels[j]}"] = chance
    return {"by": axis, "column": tuple(map(str, labels))}


@dataclass(frozen=True)
class _Sightings(Distribution):
    """A Poisson count whose score has no branch, since those of several kinds would multiply."""

    mean: Any

    def log_prob(self, value: Any) -> Any:
        return xlogy(value, self.mean) - self.mean - math.lgamma(value + 1)

    def sample(self, rng: np.random.Generator) -> float:
        return rng.poisson(self.mean)


@_settled_by(_kinds)
def confused_count(
    n: Mapping[Label, int],
    confusion: float,
    rate: float = 1.0,
    background: float = 0.0,
    **pairs: float,
) -> tuple[Distribution, ...]:
    """Poisson sightings of each label of the axis `by`, some written down as another label."""
    _require(rate >= 0 and background >= 0, "rate and background must not be negative")
    means, every = dict.fromkeys(n, background), []
    for true, agents in n.items():
        others = [each for each in n if each != true]
        chances = {x: pairs.get(f"{true} as {x}", confusion / len(others)) for x in others}
        chances[true] = 1 - sum(chances.values())
        for written, chance in chances.items():
            means[written] += rate * chance * agents
            every.append(chance)
    _require(
        least_of(every) >= 0,
        "each kind's chances of confusion must be from 0, and sum to at most 1",
    )
    return tuple(map(_Sightings, means.values()))


def _positive(axes: Axes, keys: _Keys) -> _Keys:
    axis, given = _axis(axes, keys), keys.get("positive")
    labels = axes.labels[axis]
    if given is None or given == []:
        raise InputError(f'say which are truly positive, as in positive = "{labels[-1]}"')
    listed = given if isinstance(given, list | tuple) else [given]
    spans = [label_span(axes, axis, each) for each in listed]
    keys["positive"] = tuple(x for i, x in enumerate(labels) if any(a <= i <= b for a, b in spans))
    return {"by": axis, "column": "positives"}


@_settled_by(_positive)
def tested_sample(
    n: Mapping[Label, int],
    tested: int,
    positive: Sequence[Label],
    sensitivity: float = 1.0,
    specificity: float = 1.0,
) -> Distribution:
    """Positives among `tested` agents drawn at random, of which `by` labels some `positive`."""
    _require(0 <= sensitivity <= 1, "sensitivity must lie between 0 and 1")
    _require(0 <= specificity <= 1, "specificity must lie between 0 and 1")
    _require(tested % 1 == 0, "tested must be a whole number")
    cases, others = (sum(n[x] for x in n if (x in positive) == side) for side in (True, False))
    if others <= 0 < cases:
        return Binomial(tested, sensitivity)
    if cases <= 0:
        return Binomial(tested, 1 - specificity)
    return Binomial(tested, (sensitivity * cases + (1 - specificity) * others) / (cases + others))
