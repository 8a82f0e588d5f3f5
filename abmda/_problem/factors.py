"""Injections and observations as the arrays of `Factors` and `Kinds`."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from abmda._errors import InputError, unknown
from abmda._jit import Floats, Ints
from abmda._model.axes import Axes
from abmda._model.censoring import RANGE, log_prob_within
from abmda._model.chances import Landing
from abmda._model.distributions import Poisson, log_prob
from abmda._model.entries import VISIT, Entry
from abmda._model.model import Namespace
from abmda._model.parts import log_prob_of_parts
from abmda._model.selectors import Boxes, join
from abmda._problem.arrays import UNBOUNDED, Factors, Kinds, Sums
from abmda._problem.assembler import Assembler
from abmda._problem.chances import NO_CHANCES, checks_of, first_labels, landings, spread
from abmda._problem.coded_rows import CodedRows, boxes_of_cells
from abmda._problem.joint import JointProgram
from abmda._problem.parameters import Check, Parameters
from abmda._problem.sums import owners, starts, sums_of
from abmda._problem.weighted_readings import weighted_rows
from abmda._tracing.expression import Node, variable
from abmda._tracing.instructions import Op
from abmda._tracing.paths import Path, with_values
from abmda._tracing.programs import variables
from abmda._tracing.purity import Watch
from abmda._tracing.region import COUNT, Domain
from abmda._tracing.sandbox import either_way
from abmda._tracing.shapes import distinct_rows
from abmda._tracing.term_check import TermCheck
from abmda._tracing.terms import count_bounds, domain_of, rows_on, score_of, trace_term
from abmda._tracing.timestep import SlotSum
from abmda._tracing.tracer import source_of

_OF_WHOLE_NUMBERS = ("exact-count", "binomial-count", "removal-count")


class _EntryKinds(NamedTuple):
    """The kinds of one entry."""

    program: Any  # one number, or for a weighted sum one for each row
    data: Floats
    bounds: Floats
    reads_parameters: bool


class FactorCompiler:
    def __init__(
        self,
        axes: Axes,
        assembler: Assembler,
        parameters: Parameters,
        is_real: bool = False,
        first_sum: int = 0,
    ) -> None:
        """If `is_real`, an observed sum may be any number, and none has bounds."""
        self._is_real, self._n = is_real, Domain() if is_real else COUNT
        self._axes, self._assembler, self._parameters = axes, assembler, parameters
        self.checks: dict[int, TermCheck] = {}  # by the id of each entry that is an author's own
        self._blocks: list[_EntryKinds] = []
        self.programs: list[tuple[Entry, Sequence[Path]]] = []
        self.sums: list[SlotSum] = []  # of weighted readings, numbered from `first_sum`
        self._first_sum = first_sum
        self.of_chances: list[Check] = []
        self.joint_programs: dict[int, JointProgram] = {}

    def injections(self, entries: Sequence[Entry]) -> Factors:
        members, sizes, terms, member_kinds = [], [], [], []
        for index, entry in enumerate(entries):
            if entry.boxes.of_events.any():
                raise InputError(f"{entry.source}: an injection selects agents, so has no action")
            sums = sums_of(self._axes, first_labels(self._axes, entry), entry.only)
            if entry.scatter:
                _check_cells(entry, np.arange(len(sums.of_events)), sums)
            rows: Ints
            if entry.scatter:
                rows, cells = np.arange(len(sums.of_events)), entry.boxes
                size = np.diff(sums.member_start)
            else:
                rows, cells = owners(sums.member_start), _cells(self._axes, entry, sums)
                size = np.ones_like(rows)
            terms.append((self._kinds_of(entry, rows, cells), np.full(len(rows), index), rows))
            member, kind = sums.member, np.full(len(sums.member), -1)
            if entry.chances:
                kinds = np.column_stack([self._kinds_of(e, rows, cells) for e in landings(entry)])
                possible = self._bounds()[1][kinds] > 0
                member, kind, size = spread(self._axes, entry, member, rows, kinds, possible)
                self.of_chances += checks_of(entry, self._parameters)
            members.append(member)
            member_kinds.append(kind)
            sizes.append(size)
        size, kind = _joined(sizes), _joined(member_kinds).astype(np.int32)
        sums = Sums(starts(size), _joined(members), np.zeros(len(size), bool))
        factors = self._factors(sums, np.arange(len(size)), terms)
        return factors._replace(member_kind=kind) if (kind >= 0).any() else factors

    def observations(self, entries: Sequence[Entry]) -> Factors:
        parts, terms, masks = [], [], [np.ones(self._axes.size, bool)]
        mask: list[Ints] = []
        for index, entry in enumerate(entries):
            assert entry.readings is not None
            rows: Ints = np.flatnonzero(~np.isnan(entry.readings))
            selectors = entry.boxes.take(rows)
            if entry.split:
                kinds, rows = self._joint_kinds(index, entry, rows)
                selectors = entry.split.boxes(selectors)
            else:
                kinds = self._kinds_of(entry, rows, selectors)
            if not getattr(entry.function, "reads_counts", True):
                # One cell will do, and then the row ties no states together.
                selectors = Boxes(selectors.high, selectors.high, selectors.of_events)
            if is_masked := entry.only is not None:
                _check_cells(entry, rows, sums_of(self._axes, selectors, entry.only))
                masks.append(entry.only)
            mask.append(np.full(len(rows), is_masked * (len(masks) - 1)))
            parts.append(selectors)
            terms.append((kinds, np.full(len(rows), index), rows))
        boxes: Boxes = join(self._axes, parts)
        first, factor = distinct_rows(
            np.column_stack([*boxes, *boxes.lists.values(), _joined(mask)])
        )
        only = np.array(masks)[_joined(mask)[first]] if len(masks) > 1 else None
        return self._factors(sums_of(self._axes, boxes.take(first), only), factor, terms)

    def general_programs(self) -> tuple[int, int]:
        """The programs of `n == data[0]` and of `n ~ Poisson(data[0])`."""
        scores = (lambda n, x: log_prob(x, n), lambda n, x: Poisson(x).log_prob(n))
        traces = (trace_term(x, [Domain()], lambda _: Domain(), "abmda").paths for x in scores)
        exactly, poisson = (self._assembler.add_term(paths) for paths in traces)
        return exactly, poisson

    def kinds(self) -> Kinds:
        sizes = [len(block.data) for block in self._blocks]
        data = np.zeros((sum(sizes), max([1] + [block.data.shape[1] for block in self._blocks])))
        for block, first in zip(self._blocks, starts(np.array(sizes)), strict=False):
            data[first : first + len(block.data), : block.data.shape[1]] = block.data
        low, high = self._bounds()
        return Kinds(
            program=np.repeat([block.program for block in self._blocks], sizes).astype(np.int32),
            data=data,
            low=low,
            high=high,
            reads_parameters=np.repeat([b.reads_parameters for b in self._blocks], sizes) > 0,
        )

    def _bounds(self) -> tuple[Ints, Ints]:
        low, high = np.hstack([np.zeros((2, 0)), *(block.bounds for block in self._blocks)])
        low, high = np.where(low > high, [[1], [0]], [low, high]).clip(0, UNBOUNDED)
        return low.astype(np.int32), high.astype(np.int32)

    def _factors(self, sums: Sums, factor: Ints, terms: Sequence[tuple[Ints, ...]]) -> Factors:
        order = np.argsort(factor, kind="stable")
        kind, entry, row = (_joined([term[i] for term in terms])[order] for i in range(3))
        start = starts(np.bincount(factor, minlength=len(sums.of_events)))
        low, high = self._bounds()
        return Factors(
            sums=sums,
            low=np.maximum.reduceat(low[kind], start[:-1]),
            high=np.minimum.reduceat(high[kind], start[:-1]),
            term_start=start,
            term_kind=kind.astype(np.int32),
            term_entry=entry.astype(np.int32),
            term_row=row,
            member_kind=NO_CHANCES,
        )

    def _kinds_of(self, entry: Entry, rows: Ints, boxes: Boxes) -> Ints:
        """Trace the entry once, and return the kind of each of these rows."""
        coded = CodedRows(entry, rows, boxes)
        try:
            block, kind = self._block_of(entry, rows, coded)
        except InputError:
            if coded.half is None:
                raise
            kind = np.zeros(len(rows), np.int64)
            for some in (coded.half, ~coded.half):
                kind[some] = self._kinds_of(entry, rows[some], boxes.take(some))
            self.checks.pop(id(entry), None)  # each half was checked, and none knows every row
            return kind
        return self._add(block._replace(bounds=block.bounds[0])) + kind

    def _joint_kinds(self, index: int, entry: Entry, rows: Ints) -> tuple[Ints, Ints]:
        """For each label of each row: a kind that only bounds its sum, and the row."""
        assert entry.split is not None
        coded = CodedRows(entry, rows, entry.boxes.take(rows))
        block, kind = (self._weighted_block if entry.weight else self._block_of)(entry, rows, coded)
        data = np.zeros((len(entry.boxes.low), block.data.shape[1]))
        data[rows] = block.data[kind]
        self.joint_programs[index] = JointProgram(block.program, data, block.reads_parameters)
        row, label = np.nonzero(entry.split.selected(entry.boxes.take(rows)))
        bounds = block.bounds[label, :, kind[row]].clip(-1, UNBOUNDED)
        first, which = distinct_rows(bounds)

        def within(n: Any, low: Any, high: Any) -> float:
            return 0.0 if self._is_real or low <= n <= high else -np.inf

        paths = trace_term(within, [Domain()] * 2, lambda _: Domain(), "abmda").paths
        program = self._assembler.add_term(paths)
        return self._add(_EntryKinds(program, bounds[first], bounds[first].T, False)) + which, rows[
            row
        ]

    def _weighted_block(
        self, entry: Entry, rows: Ints, coded: CodedRows
    ) -> tuple[_EntryKinds, Ints]:
        """As `_block_of`, with a program for each row, whose n is a weighted sum of inputs."""
        assert entry.readings is not None
        read, classes = set[str](), _sums_read(entry)
        groups = weighted_rows(entry, rows, self._parameters, read) if len(rows) else []
        is_whole = all(each.is_whole for each in groups)
        if not is_whole and entry.name in _OF_WHOLE_NUMBERS:
            raise InputError(
                f"{entry.place or entry.source}: {entry.name} counts whole agents, so its weights "
                "must be fixed whole numbers: use poisson-count or gaussian"
            )
        columns = np.array([entry.readings[rows], *coded.columns], np.float64)
        plain = replace(entry, split=None, weight=None)
        paths = self._trace(
            plain, coded, columns, Domain(whole=is_whole), read if groups else set(entry.columns)
        )
        self.checks.pop(id(plain), None)  # it cannot be made at the counts that a chain visits
        data = {variable(Op.INPUT, i + 1): column for i, column in enumerate(columns)}
        _check_rows(entry, rows, paths, data, np.zeros(0))
        later = {each: variable(Op.INPUT, each.value - 1 + classes) for each in data}
        programs, is_free = np.zeros(len(entry.readings), np.int64), False
        for group in groups:
            own = [with_values(path, later | {variable(Op.INPUT, 0): group.n}) for path in paths]
            code, added = self._assembler.code(own, logarithms=True), []
            for sums in group.sums:
                first = self._first_sum + len(self.sums)
                added.append(self._assembler.add(code, (), range(first, first + len(sums))))
                self.sums += sums
            programs[rows[group.rows]] = np.array(added)[group.which]
            self.programs.append((entry, own))
            is_free |= bool(variables(own, Op.PARAMETER))
        bounds = np.broadcast_to([[0], [np.inf]], (classes, 2, len(rows)))
        return _EntryKinds(programs, columns.T, bounds, is_free), np.arange(len(rows))

    def _add(self, block: _EntryKinds) -> int:
        """Returns the number of its first kind."""
        self._blocks.append(block)
        return sum(len(each.data) for each in self._blocks[:-1])

    def _block_of(self, entry: Entry, rows: Ints, coded: CodedRows) -> tuple[_EntryKinds, Ints]:
        """The entry's distinct rows, with bounds [sum, side, kind], and which each row is."""
        sums = _sums_read(entry)
        readings = [] if entry.readings is None else [entry.readings[rows]]
        columns = np.array([*readings, *coded.columns], np.float64)
        paths = self._trace(entry, coded, columns, self._n, set())
        read = {i + 1 - sums for i in variables(paths, Op.INPUT)}
        columns[[i for i in range(len(columns)) if i + 1 not in read]] = 0
        first, kind = distinct_rows(columns.T)
        # Bounds may rest on a column that the program does not need, as when it is constant.
        whole = np.array([*readings, *coded.columns], np.float64)[:, first]
        data = {variable(Op.INPUT, i + sums): column for i, column in enumerate(whole)}
        bounds = np.array([count_bounds(paths, data, len(first), k) for k in range(sums)])
        _check_rows(entry, rows[first], paths, data, bounds[0])
        if self._is_real:
            bounds[:, 0], bounds[:, 1] = 0, np.inf
        program = self._assembler.add_term(paths)
        free = bool(variables(paths, Op.PARAMETER))
        if len(rows):
            self.programs.append((entry, paths))
        return _EntryKinds(program, columns.T[first, : max([0, *read])], bounds, free), kind

    def _trace(
        self, entry: Entry, coded: CodedRows, columns: Floats, n: Domain, read: set[str]
    ) -> Sequence[Path]:
        """`read` are the columns that something else has a use for."""
        parameters, by_row = self._parameters, entry.columns_as_arguments()
        sums, names = _sums_read(entry), coded.names
        time = names.index("t") - len(names)

        def score(p: Namespace, *inputs: Any) -> Any:
            n, values = inputs[:sums] if entry.split else inputs[0], inputs[sums:]
            row = coded.row(values[-len(names) :])
            try:
                parts = entry.parts_in(row) if entry.part_names else None
                outcome = entry.outcome(n, row, p, by_row)
            finally:
                read.update(row._read)
            if parts:
                return log_prob_of_parts(outcome, parts)
            if RANGE in entry.columns and (text := str(row[RANGE])):
                is_whole = getattr(entry.function, "reading", "count") != "real"
                return log_prob_within(outcome, text, is_whole)
            return score_of(outcome, n if entry.readings is None else values[0])

        def plain_score(theta: list[float], *inputs: float) -> Any:
            given = list(inputs)
            given[time] = int(given[time])
            return score(parameters.plain(theta), *given)

        def attempt(literal: bool) -> Sequence[Path]:
            subject, own = f"{entry.place or entry.source}: {entry.name}", _own_code(entry)
            domains, traced = list(map(domain_of, columns)), partial(score, parameters.namespace)
            watch = Watch(own) if own else None
            term = trace_term(traced, domains, parameters.domain, subject, watch, literal, sums, n)
            if own:
                listed = ["the reading"] * (entry.readings is not None) + names + parameters.names
                subject += f" ({source_of(getattr(own[0], 'function', own[0]))})"
                counts = [f"n[{each!r}]" for each in entry.split.labels] if entry.split else ["n"]
                rows = columns.T.copy()
                check = TermCheck(
                    *term,
                    plain_score,
                    subject=subject,
                    names=listed,
                    rows=rows,
                    roots=own,
                    sums=counts,
                )
                check.at_set_up(parameters.domains, parameters.likely)
                self.checks[id(entry)] = check
            return term.paths

        paths = either_way(attempt)
        for name in () if entry.function is Landing else entry.columns:
            if name not in {*read, RANGE, VISIT}:
                known = ["t", *self._axes.names, "action", *read]
                raise InputError(
                    f"{entry.source}: {unknown('column', name, known)}. If it is of no use here, "
                    "list it in `ignore`"
                )
        return paths


def _cells(axes: Axes, entry: Entry, sums: Sums) -> Boxes:
    """What each of an injection's terms selects: a cell, but for the axis that chances choose."""
    cells = boxes_of_cells(axes, sums.member)
    if not entry.chances:
        return cells
    i, high = 1 + axes.names.index(entry.chances.axis), cells.high.copy()
    high[:, i] = entry.boxes.high[owners(sums.member_start), i]
    return cells._replace(high=high)


def _check_cells(entry: Entry, rows: Ints, sums: Sums) -> None:
    for row in rows[np.diff(sums.member_start) == 0][:1]:
        raise InputError(f"{entry.where(row)}: none of the entry's `cells` is within this selector")


def _sums_read(entry: Entry) -> int:
    return len(entry.split.labels) if entry.split else 1


def _own_code(entry: Entry) -> list[Any]:
    """The entry's functions that are not abmda's."""
    functions = [entry.function, *filter(callable, entry.arguments.values())]
    modules = (getattr(getattr(x, "function", x), "__module__", None) or "" for x in functions)
    return [x for x, name in zip(functions, modules, strict=True) if not name.startswith("abmda.")]


def _check_rows(
    entry: Entry, rows: Ints, paths: Sequence[Path], data: dict[Node, Floats], bounds: Floats
) -> None:
    """Refuse a row whose arguments are never valid, and an injection that allows no count."""
    valid = np.zeros(len(rows), bool)
    for path in paths:
        if not path.fault:
            valid |= rows_on(path, data, len(rows))
    if entry.readings is None:
        valid &= bounds[0] <= bounds[1]
    if valid.all():
        return
    first = min(np.flatnonzero(~valid), key=lambda kind: rows[kind])
    faults = [p.fault for p in paths if p.fault and rows_on(p, data, len(rows))[first]]
    cause = faults[0] if faults else "the number of agents must be a whole number from 0"
    if any(variables([p], Op.PARAMETER) for p in paths) or any(
        atom.reads(Op.PARAMETER) for p in paths for atom in p.region.atoms
    ):
        cause += ", and the priors allow no such value"
    place = entry.where(rows[first]) if entry.columns else entry.place or entry.source
    raise InputError(f"{place}: {entry.name}: {cause}")


def _joined(parts: Sequence[Ints]) -> Ints:
    return np.concatenate([np.zeros(0, np.int64), *parts])
