"""Rows that a filter was given one table at a time, joined to its study's own."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np

from abmda._errors import InputError
from abmda._jit import Ints
from abmda._model.entries import Entry, Specification
from abmda._model.selectors import Boxes
from abmda._running.storage.archive import Arrays
from abmda._samplers.states import nested, part


class Added(NamedTuple):
    """The rows added to one entry."""

    arrays: dict[str, np.ndarray]  # over rows: boxes, readings, columns, and `line` and `table`
    tables: list[str]  # how a message names a row of each table, up to its number

    @classmethod
    def of(cls, entry: Entry, update: int) -> "Added":
        assert entry.readings is not None
        count = len(entry.readings)
        arrays = {
            **entry.boxes._asdict(),
            **nested("column", entry.columns),
            "readings": entry.readings,
            "line": np.zeros(count, np.int64) if entry.lines is None else entry.lines,
            "table": np.zeros(count, np.int64),
        }
        word = "line" if type(entry) is Entry else "row"
        return cls(arrays, [f"{entry.source if word == 'line' else f'table {update}'}, {word}"])

    def plus(self, other: "Added", place: str) -> "Added":
        _check_columns(part("column", self.arrays), part("column", other.arrays), place)
        later = other.arrays | {"table": other.arrays["table"] + len(self.tables)}
        joined = {name: np.concatenate([each, later[name]]) for name, each in self.arrays.items()}
        return Added(joined, self.tables + other.tables)


@dataclass(frozen=True)
class _Longer(Entry):
    own: Any = None  # the entry as the study has it
    table: Ints | None = None
    tables: Sequence[str] = ()

    def where(self, row: int) -> str:
        assert self.table is not None and self.lines is not None
        if (added := row - len(self.own.readings)) < 0:
            return self.own.where(row)
        return f"{self.tables[self.table[added]]} {self.lines[added]}"


def with_rows(specification: Specification, added: dict[int, Added]) -> Specification:
    entries = list(specification.observations)
    if max(added, default=-1) >= len(entries):
        raise InputError("the study has fewer Observe entries than the filter was given rows for")
    for index, (arrays, tables) in added.items():
        own, columns = entries[index], part("column", arrays)
        assert own.readings is not None
        if len(own.readings):
            _check_columns(own.columns, columns, own.place)
            columns = {k: np.concatenate([each, columns[k]]) for k, each in own.columns.items()}
        boxes = (np.concatenate([each, arrays[k]]) for k, each in own.boxes._asdict().items())
        changes = {
            "boxes": Boxes(*boxes),
            "readings": np.concatenate([own.readings, arrays["readings"]]),
            "columns": columns,
            "lines": arrays["line"],
        }
        given = {each.name: getattr(own, each.name) for each in fields(Entry)} | changes
        entries[index] = _Longer(**given, own=own, table=arrays["table"], tables=tables)
    return replace(specification, observations=entries)


def _check_columns(earlier: Arrays, later: Arrays, place: str) -> None:
    if set(earlier) != set(later):
        had, has = (", ".join(each) or "none" for each in (earlier, later))
        raise InputError(
            f"{place}: every table of this entry must give the same covariates and arguments. "
            f"Earlier rows have {had}, and the new ones have {has}"
        )
