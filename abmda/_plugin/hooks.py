"""The hooks that a plugin may implement. Each is given `register(name, function)` to call."""

from collections.abc import Callable
from typing import Any

import pluggy

hookspec = pluggy.HookspecMarker("abmda")
hookimpl = pluggy.HookimplMarker("abmda")
"""Marks a plugin's function as one of its hooks, such as `register_models`."""

Register = Callable[[str, Callable[..., Any]], None]


@hookspec
def register_models(register: Register) -> None:
    """Register Model or Simulator classes, or functions that make one from a run file's keys."""


@hookspec
def register_operators(register: Register) -> None:
    """Register observation operators: `function(n, **arguments)`, giving the reading's law."""


@hookspec
def register_injections(register: Register) -> None:
    """Register priors on injections: `function(**arguments)`, giving the law of how many arrive."""


@hookspec
def register_priors(register: Register) -> None:
    """Register priors on parameters: `function(**arguments)`, giving a Distribution."""


@hookspec
def register_moves(register: Register) -> None:
    """Register moves of θ: `function(point, fit, rng)`, giving a new point and a log ratio."""
