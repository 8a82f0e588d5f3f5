"""Traits: numbers that an agent carries, which are never enumerated."""

import math
from collections.abc import Mapping
from inspect import signature
from numbers import Real
from typing import Any

from abmda._errors import InputError

_STARTS = "a finite number, an abmda.Distribution, or a function (agent, p) that gives one"


class Trait:
    """An axis that is a number, whole or real, such as energy, an age or a destination.

    `start` is an injected agent's value: a number, an `abmda.Distribution`, or a function
    `(agent, p)` of the agent's labels and the parameters that gives either. `timestep` reads the
    trait as an attribute of the agent, and `effect` sets it with `agent.replace`.
    """

    def __init__(self, start: Any) -> None:
        if callable(start) and not (hasattr(start, "rvs") or isinstance(start, type)):
            try:
                signature(start).bind("agent", "p")
            except (TypeError, ValueError):
                raise InputError(f"a trait's start must be {_STARTS}, not {start!r}") from None
        else:
            check_start(start)
        self.start = start

    def __repr__(self) -> str:
        return f"Trait({self.start!r})"

    def _law(self, agent: Any, p: Any) -> Any:
        return self.start(agent, p) if callable(self.start) else self.start


def check_start(start: Any) -> None:
    is_law = hasattr(start, "log_prob") and not isinstance(start, type)
    if not (is_law or (isinstance(start, Real) and math.isfinite(start))):
        hint = ". For a choice among labels, let the trait be an index, as abmda.Categorical draws"
        is_choice = isinstance(start, str | list | tuple | range | Mapping)
        raise InputError(f"a trait's start must be {_STARTS}, not {start!r}{hint * is_choice}")


def is_private(trait: str, use: str) -> InputError:
    """The error for a trait that is used where only an axis of labels can be."""
    return InputError(
        f"{trait} is a trait, which is private to its agent, so {use}. Give the model an axis for "
        'what can be seen, such as "condition": ("weak", "strong"), and let an action change that '
        f"label, which the timestep chooses by agent.{trait}"
    )
