"""`births`: methods of a model by which each agent leaves a Poisson number of young."""

from collections.abc import Callable
from typing import Any, TypeVar

from abmda._errors import InputError

_Method = TypeVar("_Method", bound=Callable[..., Any])
_MARK = "_abmda_births"


def births(method: _Method) -> _Method:
    """Mark a model's method `(self, agent, world, p)` that returns a list of `(heir, mean)`.

    Besides its action, and independently of it, each agent leaves a Poisson number of each listed
    heir at the next time. A mean may depend on counts, parameters and the time. The method's name
    can be selected as an action, which counts the young, by their own labels, at the step that
    bears them.
    """
    if not callable(method):
        raise InputError("@abmda.births takes no arguments: write it alone above a model's method")
    setattr(getattr(method, "__func__", method), _MARK, True)
    return method


def birth_methods(model: Any) -> tuple[str, ...]:
    """Their names, in the order of their definitions. A method that overrides one is one too."""
    names = (
        name
        for owner in reversed(type(model).__mro__)
        for name, value in vars(owner).items()
        if _MARK
        in getattr(value.__func__ if type(value) is staticmethod else value, "__dict__", ())
    )
    return tuple(name for name in dict.fromkeys(names) if getattr(model, name) is not None)
