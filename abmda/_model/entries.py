"""A study with its names resolved and its tables read: all that compiling needs."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from inspect import signature
from typing import Any

import numpy as np
from numpy.typing import NDArray

from abmda._model.axes import Axes
from abmda._model.chances import Chances
from abmda._model.distributions import Distribution, draw
from abmda._model.model import Model, Namespace
from abmda._model.selectors import Boxes

Argument = Any
"""A constant, or a function `(row, p)` of a table's row and the parameters, such as a Formula."""


@dataclass(frozen=True)
class Entry:
    """One injection or one operator, with the rows that it applies to."""

    name: str
    function: Callable[..., Any]
    arguments: Mapping[str, Argument]
    boxes: Boxes
    source: str  # the table's file, or the entry's place if it has no table
    lines: NDArray[np.int64] | None = None
    # A column named as an argument of `function` gives that argument row by row, and has no NaN.
    # The others are covariates. Each row also offers `t`: the first time that it selects.
    columns: Mapping[str, NDArray[np.float64]] = field(default_factory=dict)
    readings: NDArray[np.float64] | None = None  # of an operator; NaN means not observed
    scatter: bool = False  # of an injection: one count a row, placed at random over its selector
    place: str = ""  # where the entry itself is written, such as `run.toml, line 12`
    chances: Chances | None = None  # of an injection: one count for all labels of their axis

    def where(self, row: int) -> str:
        return self.source if self.lines is None else f"{self.source}, line {self.lines[row]}"

    def outcome(self, n: Any, row: Namespace, p: Namespace, by_row: Sequence[str]) -> Any:
        """What the function gives for one row. `by_row` names its arguments that are columns."""
        if self.chances:
            self.chances.check(row, p)
        given = {k: v(row, p) if callable(v) else v for k, v in self.arguments.items()}
        given |= {name: row[name] for name in by_row}
        return self.function(**given) if self.readings is None else self.function(n, **given)

    def columns_as_arguments(self) -> list[str]:
        accepted = signature(getattr(self.function, "function", self.function)).parameters
        return [name for name in self.columns if name in accepted]

    def simulate(
        self,
        rows: Sequence[int] | NDArray[np.integer],
        counts: NDArray[np.integer],
        parameters: Mapping[str, float],
        rng: np.random.Generator,
    ) -> NDArray[np.float64]:
        """A reading for each of an operator's `rows`, given the count that each selects."""
        p, by_row = Namespace("parameter", parameters), self.columns_as_arguments()

        def reading(row: int, n: int) -> float:
            values = {name: float(column[row]) for name, column in self.columns.items()}
            cells = Namespace("column", values | {"t": int(self.boxes.low[row, 0])})
            return draw(lambda: self.outcome(int(n), cells, p, by_row), rng)

        return np.array([reading(row, n) for row, n in zip(rows, counts, strict=True)], float)


@dataclass(frozen=True)
class Specification:
    model: Model
    axes: Axes
    steps: int
    fermionic: bool = False
    # The user's values and priors. The model's defaults fill in the rest.
    parameters: Mapping[str, float | Distribution] = field(default_factory=dict)
    injections: Sequence[Entry] = ()
    observations: Sequence[Entry] = ()
    statistics: Mapping[str, Boxes] = field(default_factory=dict)
    # Where things are written, for messages: keys `model`, `parameters` and `parameters.NAME`.
    places: Mapping[str, str] = field(default_factory=dict)
