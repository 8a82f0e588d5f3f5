"""Laws of a reading that has several parts. A part that was not recorded is None."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from abmda._errors import InputError
from abmda._model.distributions import Binomial, Distribution, Family, _require, draw, log_prob
from abmda._model.model import random
from abmda._model.questions import is_whole

_ROUNDING = 1e-9


@dataclass(frozen=True, init=False)
class Multinomial(Distribution):
    """How many of `n` fall into each class. If the `chances` sum to less than 1, the rest fall
    into none, and are not seen.
    """

    n: Any
    chances: tuple[Any, ...]
    is_whole = True

    def __init__(self, n: Any, chances: Iterable[Any]) -> None:
        if isinstance(chances, Mapping | str) or not hasattr(chances, "__iter__"):
            raise InputError("a multinomial's chances must be a list, with one for each part")
        object.__setattr__(self, "n", n)
        object.__setattr__(self, "chances", tuple(chances))
        _require(n >= 0, "a multinomial's n must not be negative")
        _require(least_of(self.chances) >= 0, "a multinomial's chances must not be negative")
        _require(sum(self.chances) <= 1 + _ROUNDING, "a multinomial's chances sum to more than 1")

    def log_prob(self, value: Any) -> Any:
        if not isinstance(value, tuple | list | np.ndarray):
            raise InputError(
                "a Multinomial is the law of several counts: name their columns, as in "
                '@abmda.operator(column=("first", "second"))'
            )
        _check_length(len(self.chances), value)
        seen = [(k, p) for k, p in zip(value, self.chances, strict=True) if k is not None]
        if least_of(k for k, _ in seen) < 0:
            return -math.inf
        # The floor makes the total one dimension of the support, whatever the number of parts.
        unseen, rest = (
            self.n - math.floor(sum(k for k, _ in seen) + 0.5),
            1 - sum(p for _, p in seen),
        )
        if unseen < 0:
            return -math.inf
        total = math.lgamma(self.n + 1) + sum(xlogy(k, p) - math.lgamma(k + 1) for k, p in seen)
        if rest < 1e-15:
            return -math.inf if unseen > 0 else total
        return total + unseen * math.log(rest) - math.lgamma(unseen + 1)

    def sample(self, rng: np.random.Generator) -> Any:
        chances = np.array([*self.chances, max(1 - sum(self.chances), 0)], float)
        return tuple(rng.multinomial(int(self.n), chances / chances.sum())[:-1].tolist())


def least_of(values: Iterable[Any]) -> Any:
    """The least of them and 0. It has no branch, so one comparison tests them all."""
    return reduce(np.minimum, values, 0.0)


def xlogy(k: Any, x: Any) -> Any:
    """`k log x`, and 0 if k is 0. It has no branch, since those of the parts would multiply."""
    with np.errstate(divide="ignore"):
        return k * np.log(np.maximum(x, 1.0 * (k <= 0)))


def log_prob_of_parts(outcome: Any, parts: Sequence[Any]) -> Any:
    """Score the parts under a Distribution, a `{tuple: probability}` or independent laws."""
    if isinstance(outcome, Distribution):
        if isinstance(outcome, Family) and is_whole(outcome) is not None:
            raise _not_of_parts(f"a {type(outcome).__name__}, which is the law of one number")
        if not isinstance(outcome, Multinomial) and any(each is None for each in parts):
            raise InputError(
                f"a row leaves some parts empty, and {type(outcome).__name__} cannot sum over "
                "them: fill them in, or leave the whole reading empty"
            )
        return outcome.log_prob(tuple(parts))
    known = [k for k, each in enumerate(parts) if each is not None]
    if isinstance(outcome, Mapping):
        for each in outcome:
            if not isinstance(each, tuple):
                raise _not_of_parts(f"a probability for {each!r}")
            _check_length(len(each), parts)
        log_prob(dict(enumerate(outcome.values())), -1)  # checks the probabilities
        chance = sum(
            p * math.prod(parts[k] == each[k] for k in known) for each, p in outcome.items()
        )
        return math.log(chance) if chance > 0 else -math.inf
    if not isinstance(outcome, tuple | list):
        raise _not_of_parts("one value")
    _check_length(len(outcome), parts)
    total = 0.0
    for k in known:
        score = log_prob(outcome[k], parts[k])
        if type(score) is float and score == -math.inf:
            return score
        total += score
    return total


def draw_parts(outcome: Any, rng: np.random.Generator) -> list[Any]:
    """Finish a draw: a tuple may still hold a law for each part."""
    return [draw(lambda law=law: law, rng) for law in outcome]  # type: ignore[misc]


def law_of_part(outcome: Any, k: int) -> Any:
    """The marginal law of one part. Where that is not known, a draw made with `random()`."""
    if type(outcome) is Multinomial:
        return Binomial(outcome.n, min(outcome.chances[k], 1.0))
    if isinstance(outcome, Mapping):
        marginal: dict[Any, float] = defaultdict(float)
        for each, p in outcome.items():
            marginal[each[k]] += p
        return marginal
    if isinstance(outcome, Distribution):
        drawn: Any = outcome.sample(np.random.default_rng(int(random() * 2**53)))
        return drawn[k]
    return outcome[k]


def _check_length(given: int, parts: Any) -> None:
    if given != len(parts):
        raise InputError(f"its law has {given} parts, and the reading has {len(parts)} columns")


def _not_of_parts(found: str) -> InputError:
    return InputError(
        "its reading has several parts, so it must return an abmda.Multinomial, a tuple with a "
        f"law for each part, or {{tuple: probability}}, not {found}"
    )
