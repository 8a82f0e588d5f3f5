"""From observation terms back to the rows of tables. A row with `by` has a term for each label."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from abmda._jit import Floats, Ints
from abmda._model.entries import Entry
from abmda._problem.arrays import Trajectory
from abmda._problem.joint import terms_by_label
from abmda._problem.problem import Problem
from abmda._problem.sums import sums_of


class ReadingRows(NamedTuple):
    """Some rows of one entry, with what its operator takes as n."""

    entry: int
    terms: Ints  # [row]: one term of each
    counts: Ints  # [draw, row], or [draw, row, label]


def reading_terms(problem: Problem) -> Ints:
    """One term for each observed row."""
    is_joint = np.isin(problem.observations.term_entry, list(problem.joint_programs))
    return np.union1d(np.flatnonzero(~is_joint), problem.joint.term)


def whole_rows(problem: Problem, terms: Ints) -> Ints:
    """These terms, and the others of their rows."""
    if not problem.joint_programs:
        return terms
    entry, row = problem.observations.term_entry, problem.observations.term_row
    key = row * len(problem.observation_entries) + entry
    return np.union1d(terms, np.flatnonzero(np.isin(key, key[terms]) & (entry >= 0)))


def rows_by_entry(problem: Problem, terms: Ints, counts: Ints) -> Iterator[ReadingRows]:
    """`terms` are those of whole rows, and `counts` is [draw, term]."""
    owner = problem.observations.term_entry[terms]
    for index in np.unique(owner[owner >= 0]).tolist():
        entry, mine = problem.observation_entries[index], np.flatnonzero(owner == index)
        if entry.split is None:
            yield ReadingRows(index, terms[mine], counts[:, mine])
            continue
        mine = mine[np.argsort(terms[mine])]
        _, by_label = terms_by_label(problem.axes, entry, problem.observations, terms[mine])
        place = mine[np.searchsorted(terms[mine], by_label)]
        yield ReadingRows(index, by_label.max(axis=1), np.where(by_label < 0, 0, counts[:, place]))


def selected(problem: Problem, entry: Entry, rows: Ints, trajectory: Trajectory) -> Ints:
    """What the operator takes as n in each of these rows: [row], or [row, label]."""
    boxes = entry.boxes.take(rows)
    if entry.split is None:
        return problem.totals(sums_of(problem.axes, boxes, entry.only), trajectory)
    inside = entry.split.selected(boxes)
    counts = np.zeros(inside.shape, problem.sum_type)
    counts[inside] = problem.totals(sums_of(problem.axes, entry.split.boxes(boxes)), trajectory)
    return counts


def draw_readings(
    problem: Problem, entry: Entry, trajectory: Trajectory, theta: Floats, rng: np.random.Generator
) -> Floats:
    """[row, part]: a new reading wherever the entry has one, and NaN elsewhere."""
    assert entry.readings is not None
    rows = np.flatnonzero(~np.isnan(entry.readings))
    drawn = np.full((len(entry.readings), len(entry.part_names) or 1), np.nan)
    counts = selected(problem, entry, rows, trajectory)
    drawn[rows] = entry.simulate_parts(rows, counts, problem.named(theta), rng)
    return drawn
