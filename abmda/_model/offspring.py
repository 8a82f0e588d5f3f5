"""A random number of young: an action for each number up to a bound, and one for all beyond it."""

from collections.abc import Iterator, Mapping
from contextvars import ContextVar
from typing import Any

import numpy as np

from abmda._errors import InputError
from abmda._model import questions
from abmda._model.distributions import Distribution

_NEGLIGIBLE = 1e-9  # of the law that sets the bound, beyond it
_MOST = 500
_PLAIN = (float, np.float64)


class Overflow(str):
    """The action that stands for every number beyond the bound. A run reports it, if it matters."""

    __slots__ = ()


# While it is set, the timestep is called with plain numbers: the greatest chance of each so far.
overflows_seen: ContextVar[dict[Overflow, float] | None] = ContextVar("overflows", default=None)


class Offspring:
    """The actions `name0` to `name<most>`, one for each number of young, and one for any more.

    `most` is a whole number, or else the law with the most young that the model may need, such as
    `Poisson(4)`: the bound then leaves less than 10⁻⁹ of that law beyond it. An agent that would
    have more has `most + 1`, and a run, a filter or a simulation warns if that is not negligible.
    """

    def __init__(self, name: str, most: int | Distribution) -> None:
        if isinstance(most, Distribution):
            most = _bound(most)
        if (
            isinstance(most, bool)
            or not isinstance(most, int | np.integer)
            or not 0 < most <= _MOST
        ):
            raise InputError(
                f"most is a whole number from 1 to {_MOST}, or a law such as abmda.Poisson(4), "
                f"not {most!r}"
            )
        self.most = int(most)
        self._overflow = Overflow(f"{name}{most + 1}+")
        self.actions = (*(f"{name}{k}" for k in range(most + 1)), self._overflow)
        self._counts = {action: k for k, action in enumerate(self.actions)}

    def __iter__(self) -> Iterator[str]:
        return iter(self.actions)

    def __contains__(self, action: object) -> bool:
        return action in self._counts

    def count(self, action: str) -> int:
        """How many young the action leaves: 0 if it is not one of these."""
        return self._counts.get(action, 0)

    def chances(self, law: Any, weight: Any = 1.0) -> dict[str, Any]:
        """Each action's probability, times `weight`: the chance that the agent breeds at all.

        `law` is a Distribution of whole numbers, or `{number: probability}`. It may depend on
        counts and on free parameters.
        """
        if isinstance(law, Mapping):
            if not all(isinstance(k, int | np.integer) and k >= 0 for k in law):
                raise InputError("a number of young must be a whole number from 0")
            masses = [law.get(k, 0.0) for k in range(self.most + 1)]
            beyond = sum(p for k, p in law.items() if k > self.most)
        else:
            masses = _masses(law, self.most)
            beyond = _beyond(law, masses)
        if (seen := overflows_seen.get()) is not None and type(weight * beyond) in _PLAIN:
            seen[self._overflow] = max(seen.get(self._overflow, 0.0), weight * beyond)
        return {str(a): weight * p for a, p in zip(self.actions, [*masses, beyond], strict=True)}


def _masses(law: Any, most: int) -> list[Any]:
    if not isinstance(law, Distribution):
        raise InputError(
            "the law of the young must be one of whole numbers, such as abmda.Poisson(2), or "
            f"{{number: probability}}, not a {type(law).__name__}"
        )
    questions.check_whole(law, "the young")
    if (questions.support(law) or (0,))[0] < 0:
        raise InputError("a number of young must be a whole number from 0")
    return questions.masses(law, range(most + 1), "an Offspring")


def _beyond(law: Distribution, masses: list[Any]) -> Any:
    if questions.has_cdf(law):
        return questions.tails(law, len(masses) - 1)[1]
    return np.maximum(1 - sum(masses), 0.0)


def _bound(law: Distribution) -> int:
    masses = _masses(law, _MOST)
    for most in range(1, _MOST + 1):
        if _beyond(law, masses[: most + 1]) < _NEGLIGIBLE:
            return most
    raise InputError(
        f"{law.describe()} may give over {_MOST} young, and each number is an action. Give `most` "
        "as a number, or let one agent stand for several"
    )
