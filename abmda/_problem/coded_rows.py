"""An entry's rows as numbers for the tape. Text and labels become codes, on which a trace forks."""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from abmda._errors import InputError
from abmda._jit import Flags, Floats, Ints
from abmda._model.axes import Axes
from abmda._model.entries import Entry
from abmda._model.formula import Formula
from abmda._model.row import Row
from abmda._model.selectors import Boxes

_MOST_LEVELS = 100  # of one trace, whose paths they multiply


class CodedRows:
    """`boxes` are the selectors of the entry's `rows`, or an injection's single cells."""

    def __init__(self, entry: Entry, rows: Ints, boxes: Boxes) -> None:
        self._axes, self._words = entry.axes, {}
        named: dict[str, Any] = {}
        for name, column in entry.columns.items():
            named[name] = column[rows]
            if column.dtype.kind == "U":
                words, named[name] = np.unique(column[rows], return_inverse=True)
                self._words[name] = words.tolist()
        named["t"] = boxes.low[:, 0]
        self._cells = list(named)
        named |= {key: entry.positions(boxes, key) for key in _labels_read(entry)}
        self.names = list(named)
        self.columns: Floats = np.array(list(named.values()), np.float64)
        self._coded = [name for name in named if name in self._words or name not in self._cells]
        self._checked: set[tuple[int, ...]] = set()
        self.half: Flags | None = None  # of the rows, if they have too many levels for one trace

    def row(self, values: Sequence[Any]) -> Row:
        """From numbers or symbols, one for each of the `names`."""
        given, known = dict(zip(self.names, values, strict=True)), dict[int, float]()

        def code(name: str) -> int:
            """A bisection among the codes that occur with those already known."""
            j, fitting = self._coded.index(name), self._combinations
            for other, value in known.items():
                fitting = fitting[fitting[:, other] == value]
            self._check_levels(sorted({*known, j}))
            levels = np.unique(fitting[:, j]).tolist()
            while (middle := len(levels) // 2) > 0:
                levels = levels[:middle] if given[name] < levels[middle] else levels[middle:]
            known[j] = levels[0] if levels else 0
            return int(known[j])

        def word(name: str) -> str:
            return (self._words[name] or [""])[code(name)]

        cells = {x: partial(word, x) if x in self._words else given[x] for x in self._cells}
        return Row(cells, self._axes, code)

    @cached_property
    def _codes(self) -> Floats:
        return self.columns[[self.names.index(name) for name in self._coded]].T

    @cached_property
    def _combinations(self) -> Floats:
        return np.unique(self._codes, axis=0)

    def _check_levels(self, read: list[int]) -> None:
        if tuple(read) in self._checked:
            return
        levels, which = np.unique(self._codes[:, read], axis=0, return_inverse=True)
        if len(levels) > _MOST_LEVELS:
            self.half = which.ravel() < len(levels) // 2
            raise InputError(
                f"its arguments read {len(levels):,} different labels or words, and here the limit "
                f"is {_MOST_LEVELS}: give what depends on them as a column of numbers"
            )
        self._checked.add(tuple(read))


def _labels_read(entry: Entry) -> list[str]:
    """The selector keys that its arguments may read."""
    keys = [*entry.axes.names, "action"] if entry.axes else []
    given = [*entry.arguments.values(), *(entry.chances.values if entry.chances else ())]
    if all(isinstance(each, Formula) for each in given if callable(each)):
        return [key for key in keys if any(key in getattr(each, "names", ()) for each in given)]
    return keys


def boxes_of_cells(axes: Axes, cells: Ints) -> Boxes:
    t, state = np.divmod(cells, axes.size)
    low = np.column_stack([t, *np.unravel_index(state, axes.shape), 0 * t]).astype(np.int64)
    return Boxes(low, low, np.zeros(len(cells), bool))
