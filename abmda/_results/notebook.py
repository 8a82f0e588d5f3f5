"""How a notebook shows a study, a result or a forecast: sentences, tables and a picture."""

from base64 import b64encode
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from markupsafe import escape

from abmda._model.entries import Entry, Specification
from abmda._results import charts
from abmda._results.text import number, printable

_MOST_ROWS = 60


def html(headline: str, *parts: Any) -> str:
    """Each part is a sentence, a data frame or a figure. Empty ones are left out."""
    found = [f"<p><b>{escape(printable(headline))}</b></p>"]
    for part in parts:
        if isinstance(part, str):
            found += [f"<p>{escape(printable(part))}</p>"] * bool(part)
        elif isinstance(part, pd.DataFrame):
            table = part.to_html(float_format=number, na_rep="–", max_rows=_MOST_ROWS, border=0)
            found += [table] * bool(len(part))
        elif part is not None:
            picture = b64encode(part._repr_png_()).decode()
            found.append(f'<img alt="Charts" src="data:image/png;base64,{picture}">')
    return "\n".join(["<div>", *found, "</div>"])


def of_study(given: Specification, dates: dict[int, str]) -> Iterator[Any]:
    """The parts that show a study. Nothing is traced or simulated."""
    from abmda._results.plots import with_intervals

    axes = given.axes
    sizes = " × ".join(f"{name} ({len(labels)})" for name, labels in axes.labels.items())
    actions = f" Actions: {', '.join(axes.actions)}." * (len(axes.actions) > 1)
    yield f"Axes: {sizes}.{actions}"
    values = {**given.model.parameters, **given.parameters}
    rows = [("parameter", name, _described(each)) for name, each in values.items()]
    rows += [("derived", name, each.text) for name, (_, each) in given.derived.items()]
    rows += [("statistic", name, _times(each)) for name, each in given.statistics.items()]
    for kind, entries in (("inject", given.injections), ("observe", given.observations)):
        rows += [(kind, each.name, _extent(each)) for each in entries]
    yield pd.DataFrame(rows, columns=["kind", "name", "is"]).set_index(["kind", "name"])
    if shown := [x for each in given.observations for x in _readings(each, dates)]:
        yield with_intervals(shown, "The readings")


def _described(value: Any) -> str:
    if hasattr(value, "describe"):
        return str(value.describe())
    return "not given" if value is None else getattr(value, "__name__", str(value))


def _times(boxes: Any) -> str:
    if not len(boxes.low):
        return "no times"
    first, last = boxes.low[:, 0].min(), boxes.high[:, 0].max()
    return f"t = {first}" + f"..{last}" * bool(last > first)


def _extent(entry: Entry) -> str:
    if entry.readings is None:
        return _times(entry.boxes)
    return f"{_times(entry.boxes)}, readings: {np.count_nonzero(~np.isnan(entry.readings)):,}"


def _readings(entry: Entry, dates: dict[int, str]) -> Iterator[charts.Chart]:
    assert entry.readings is not None
    by_time = pd.Series(entry.readings, entry.boxes.high[:, 0]).dropna().groupby(level=0)
    if len(means := by_time.mean()) > 1:
        dots = charts.Mark("dots", means.index.values, means.values, colour=charts.BLACK)
        y_label = "reading" if by_time.size().max() == 1 else "mean reading"
        yield charts.Chart(entry.name, [dots], "t", y_label, dates=dates)
