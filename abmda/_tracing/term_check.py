"""Holding the trace of an operator, an injection or a prior against the author's Python."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from abmda._jit import Floats
from abmda._tracing.expression import variable
from abmda._tracing.instructions import Op
from abmda._tracing.paths import Fork, Path
from abmda._tracing.plain import NoAnswerError, call_plainly, difference, quietly
from abmda._tracing.purity import Counters, Watch
from abmda._tracing.region import COUNT, Domain
from abmda._tracing.witnesses import (
    InputSpace,
    Values,
    draws_in,
    is_rounding,
    outputs_at,
    wide_counts,
    witnesses,
)

_POOL, _LEAST, _MOST = 96, 24, 60


class TermCheck:
    """A point is the sums, a row's columns, θ and the draws."""

    def __init__(
        self,
        paths: Sequence[Path],
        asked: list[tuple[Fork, ...]],
        score: Callable[..., Any],
        *,
        subject: str,
        names: Sequence[str],
        rows: Floats,
        roots: Sequence[Any] = (),
        sums: Sequence[str] = ("n",),
    ) -> None:
        """`score(theta, *sums, *row)` is a log probability. `names` are of the columns and θ."""
        self._paths, self._asked, self._score = paths, asked, score
        self._subject, self._names, self._rows, self._roots = subject, names, rows, roots
        self._draws, self._sums = draws_in(paths), sums

    def at_set_up(
        self, domains: Sequence[Domain], thetas: Floats, columns: Sequence[Domain] = ()
    ) -> None:
        """With `columns`, rows are made up as well."""
        if not len(self._rows):
            return
        rng, rows = np.random.default_rng(0), self._rows
        extremes = [*rows.argmin(axis=0), *rows.argmax(axis=0)]
        shuffled = rng.permutation(len(rows))
        rows = rows[np.resize([*shuffled[:_LEAST], *extremes, *shuffled], max(_POOL, len(rows)))]
        sums = len(self._sums)
        counts = wide_counts(rng, len(rows), sums)
        counts[: _LEAST // 2, 0] = range(_LEAST // 2)
        counts[1::3] += np.nan_to_num(rows[1::3, :1]).round().clip(0, 1e4)  # near the reading
        pool = self._points(counts, rows, thetas, rng)
        movable: list[Any] = [*[COUNT] * sums, *[None] * rows.shape[1], *domains]
        movable[sums : sums + len(columns)] = columns
        space = InputSpace(pool, [*movable, *[Domain(0, 1)] * self._draws], self._values)
        points = witnesses(self._paths, self._asked, space, _LEAST, _MOST)
        counters, repeats = (
            Counters(self._roots),
            20 if Watch(self._roots).may_make_generators else 1,
        )
        self._compare(np.tile(points, (repeats, 1)))
        if counters.moved():
            with counters.run_on():
                self._compare(points)

    def at(self, counts: Any, rows: Any, theta: Floats) -> None:
        rng = np.random.default_rng(0)
        self._compare(self._points(counts, self._rows[rows], theta[None], rng))

    def _points(self, counts: Any, rows: Floats, thetas: Floats, rng: Any) -> Floats:
        theta = thetas[np.arange(len(rows)) % len(thetas)]
        return np.column_stack([counts, rows, theta, rng.random((len(rows), self._draws))])

    def _values(self, points: Floats) -> Values:
        inputs = len(self._sums) + self._rows.shape[1]
        sizes = {
            Op.INPUT: inputs,
            Op.PARAMETER: len(self._names) - self._rows.shape[1],
            Op.DRAW: self._draws,
        }
        nodes = (variable(op, k) for op, size in sizes.items() for k in range(size))
        return dict(zip(nodes, points.T, strict=True))

    def _compare(self, points: Floats) -> None:
        with quietly():
            outputs = outputs_at(self._paths, self._values(points), len(points), 1)
            for point, traced in zip(points, outputs, strict=True):
                with suppress(NoAnswerError):
                    self._compare_one(point, traced)

    def _compare_one(self, point: Floats, traced: Floats) -> None:
        sums, end = len(self._sums), len(self._sums) + len(self._names)
        n, named, draws = list(map(int, point[:sums])), point[sums:end].tolist(), point[end:]
        row, theta = named[: self._rows.shape[1]], named[self._rows.shape[1] :]

        def subject() -> str:
            pairs = [*zip(self._sums, n, strict=True), *zip(self._names, named, strict=True)]
            pairs += [("random()", draw) for draw in draws]
            return f"{self._subject}, where " + ", ".join(f"{k} = {x:.6g}" for k, x in pairs)

        def call() -> Floats:
            return call_plainly(lambda: [self._score(theta, *n, *row)], draws, subject)

        plain = call()
        a, b = (-math.inf if math.isnan(each[0]) else each[0] for each in (plain, traced))
        if math.isclose(a, b, rel_tol=1e-9, abs_tol=1e-9) or max(a, b) < -700:
            return
        if not is_rounding(self._paths, self._values(point[None]), traced, np.array([a])):
            raise difference(subject(), plain, traced, call, _listed)


def _listed(log_probability: Floats) -> str:
    (value,) = log_probability
    return "no valid probability" if math.isnan(value) else f"the probability {np.exp(value):.10g}"
