"""An injection's `chances`, as its author writes them."""

from collections.abc import Callable, Mapping
from typing import Any

from abmda._errors import InputError, unknown
from abmda._inputs.arguments import read_argument
from abmda._inputs.selection import Selection
from abmda._model.chances import Chances
from abmda._model.selectors import Boxes

_EXAMPLE = 'chances = { health = { I = "p", S = "1 - p" } }'


def read_chances(
    written: Any, selection: Selection, where: Mapping[str, Any], scatter: bool
) -> Chances:
    axes = selection.axes
    is_nested = isinstance(written, Mapping) and len(written) == 1
    ((axis, by_label),) = written.items() if is_nested else [(None, None)]
    if not isinstance(by_label, Mapping) or not by_label:
        raise InputError(f"chances must name one axis and then its labels, as in {_EXAMPLE}")
    if axis not in axes.names:
        raise InputError(unknown("axis", axis, axes.names))
    if scatter:
        raise InputError("scatter makes all states equally likely, so it cannot have chances")
    if axis in where:
        raise InputError(f"the chances choose {axis}, so leave it out of `where`")
    values = {}
    for label, value in by_label.items():
        low, high = selection.span(axis, label, of_events=False)
        if low != high or low in values:
            raise InputError(f"give each label of {axis} one chance of its own, unlike {label!r}")
        values[low] = read_argument(f"the chance of {label}", value, is_numeric=True)
    positions = tuple(sorted(values))
    return Chances(axis, positions, tuple(map(values.get, positions)))


def check_rows(
    chances: Chances, selection: Selection, boxes: Boxes, where: Callable[[int], str]
) -> None:
    """A row leaves the axis to the chances, or else gives a label that is known."""
    i, labels = selection.keys.index(chances.axis), selection.labels[chances.axis]
    sizes = boxes.high[:, i] - boxes.low[:, i] + 1
    if (is_range := (sizes > 1) & (sizes < len(labels))).any():
        raise InputError(
            f"{where(int(is_range.argmax()))}: with chances, {chances.axis} must be one label, if "
            "it is known, or else *"
        )
