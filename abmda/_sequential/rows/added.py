"""Rows that a filter was given one table at a time, joined to its study's own."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np

from abmda._errors import InputError
from abmda._jit import Ints
from abmda._model.censoring import RANGE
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
            **nested("column", _with_ranges(entry.columns, count)),
            "readings": entry.readings,
            "line": np.zeros(count, np.int64) if entry.lines is None else entry.lines,
            "table": np.zeros(count, np.int64),
        }
        word = "line" if type(entry) is Entry else "row"
        return cls(arrays, [f"{entry.source if word == 'line' else f'table {update}'}, {word}"])

    def plus(self, other: "Added", place: str) -> "Added":
        count, columns = len(self.arrays["line"]), part("column", self.arrays)
        earlier = {**self.arrays, **nested("column", _with_ranges(columns, count))}
        _check_columns(part("column", earlier), part("column", other.arrays), place)
        later = other.arrays | {"table": other.arrays["table"] + len(self.tables)}
        joined = {name: np.concatenate([each, later[name]]) for name, each in earlier.items()}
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
        own, columns = entries[index], _with_ranges(part("column", arrays), len(arrays["line"]))
        assert own.readings is not None
        if len(own.readings):
            _check_columns(
                earlier := _with_ranges(own.columns, len(own.readings)), columns, own.place
            )
            columns = {k: np.concatenate([each, columns[k]]) for k, each in earlier.items()}
        if (columns[RANGE] == "").all():
            del columns[RANGE]
        boxes = (np.concatenate([each, arrays[k]]) for k, each in own.boxes._asdict().items())
        changes: dict[str, Any] = {
            "boxes": Boxes(*boxes).within(own.boxes.lists),
            "readings": np.concatenate([own.readings, arrays["readings"]]),
            "columns": columns,
            "lines": arrays["line"],
        }
        given = {each.name: getattr(own, each.name) for each in fields(Entry)} | changes
        entries[index] = _Longer(**given, own=own, table=arrays["table"], tables=tables)
    return replace(specification, observations=entries)


def _with_ranges(columns: Arrays, rows: int) -> dict[str, np.ndarray]:
    """One table may have censored readings where another has none."""
    return {**columns, RANGE: columns.get(RANGE, np.full(rows, ""))}


def _check_columns(earlier: Arrays, later: Arrays, place: str) -> None:
    for name in earlier.keys() & later.keys():
        if len(later[name]) and (earlier[name].dtype.kind == "U") != (
            later[name].dtype.kind == "U"
        ):
            raise InputError(f"{place}: {name} holds text in one table and numbers in another")
    if set(earlier) != set(later):
        had, has = (", ".join(k for k in each if k != RANGE) or "none" for each in (earlier, later))
        raise InputError(
            f"{place}: every table of this entry must give the same covariates and arguments. "
            f"Earlier rows have {had}, and the new ones have {has}"
        )
