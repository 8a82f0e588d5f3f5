"""A study with its names resolved and its tables read: all that compiling needs."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from inspect import signature
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from abmda._errors import InputError, unknown
from abmda._model.axes import Axes, Label
from abmda._model.censoring import RANGE
from abmda._model.chances import Chances
from abmda._model.derived import ArrayFormula
from abmda._model.distributions import Distribution, draw
from abmda._model.model import Namespace
from abmda._model.parts import draw_parts
from abmda._model.questions import check_whole
from abmda._model.row import SEVERAL, Row
from abmda._model.selectors import Boxes
from abmda._model.weight import AgentWeight

Argument = Any
"""A constant, or a function `(row, p)` of a table's row and the parameters, such as a Formula."""


# Among an entry's columns.
_PART, _GAPS = "the reading ", "the parts left empty"
VISIT = "visit"  # abmda may add this column, so it need not be read


class Split(NamedTuple):
    """The axes by whose labels an operator takes its sums. A label may combine several."""

    axes: tuple[str, ...]
    dimensions: tuple[int, ...]  # of a box
    labels: tuple[Label, ...]
    shape: tuple[int, ...]  # of all the model's axes

    @property
    def _sizes(self) -> list[int]:
        return [self.shape[each - 1] for each in self.dimensions]

    def selected(self, boxes: Boxes) -> NDArray[np.bool_]:
        """[row, label]: is the label within the row's selector?"""
        found = np.ones((len(boxes.low), 1), bool)
        for dimension, size in zip(self.dimensions, self._sizes, strict=True):
            along = np.zeros((len(found), 1, size), bool)
            along[:, 0][boxes.along(dimension)] = True
            found = (found[:, :, None] & along).reshape(len(found), found.shape[1] * size)
        return found

    def boxes(self, boxes: Boxes) -> Boxes:
        """A box for each row and label that is `selected`."""
        row, label = np.nonzero(self.selected(boxes))
        parts, positions = boxes.take(row), np.transpose(np.unravel_index(label, self._sizes))
        parts.low[:, self.dimensions] = parts.high[:, self.dimensions] = positions
        return parts

    def label_of(self, states: NDArray[np.integer]) -> NDArray[np.int64]:
        positions = np.unravel_index(states, self.shape)
        return np.ravel_multi_index([positions[each - 1] for each in self.dimensions], self._sizes)


class _SumsByLabel(dict[Label, Any]):
    def __missing__(self, label: Any) -> Any:
        raise InputError(unknown("label", label, self))


def columns_of_parts(
    names: Sequence[str], parts: NDArray[np.float64]
) -> tuple[NDArray[np.float64], dict[str, NDArray[np.float64]]]:
    """An entry's `readings` and further `columns`, from `parts` [row, part]. NaN is empty."""
    is_empty, filled = np.isnan(parts), np.nan_to_num(parts)
    columns = {_PART + name: filled[:, k] for k, name in enumerate(names)}
    totals = np.where(is_empty.all(axis=1), np.nan, filled.sum(axis=1))
    return totals, columns | {_GAPS: is_empty @ 2.0 ** np.arange(len(names))}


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
    # The others are covariates. Any may be text. Each row also offers `t`, the first time that it
    # selects, and its labels.
    columns: Mapping[str, NDArray[Any]] = field(default_factory=dict)
    # Of an operator; NaN means not observed. A reading of several parts has their total here, and
    # the parts themselves among the columns.
    readings: NDArray[np.float64] | None = None
    scatter: bool = False  # of an injection: one count a row, placed at random over its selector
    place: str = ""  # where the entry itself is written, such as `run.toml, line 12`
    chances: Chances | None = None  # of an injection: one count for all labels of their axis
    split: Split | None = None  # of an operator: its n is then a sum for each label
    axes: Axes | None = None  # without them, its rows offer no labels
    weight: AgentWeight | None = None  # with a `split`, whose sums it weighs to make one n
    only: NDArray[np.bool_] | None = None  # [S]: its rows select no other states

    @property
    def part_names(self) -> tuple[str, ...]:
        """The columns of a reading that has several parts, and otherwise none."""
        column = getattr(self.function, "column", None)
        return column if isinstance(column, tuple) and self.readings is not None else ()

    @cached_property
    def parts(self) -> NDArray[np.float64] | None:
        """[row, part], with NaN where one was not recorded."""
        if not self.part_names:
            return None
        parts = np.column_stack([self.columns[_PART + name] for name in self.part_names])
        is_empty = self.columns[_GAPS].astype(np.int64)[:, None] >> np.arange(parts.shape[1]) & 1
        return np.where(is_empty, np.nan, parts)

    def parts_in(self, row: Namespace) -> list[Any]:
        """A row's parts, with None for those left empty. Tracing forks once for each pattern."""
        gaps = next(each for each in self._patterns if row[_GAPS] <= each)
        parts = [row[_PART + name] for name in self.part_names]
        return [None if gaps >> k & 1 else each for k, each in enumerate(parts)]

    @cached_property
    def _patterns(self) -> list[int]:
        assert self.readings is not None
        return np.unique(self.columns[_GAPS][~np.isnan(self.readings)]).astype(int).tolist() or [0]

    def cells(self, row: int, box: Boxes | None = None) -> Row:
        """The `row` that arguments' functions are given. `box` is one of an injection's cells."""
        boxes, at = (self.boxes, row) if box is None else (box, 0)
        values = {name: column[row].item() for name, column in self.columns.items()}
        values["t"] = int(boxes.low[at, 0])
        return Row(
            values, self.axes, lambda key: self.positions(boxes.take(np.array([at])), key)[0]
        )

    def positions(self, boxes: Boxes, key: str) -> NDArray[np.int64]:
        """Of the one label that each box selects on an axis, or of its action; or else SEVERAL."""
        assert self.axes is not None
        i = 1 + (*self.axes.names, "action").index(key)
        is_one = (boxes.low[:, i] == boxes.high[:, i]) & (boxes.of_events | (key != "action"))
        return np.where(is_one, boxes.low[:, i], SEVERAL)

    def shown(self, row: int) -> str:
        """A row's reading, for a message."""
        assert self.readings is not None
        if RANGE in self.columns and (text := self.columns[RANGE][row]):
            return str(text)
        if self.parts is None:
            return f"{self.readings[row]:.15g}"
        return f"({', '.join(f'{x:.15g}'.replace('nan', 'empty') for x in self.parts[row])})"

    def with_readings(self, drawn: NDArray[np.float64]) -> "Entry":
        """With `drawn` [row, part] for its readings."""
        if not self.part_names:
            columns = {k: v for k, v in self.columns.items() if k != RANGE}
            return replace(self, readings=drawn[:, 0], columns=columns)
        readings, columns = columns_of_parts(self.part_names, drawn)
        return replace(self, readings=readings, columns={**self.columns, **columns})

    def where(self, row: int) -> str:
        return self.source if self.lines is None else f"{self.source}, line {self.lines[row]}"

    def outcome(self, n: Any, row: Namespace, p: Namespace, by_row: Sequence[str]) -> Any:
        """What the function gives for one row. `by_row` names its arguments that are columns."""
        if self.chances:
            self.chances.check(row, p)
        given = {k: v(row, p) if callable(v) else v for k, v in self.arguments.items()}
        given |= {name: row[name] for name in by_row}
        if self.weight:
            n = self.weight.total(n, row, p)
        elif self.split:
            n = _SumsByLabel(zip(self.split.labels, n, strict=True))
        if self.readings is not None:
            return self.function(n, **given)
        if issubclass(type(arrivals := self.function(**given)), Distribution):
            check_whole(arrivals, "the arrivals")
        return arrivals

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
        """A reading for each of an operator's `rows`, given the count that each selects.

        With a `split`, `counts` is [row, label]. Of a reading in parts, this is their total.
        """
        drawn = self.simulate_parts(rows, counts, parameters, rng)
        return np.nansum(drawn, axis=1) if self.part_names else drawn[:, 0]

    def simulate_parts(
        self,
        rows: Sequence[int] | NDArray[np.integer],
        counts: NDArray[np.integer],
        parameters: Mapping[str, float],
        rng: np.random.Generator,
    ) -> NDArray[np.float64]:
        """[row, part], with NaN where the row leaves a part empty. Most readings have one part."""
        p, by_row = Namespace("parameter", parameters), self.columns_as_arguments()

        def reading(row: int, n: Any) -> Any:
            cells = self.cells(row)
            drawn = draw(lambda: self.outcome(n, cells, p, by_row), rng)
            return draw_parts(drawn, rng) if self.part_names else drawn

        pairs = zip(rows, np.asarray(counts).tolist(), strict=True)
        found = np.array([reading(row, n) for row, n in pairs], float)
        found = found.reshape(len(rows), len(self.part_names) or 1)
        if self.parts is not None:
            found[np.isnan(self.parts[np.asarray(rows, np.int64)])] = np.nan
        return found


@dataclass(frozen=True)
class Specification:
    model: Any  # a Model or a Simulator
    axes: Axes
    steps: int
    fermionic: bool = False
    # The user's values and priors. The model's defaults fill in the rest.
    parameters: Mapping[str, Any] = field(default_factory=dict)
    injections: Sequence[Entry] = ()
    observations: Sequence[Entry] = ()
    statistics: Mapping[str, Boxes] = field(default_factory=dict)
    trait_sums: Mapping[str, str] = field(default_factory=dict)  # what some statistics add up
    # Where things are written, for messages: keys `model`, `parameters` and `parameters.NAME`.
    places: Mapping[str, str] = field(default_factory=dict)
    derived: Mapping[str, tuple[str, ArrayFormula]] = field(default_factory=dict)  # after its place
