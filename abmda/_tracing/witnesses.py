"""Points at which to hold a trace against Python, and what the trace gives there.

A point is a row of coordinates: some counts, parameters, draws and data. The points chosen take
every path, and both sides of every comparison that was made, even if no path depends on it.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from abmda._jit import Flags, Floats
from abmda._tracing.expression import Node, apply, evaluate_all, upwards
from abmda._tracing.instructions import Op
from abmda._tracing.paths import Fork, Path
from abmda._tracing.region import Domain

Values = Mapping[Node, Any]
_MOST_SCANS = 12
_MOST_SCANNED = 40  # coordinates
_COUNTS = np.array([*range(65), 80, 100, 150, 300, 1000])
_MODERATE = 1e6  # beyond this a parameter mostly tests overflow
_ROUNDING = 1e-15
_STEPS = {Op.LESS, Op.EQUAL, Op.FLOOR, Op.MODULO}


class InputSpace(NamedTuple):
    pool: Floats  # [point, coordinate]: points drawn widely
    domains: Sequence[Domain | None]  # None for a coordinate that is only ever as in the pool
    values: Callable[[Floats], Values]  # of the variables, at some points


def wide_counts(rng: np.random.Generator, points: int, counts: int) -> Floats:
    scale = np.resize([0.5, 1.5, 0.15, 4, 0.0, 25], points)[:, None]
    return np.floor(rng.exponential(scale, (points, counts))).clip(max=150)


def draws_in(paths: Sequence[Path]) -> int:
    read = {each for path in paths for less, _ in path.forks for each in less.variables}
    return max((each.value + 1 for each in read if each.op is Op.DRAW), default=0)


def moderated(theta: Floats, domains: Sequence[Domain]) -> Floats:
    """Nearby values that are neither on their bounds nor extreme."""
    low, high = (np.array([each[end] for each in domains], float) for end in (0, 1))
    margin = np.minimum(high - low, 1) / _MODERATE
    return theta.clip(-_MODERATE, _MODERATE).clip(low + margin, high - margin)


def witnesses(
    paths: Sequence[Path],
    asked: Iterable[tuple[Fork, ...]],
    space: InputSpace,
    least: int,
    most: int,
) -> Floats:
    """Points that take the paths, and each side of the last of the comparisons in `asked`."""
    goals = [path.forks for path in paths]
    for *forks, (test, _) in asked:
        if test.op in (Op.LESS, Op.EQUAL):
            below, above = apply(Op.LESS, *test.args), apply(Op.LESS, *test.args[::-1])
            sides = [[(below, True)], [(above, True)], [(below, False), (above, False)]]
            goals += [(*forks, *side) for side in sides]
    goals = list(dict.fromkeys(goals))
    goals = goals[:: math.ceil(len(goals) / most) or 1]
    pool, scans = space.pool, 0
    chosen = list(pool[:least])
    known = evaluate_all((less for goal in goals for less, _ in goal), space.values(pool))
    for goal in goals:
        reach = _reach(goal, known, len(pool))
        best, reached = pool[reach == reach.max()], reach.max()
        while reached < len(goal) and scans < _MOST_SCANS:
            scans += 1
            points = _scan(best[0], goal[reached][0], space.domains)
            tests = evaluate_all((less for less, _ in goal), space.values(points))
            reach = _reach(goal, tests, len(points))
            if reach.max() <= reached:
                break
            best, reached = points[reach == reach.max()], reach.max()
        chosen += [best[0], best[-1]]
    return np.array(list({point.tobytes(): point for point in chosen}.values()))


def _reach(goal: Sequence[Fork], known: Values, points: int) -> Any:
    """How many of the forks each point takes before it first leaves them."""
    on: Flags = np.ones(points, bool)
    reach = np.zeros(points, int)
    for less, holds in goal:
        on &= known[less] == holds
        reach += on
    return reach


def _scan(point: Floats, less: Node, domains: Sequence[Domain | None]) -> Floats:
    """The point, and points that differ from it in one coordinate."""
    seen: dict[Node, None] = {}
    for part in upwards(less, seen):
        seen[part] = None
    marks = np.array([x.value for x in seen if x.op is Op.CONSTANT and 0 < abs(x.value) < 1e9][:6])
    marks = np.concatenate([marks, -marks, np.divide.outer(marks, marks).ravel()])
    blocks = [point[None]]
    for k, domain in [(k, x) for k, x in enumerate(domains) if x is not None][:_MOST_SCANNED]:
        if domain.whole:
            values = np.concatenate([_COUNTS, np.add.outer(marks.round(), [-1, 0, 1]).ravel()])
            values = values[(domain.low <= values) & (values <= domain.high) & (values < 1e9)]
        else:
            low, high = np.clip(domain[:2], -10, 10)
            spread = np.outer([-1, 1], np.geomspace(1e-4, 1e4, 17)).ravel()
            near = np.outer(marks, [1 - 1e-4, 1 + 1e-4]).ravel()
            values = np.concatenate([np.linspace(low, high, 41) + 1e-4 / 3, spread * 1.01, near])
            values = values[(domain.low < values) & (values < domain.high)]
        blocks.append(np.tile(point, (len(values), 1)))
        blocks[-1][:, k] = values
    return np.vstack(blocks)


def outputs_at(paths: Sequence[Path], values: Values, points: int, outputs: int) -> Floats:
    """[point, output] along the path that each point takes, draws included. NaN if none."""
    return _followed(paths, evaluate_all(_nodes(paths), values), points, outputs)


def _nodes(paths: Sequence[Path]) -> list[Node]:
    return [x for p in paths for x in (*(less for less, _ in p.forks), *dict(p.outputs).values())]


def _followed(paths: Sequence[Path], known: Values, points: int, outputs: int) -> Floats:
    found = np.full((points, outputs), np.nan)
    for path in paths:
        on = _reach(path.forks, known, points) == len(path.forks)
        if on.any():
            found[on] = 0.0
            for output, node in path.outputs:
                found[on, output] = np.broadcast_to(known[node], points)[on]
    return found


def is_rounding(paths: Sequence[Path], values: Values, traced: Floats, plain: Floats) -> bool:
    """Could rounding or overflow make the trace's outputs at one point differ so from Python's?

    It is evaluated again with an error in each result. A comparison falls as before, unless it is
    of a weighted sum, for which numpy promises no order of adding.
    """
    rng, trials, nodes = np.random.default_rng(0), 16, _nodes(paths)
    exact, noisy = evaluate_all(nodes, values), {}
    if np.isnan(traced).any():
        return any(np.any(np.abs(value) > 1e300) for value in exact.values())
    for node in exact:  # operands first
        if node.op is Op.WEIGHTED_SUM and not node.value.domain.whole:
            noisy[node] = exact[node] + 1e-13 * (1 + abs(exact[node])) * rng.normal(size=trials)
        elif not node.args or (node.op in _STEPS and not node.reads(Op.WEIGHTED_SUM)):
            noisy[node] = exact[node]
        else:
            value = evaluate_all([node], {arg: noisy[arg] for arg in node.args})[node]
            error = 0 if node.op in _STEPS else _ROUNDING * rng.normal(size=trials)
            noisy[node] = value * (1 + error)
    with np.errstate(invalid="ignore"):
        shaken, still = (_followed(paths, each, trials, len(traced)) for each in (noisy, exact))
        spread = np.where(shaken == still, 0, np.abs(shaken - still)).max(axis=0)
        return bool(np.all((plain == traced) | ~(np.abs(plain - traced) > 100 * spread + 1e-12)))
