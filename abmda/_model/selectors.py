"""Selectors: boxes of times, labels and actions over which agents or events are summed."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from abmda._errors import InputError, unknown
from abmda._model.axes import Axes


class Boxes(NamedTuple):
    """One selector a row, as inclusive positions along (t, each axis, action)."""

    low: NDArray[np.int64]
    high: NDArray[np.int64]
    of_events: NDArray[np.bool_]  # where false, the action's positions are 0 and 0

    def take(self, rows: NDArray[np.integer] | NDArray[np.bool_]) -> "Boxes":
        return Boxes(self.low[rows], self.high[rows], self.of_events[rows])

    def sizes(self) -> NDArray[np.int64]:
        return np.prod(self.high - self.low + 1, axis=1)


def join(axes: Axes, parts: Sequence[Boxes]) -> Boxes:
    positions = np.zeros((0, len(axes.names) + 2), np.int64)
    empty = Boxes(positions, positions, np.zeros(0, bool))
    return Boxes(*(np.concatenate(field) for field in zip(empty, *parts, strict=True)))


def select(axes: Axes, steps: int, selector: Mapping[str, object]) -> Boxes:
    """The one box of a selector such as `{"t": 3, "x": "0..15"}`."""
    keys = ("t", *axes.names, "action")
    for key in selector:
        if key not in keys:
            raise InputError(unknown("selector key", key, keys))
    of_events = "action" in selector
    spans = [time_span(selector.get("t", "*"), steps, of_events)]
    spans += [label_span(axes, key, selector.get(key, "*")) for key in axes.names]
    spans.append(label_span(axes, "action", selector["action"]) if of_events else (0, 0))
    low, high = np.array(spans, np.int64).T
    return Boxes(low[None], high[None], np.array([of_events]))


def time_span(value: object, steps: int, of_events: bool) -> tuple[int, int]:
    """The first and last time of `3`, `"2..4"`, `"1.."` or `"*"`."""
    last = steps - of_events
    first_text, last_text = _ends(_text(value))
    try:
        span = int(first_text or 0), int(last_text or last)
    except ValueError:
        raise InputError(f"t = {value!r} is not a whole number, a range a..b or *") from None
    for t in span:
        if not 0 <= t <= last:
            what = "actions happen at" if of_events else "times are"
            nearest = min(max(t, 0), last)
            raise InputError(
                f"t = {t} is out of range: {what} 0..{last}, so the nearest is {nearest}"
            )
    return _in_order("t", value, span)


def label_span(axes: Axes, key: str, value: object) -> tuple[int, int]:
    """The first and last position of a label, a range of labels or `*` along one axis."""
    labels = axes.actions if key == "action" else axes.labels[key]
    known = axes.positions.get(key) or {label: i for i, label in enumerate(labels)}

    def position(text: str) -> int | None:
        whole = text.removeprefix("-").isdecimal() and len(text) < 20
        for label in (text, int(text)) if whole else (text,):
            if label in known:
                return known[label]
        alike = [i for i, label in enumerate(labels) if str(label).casefold() == text.casefold()]
        return alike[0] if len(alike) == 1 else None

    def end(text: str, open_end: int) -> int:
        found = position(text) if text else open_end
        if found is None:
            raise InputError(unknown("action" if key == "action" else f"{key} label", text, labels))
        return found

    text = _text(value)
    if (only := position(text)) is not None:
        return only, only
    first, last = _ends(text)
    return _in_order(key, value, (end(first, 0), end(last, len(labels) - 1)))


def describe(axes: Axes, boxes: Boxes, row: int) -> str:
    """One box in the model's own names, leaving out the axes that it spans whole."""
    low, high = boxes.low[row], boxes.high[row]
    parts = [f"t={low[0]}" if low[0] == high[0] else f"t={low[0]}..{high[0]}"]
    dimensions = dict(axes.labels) | ({"action": axes.actions} if boxes.of_events[row] else {})
    for i, (name, labels) in enumerate(dimensions.items(), start=1):
        if low[i] == high[i]:
            parts.append(f"{name}={labels[low[i]]}")
        elif high[i] - low[i] + 1 < len(labels) or name == "action":
            parts.append(f"{name}={labels[low[i]]}..{labels[high[i]]}")
    return ", ".join(parts)


def _text(value: object) -> str:
    if isinstance(value, float | np.floating) and float(value).is_integer():
        value = int(value)
    if isinstance(value, range) and value.step == 1:
        value = f"{value.start}..{value.stop - 1}"
    if not (text := str(value).strip()):
        raise InputError("a selector is empty: write * to sum over everything")
    return text


def _ends(text: str) -> tuple[str, str]:
    if text == "*":
        return "", ""
    first, dots, last = text.partition("..")
    return (first.strip(), last.strip()) if dots else (text, text)


def _in_order(key: str, value: object, span: tuple[int, int]) -> tuple[int, int]:
    if span[0] > span[1]:
        raise InputError(f"{key} = {value!r} runs backwards")
    return span
