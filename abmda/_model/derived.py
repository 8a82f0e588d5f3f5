"""Derived quantities, such as R₀: formulas in the parameters and the statistics.

They do not affect the posterior, so they are never stored. They are worked out from the draws.
"""

import ast
from collections.abc import Callable, Iterable, Mapping
from functools import reduce
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import special

from abmda._errors import InputError, unknown
from abmda._model.formula import Formula
from abmda._model.model import Namespace
from abmda._model.vectors import VectorLayout, declared_name, vectors_among


def _as_number(compare: Callable[..., Any]) -> Callable[..., Any]:
    """numpy would add two truths up to one, and take what is undefined for false."""
    return lambda x, y: np.where(np.isnan(x) | np.isnan(y), np.nan, compare(x, y))


class ArrayFormula(Formula):
    """A formula whose names stand for arrays, so that one call serves all the draws."""

    functions: ClassVar = {
        **{name: getattr(np, name) for name in Formula.functions if hasattr(np, name)},
        "logistic": special.expit,
        "logit": special.logit,
        "min": lambda *each: reduce(np.minimum, each),
        "max": lambda *each: reduce(np.maximum, each),
    }
    operators: ClassVar = {
        **Formula.operators,
        **{k: _as_number(x) for k, x in Formula.operators.items() if issubclass(k, ast.cmpop)},
        ast.Pow: np.power,
    }


class _Quantity(NamedTuple):
    formula: ArrayFormula
    label: Mapping[str, Any]  # of a vector's element, under the name of its dimension


class _Fetched(dict[str, Any]):
    """Each variable's draws are fetched when a formula first reads them."""

    def __init__(self, names: Iterable[str], fetch: Callable[[str], Any]) -> None:
        super().__init__(dict.fromkeys(names))
        self._fetch = fetch

    def __getitem__(self, name: str) -> Any:
        if super().__getitem__(name) is None:
            self[name] = np.asarray(self._fetch(name), float)
        return super().__getitem__(name)


class Derived:
    """A study's derived quantities. A formula may read those that stand before it."""

    def __init__(
        self,
        formulas: Mapping[str, tuple[str, ArrayFormula]],
        variables: Iterable[str] = (),
        fixed: Mapping[str, float] | None = None,
    ) -> None:
        """Each formula comes after its place. `variables` names all that has draws."""
        self._variables, self._fixed = list(variables), dict(fixed or {})
        self.quantities: dict[str, _Quantity] = {}
        for name, (place, formula) in formulas.items():
            try:
                self._add(name, formula)
                self.of(lambda _: 1.0)
            except (InputError, ArithmeticError) as error:
                raise InputError(f"{place}: {name}: {error}") from None

    def of(self, draws_of: Callable[[str], Any], shape: tuple[int, ...] = ()) -> dict[str, Any]:
        """The draws of each quantity, from a function that gives those of a variable.

        A quantity is left out if that raises KeyError for a variable that it reads.
        """
        values, found = _Fetched(self._variables, draws_of), {}
        values.update({name: np.float64(each) for name, each in self._fixed.items()})
        for name, (formula, label) in self.quantities.items():
            values[name] = None
            try:
                with np.errstate(all="ignore"):
                    value = formula(Namespace("label", label), Namespace("parameter", values))
            except KeyError:
                continue
            values[name] = found[name] = np.array(np.broadcast_to(value, shape), float)
        return found

    def describe(self) -> dict[str, str]:
        return {name: each.formula.text for name, each in self.quantities.items()}

    def _add(self, name: str, formula: ArrayFormula) -> None:
        known = [*self._variables, *self._fixed, *self.quantities]
        names = set(map(declared_name, known))
        labels = {each.dimension: each.labels for each in vectors_among(known).values()}
        if name in {*known, *names, *labels, "chain", "draw"}:
            raise InputError("that name is taken by a parameter, a statistic or a dimension")
        for stray in sorted(formula.names - names - set(labels)):
            raise InputError(unknown("parameter, statistic or earlier quantity", stray, names))
        over = sorted(formula.names - names)
        if len(over) > 1:
            raise InputError(f"it can run over one dimension only, not {' and '.join(over)}")
        if not over:
            self.quantities[name] = _Quantity(formula, {})
            return
        for label, element in VectorLayout(name, over[0], labels[over[0]]).elements.items():
            self.quantities[element] = _Quantity(formula, {over[0]: label})
