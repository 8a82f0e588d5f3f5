"""What each chart shows. `svg` draws a Chart for the report, and `plots` with matplotlib."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from abmda._jit import Floats, Ints
from abmda._results.bands import BANDS, bands
from abmda._results.checking.fits import PredictiveFit
from abmda._results.diagnostics import autocorrelation
from abmda._results.groups import time_names

COLOURS = (
    *("#2563b0", "#d1392e", "#2a9257", "#e08a12", "#7d4fb3", "#1599a8"),
    *("#8a5a3c", "#d4589f", "#7c8a16", "#4a5568", "#0f3a78", "#7f1720"),
)
BLUE, RED, GREEN, ORANGE = COLOURS[:4]
GREY, BLACK = "#8b94a3", "#1c2430"
MOST_CHAINS = 8  # in a trace
_MOST_POINTS = 250  # in a line
_BINS = 36

Numbers = NDArray[np.number]


@dataclass(frozen=True)
class Mark:
    """A `band` or `whiskers` reach from `y` to `top`. Points that are not finite are left out."""

    kind: Literal["line", "dashes", "dots", "band", "whiskers"]
    x: Numbers
    y: Numbers
    top: Numbers | None = None
    colour: str = BLUE
    opacity: float = 1.0
    label: str = ""

    def points(self) -> NDArray[np.float64]:
        """Rows x, y and top."""
        points = np.array([self.x, self.y, self.y if self.top is None else self.top], float)
        return points[:, np.isfinite(points).all(axis=0)]


@dataclass(frozen=True)
class Chart:
    title: str
    marks: Sequence[Mark]
    x_label: str = ""
    y_label: str = ""
    whole_x: bool = True  # ticks only at whole numbers
    x_names: Mapping[int, str] = field(default_factory=dict)  # shown in place of those numbers
    dates: Mapping[int, str] = field(default_factory=dict)  # of each t, if x is t


def histogram(title: str, draws: Numbers, prior: tuple[Numbers, Numbers] | None = None) -> Chart:
    values = draws[np.isfinite(draws)]
    if not len(values):
        return Chart(title, [])
    low, high = values.min(), values.max()
    is_count = bool((values == values.round()).all() and max(-low, high) < 1e15)
    if is_count:
        low, high = (low - 2, high + 2) if low == high else (low, high)
        width = np.ceil((high - low + 1) / _BINS)
        edges = low - 0.5 + width * np.arange(np.ceil((high - low + 1) / width) + 1)
    else:
        margin = 1e-6 * max(-low, high)
        count = int(np.clip(np.sqrt(len(values)), 5, _BINS))
        edges = np.linspace(low - margin, high + margin, count + 1)
    density = np.repeat(np.histogram(values, edges, density=True)[0], 2)
    marks = [Mark("band", np.repeat(edges, 2)[1:-1], 0 * density, density, BLUE, 0.55)]
    if prior is not None:
        # A prior may have a pole, which would flatten the rest.
        shown = np.where(prior[1] <= 3 * density.max(), prior[1], np.nan)
        marks.append(Mark("dashes", prior[0], shown, colour=BLACK))
    return Chart(title, marks, y_label="density", whole_x=is_count)


def by_label(title: str, draws: Numbers, dimension: str, labels: np.ndarray) -> Chart:
    """A vector's `draws` [chain, draw, label]. Rising numbers, such as weeks, are joined up."""
    summed = bands(draws.reshape(-1, len(labels)))
    if labels.dtype.kind == "i" and (np.diff(labels) > 0).all():
        return Chart(title, _fan(np.column_stack([labels, summed]), BLUE, ""), dimension, "value")
    x, (mean, q05, q25, _, q75, q95) = np.arange(len(labels)), summed.T
    marks = [
        Mark("whiskers", x, q05, q95, BLUE, 0.35),
        Mark("whiskers", x, q25, q75),
        Mark("dots", x, mean),
    ]
    return Chart(title, marks, dimension, "value", x_names=dict(enumerate(map(str, labels))))


def trace(title: str, draws: Numbers) -> Chart:
    shown = _spread(draws.shape[1])
    chains = zip(draws[:MOST_CHAINS], COLOURS, strict=False)
    marks = [Mark("line", shown, chain[shown], None, hue, 0.6) for chain, hue in chains]
    return Chart(title, marks, "draw", "value")


def pairs(variables: Mapping[str, Numbers], most: int) -> list[Chart]:
    """Scatter plots of the pairs of variables whose ranks are the most correlated."""
    moving = {k: each.ravel() for k, each in variables.items() if each.size and np.ptp(each) > 0}
    if len(moving) < 2:
        return []
    names, values = list(moving), np.array(list(moving.values()))
    values = values[:, _spread(values.shape[1], 2000)]
    first, second = np.triu_indices(len(names), 1)
    correlation = np.atleast_2d(np.corrcoef(values.argsort(axis=1).argsort(axis=1)))[first, second]
    shown = _spread(values.shape[1], 400)
    return [
        Chart(
            f"Rank correlation {correlation[i]:.2f}",
            [Mark("dots", values[first[i], shown], values[second[i], shown], opacity=0.55)],
            names[first[i]],
            names[second[i]],
            whole_x=False,
        )
        for i in np.argsort(-abs(correlation), kind="stable")[:most]
    ]


def autocorrelations(title: str, variables: Mapping[str, Numbers]) -> Chart:
    """Up to a little beyond the lag at which the slowest of the variables dies away."""
    rhos = {name: autocorrelation(draws) for name, draws in variables.items()}
    rhos = {name: rho for name, rho in rhos.items() if np.isfinite(rho).any()}
    if not rhos:
        return Chart(title, [])
    slowest = max(np.argmax(np.append(rho, 0) < 0.05) for rho in rhos.values())
    lags = _spread(min(max(3 * int(slowest), 20) + 1, *map(len, rhos.values())))
    marks = [Mark("dashes", lags[[0, -1]], np.zeros(2), colour=GREY)]
    for i, (name, rho) in enumerate(rhos.items()):
        marks.append(Mark("line", lags, rho[lags], colour=COLOURS[i % len(COLOURS)], label=name))
    return Chart(title, marks, "lag in draws", "autocorrelation")


def fans(group: xr.Dataset, past: xr.Dataset | None = None, centre: str = "mean") -> list[Chart]:
    """A chart for each series of a group of bands. With a `past`, the group is a forecast."""
    dates = time_names(group) | ({} if past is None else time_names(past))
    before = {} if past is None else _rows_by_series(past)
    charts = []
    for name, rows in _rows_by_series(group).items():
        if past is None:
            marks = _fan(rows, BLUE, "", centre)
        else:
            known = before.get(name, rows[:0])
            marks = _fan(known, BLUE, "posterior") if len(known) else []
            marks += _fan(np.vstack([known[-1:], rows]), ORANGE, "forecast")
        y_label = "agents" if past is None else "count"
        charts.append(Chart(name, marks, "t", y_label, dates=dates))
    return charts


def with_truth(shown: Sequence[Chart], truth: xr.Dataset | None) -> list[Chart]:
    """With a twin's true curve on each fan that has one."""
    curves = {} if truth is None else truth["value"].to_pandas()
    found = []
    for chart in shown:
        if chart.title in curves:
            t = _spread(len(values := curves[chart.title].values))
            first, last = chart.marks[0].x[[0, -1]] if len(chart.marks[0].x) else (0, -1)
            t = t[(first <= t) & (t <= last)]
            mark = Mark("line" if len(t) > 1 else "dots", t, values[t], colour=RED, label="truth")
            chart = replace(chart, marks=[*chart.marks, mark])
        found.append(chart)
    return found


def with_true_value(chart: Chart, value: float | None) -> Chart:
    """A histogram, with a line at a twin's true value."""
    if value is None or not chart.marks:
        return chart
    top = np.array([chart.marks[0].points()[2].max()])
    return replace(
        chart, marks=[*chart.marks, Mark("whiskers", np.array([value]), 0 * top, top, RED)]
    )


def on_one_scale(shown: Sequence[Chart]) -> list[Chart]:
    """Each gains a mark that cannot be seen, and that reaches as far as any of them does."""
    x, *heights = np.hstack([mark.points() for chart in shown for mark in chart.marks])
    if not len(x):
        return list(shown)
    reach = Mark("dots", x[[0, 0]], np.array([np.min(heights), np.max(heights)]), opacity=0)
    return [replace(chart, marks=[*chart.marks, reach]) for chart in shown]


def reading_fans(group: xr.Dataset) -> list[Chart]:
    """A forecast of each series of readings, after those that were `observed`."""
    charts, dates = [], time_names(group)
    for name, rows in _rows_by_series(group).items():
        observed = group["observed"].sel(series=name).values
        marks = [Mark("dots", group["t"].values, observed, colour=BLACK, label="observed")]
        charts.append(
            Chart(name, [*_fan(rows, ORANGE, "forecast"), *marks], "t", "reading", dates=dates)
        )
    return charts


def _rows_by_series(group: xr.Dataset) -> dict[str, NDArray[np.float64]]:
    """A row of t and the bands for each time that has them."""
    values = np.stack([group[band].values for band in BANDS], axis=-1)
    tables = (np.column_stack([group["t"].values, each]) for each in values.swapaxes(0, 1))
    named = zip(group["series"].values.tolist(), tables, strict=True)
    return {name: rows[np.isfinite(rows).all(axis=1)] for name, rows in named}


def _fan(rows: NDArray[np.float64], colour: str, label: str, centre: str = "mean") -> list[Mark]:
    t, mean, q05, q25, median, q75, q95 = rows[_spread(len(rows))].T
    middle = mean if centre == "mean" else median
    is_line = len(t) > 1
    return [
        Mark("band" if is_line else "whiskers", t, q05, q95, colour, 0.2),
        Mark("band" if is_line else "whiskers", t, q25, q75, colour, 0.3),
        Mark("line" if is_line else "dots", t, middle, colour=colour, label=label),
    ]


def predicted_against_observed(observed: Numbers, predicted: Numbers) -> Chart:
    some = np.random.default_rng(0).permutation(len(observed))[:_MOST_POINTS]
    observed, (mean, low, *_, high) = observed[some], bands(predicted[some].T).T
    ends = np.array([min(observed.min(), low.min()), max(observed.max(), high.max())])
    # Rows with one reading stand side by side, in the order of their predictions.
    distinct, which, repeats = np.unique(observed, return_inverse=True, return_counts=True)
    rank = np.lexsort((mean, which)).argsort() - (repeats.cumsum() - repeats)[which]
    room = 0.5 * np.diff(distinct).min() if len(distinct) > 1 else 0.5
    x = observed + room * ((rank + 0.5) / repeats[which] - 0.5)
    marks = [
        Mark("dashes", ends, ends, colour=GREY),
        Mark("whiskers", x, low, high, BLUE, 0.2 if len(x) > 30 else 0.6),
        Mark("dots", x, mean, opacity=0.75),
    ]
    is_count = bool((observed == observed.round()).all())
    return Chart("Fitted, row by row", marks, "observed", "predicted", whole_x=is_count)


def predicted_over_time(
    title: str, t: Ints, observed: Floats, predicted: Floats, dates: Mapping[int, str]
) -> Chart:
    """The mean of each time's rows. `predicted` is [row, draw]."""
    _, times, seen, drawn = PredictiveFit(0, t, observed, predicted).by_time()
    marks = _fan(np.column_stack([times, bands(drawn.T)]), BLUE, "predicted", "q50")
    marks.append(Mark("dots", times, seen, colour=BLACK, label="observed"))
    y_label = "reading" if len(times) == len(t) else "mean reading"
    return Chart(title, marks, "t", y_label, dates=dates)


def measure_of_windows(name: str, t: Numbers, values: Numbers, dates: Mapping[int, str]) -> Chart:
    marks = [
        Mark("dashes", t[[0, -1]], np.zeros(2), colour=GREY),
        Mark("line" if len(t) > 1 else "dots", t, values),
    ]
    return Chart(name, marks, "t", dates=dates)


def _spread(count: int, most: int = _MOST_POINTS) -> NDArray[np.int64]:
    """Evenly spread positions below `count`, the first and last among them."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(np.int64)
