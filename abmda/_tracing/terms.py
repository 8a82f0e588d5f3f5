"""Tracing operators and priors: `log P` as a program of one count, and the counts it allows."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from abmda._errors import InputError
from abmda._model.distributions import Distribution, SciPyPrior, log_prob
from abmda._tracing.expression import NEVER, Node, evaluate, variable, with_zero
from abmda._tracing.instructions import Op
from abmda._tracing.paths import Explorer, Fork, Outputs, Path, explore, refuse_draws
from abmda._tracing.purity import Watch
from abmda._tracing.region import COUNT, Domain, Region, hull
from abmda._tracing.sandbox import either_way, traced
from abmda._tracing.symbol import Symbol, node_of
from abmda._tracing.term_check import TermCheck

Column = NDArray[np.float64]


class TracedTerm(NamedTuple):
    paths: tuple[Path, ...]
    asked: list[tuple[Fork, ...]]  # the comparisons that decide no fork


def trace_term(
    score: Callable[..., Any],
    columns: Sequence[Domain],
    domain: Callable[[Node], Domain],
    subject: str,
    watch: Watch | None = None,
    literal: bool = False,
    sums: int = 1,
    n: Domain = COUNT,
) -> TracedTerm:
    """The paths of `score(n, *columns)`, which gives a log probability. n may be several."""
    domains = [*[n] * sums, *columns]
    root = Region(lambda node: domains[node.value] if node.op == Op.INPUT else domain(node))

    def call() -> Outputs:
        inputs = [Symbol(variable(Op.INPUT, i)) for i in range(len(domains))]
        node = node_of(watch.call(lambda: score(*inputs)) if watch else score(*inputs))
        refuse_draws([node])
        return ((0, node),)

    def work() -> TracedTerm:
        runs: list[Explorer] = []
        paths = tuple(explore(call, root, runs=runs))
        return TracedTerm(paths, [forks for run in runs for forks in run.asked()])

    return traced(lambda: watch.over(work) if watch else work(), lambda: subject, literal)


def score_of(outcome: Any, value: Any) -> Any:
    if not isinstance(outcome, Distribution | Mapping):
        try:
            node_of(outcome)
        except InputError:
            raise InputError(
                "it must return a number, {value: probability} or an abmda.Distribution, "
                f"not {outcome!r}"
            ) from None
    return log_prob(outcome, value)


def domain_of(column: Column) -> Domain:
    whole = bool(np.all(column == np.floor(column)))
    return Domain(column.min(), column.max(), whole) if len(column) else Domain()


def rows_on(path: Path, data: Mapping[Node, Column], rows: int) -> NDArray[np.bool_]:
    """Which rows can take the path, going by the comparisons that their data alone decide."""
    able = np.ones(rows, bool)
    for less, holds in path.forks:
        if less.variables <= data.keys():
            able &= evaluate(less, data) == holds
    return able


def count_bounds(
    paths: Sequence[Path], data: Mapping[Node, Column], rows: int, which: int = 0
) -> NDArray[Any]:
    """For each row, the least and greatest value of one sum that can have non-zero probability."""
    least, most = np.full(rows, math.inf), np.full(rows, -math.inf)
    for path in paths:
        if not path.fault and path.outputs[0][1] is not NEVER:
            low, high = _path_bounds(path, data, rows, variable(Op.INPUT, which))
            able = rows_on(path, data, rows) & (low <= high)
            least[able] = np.minimum(least, low)[able]
            most[able] = np.maximum(most, high)[able]
    return np.array([least, most])


def _path_bounds(
    path: Path, data: Mapping[Node, Column], rows: int, n: Node
) -> tuple[Column, Column]:
    low, high = np.zeros(rows), np.full(rows, math.inf)
    known = [atom for atom in path.region.atoms if atom.variables <= data.keys()]
    halves = hull([path.region], [n, *known])
    if halves is None:
        return high, low
    for half in halves:
        slope = half.weights.get(n, 0)
        if slope:
            others = [(atom, w / abs(slope)) for atom, w in half.weights.items() if atom is not n]
            rest = half.offset / abs(slope) + sum(w * evaluate(atom, data) for atom, w in others)
            # |n| may reach `rest`, unless the bound is strict and `rest` is exactly whole.
            reach = np.floor(rest + 1e-9) - (half.strict & (rest == np.floor(rest)))
            if slope > 0:
                low = np.fmax(low, -reach)
            else:
                high = np.fmin(high, reach)
    for less, holds in path.forks:
        at_zero = with_zero(less, frozenset([n]))
        if at_zero.variables <= data.keys():
            low = np.fmax(low, evaluate(at_zero, data) != holds)
    return low, high


def prior_bounds(prior: Distribution, subject: str) -> tuple[float, float]:
    """The interval outside which a parameter's prior is zero."""
    if isinstance(prior, SciPyPrior):
        low, high = prior.frozen.support()
        return float(low), float(high)

    def score(_: Any, x: Any) -> Any:
        return prior.log_prob(x)

    def attempt(literal: bool) -> tuple[Path, ...]:
        is_ours = type(prior).__module__ == Distribution.__module__
        watch = None if is_ours else Watch([prior])
        term = trace_term(score, [Domain()], lambda _: Domain(), subject, watch, literal)
        if not is_ours:
            values = np.outer(np.geomspace(1.1e-3, 1.1e3, 12), [1, -1]).reshape(-1, 1)
            check = TermCheck(
                *term,
                lambda _, n, x: score(n, x),
                subject=subject,
                names=["the value"],
                rows=values,
                roots=[prior],
            )
            check.at_set_up([], np.zeros((1, 0)), [Domain()])
        return term.paths

    paths, value = either_way(attempt), variable(Op.INPUT, 1)
    spans = [p.region.span(value) for p in paths if not p.fault and p.outputs[0][1] is not NEVER]
    if not spans:
        raise InputError(f"{subject}: it is zero everywhere")
    return min(low for low, _ in spans), max(high for _, high in spans)
