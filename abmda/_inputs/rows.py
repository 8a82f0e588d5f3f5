"""Rows that are not observations, though they look it: totals, and the cases of a line list."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from abmda._builtin.operators import exact_count
from abmda._errors import InputError
from abmda._inputs.cells import Cells
from abmda._inputs.selection import Selection
from abmda._inputs.sheet import Column, Sheet
from abmda._inputs.text import fold
from abmda._jit import Floats
from abmda._model.operator import Operator
from abmda._model.selectors import Boxes

HOW_TO_COUNT = (
    "If each row is one case, count the rows up by writing line_list = true, and give `where` the "
    "period covered as its t"
)
_TOTAL = re.compile(r"\W*(\w+ )?(sub-? ?)?(total\w{0,2}|sum|summe|gesamt|overall|all|σ)\b.*")
_MOST_SUSPECTS = 100
_MANY_ROWS = 8  # so many counts of 1, and no other, are seldom chance


def check_not_totals(written: Sheet, sheet: Sheet, selection: Selection, cells: Cells) -> None:
    """Explain a row of totals, which with `*` for its selectors would count the others twice.

    `sheet` is the table as arranged, whose selectors could not be read.
    """
    keys = [column for column in sheet.columns if column.header in selection.keys]
    labels = {fold(label) for each in selection.labels.values() for label in each}

    def says_total(cell: object) -> bool:
        return fold(cell) not in labels and bool(_TOTAL.fullmatch(fold(cell)))

    blank = np.array(
        [c.where(lambda cell: fold(cell) not in labels and cells.is_missing(cell)) for c in keys]
    ).reshape(len(keys), len(sheet.lines))
    named = np.any([column.where(says_total) for column in keys], axis=0)
    noted = written.lines[np.any([c.where(says_total) for c in written.columns], axis=0)]
    amounts = [_amounts(c, cells) for c in sheet.columns if c.header not in selection.keys]

    def is_sum(row: int) -> bool:
        parts = ~blank.any(axis=0)
        for column, is_blank in zip(keys, blank[:, row], strict=True):
            parts &= is_blank or column.codes == column.codes[row]
        return parts.sum() > 1 and any(np.isclose(np.nansum(a[parts]), a[row]) for a in amounts)

    for row in np.flatnonzero(named | blank.any(axis=0))[:_MOST_SUSPECTS].tolist():
        if named[row] or sheet.lines[row] in noted or is_sum(row):
            words = ((column.header, column.values[column.codes[row]]) for column in keys)
            sign = next((f"{key} = {cell!r}: " for key, cell in words if says_total(cell)), "")
            raise InputError(
                f"{sheet.where(row)}: {sign}this looks like a row of totals. Remove it: it is no "
                "observation of its own, and would count the other rows twice"
            ) from None


def _amounts(column: Column, cells: Cells) -> Floats:
    numbers = np.full(len(column.values), np.nan)
    for i, cell in enumerate(column.values):
        with suppress(InputError):
            numbers[i] = cells.value("", "real", cell)
    return numbers[column.codes]


def check_not_merged(sheet: Sheet, boxes: Boxes, dates: Callable[[Any], Any]) -> None:
    """Refuse counts of events whose different dates fell into one step: they are no repeats."""
    for column in (each for each in sheet.columns if each.header == "t" and boxes.of_events.any()):
        moments: dict[Any, int] = {}
        which = np.array([moments.setdefault(dates(x) or x, len(moments)) for x in column.values])
        _, first, selector = np.unique(
            np.column_stack(boxes), return_index=True, return_inverse=True, axis=0
        )
        moment = which[column.codes]
        if (differs := moment != moment[first[selector.ravel()]]).any():
            raise InputError(
                f"{sheet.where(int(differs.argmax()))}: an earlier row has another date in the "
                "same step, so both would pass for counts of the whole step. To add them up, write "
                "line_list = true"
            )


def check_not_line_list(
    sheet: Sheet, ignored: Sequence[Column], operator: Operator, boxes: Boxes, readings: Floats
) -> None:
    """Refuse a table with a row for each case, whose rows would pass for repeated readings."""
    if (
        operator.has_parts
        or len(readings) < 2
        or readings[0] == 0
        or (readings != readings[0]).any()
    ):
        return
    _, first, selector, repeats = np.unique(
        np.column_stack(boxes), axis=0, return_index=True, return_inverse=True, return_counts=True
    )
    if repeats.max() == 1:
        return
    if any(column.header == operator.column for column in sheet.columns):
        if operator.reading != "count" or readings[0] != 1 or len(readings) < 3:
            return
        # Real repeats may all be 1 too, so it takes a further sign.
        has_identifier = any(len(column.values) == len(readings) for column in ignored)
        is_ragged = repeats.min() < repeats.max()
        is_long = len(readings) >= _MANY_ROWS
        if operator.function is not exact_count and sum([is_ragged, has_identifier, is_long]) < 2:
            return
        remedy = "write line_list = false"
    elif operator.reading == "count" or operator.default is None:
        remedy = f"give the table a column {operator.column!r}"
    else:
        return
    row = int(np.argmax(first[selector] != np.arange(len(readings))))
    raise InputError(
        f"{sheet.where(row)}: the row repeats an earlier one's selector, and {operator.column} is "
        f"{readings[0]:g} in every row, as in a line list. {HOW_TO_COUNT}. If the rows are "
        f"repeated readings, {remedy}"
    )
