"""Fit a Mesa model as it is written, with abmda."""

from collections.abc import Callable

from abmda import hookimpl
from abmda_mesa.simulator import Mesa

__all__ = ["Mesa"]


@hookimpl
def register_models(register: Callable[..., None]) -> None:
    register("mesa", Mesa)
