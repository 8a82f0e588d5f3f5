"""Designs: the rows on which a twin experiment draws its observations, as tidy tables."""

import math

import numpy as np
import pandas as pd

from abmda._errors import InputError
from abmda._inputs.entry import DRAWN, EntryReader
from abmda._inputs.limits import check_table
from abmda._inputs.selection import Selection
from abmda._model.entries import Entry
from abmda._model.selectors import Boxes


def design(
    reader: EntryReader, entry: Entry, selection: Selection, share: float, rng: np.random.Generator
) -> pd.DataFrame:
    """The entry's rows or, if it has none, a random `share` of the cells within its `where`.

    The readings are 0 and 1 in turn where one is to be drawn, and NaN elsewhere.
    """
    assert entry.readings is not None
    keys = reader.selector_keys()
    if len(entry.readings):
        boxes, numbers = entry.boxes, reader.numbers
        is_empty = np.isnan(entry.readings[:, None] if entry.parts is None else entry.parts)
    else:
        if reader.numbers:
            raise InputError(
                f"{entry.source}: there are no rows to take {', '.join(reader.numbers)} from: "
                f"list the rows, and leave {', '.join(reader.value_names)} empty"
            )
        if reader.sheet is None:
            keys = [k for k in selection.keys[:-1] if not (entry.split and k in entry.split.axes)]
        within = selection.box(reader.declaration._where, "action" in keys)
        boxes, numbers = _random_cells(entry, within, selection, keys, share, rng), {}
        is_empty = np.zeros((len(boxes.low), len(reader.value_names)), bool)
    readings = np.where(is_empty & ~is_empty.all(), np.nan, np.arange(len(is_empty))[:, None] % 2)
    if reader.operator and reader.operator.reading == "real" and not reader.operator.reads_counts:
        readings = (readings + 1) / 3  # since 0 is outside most continuous distributions
    selectors = {key: _written(selection, boxes, key) for key in keys}
    values = dict(zip(reader.value_names, readings.T, strict=True))
    table = pd.DataFrame({**selectors, **numbers, **values})
    table.attrs[DRAWN] = True
    return table


def _random_cells(
    entry: Entry,
    within: Boxes,
    selection: Selection,
    keys: list[str],
    share: float,
    rng: np.random.Generator,
) -> Boxes:
    """Each combination of the `keys`' positions with probability `share`, and at least one."""
    dimensions = [selection.keys.index(key) for key in keys]
    shape = within.widths()[0, dimensions].tolist()
    rows = max(1, rng.binomial(math.prod(shape), share))
    check_table(entry.place, rows, len(selection.keys))
    chosen = np.sort(rng.choice(math.prod(shape), rows, replace=False))
    boxes = within.take(np.zeros(rows, np.int64))
    for i, offset in zip(dimensions, np.unravel_index(chosen, shape or [1]), strict=False):
        boxes.low[:, i] = boxes.high[:, i] = within.nth(i, np.zeros(rows, np.int64), offset)
    return boxes


def _written(selection: Selection, boxes: Boxes, key: str) -> pd.Series:
    """One column of selectors: a label, a range or `*` in each row."""
    labels = selection.labels.get(key, range(selection.steps + 1))
    i = selection.keys.index(key)
    spans, codes = np.unique(boxes.low[:, i] * len(labels) + boxes.high[:, i], return_inverse=True)

    def cell(low: int, high: int) -> str | int:
        if low == high:
            return labels[low]
        return "*" if high - low + 1 == len(labels) else f"{labels[low]}..{labels[high]}"

    cells = pd.Series([cell(*divmod(span, len(labels))) for span in spans.tolist()])
    return cells.take(codes).reset_index(drop=True)
