"""`Inject` and `Observe`: one entry of a study, as its author writes it."""

import copy
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

Selector = Mapping[str, Any]


class Declaration:
    def __init__(
        self,
        name: str | Callable[..., Any],
        /,
        table: Any = None,
        *,
        where: Selector | None = None,
        ignore: Sequence[str] = (),
        columns: Mapping[str, str] | None = None,
        wide: str | None = None,
        sheet: str | None = None,
        decimal: str | None = None,
        missing: Sequence[str | float] = (),
        **arguments: Any,
    ) -> None:
        self._name, self._table, self._arguments = name, table, arguments
        self._where = {} if where is None else where
        self._options = {
            "ignore": listed(ignore),
            "columns": dict(columns) if isinstance(columns, Mapping) else columns or {},
            "wide": wide,
            "sheet": sheet,
            "decimal": decimal,
            "missing": listed(missing),
        }

    def __repr__(self) -> str:
        name = self._name if isinstance(self._name, str) else name_of(self._name)
        given = {"where": self._where} if self._where else {}
        if isinstance(self._table, str | os.PathLike):
            given["table"] = os.fspath(self._table)  # type: ignore[assignment]
        listed = "".join(f", {key}={value!r}" for key, value in (given | self._arguments).items())
        return f"{type(self).__name__}({name!r}{listed})"

    def _with_table(self, table: Any) -> Self:
        other = copy.copy(self)
        other._table = table
        return other


class Inject(Declaration):
    """Agents that arrive from outside the model, independently into each selected (t, state).

    `name` is a registered injection, or a function of the arguments that gives the distribution
    of how many arrive. `where` is a selector, and `table` has a selector in each row. With
    `scatter=True` each selector takes one count, and those agents fall at random over it.
    With `chances={"health": {"I": "p", "S": "1 - p"}}`, each agent draws its label on that axis.

    Any other keyword is an argument of the injection: a number, a formula such as
    `"exp(a + b * elevation)"`, or a function `(row, p)`. A column may give one too. `ignore`,
    `columns`, `wide`, `sheet`, `decimal`, `missing`, `visits`, `line_list`, `totals` and
    `cumulative` say how to read the table.
    """

    def __init__(
        self,
        name: str | Callable[..., Any],
        /,
        table: Any = None,
        *,
        scatter: bool = False,
        **keywords: Any,
    ) -> None:
        super().__init__(name, table, **keywords)
        self._scatter = scatter


class Observe(Declaration):
    """Readings of sums over the trajectory, one in each row of `table`.

    `name` is a registered operator, or a function `(n, **arguments)` that gives the distribution
    of a reading. `table` is a path, a data frame, a dict of columns or a list of rows. `where`
    fills in the selector keys that the table lacks. One reading needs no table, as in
    `Observe("exact-count", where={"t": 3}, count=5)`.

    Arguments and the table's options are as for `Inject`. With `line_list=True` each row is one
    case, and with `visits="y"` the columns y.1, y.2 and so on are repeated readings.
    """


def name_of(function: Callable[..., Any]) -> str:
    plain = getattr(function, "function", function)
    return getattr(plain, "__name__", type(plain).__name__)


def listed(items: Any) -> Any:
    if isinstance(items, str | int | float):
        return [items]
    return list(items) if isinstance(items, tuple | set | frozenset) else items
