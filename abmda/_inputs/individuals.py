"""`Individuals`: a table with a row for each animal, plant, person or site."""

import keyword
import math
import os
import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
from pydantic import Field

from abmda._errors import InputError, unknown
from abmda._inputs.cells import Cells
from abmda._inputs.declarations import listed
from abmda._inputs.distances import Distances, distances_of, may_be_degrees
from abmda._inputs.files import read_sheet
from abmda._inputs.layout import is_padding
from abmda._inputs.limits import MOST_TABLE_BYTES
from abmda._inputs.places import Places, Section
from abmda._inputs.row_names import (
    ROW_NAMES,
    WHOLE,
    are_names,
    check_has_header,
    find_row_names,
    label_text,
)
from abmda._inputs.sheet import Column, Sheet, sheet_of_frame
from abmda._inputs.text import fold, read_bytes, tidy
from abmda._inputs.words import warn_of_spellings, words_of
from abmda._jit import Floats, Ints
from abmda._model.axes import Label
from abmda._model.model import Agent
from abmda._model.roster import Roster

_UNNAMED = re.compile(r"|unnamed: \d+|\.\.\.\d+")
_TOTAL = re.compile(r"(grand )?totals?:?|sum")


class IndividualsOptions(Section):
    axis: str | None = None
    coordinates: list[str] | None = None
    degrees: bool | None = None
    columns: dict[str, str] = Field(default_factory=dict)
    sheet: str | None = None
    decimal: Literal[".", ","] | None = None
    missing: list[Any] = Field(default_factory=list)


class Neighbours(NamedTuple):
    positions: Ints
    distances: Floats


class Individuals:
    """Individuals on one axis, from a table with a row for each.

    `table` is a path, a data frame, a dict of columns or a list of rows. The column `axis`, by
    default the row names or else the first, labels the individuals and names the axis.
    `coordinates` names the columns that place them, by default `x` and `y` if it has both.
    `degrees` says whether they are longitude and latitude, where their names do not; distances
    are then in kilometres. `individuals["age"]` is a column as an array. Arrays follow the order
    of the rows, as `world.counts(individuals.axis)` does.

    `columns`, `sheet`, `decimal` and `missing` say how to read the table, as for `Observe`.
    """

    def __init__(
        self,
        table: Any,
        *,
        axis: str | None = None,
        coordinates: Sequence[str] | None = None,
        degrees: bool | None = None,
        columns: Mapping[str, str] | None = None,
        sheet: str | None = None,
        decimal: str | None = None,
        missing: Sequence[str | float] = (),
    ) -> None:
        given: dict[str, Any] = {
            "axis": axis,
            "coordinates": listed(coordinates),
            "degrees": degrees,
            "columns": columns or {},
        }
        given |= {"sheet": sheet, "decimal": decimal, "missing": listed(missing)}
        options = Places().read(IndividualsOptions, given, "Individuals")
        read = _read(table, options)
        named = _named_columns(read, options)
        self.axis = _axis(read, named, options)
        names = named.pop(self.axis)
        cells = Cells(
            (cell for column in named.values() for cell in column.values),
            separator=read.separator,
            decimal=options.decimal,
            missing=options.missing,
        )
        self._roster = roster = Roster(_labels(read, names))
        roster.source = read.source
        roster.covariates = {name: _covariate(read, each, cells) for name, each in named.items()}
        roster.words = {name: _words(read, each) for name, each in named.items()}
        roster.coordinates = _coordinates(read, named, options)
        self.axes = {self.axis: roster}
        # Nothing is left to be worked out later, since a timestep must leave its model unchanged.
        self._positions = {label: i for i, label in enumerate(roster)}
        self._groups = {name: _groups(column, cells) for name, column in named.items()}
        self._distances = _distances(roster, options)
        for column in named.values():
            warn_of_spellings(read, column, cells)

    def __len__(self) -> int:
        return len(self._roster)

    def __repr__(self) -> str:
        columns = ", ".join(self._roster.covariates) or "no other columns"
        return f"<{len(self):,} Individuals on the axis {self.axis}, with {columns}>"

    def __contains__(self, column: object) -> bool:
        return str(column).casefold() in map(str.casefold, self._roster.covariates)

    def __getitem__(self, column: str) -> Floats:
        """A column of numbers. Flags such as `yes` and `no` are 1 and 0."""
        return self._roster.covariate(column)

    def position(self, agent: Agent) -> int:
        """The agent's row, from 0: its place in every array."""
        return self._positions[getattr(agent, self.axis)]

    def here(self, agent: Agent) -> dict[str, Label]:
        return {self.axis: getattr(agent, self.axis)}

    def group(self, agent: Agent, column: str) -> Ints:
        """The positions of all who share its value in a column, itself included.

        An individual whose cell is empty is in no group.
        """
        members, first, end = self._groups[self._roster.column(column)]
        i = self.position(agent)
        return members[first[i] : end[i]]

    def neighbours(self, agent: Agent, reach: float = math.inf) -> Neighbours:
        """The positions of the others within `reach`, and their distances in a straight line.

        For longitude and latitude, both are in kilometres along a great circle.
        """
        if isinstance(self._distances, str):
            raise InputError(self._distances)
        if isinstance(reach, bool) or not (isinstance(reach, Real) and reach >= 0):
            raise InputError("reach must be a plain number from 0, and not a free parameter")
        return Neighbours(*self._distances.around(self.position(agent), reach))


def _distances(roster: Roster, options: IndividualsOptions) -> Distances | str:
    """Or the error to give if they are asked for."""
    if not roster.coordinates:
        return (
            f"{roster.source} has no coordinates: give it the columns x and y, or name others, as "
            'in coordinates = ["east", "north"] or ["lon", "lat"]'
        )
    points = np.column_stack(list(map(roster.covariate, roster.coordinates)))
    names = [f"{name} {options.columns.get(name, '')}" for name in roster.coordinates]
    try:
        found = distances_of(points, names, options.degrees)
    except InputError as error:
        return f"{roster.source}: {error}"
    if options.degrees is None and not found.on_earth and may_be_degrees(points):
        warnings.warn(
            f"{roster.source}: {' and '.join(roster.coordinates)} are taken as lengths, but look "
            "like longitude and latitude. Say which with degrees = true or degrees = false",
            RuntimeWarning,
            stacklevel=3,
        )
    return found


def _read(table: Any, options: IndividualsOptions) -> Sheet:
    if isinstance(table, str | os.PathLike):
        expected = [options.axis or "id", *(options.coordinates or "xy"), *options.columns.values()]
        data = read_bytes(Path(table), MOST_TABLE_BYTES)
        sheet = read_sheet(str(table), data, set(map(fold, expected)), (), options.sheet)
    else:
        sheet = sheet_of_frame("the table of individuals", table)
    if not len(sheet.lines):
        raise InputError(f"{sheet.header()}: there are no individuals: give a row for each")
    if sheet.header_line and not (options.axis or options.columns or options.coordinates):
        check_has_header(sheet)
    return sheet


def _named_columns(sheet: Sheet, options: IndividualsOptions) -> dict[str, Column]:
    """Each column under the user's name for it. Row numbers with no header are left out."""
    sheet.check_width()
    columns = [column for column in sheet.columns if not is_padding(column)]
    headers = [tidy(column.header) for column in columns]
    for i, header in enumerate(headers):
        is_first = not any(headers[:i])
        is_rs = is_first and header == "X" and ("x" in headers or are_names(columns[i].values))
        if is_rs or _UNNAMED.fullmatch(fold(header)):  # X is R's name for a column that had none
            headers[i] = ""
    wanted = {name: name for name in (options.axis, *(options.coordinates or ())) if name}
    places = options.coordinates or "xy"
    if (
        at := find_row_names(sheet, columns, headers, options.axis, options.columns, places)
    ) is not None:
        headers[at] = options.axis or ROW_NAMES
    names = list(headers)
    for name, header in (wanted | options.columns).items():
        alike = [i for i, each in enumerate(headers) if fold(each) == fold(header)]
        if not (found := [i for i in alike if headers[i] == tidy(header)] or alike):
            raise InputError(
                f"{sheet.header()}: {unknown('column', header, filter(None, headers))}"
            )
        for i in found:
            names[i] = name
    named: dict[str, Column] = {}
    for name, column in zip(names, columns, strict=True):
        if name in named:
            raise InputError(f"{sheet.header()}: two columns give {name!r}: remove one")
        if name:
            named[name] = replace(column, header=name)
    return named


def _axis(sheet: Sheet, named: Mapping[str, Column], options: IndividualsOptions) -> str:
    axis = options.axis or next(iter(named), "")
    if not axis or (not options.axis and fold(axis) in map(fold, options.coordinates or "xy")):
        raise InputError(
            f"{sheet.header()}: the first column must label the individuals, as other tables will "
            'call them. Add one, or name it, as in axis = "animal"'
        )
    if not axis.isidentifier() or keyword.iskeyword(axis):
        raise InputError(
            f"{sheet.header()}: {axis!r} cannot name an axis. If this is the header, give the "
            f'column one word for a name, as in columns = {{ animal = "{axis}" }}'
        )
    return axis


def _labels(sheet: Sheet, column: Column) -> list[Label]:
    """Whole numbers if all of them are, and otherwise text."""
    texts = [tidy(column.values[code]) for code in column.codes.tolist()]
    are_whole = all(WHOLE.fullmatch(label_text(text)) for text in texts)
    rows: dict[Label, int] = {}
    for row, text in enumerate(texts):
        label = int(label_text(text)) if are_whole else text
        if "\ufffd" in text:
            cause = "the file is not UTF-8: save it as that"
        elif not text:
            cause = f"{column.header} is empty: each row must label one individual"
        elif _TOTAL.fullmatch(fold(text)):
            cause = "this looks like a row of totals: remove it"
        elif rows.setdefault(label, row) != row:
            earlier = sheet.where(rows[label]).rpartition(", ")[2]
            cause = f"{column.header} = {text!r} is on {earlier} too: give each individual one row"
        else:
            continue
        raise InputError(f"{sheet.where(row)}: {cause}")
    return list(rows)


def _covariate(sheet: Sheet, column: Column, cells: Cells) -> Floats | str:
    """The numbers, or the error to give if they are asked for."""
    try:
        values = sheet.parse(column, partial(cells.value, column.header, "covariate"))
    except InputError as error:
        return str(error).partition(". If it means")[0]
    if (empty := np.isnan(values)).any():
        return f"{sheet.where(int(np.argmax(empty)))}: {column.header} is empty, and is needed"
    values.flags.writeable = False
    return values


def _words(sheet: Sheet, column: Column) -> Any:
    try:
        return words_of(sheet, column, any_case=True)
    except InputError as error:
        return str(error)


def _coordinates(
    sheet: Sheet, named: Mapping[str, Column], options: IndividualsOptions
) -> tuple[str, ...]:
    if options.coordinates is None:
        by_fold = {fold(name): name for name in named} | {name: name for name in named}
        return (by_fold["x"], by_fold["y"]) if {"x", "y"} <= by_fold.keys() else ()
    if len(set(options.coordinates)) != len(options.coordinates) or len(options.coordinates) > 3:
        raise InputError(f"{sheet.source}: coordinates must name at most three different columns")
    return tuple(options.coordinates)


def _groups(column: Column, cells: Cells) -> tuple[Ints, Ints, Ints]:
    """The rows in order of their group, and where each row's group begins and ends among them."""
    numbers: dict[str, int] = {}
    of_value = [
        -1 if cells.is_missing(cell) else numbers.setdefault(fold(label_text(cell)), len(numbers))
        for cell in column.values
    ]
    group = np.array(of_value)[column.codes]
    members = np.argsort(group, kind="stable")
    members.flags.writeable = False
    first, end = (np.searchsorted(group[members], group, side) for side in ("left", "right"))
    return members, first, np.where(group < 0, first, end)
