"""Results as CSV, in which no spreadsheet takes a label for a formula."""

import math
import re
from collections.abc import Iterable, Iterator, Mapping
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from abmda._results.files import write_file
from abmda._results.groups import time_names
from abmda._results.text import printable


def write_csv(path: Path, table: pd.DataFrame) -> None:
    """The columns of `table`, without its index."""
    rows = [table.columns, *table.itertuples(index=False)]
    write_file(path, (_line(row) + "\n" for row in rows))


def write_fields(path: Path, fields: Mapping[str, xr.DataArray]) -> None:
    """Arrays over the same (t, axes) as columns, with a row for each time and state."""
    write_file(path, _field_lines(fields))


def _field_lines(fields: Mapping[str, xr.DataArray]) -> Iterator[str]:
    first = next(iter(fields.values()))
    dates, axes = time_names(first.coords.to_dataset()), first.dims[1:]
    yield _line(["t", *(["date"] if dates else []), *axes, *fields]) + "\n"
    labels = ([_cell(each).replace("%", "%%") for each in first[a].values.tolist()] for a in axes)
    # One format string for a whole time is ten times as fast as pandas.
    rows = ["", *(",".join(state) + "%s\n" for state in product(*labels))]
    whole_rows = [row[:-3] + ",%.6g" * len(fields) + "\n" if row else "" for row in rows]
    for i, t in enumerate(first["t"].values.tolist()):
        time = f"{t},{dates[t]}," if dates else f"{t},"
        values = np.column_stack([each.values[i].ravel() for each in fields.values()])
        if np.isnan(values).any():
            yield time.join(rows) % tuple(map(_numbers, values.tolist()))
        else:
            yield time.join(whole_rows) % tuple(values.ravel().tolist())


def _numbers(values: Iterable[float]) -> str:
    return "".join("," if math.isnan(value) else f",{value:.6g}" for value in values)


def _line(values: Iterable[object]) -> str:
    return ",".join(map(_cell, values))


def _cell(value: object) -> str:
    if not isinstance(value, str):
        return "" if pd.isna(value) else str(value)
    text = printable(value)
    if re.match(r"\s*[=+\-@]", text) and not re.fullmatch(r"-\d+", text):
        text = "'" + text
    return '"' + text.replace('"', '""') + '"' if re.search('[,;"\n]', text) else text
