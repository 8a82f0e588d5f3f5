"""A Chart as inline SVG.

A report has dozens of charts and is written within a run's time. matplotlib would take seconds.
"""

import math
from typing import NamedTuple

import numpy as np
from markupsafe import Markup
from numpy.typing import NDArray

from abmda._results.charts import Chart, Mark
from abmda._results.text import printable
from abmda._results.ticks import date_ticks

_WIDTH, _HEIGHT = 340, 200
_LEFT, _RIGHT, _TOP, _BOTTOM = 54, 328, 8, 164  # of the frame
_FINE = 4  # marks are drawn in whole quarters of a pixel, which keeps their paths short
_LETTER = 6.2  # the width of one, in pixels


class _PlotAxis(NamedTuple):
    low: float
    high: float
    start: int
    end: int

    def __call__(self, value: NDArray[np.float64]) -> NDArray[np.float64]:
        return self.start + (value - self.low) / (self.high - self.low) * (self.end - self.start)

    def ticks(self, most: int, whole: bool) -> dict[float, str]:
        """Round values and their texts."""
        rough = (self.high - self.low) / most
        power = 10.0 ** math.floor(math.log10(rough))
        step = max(next(power * m for m in (1, 2, 5, 10, 20) if power * m >= rough), whole)
        values = step * np.arange(math.ceil(self.low / step), math.floor(self.high / step) + 1)
        return {value: f"{value + 0:.{6 if abs(value) >= 1e6 else 10}g}" for value in values}


def draw(chart: Chart) -> Markup:
    points = np.hstack([np.zeros((3, 0)), *(mark.points() for mark in chart.marks)])
    if not points.size:
        return Markup('<p class="nothing">Nothing to show</p>')
    across, up = _scale(points[0], _LEFT, _RIGHT, 0.02), _scale(points[1:], _BOTTOM, _TOP, 0.04)
    parts = [*_y_axis(chart, up), *_x_axis(chart, across)]
    marks = Markup().join(_path(mark, across, up) for mark in chart.marks)
    parts.append(Markup('<g transform="scale({})">{}</g>').format(1 / _FINE, marks))
    whole = Markup('<svg viewBox="0 0 {} {}" role="img" aria-label="{}">{}</svg>')
    return whole.format(_WIDTH, _HEIGHT, chart.title, Markup().join(parts))


def _scale(values: NDArray[np.float64], start: int, end: int, margin: float) -> _PlotAxis:
    low, high = values.min(), values.max()
    size = max(abs(low), abs(high))
    room = margin * (high - low) if high - low > 1e-9 * size else max(size / 10, 1)
    return _PlotAxis(low - room, high + room, start, end)


def _y_axis(chart: Chart, up: _PlotAxis) -> list[Markup]:
    tick = Markup(
        '<path class="rule" d="M{0} {1:.1f}H{2}"/><text class="y" x="{3}" y="{1:.1f}">{4}</text>'
    )
    ticks = up.ticks(6, whole=False)
    parts = [tick.format(_LEFT, up(np.array(y)), _RIGHT, _LEFT - 5, ticks[y]) for y in ticks]
    label = Markup('<text transform="translate(10 {})rotate(-90)">{}</text>')
    return [*parts, label.format((_TOP + _BOTTOM) // 2, printable(chart.y_label))]


def _x_axis(chart: Chart, across: _PlotAxis) -> list[Markup]:
    letters, x_label = (_RIGHT - _LEFT) / _LETTER, chart.x_label
    if chart.dates:
        ticks, x_label = date_ticks(chart.dates, across.low, across.high, letters)
    else:
        for most in range(9, 1, -1):
            ticks = across.ticks(most, chart.whole_x)
            if chart.x_names:
                ticks = {x: chart.x_names.get(round(x), "") for x in ticks}
            if len(ticks) * (max(map(len, ticks.values()), default=0) + 2) < letters:
                break
    parts = [Markup('<path class="axis" d="M{} {}H{}"/>').format(_LEFT, _BOTTOM, _RIGHT)]
    tick = Markup('<path class="axis" d="M{:.1f} {}v4"/><text x="{:.1f}" y="{}">{}</text>')
    for value, text in ticks.items():
        x = float(across(np.array(value)))
        inside = min(x, _WIDTH - len(text) * _LETTER / 2)
        parts.append(tick.format(x, _BOTTOM, inside, _BOTTOM + 16, text))
    label = Markup('<text x="{}" y="{}">{}</text>')
    return [*parts, label.format((_LEFT + _RIGHT) // 2, _HEIGHT - 4, printable(x_label))]


def _path(mark: Mark, across: _PlotAxis, up: _PlotAxis) -> Markup:
    x, y, top = mark.points()
    if not len(x):
        return Markup()
    x, y, top = ((_FINE * each).round().astype(int) for each in (across(x), up(y), up(top)))
    if mark.kind in ("dots", "whiskers"):
        ends = zip(x.tolist(), y.tolist(), top.tolist(), strict=True)
        steps = "".join(f"M{a} {b}v{c - b}" for a, b, c in ends)
    else:
        if mark.kind == "band":
            x, y = np.append(x, x[::-1]), np.append(y, top[::-1])
        moves = np.column_stack([np.diff(x), np.diff(y)]).ravel().tolist() or [0, 0]
        steps = f"M{x[0]} {y[0]}l" + " ".join(map(str, moves)).replace(" -", "-")
    path = Markup('<path class="{}" color="{}" opacity="{}" d="{}"/>')
    return path.format(mark.kind, mark.colour, mark.opacity, steps)
