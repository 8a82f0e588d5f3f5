"""Which injections go on into a forecast, and which stop."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from abmda._errors import InputError
from abmda._jit import Flags, Floats, Ints
from abmda._model.axes import Axes
from abmda._model.entries import Entry, Specification
from abmda._model.selectors import Boxes, join
from abmda._problem.arrays import Sums
from abmda._problem.sums import sums_of
from abmda._results.text import listed
from abmda._tracing.shapes import distinct_rows


class Horizon(NamedTuple):
    """The times of a forecast."""

    start: int
    end: int
    fitted: int  # the last time of the study that was fitted
    arrivals: bool  # do the injections that reach a study's last time go on past it?


def prolonged(given: Specification, horizon: Horizon) -> tuple[Specification, list[str], list[str]]:
    """The specification of a forecast, with notes and warnings about its injections.

    Each statistic selects at every time of the forecast what it selected at its own times.
    """
    start, end, injections, carried, notes, doubts = horizon.start, horizon.end, [], [], [], []
    for entry in given.injections:
        place, (low, high, _) = entry.place or entry.source, entry.boxes
        is_open = _is_open_ended(given, entry, horizon)
        goes_on = is_open & (low[:, 0] < high[:, 0]) & (horizon.arrivals and not entry.scatter)
        goes_on &= ~entry.boxes.has_gaps(0)
        if goes_on.any():
            carried.append(place + " (whose columns keep their values)" * bool(entry.columns))
            high = high.copy()
            high[goes_on, 0] = end
        if entry.scatter and ((low[:, 0] < high[:, 0]) & (high[:, 0] > start)).any():
            raise InputError(
                f"{place}: a forecast from t = {start} cannot scatter one count of agents over "
                "several times that reach past it. Give a count for each time"
            )
        # Those of the past are not needed, and a Timeline would refuse some scattered ones.
        is_scattered = entry.scatter and bool((low[:, 0] > start).any())
        boxes = entry.boxes._replace(high=high)
        if is_scattered:
            boxes = _during(boxes, high[:, 0], high[:, 0])
        injections.append(replace(entry, boxes=boxes, scatter=is_scattered))

        stops = _is_last_of_its_selector(boxes) & (high[:, 0] > 0) & (high[:, 0] < end)
        if stops.any():
            some = " in some of its states" * bool((high[:, 0] >= end).any())
            said = f"The injection at {place} stops after t = {high[stops, 0].max()}{some}"
            is_recurring = low[:, 0].min() < high[:, 0].max() or horizon.fitted == 1
            if horizon.arrivals and is_recurring and (stops & is_open).any():
                doubts.append(
                    f"{said}. If agents go on arriving, raise steps in a copy of the study, and "
                    "give it an injection for the times to come."
                )
            else:
                notes.append(f"{said}.")
    if carried:
        notes.insert(0, f"Agents go on arriving up to t = {end}, as at {listed(carried)}.")
    elif not any((each.boxes.high[:, 0] > start).any() for each in injections):
        notes.insert(0, f"No agent is injected after t = {start}.")

    statistics = {
        name: _during(each, start + 1 - each.of_events, end - each.of_events)
        for name, each in given.statistics.items()
    }
    steps = max(given.steps, end)
    return replace(given, steps=steps, injections=injections, statistics=statistics), notes, doubts


def _is_open_ended(given: Specification, entry: Entry, horizon: Horizon) -> Flags:
    """Which rows end only because a study did, before the forecast does?

    That study may be the fitted one, of which `given` is a longer copy. A row is not open-ended
    if the copy has another injection that takes over in its states.
    """
    boxes, axes, high = entry.boxes, given.axes, entry.boxes.high[:, 0]
    # Agents that arrive every few steps are due again, although no row has the very last time.
    times = np.unique(boxes.along(0)[1])
    due = high + (np.diff(times).min() if len(times) > 2 else 1)
    is_open = np.zeros(len(high), bool)
    for last in {horizon.fitted, given.steps}:
        later = [each.boxes.take(each.boxes.low[:, 0] > last) for each in given.injections]
        is_taken_over = np.isin(np.arange(axes.size), states_of(axes, join(axes, later)).member)
        is_cut = (high <= last) & (last < due) & (due <= horizon.end)
        is_open[is_cut] |= share_among(axes, boxes.take(is_cut), is_taken_over) == 0
    return is_open


def states_of(axes: Axes, boxes: Boxes) -> Sums:
    """The states that each box selects, whatever its times and actions."""
    low, high = boxes.low.copy(), boxes.high.copy()
    low[:, [0, -1]] = high[:, [0, -1]] = 0
    of_labels = (each for each in boxes.lists if 0 < each[0] <= len(axes.names))
    return sums_of(axes, Boxes(low, high, np.zeros(len(low), bool)).within(of_labels))


def share_among(axes: Axes, boxes: Boxes, is_chosen: Flags) -> Floats:
    """How much of each box's states are among the chosen ones [S]."""
    start, member, _ = states_of(axes, boxes)
    return np.add.reduceat(is_chosen[member].astype(float), start[:-1]) / np.diff(start)


def _during(boxes: Boxes, first: Ints, last: Ints) -> Boxes:
    """The same labels, at all the times from `first` to `last`."""
    low, high = boxes.low.copy(), boxes.high.copy()
    low[:, 0], high[:, 0] = first, last
    return Boxes(low, high, boxes.of_events).within(each for each in boxes.lists if each[0])


def _is_last_of_its_selector(boxes: Boxes) -> Flags:
    first, selector = distinct_rows(np.column_stack([boxes.low[:, 1:], boxes.high[:, 1:]]))
    last = np.zeros(len(first), np.int64)
    np.maximum.at(last, selector, boxes.high[:, 0])
    return boxes.high[:, 0] == last[selector]
