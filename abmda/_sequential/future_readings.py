"""What each `Observe` will report, if each of its selectors goes on being read as it has been."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np

from abmda._jit import Flags, Floats, Ints
from abmda._model.censoring import RANGE
from abmda._model.distributions import Distribution
from abmda._model.entries import Entry
from abmda._model.model import Namespace
from abmda._model.selectors import Boxes, describe
from abmda._problem.problem import Problem
from abmda._problem.sums import sums_of
from abmda._results.bands import MOST_LABELS
from abmda._results.checking.predictive import name_of
from abmda._results.checking.replicates import Replicator
from abmda._results.text import listed
from abmda._sequential.windows.common_numbers import CommonNumbers, InvertingGenerator
from abmda._sequential.windows.ensemble import Step
from abmda._tracing.shapes import distinct_rows

_MOST_NUMBERS, _MOST_CALLS, _FEWEST_SIMULATIONS = 4_000_000, 200_000, 100


class NoForecastError(Exception):
    """Its message is a clause that says why an entry's readings are not forecast."""


class FutureReadings:
    """One entry's series: the total of its selectors' readings, and each if they are few.

    Each selector is read once at each time, or once in each span if its rows span several times.
    A new row has the covariates of the selector's latest row that does not begin after it.
    """

    def __init__(self, problem: Problem, entry: Entry, now: int, end: int) -> None:
        assert entry.readings is not None
        if entry.split:
            raise NoForecastError("each reads several sums")
        if entry.boxes.has_gaps(0).any():
            raise NoForecastError("its times are a list")
        low, high, of_events = entry.boxes
        is_used = ~np.isnan(entry.readings) | (low[:, 0] + of_events > now)
        for column in entry.columns.values():
            is_used &= column == column  # it may hold NaN, or text
        if not len(rows := np.flatnonzero(is_used)):
            raise NoForecastError("it has no rows")
        first, selector = distinct_rows(np.column_stack([low[:, 1:], high[:, 1:], of_events])[rows])
        order = np.lexsort((low[rows, 0], selector))
        groups = np.split(rows[order], np.flatnonzero(np.diff(selector[order])) + 1)
        plans = [_plan(entry.boxes, each, now, end) for each in groups]
        source, begins, width = map(np.concatenate, zip(*plans, strict=True))
        if not len(source):
            raise NoForecastError("none of its spans of time lies within the forecast")
        self._selector = np.repeat(np.arange(len(plans)), [len(each[0]) for each in plans])
        boxes = entry.boxes.take(source)
        boxes.low[:, 0], boxes.high[:, 0] = begins, begins + width - 1
        columns = {name: each[source] for name, each in entry.columns.items() if name != RANGE}
        # Every part of a new row is read, whichever its source left empty.
        future = replace(entry, boxes=boxes, columns=columns, lines=None).with_readings(
            np.zeros((len(source), len(entry.part_names) or 1))
        )
        self._problem, self._boxes, self._replicator = problem, boxes, Replicator(problem, future)
        self._entry, self.source = future, entry.source
        self.notes = _assumptions(entry, rows, future, source, now, end)

        always = entry.boxes.take(rows[first])
        always.low[:, 0], always.high[:, 0] = now + 1 - always.of_events, end - always.of_events
        self._sums = sums_of(problem.axes, always, entry.only)
        most = (
            _MOST_NUMBERS // len(first) if self._replicator.is_fast else _MOST_CALLS // len(source)
        )
        self.most_simulations = max(most, _FEWEST_SIMULATIONS)

        self.names = [f"reported: {name_of(entry)}"]
        if 1 < len(first) <= MOST_LABELS:
            described = (describe(problem.axes, always, i) for i in range(len(first)))
            self.names += [f"{self.names[0]}, {x.partition(', ')[2] or 'all'}" for x in described]
        self.observed = self._observed(entry, rows, selector, end)

    def read(
        self, step: Step, counts: Ints | None, theta: Floats, numbers: CommonNumbers, purpose: str
    ) -> tuple[Ints, Floats, bool]:
        """Add a step to the `counts` [future, selector] of the spans so far, and read those that
        it completes. Returns the counts, the readings [future, series], and whether any failed.
        """
        some, (low, _, of_events) = slice(self.most_simulations), self._boxes
        step = step._replace(moves=step.moves[some], occupancy=step.occupancy[some])
        added = step.totals(self._problem, self._sums)
        counts = added if counts is None else counts + added
        fresh = self._selector[low[:, 0] + of_events == step.t]
        counts[:, fresh] = added[:, fresh]
        rows, drawn = self._due(step.t - 1, step.t), np.full(added.shape, np.nan)
        selector, draw = self._selector[rows], partial(self._replicator.draw, rows)
        if len(rows) and self._replicator.is_fast:
            rng = InvertingGenerator(numbers.generator(purpose, step.t).bit_generator)
            drawn[:, selector] = draw(counts[:, selector], theta[some], rng)
        elif len(rows):  # its draws may use any number of random numbers
            for i, key in enumerate(numbers.keys(purpose, step.t)[some]):
                own = np.random.default_rng(key)
                drawn[i, selector] = draw(counts[i, selector][None], theta[i][None], own)[0]
        return counts, self._as_series(drawn), bool(np.isnan(drawn[:, selector]).any())

    def by_time(self, by_arrival: Floats) -> Floats:
        """[t, series, band] by when each reading is complete, as by the last time it selects."""
        found = np.full(by_arrival.shape, np.nan)
        of_events = self._sums.of_events
        for i, shift in enumerate([of_events.all(), *of_events][: len(self.names)]):
            found[: len(found) - shift, i] = by_arrival[int(shift) :, i]
        return found

    def laws(self, after: int, end: int, theta: Floats) -> Iterator[str]:
        """In words, what each reading that is due in these times would be of a few sums."""
        entry, p = self._entry, Namespace("parameter", self._problem.named(theta))
        by_row = entry.columns_as_arguments()
        for row, n in product(self._due(after, end), (0, 1, 100)):
            try:
                law = entry.outcome(n, entry.cells(row), p, by_row)
            except Exception as error:  # drawing will report it
                law = error
            yield law.describe() if isinstance(law, Distribution) else repr(law)

    def _due(self, after: int, end: int) -> Ints:
        complete = self._boxes.high[:, 0] + self._boxes.of_events
        return np.flatnonzero((after < complete) & (complete <= end))

    def _as_series(self, readings: Floats) -> Floats:
        """[..., selector] to [..., series]. A total that lacks a reading is NaN."""
        return np.column_stack([readings.sum(axis=1), readings[:, : len(self.names) - 1]])

    def _observed(self, entry: Entry, rows: Ints, selector: Ints, end: int) -> Floats:
        """[t, series], with the mean of any repeats. A reading that lacks a part is left out."""
        assert entry.readings is not None
        t, readings = entry.boxes.high[rows, 0], entry.readings[rows]
        is_read = ~np.isnan(readings) & (t <= end) & ~_lacks_a_part(entry)[rows]
        total, repeats = np.zeros((2, end + 1, selector.max() + 1))
        np.add.at(total, (t[is_read], selector[is_read]), readings[is_read])
        np.add.at(repeats, (t[is_read], selector[is_read]), 1)
        return self._as_series(total / np.where(repeats, repeats, np.nan))


def _plan(boxes: Boxes, rows: Ints, now: int, end: int) -> tuple[Ints, Ints, Ints]:
    """For one selector's `rows`, in order of time: each new row's source, first time and width."""
    low, high, of_events = boxes.low[rows, 0], boxes.high[rows, 0], int(boxes.of_events[rows[0]])
    first, last = now + 1 - of_events, end - of_events
    width = int(np.sort(high - low)[len(rows) // 2]) + 1
    if ((low[1:] <= high[:-1]) & (high[1:] != high[:-1])).any() and width > 1:
        raise NoForecastError("its spans of time overlap")
    whole = low[high - low + 1 == width]
    begins = np.arange(first + (whole[-1] - first) % width, last - width + 2, width)
    source = rows[(np.searchsorted(low, begins, "right") - 1).clip(0)]
    return source, begins, np.full(len(begins), width)


def _assumptions(
    entry: Entry, rows: Ints, future: Entry, source: Ints, now: int, end: int
) -> list[str]:
    """How the `future` rows, each made from a `source`, differ from the entry's own `rows`."""
    notes, (low, high, of_events) = [], future.boxes
    if (held := covariates_of(entry)) and (entry.boxes.low[source, 0] < low[:, 0]).any():
        notes.append(f"The columns of {entry.source} keep their latest values: {listed(held)}.")
    if _lacks_a_part(entry).any():
        notes.append(
            f"Some rows of {entry.source} leave a part empty, but its forecast is the total of "
            f"every part: {listed(list(entry.part_names))}."
        )
    if len(distinct_rows(np.column_stack(entry.boxes.take(rows)))[0]) < len(rows):
        notes.append(f"The repeats in {entry.source} are forecast as one reading each.")
    first, last = (low[:, 0] + of_events).min(), (high[:, 0] + of_events).max()
    if first > now + 1 or last < end:
        notes.append(
            f"Only whole spans of {entry.source} are forecast, from t = {low[:, 0].min()} to "
            f"t = {high[:, 0].max()}."
        )
    return notes


def _lacks_a_part(entry: Entry) -> Flags:
    """Which rows have some of their parts, but not all?"""
    if entry.parts is None:
        return np.zeros(len(entry.boxes.low), bool)
    empty = np.isnan(entry.parts).sum(axis=1)
    return (empty > 0) & (empty < len(entry.part_names))


def covariates_of(entry: Entry) -> list[str]:
    """A reading's own range or parts are among the columns too, and those left empty."""
    parts, names = len(entry.part_names), [name for name in entry.columns if name != RANGE]
    return names[: len(names) - parts - bool(parts)]
