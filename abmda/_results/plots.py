"""Figures by matplotlib, made without pyplot so that they need no screen and leave no state."""

import math
from collections.abc import Mapping, Sequence
from io import BytesIO
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import FuncNorm, LinearSegmentedColormap, to_rgb
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from abmda._errors import InputError, unknown
from abmda._results import charts
from abmda._results.charts import BLACK, BLUE, COLOURS, Chart, Mark
from abmda._results.files import write_file
from abmda._results.layers import grid_of, layers_of
from abmda._results.text import printable
from abmda._results.ticks import date_ticks

_MOST_PANELS = 24


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """How a notebook shows it."""
        buffer = BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def write_png(path: Path, figure: Figure) -> None:
    buffer = BytesIO()
    figure.savefig(buffer, format="png", dpi=130)
    write_file(path, buffer.getbuffer())


def autocorrelation(draws: Mapping[str, np.ndarray]) -> Figure:
    return _panels([charts.autocorrelations("", draws)])


def with_intervals(
    fans: Sequence[Chart], title: str = "Means with 50% and 90% intervals"
) -> Figure:
    figure = _panels(fans[:_MOST_PANELS])
    some = f" (the first {_MOST_PANELS} of {len(fans)})" if len(fans) > _MOST_PANELS else ""
    figure.suptitle(title + some, fontsize="medium")
    return figure


def end_state(last: xr.Dataset, truth: xr.DataArray | pd.DataFrame | None) -> Figure:
    """`last` holds the `mean` and `sd` of one time."""
    mean, title = last["mean"], f"Posterior mean at t = {int(last['t'])}"
    true = None if truth is None else _true_counts(truth, mean)
    if (grid := grid_of(mean)) is None:
        figure = _panels([chart := _by_state(title, last, true)])
        _name_ticks(figure.axes[0].xaxis, chart.x_names, 30)
        figure.axes[0].tick_params("x", labelrotation=90)
        return figure
    aspect = mean.sizes[grid[1]] / mean.sizes[grid[0]]
    figure = _Figure((7.0, 1.3 + 6.4 * min(max(aspect, 0.2), 1)), layout="compressed")
    axes = figure.subplots()
    names, layers = layers_of(mean, grid[::-1])
    axes.imshow(_mix(layers), origin="lower", interpolation="nearest")
    _add_scale(figure, axes, layers)
    if true is not None:
        _draw_agents(axes, layers_of(true, grid[::-1])[1])
        title += ", and the true agents as dots"
    for ruler, name in zip((axes.xaxis, axes.yaxis), grid, strict=True):
        _name_ticks(ruler, dict(enumerate(map(str, mean[name].values))), 8)
    axes.set(xlabel=grid[0], ylabel=grid[1], title=title)
    keys = [axes.fill([], [], color=colour)[0] for colour in COLOURS[: len(names)]]
    texts = list(map(_plain, names))
    figure.legend(keys, texts, loc="outside lower center", ncols=min(len(keys), 4), frameon=False)
    return figure


def _mix(layers: np.ndarray) -> np.ndarray:
    """RGB in which each layer's colour deepens with the log of its mean, above the average."""
    depth = np.log1p(layers / (layers.mean() or 1))
    depth /= depth.max() or 1
    inks = 1 - np.array([to_rgb(each) for each in COLOURS[: len(layers)]])
    # Squared weights let the deepest layer lead, so that two together do not turn grey.
    weights = depth**2 / np.maximum((depth**2).sum(axis=0), 1e-300)
    return 1 - 0.9 * np.tensordot(weights * depth, inks, axes=(0, 0))


def _add_scale(figure: Figure, axes: Axes, layers: np.ndarray) -> None:
    """In grey, for the depth of any layer's colour in `_mix`."""
    unit = layers.mean() or 1
    ways = (lambda mean: np.log1p(mean / unit), lambda depth: unit * np.expm1(depth))
    norm = FuncNorm(ways, 0, layers.max() or 1)
    greys = LinearSegmentedColormap.from_list("", ["white", "0.1"])
    ticks = [float(f"{x:.1g}") for x in norm.inverse(np.linspace(0, 0.9, 5))]
    label = "mean agents in a square, by depth of colour"
    figure.colorbar(ScalarMappable(norm, greys), ax=axes, ticks=ticks, shrink=0.6, label=label)


def _draw_agents(axes: Axes, layers: np.ndarray) -> None:
    """Each layer has its own spot in a square, so that no dot hides another."""
    side = min(440 / max(layers.shape[1:]), 40)  # of a square, in points
    for i, (counts, colour) in enumerate(zip(layers, COLOURS, strict=False)):
        y, x = np.nonzero(counts)
        spot = 0.2 * np.exp(2j * np.pi * (i / len(layers) + 0.125)) * (len(layers) > 1)
        area = (0.45 * side) ** 2 * np.sqrt(counts[y, x])
        axes.scatter(x + spot.real, y + spot.imag, area, colour, edgecolors="white", lw=side / 20)


def _by_state(title: str, last: xr.Dataset, true: xr.DataArray | None) -> Chart:
    mean, sd = last["mean"].values.ravel(), last["sd"].values.ravel()
    x = np.arange(len(mean))
    marks = [
        Mark("whiskers", x, np.maximum(mean - sd, 0), mean + sd, BLUE, 0.4),
        Mark("dots", x, mean, label="mean ± sd"),
    ]
    if true is not None:
        marks.append(Mark("dots", x + 0.1, true.values.ravel(), colour=BLACK, label="truth"))
    axes = last["mean"].dims
    names = map(", ".join, product(*(map(str, last[axis].values) for axis in axes)))
    return Chart(title, marks, ", ".join(map(str, axes)), "agents", x_names=dict(enumerate(names)))


def _true_counts(truth: xr.DataArray | pd.DataFrame, like: xr.DataArray) -> xr.DataArray:
    """The true occupancy at the time of `like`, and in its shape."""
    if isinstance(truth, xr.DataArray):
        truth = truth.to_series().rename("count").reset_index()
    if not isinstance(truth, pd.DataFrame):
        raise InputError("truth must be an occupancy over the model's axes, or a table of agents")
    if "t" in truth:
        truth = truth[truth["t"] == int(like["t"])]
    places = []
    for axis in like.dims:
        if axis not in truth:
            raise InputError(f"truth has no {axis!r}: it needs {', '.join(map(str, like.dims))}")
        labels, given = like[axis].values.astype(str), truth[axis].astype(str).map(printable)
        places.append(pd.Index(labels).get_indexer(given))
        if (places[-1] < 0).any():
            stray = given[places[-1] < 0].iloc[0]
            raise InputError(f"truth: {unknown(f'{axis} label', stray, labels)}")
    counts = np.zeros(like.shape)
    np.add.at(counts, tuple(places), truth.get("count", 1))
    return like.copy(data=counts)


def _panels(shown: Sequence[Chart]) -> Figure:
    columns = 2 if len(shown) == 4 else min(len(shown), 3)
    rows = math.ceil(len(shown) / columns)
    size = (7.0, 4.2) if len(shown) == 1 else (3.9 * columns, 2.8 * rows + 0.3)
    figure = _Figure(size, layout="constrained")
    for i, chart in enumerate(shown):
        _draw(figure.add_subplot(rows, columns, i + 1), chart, has_legend=i == 0)
    return figure


def _draw(axes: Axes, chart: Chart, has_legend: bool) -> None:
    keys = {}
    for mark in chart.marks:
        x, y, top = mark.points()
        style: dict[str, Any] = {"color": mark.colour, "alpha": mark.opacity}
        if mark.kind == "band":
            axes.fill_between(x, y, top, lw=0, **style)
        elif mark.kind == "whiskers":
            axes.vlines(x, y, top, **style)
        else:
            form = {"line": "-", "dashes": "--", "dots": "o"}[mark.kind]
            (line,) = axes.plot(x, y, form, lw=1.4, ms=4, **style)
            if mark.label:
                keys[line] = _plain(mark.label)
    axes.set(title=_plain(chart.title), xlabel=chart.x_label, ylabel=chart.y_label)
    axes.spines[["top", "right"]].set_visible(False)
    if chart.dates:
        ticks, label = date_ticks(chart.dates, *axes.get_xlim(), 42)
        axes.set_xticks(list(ticks), list(ticks.values()))
        axes.set_xlabel(label)
    elif chart.whole_x:
        longest = max(map(len, chart.x_names.values()), default=4)
        _name_ticks(axes.xaxis, chart.x_names, int(np.clip(32 // longest, 2, 8)))
    if keys and has_legend:
        axes.legend(keys, keys.values(), frameon=False, fontsize="small", ncols=1 + len(keys) // 9)


def _name_ticks(ruler: Any, names: Mapping[int, str], most: int) -> None:
    ruler.set_major_locator(MaxNLocator(most, integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
    if names:
        ruler.set_major_formatter(FuncFormatter(lambda x, _: _plain(names.get(round(x), ""))))


def _plain(text: str) -> str:
    """matplotlib reads what stands between dollar signs as mathematics."""
    return printable(text).replace("$", r"\$")
