"""Injections whose agents fall on their sites with given chances.

n agents fall on the sites with probability n! Π chanceᵏ / k!, where k is the number at a site.
Each `chanceᵏ` is a term of its own, whose kind is the site's `member_kind`.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from abmda._errors import InputError
from abmda._jit import Flags, Ints
from abmda._model.axes import Axes
from abmda._model.chances import MUST_SUM, Landing
from abmda._model.entries import Entry
from abmda._model.selectors import Boxes
from abmda._problem.arrays import UNBOUNDED, Factors, Sums
from abmda._problem.coded_rows import CodedRows
from abmda._problem.parameters import Check, Parameters
from abmda._problem.sums import starts
from abmda._tracing.expression import variable
from abmda._tracing.instructions import Op
from abmda._tracing.programs import variables
from abmda._tracing.sandbox import either_way
from abmda._tracing.terms import domain_of, rows_on, trace_term

NO_CHANCES = np.zeros(0, np.int32)
_THETAS = 8


def member_kinds(injections: Factors) -> Ints:
    """`member_kind`, with an entry for each site even if none has a chance."""
    sites = len(injections.sums.member)
    return injections.member_kind if len(injections.member_kind) else np.full(sites, -1, np.int32)


def equal_sites(injections: Factors) -> Ints:
    """The number of sites that share each factor's agents equally; 1 where they have chances."""
    start = injections.sums.member_start
    return np.where(member_kinds(injections)[start[:-1]] < 0, np.diff(start), 1)


def site_factors(injections: Factors) -> Factors:
    """A factor for each site, in its own arrivals. It has a term if the site has a chance."""
    kind, sites = injections.member_kind, len(injections.member_kind)
    terms = int((kind >= 0).sum())
    return Factors(
        sums=Sums(np.arange(sites + 1), injections.sums.member[:sites], np.zeros(sites, bool)),
        low=np.zeros(sites, np.int32),
        high=np.full(sites, UNBOUNDED, np.int32),
        term_start=starts(np.where(kind < 0, 0, 1)),
        term_kind=kind[kind >= 0],
        term_entry=np.full(terms, -1, np.int32),
        term_row=np.zeros(terms, np.int64),
        member_kind=NO_CHANCES,
    )


def first_labels(axes: Axes, entry: Entry) -> Boxes:
    """The entry's boxes, cut down to their first label on any axis that has chances."""
    if not entry.chances:
        return entry.boxes
    i, high = 1 + axes.names.index(entry.chances.axis), entry.boxes.high.copy()
    high[:, i] = entry.boxes.low[:, i]
    return entry.boxes._replace(high=high)


def landings(entry: Entry) -> Iterator[Entry]:
    """For each label that has a chance, an entry whose terms are that label's."""
    assert entry.chances
    for value in entry.chances.values:
        yield replace(entry, function=Landing, arguments={"chance_of_label": value}, chances=None)


def spread(
    axes: Axes, entry: Entry, first: Ints, rows: Ints, kinds: Ints, possible: Flags
) -> tuple[Ints, Ints, Ints]:
    """The sites, their kinds, and how many each factor has.

    A factor has the cell `first`, the entry's row `rows`, and by label `kinds` and `possible`.
    """
    assert entry.chances
    axis, positions, _ = entry.chances
    cells, i = first[:, None] + np.array(positions) * axes.strides[axis], 1 + axes.names.index(axis)
    is_known = (entry.boxes.low[:, i] == entry.boxes.high[:, i])[rows]
    cells[is_known, 0] = first[is_known]
    is_site = np.where(is_known[:, None], np.arange(len(positions)) == 0, possible)
    size = is_site.sum(axis=1)
    return cells[is_site], np.where(size[:, None] > 1, kinds, -1)[is_site], size


def checks_of(entry: Entry, parameters: Parameters) -> list[Check]:
    """That the chances are valid, if θ alone decides it. θ is then drawn only where they are."""
    ends, rows = np.vstack(entry.boxes[:2]), np.tile(np.arange(len(entry.boxes.low)), 2)
    coded = CodedRows(entry, rows, Boxes(ends, ends, entry.boxes.of_events[rows]))

    def one(_: Any, *values: Any) -> float:
        assert entry.chances
        entry.chances.check(coded.row(values), parameters.namespace)
        return 1.0

    domain, domains = parameters.domain, list(map(domain_of, coded.columns))
    trace = partial(trace_term, one, domains, domain, entry.place, None)
    try:
        paths = either_way(trace).paths
    except InputError:
        if coded.half is None:
            raise
        return []  # the rows decide it too
    if not any(path.fault for path in paths) or variables(paths, Op.INPUT):
        return []
    rng, thetas = np.random.default_rng(0), {}
    for node in (variable(Op.PARAMETER, i) for i in sorted(variables(paths, Op.PARAMETER))):
        low, high = domain(node).low, domain(node).high
        low = low if np.isfinite(low) else min(high, 1.0) - 2
        thetas[node] = rng.uniform(low, min(high, low + 2), _THETAS)
    for path in paths:
        if MUST_SUM in (path.fault or "") and rows_on(path, thetas, _THETAS).all():
            raise InputError(f"{entry.place}: {path.fault}, whatever the parameters are")
    return [Check(paths, np.zeros((1, 0)))]
