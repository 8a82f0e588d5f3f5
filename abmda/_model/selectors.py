"""Selectors: boxes of times, labels and actions over which agents or events are summed."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from abmda._errors import InputError, unknown
from abmda._model.axes import Axes

Listed = tuple[int, tuple[int, ...]]  # a dimension, and the positions that a list names, in order


class _Ends(NamedTuple):
    low: NDArray[np.int64]
    high: NDArray[np.int64]
    of_events: NDArray[np.bool_]  # where false, the action's positions are 0 and 0


class Boxes(_Ends):
    """One selector a row, as inclusive positions along (t, each axis, action).

    A list of labels, such as x = [0, 2], leaves gaps between a box's ends. `lists` says which rows
    each such list applies to. Few selectors have any, so it is not one of the tuple's fields.
    """

    lists: Mapping[Listed, NDArray[np.bool_]] = {}

    def take(self, rows: NDArray[np.integer] | NDArray[np.bool_]) -> "Boxes":
        taken = Boxes(self.low[rows], self.high[rows], self.of_events[rows])
        taken.lists = {listed: applies[rows] for listed, applies in self.lists.items()}
        return taken

    def _replace(self, **fields: Any) -> "Boxes":  # type: ignore[misc, override]
        changed = super()._replace(**fields)
        changed.lists = self.lists
        return changed

    def within(self, lists: Iterable[Listed]) -> "Boxes":
        """With these lists in place of its own, each applied to the rows that it leaves gaps in."""
        found, widths = Boxes(*self), self.high - self.low + 1
        found.lists = {each: self._count(each) < widths[:, each[0]] for each in lists}
        return found

    def _count(self, listed: Listed) -> NDArray[np.int64]:
        """How many of a list's positions lie between each row's ends."""
        i, positions = listed
        first, end = np.searchsorted(positions, [self.low[:, i], self.high[:, i] + 1])
        return end - first

    def widths(self) -> NDArray[np.int64]:
        """[row, dimension]: how many positions are selected."""
        widths = self.high - self.low + 1
        for listed, applies in self.lists.items():
            widths[applies, listed[0]] = self._count(listed)[applies]
        return widths

    def sizes(self) -> NDArray[np.int64]:
        return np.prod(self.widths(), axis=1)

    def has_gaps(self, dimension: int) -> NDArray[np.bool_]:
        return self.widths()[:, dimension] <= self.high[:, dimension] - self.low[:, dimension]

    def nth(self, dimension: int, rows: NDArray[np.integer], n: Any) -> NDArray[np.int64]:
        """For each of `rows`, the position that it selects after `n` others along a dimension."""
        low = self.low[rows, dimension]
        found = low + n
        for (i, positions), applies in self.lists.items():
            if i == dimension and (some := applies[rows]).any():
                places = (np.searchsorted(positions, low) + n)[some]
                found[some] = np.array(positions)[places]
        return found

    def along(self, dimension: int) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """Each row and position that is selected along a dimension, as two arrays."""
        widths = self.widths()[:, dimension]
        rows = np.repeat(np.arange(len(widths)), widths)
        return rows, self.nth(
            dimension, rows, np.arange(len(rows)) - (widths.cumsum() - widths)[rows]
        )


def join(axes: Axes, parts: Sequence[Boxes]) -> Boxes:
    positions = np.zeros((0, len(axes.names) + 2), np.int64)
    empty = Boxes(positions, positions, np.zeros(0, bool))
    joined = Boxes(*(np.concatenate(field) for field in zip(empty, *parts, strict=True)))
    joined.lists = {
        listed: np.concatenate([x.lists.get(listed, np.zeros(len(x.low), bool)) for x in parts])
        for listed in sorted({listed for part in parts for listed in part.lists})
    }
    return joined


def runs(positions: Iterable[int]) -> list[tuple[int, int]]:
    """The first and last of each run of consecutive positions."""
    every = set(positions)
    firsts, lasts = (sorted(x for x in every if x + step not in every) for step in (-1, 1))
    return list(zip(firsts, lasts, strict=True))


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
    # Births are selected only by name, so that `*` counts each acting agent once.
    final = axes.acts - 1 if key == "action" else len(labels) - 1
    return _in_order(key, value, (end(first, 0), end(last, final)))


def describe(axes: Axes, boxes: Boxes, row: int) -> str:
    """One box in the model's own names, leaving out the axes that it spans whole."""
    box, parts = boxes.take(np.array([row])), []
    dimensions: dict[str, Sequence[object]] = {"t": range(box.high[0, 0] + 1), **axes.labels}
    dimensions |= {"action": axes.actions} if box.of_events[0] else {}
    for i, (name, labels) in enumerate(dimensions.items()):
        ends = [(box.low[0, i], box.high[0, i])]
        spans = runs(box.along(i)[1].tolist()) if box.has_gaps(i)[0] else ends
        texts = [f"{labels[a]}" if a == b else f"{labels[a]}..{labels[b]}" for a, b in spans]
        if len(texts) > 1:
            parts.append(f"{name}=[{', '.join(texts)}]")
        elif name in ("t", "action") or len(labels) == 1 or spans != [(0, len(labels) - 1)]:
            parts.append(f"{name}={texts[0]}")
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
