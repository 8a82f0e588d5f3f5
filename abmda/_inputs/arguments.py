"""The arguments of an injection or an operator: numbers, formulas, functions and columns."""

import inspect
import math
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from abmda._errors import InputError, unknown
from abmda._inputs.cells import Cells
from abmda._inputs.layout import TableOptions
from abmda._inputs.places import Key, Places
from abmda._model.chances import Chances
from abmda._model.formula import Formula
from abmda._model.operator import Operator
from abmda._plugin.catalogue import Item

Columns = Mapping[str, NDArray[Any]]


@dataclass(frozen=True)
class _ColumnOr:
    """An argument that a column gives in some rows, and the entry in the others."""

    column: str
    otherwise: Callable[..., Any]

    def __call__(self, row: Any, p: Any) -> Any:
        cell, otherwise = row[f"{self.column} cell"], self.otherwise(row, p)
        return cell if row[f"{self.column} given"] else otherwise


class Arguments:
    """What one entry gives its function. `readings` are an operator's, if written out."""

    def __init__(
        self,
        item: Item,
        operator: Operator | None,
        written: Mapping[str, Any],
        places: Places,
        path: tuple[Key, ...],
        read_chances: Callable[[Any], Chances],
    ) -> None:
        self._name, self._places, self._path = item.name, places, path
        try:
            accepted = item.arguments()
        except ValueError:
            raise InputError(f"{places.of(*path)}: {item.name} must be written in Python") from None
        named = [a for a in accepted if a.kind not in (a.VAR_KEYWORD, a.VAR_POSITIONAL)]
        numeric = [each.name for each in named if each.annotation in (int, float)]
        self.numeric = numeric
        self.defaults = {each.name: each.default for each in named}
        self.given: dict[str, Any] = {}
        self.readings: dict[str, float] = {}
        self.chances: Chances | None = None
        self.weight: Any = None  # the reader sets it, since it may read columns too
        for key, value in written.items():
            with places.at(*path, key):
                if operator and key in operator.columns:
                    self.readings[key] = Cells().value(key, operator.reading, value)
                elif key in self.defaults or any(a.kind == a.VAR_KEYWORD for a in accepted):
                    self.given[key] = read_argument(key, value, key in numeric)
                elif key == "chances" and not operator:  # unless it is the function's own word
                    self.chances = read_chances(value)
                elif key == "file":
                    raise InputError("from Python, give the file as table=")
                else:
                    own = operator.columns if operator else ["scatter", "chances"]
                    table = "file" if places.file else "table"
                    valid = [*self.defaults, *own, "where", table, *TableOptions.model_fields]
                    valid += ["line_list", "visits", "totals", "cumulative", "cells"]
                    valid += ["weight", "average"] * bool(operator)
                    raise InputError(unknown(f"key of {item.name}", key, valid))

    def names_in_formulas(self, *, of_weight: bool = True) -> set[str]:
        written = (each for each in self._written() if of_weight or each is not self.weight)
        return {n for each in written if isinstance(each, Formula) for n in each.names}

    def words_in_formulas(self, name: str) -> set[str]:
        """Those with which they compare a name."""
        formulas = (each for each in self._written() if isinstance(each, Formula))
        return {word for each in formulas for word in each.words.get(name, ())}

    def has_functions(self) -> bool:
        """Is one a Python function, which may read any column?"""
        return any(callable(each) and not isinstance(each, Formula) for each in self._written())

    def _written(self) -> list[Any]:
        return [*self.given.values(), *(self.chances.values if self.chances else ()), self.weight]

    def needed(self) -> list[str]:
        """Those that only a column can give."""
        values = self.defaults | self.given
        return [name for name, value in values.items() if value is inspect.Parameter.empty]

    def fallback(self, name: str) -> Any:
        """What stands for an empty cell in the column of this name, or None."""
        if name not in self.defaults or name in self.needed() or self._reads_itself(name):
            return None
        value = self.given.get(name, self.defaults[name])
        return value if isinstance(value, Real) or callable(value) else None

    def bind(self, numbers: Columns, *, is_complete: bool) -> tuple[dict[str, Any], Columns]:
        """An Entry's arguments and columns. In `numbers`, NaN is an empty cell."""
        arguments, columns = dict(self.given), {}
        for name, column in numbers.items():
            if self._reads_itself(name) and self.given[name].text.strip() != name:
                raise InputError(
                    f"{self._places.of(*self._path, name)}: {name} is given by both this formula "
                    "and a column. Give the column another name with `columns`"
                )
            is_text, fallback = column.dtype.kind == "U", self.fallback(name)
            empty = np.zeros(len(column), bool) if is_text else np.isnan(column)
            if callable(fallback) and not is_text:
                arguments[name] = _ColumnOr(name, fallback)
                columns[f"{name} cell"] = np.where(empty, 0.0, column)
                columns[f"{name} given"] = (~empty).astype(np.float64)
            else:
                columns[name] = np.where(empty, fallback, column) if empty.any() else column
                if name in self.defaults:
                    arguments.pop(name, None)
        for name in self.needed() if is_complete else ():
            if name not in columns:
                raise InputError(
                    f"{self._places.of(*self._path)}: {self._name} needs {name!r}: give it here, "
                    "or as a column of a table"
                )
        return arguments, columns

    def _reads_itself(self, name: str) -> bool:
        given = self.given.get(name)
        return isinstance(given, Formula) and name in given.names


def read_argument(key: str, value: Any, is_numeric: bool) -> Any:
    if isinstance(value, str):
        return Formula(value)
    if isinstance(value, int) and abs(value) > sys.float_info.max:
        raise InputError(f"{key} is too large")
    if isinstance(value, Real) and math.isnan(value):
        raise InputError(f"{key} is not a number")
    is_prior = isinstance(value, dict) and "prior" in value
    if is_prior or hasattr(value, "logpdf") or hasattr(value, "log_prob"):
        raise InputError(f"{key} cannot take a prior here: give it the name of a parameter")
    if is_numeric and not (isinstance(value, Real) or callable(value)):
        raise InputError(f"{key} must be a number or a formula, not {value!r}")
    return value
