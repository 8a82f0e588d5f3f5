"""The operator `data`: readings that bear only on parameters, such as those of radio collars.

The entry names a distribution, and that distribution's arguments become the operator's. So each
may be a number, a formula or a column, as any operator's may.
"""

import inspect
from collections.abc import Mapping
from typing import Any

from abmda._errors import InputError, unknown
from abmda._model import distributions as laws
from abmda._model.axes import Axes
from abmda._model.categorical import Categorical
from abmda._model.operator import Operator
from abmda._model.parts import Multinomial
from abmda._model.truncated import Truncated

_FAMILIES: dict[str, type[laws.Distribution]] = {
    "bernoulli": laws.Bernoulli,
    "binomial": laws.Binomial,
    "poisson": laws.Poisson,
    "negative-binomial": laws.NegativeBinomial,
    "discrete-uniform": laws.DiscreteUniform,
    "categorical": Categorical,
    "multinomial": Multinomial,
    "normal": laws.Normal,
    "half-normal": laws.HalfNormal,
    "log-normal": laws.LogNormal,
    "exponential": laws.Exponential,
    "gamma": laws.Gamma,
    "beta": laws.Beta,
    "uniform": laws.Uniform,
}
_ENDS = ("low", "high")  # which truncate a distribution that has no such arguments


class _DataLaw:
    """An operator's function that ignores n. A list of chances is one argument for each."""

    def __init__(
        self, family: type[laws.Distribution], chances: list[str], ends: list[str]
    ) -> None:
        self._family, self._chances, self._ends = family, chances, ends
        # An author's own distribution is held against its trace, as their operator would be.
        self.__module__, self.__name__ = family.__module__, family.__name__

    @property
    def __signature__(self) -> inspect.Signature:
        kind, own = inspect.Parameter, inspect.signature(self._family).parameters
        defaults = {x: own[x].default for x in own if not (self._chances and x == "chances")}
        defaults |= dict.fromkeys([*self._chances, *self._ends], kind.empty)
        named = (
            kind(x, kind.KEYWORD_ONLY, default=defaults[x], annotation=float) for x in defaults
        )
        return inspect.Signature([kind("_", kind.POSITIONAL_ONLY), *named])

    def __call__(self, _: Any, /, **given: Any) -> laws.Distribution:
        ends = {name: given.pop(name) for name in self._ends}
        if self._chances:
            given["chances"] = [given.pop(name) for name in self._chances]
        law = self._family(**given)
        return Truncated(law, **ends) if ends else law


def _settle(_: Axes, keys: dict[str, Any]) -> dict[str, Any]:
    family = _family(keys.pop("distribution", None))
    column: Any = "count" if getattr(family, "is_whole", False) else "value"
    names: list[str] = []
    if family in (Categorical, Multinomial):
        chances = keys.pop("chances", None)
        if family is Multinomial:
            if not (isinstance(chances, Mapping) and chances):
                raise InputError('give each column its chance, as in chances = { dead = "1 - s" }')
            column, chances = tuple(chances), list(chances.values())
        if not (isinstance(chances, list | tuple) and chances):
            raise InputError('list the chances of 0, 1, 2, ..., as in chances = ["q", "1 - q"]')
        names = [f"chances_{k}" for k in range(len(chances))]
        keys.update(zip(names, chances, strict=True))
    own = inspect.signature(family).parameters
    ends = [name for name in _ENDS if name in keys and name not in own]
    reading = "real" if column == "value" else "flag" if family is laws.Bernoulli else "count"
    return {"function": _DataLaw(family, names, ends), "column": column, "reading": reading}


def _family(given: Any) -> type[laws.Distribution]:
    if isinstance(given, type) and issubclass(given, laws.Distribution):
        return given
    if not isinstance(given, str):
        raise InputError('name the distribution of the readings, as in distribution = "binomial"')
    if given not in _FAMILIES:
        raise InputError(unknown("distribution", given, _FAMILIES))
    return _FAMILIES[given]


def _data(n: int, distribution: str) -> None:
    """Readings of a `distribution` whose arguments depend on parameters, and on no agent."""


data = Operator(_data, settle=_settle, reads_counts=False)
