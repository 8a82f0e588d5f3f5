"""How far each reading lies from what its operator predicts, given one draw from the posterior.

A reading's *residual* is the normal quantile of its place in the operator's distribution, with
ties broken at random (Dunn and Smyth's randomised quantile residual). If the model is right, the
readings and one posterior draw are together a draw from the model. So the residuals are then
independent standard normals, however closely the posterior follows the readings.
"""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from abmda._jit import Floats, Ints
from abmda._model import distributions as laws
from abmda._model.censoring import RANGE, ends
from abmda._model.entries import Entry
from abmda._model.model import Namespace, draw_source
from abmda._model.parts import law_of_part
from abmda._problem.problem import Problem
from abmda._problem.readings import rows_by_entry

DRAWS = 4  # whose residuals are worked out, where there is a choice
_MOST_RESIDUAL = 4.0  # so that one wild reading does not pass for a fault of them all
# A distribution of the user's own is simulated, and its tail is integrated for a few readings.
_REPLICATES = (4, 39)  # of each row, at least and at most
_MOST_SIMULATED = 20_000  # readings, for one entry and draw
_MOST_INTEGRATED, _FOR_A_CENTRE = 10, 199
_LADDER = np.append(0.0, np.geomspace(1e-3, 1e9, 150))  # distances, in spreads


class Residuals(NamedTuple):
    """Sums over some rows of one entry, for each posterior draw. Several join along axis 0."""

    entry: Ints  # [part]
    rows: Floats  # [part, draw]
    total: Floats
    squares: Floats
    # Of the reading that lies farthest out:
    tail: Floats  # the chance of one as far out on its side
    row: Floats
    reading: Floats
    centre: Floats  # what was predicted


class _Place(NamedTuple):
    """The chances of a reading below this one and above it, and the middle of the prediction."""

    below: float
    above: float
    centre: float


def residuals_of(
    problem: Problem, terms: Ints, counts: Ints, theta: Floats, rng: np.random.Generator
) -> Residuals:
    """Of observation `terms`, given a few joint draws of their counts [draw, term] and θ."""
    observations = problem.observations
    groups = list(rows_by_entry(problem, terms, counts))
    entries = np.array([each.entry for each in groups], np.int32)
    sums = np.zeros((len(Residuals._fields) - 1, len(entries), len(counts)))
    sums[Residuals._fields.index("tail") - 1] = 1.0
    for i, (index, mine, selected) in enumerate(groups):
        entry, rows = problem.observation_entries[index], observations.term_row[mine]
        kinds = rows if entry.split else observations.term_kind[mine]
        for draw, each in enumerate(theta):
            # An operator that scores but cannot simulate must not cost the run. The report says so.
            with suppress(Exception):
                p = Namespace("parameter", problem.named(each))
                sums[:, i, draw] = _sums(entry, rows, kinds, selected[draw], p, rng)
    return Residuals(entries, *sums)


def _sums(
    entry: Entry, rows: Ints, kinds: Ints, counts: Ints, p: Namespace, rng: np.random.Generator
) -> tuple[float, ...]:
    assert entry.readings is not None
    # Rows of one kind have one reading and the same arguments.
    levels = np.unique(counts, return_inverse=True)[1]  # the sums need not be whole
    keys = kinds if entry.split else (kinds.astype(np.int64) << 32) + levels
    readings, part = entry.readings[rows], np.zeros(len(rows), np.int64)
    if entry.parts is not None:  # a row's parts are not independent, so one stands for it
        parts = entry.parts[rows]
        part = (rng.random(parts.shape) - np.isnan(parts)).argmax(axis=1)
        readings = parts[np.arange(len(rows)), part]
        keys = np.unique(keys, return_inverse=True)[1] * parts.shape[1] + part
    _, first, alike = np.unique(keys, return_index=True, return_inverse=True)
    by_row = entry.columns_as_arguments()

    def operator(row: int, n: Any, k: int) -> Callable[[], Any]:
        cells = entry.cells(row)
        if entry.part_names:
            return lambda: law_of_part(entry.outcome(n, cells, p, by_row), k)
        return lambda: entry.outcome(n, cells, p, by_row)

    operators = list(map(operator, *(each[first].tolist() for each in (rows, counts, part))))
    repeats = np.bincount(alike)
    places = _places(operators, readings[first].tolist(), repeats, rng)
    texts = entry.columns[RANGE][rows[first]] if RANGE in entry.columns else ()
    for i in np.flatnonzero(np.char.str_len(np.array(texts, str))):  # a whole range is one tie
        for side, end in enumerate(ends(texts[i])):
            if math.isfinite(end):
                places[i, side] = _places([operators[i]], [end], repeats[[i]], rng)[0, side]
            else:
                places[i, side] *= 0  # a certain reading still has no residual
    below, above, centre = places[alike].T
    is_known = ~np.isnan(below + above)
    tie = np.maximum(1 - below - above, 0)
    share = rng.random(len(rows))
    residuals = special.ndtri((below + share * tie).clip(0, 1))[is_known]
    residuals = residuals.clip(-_MOST_RESIDUAL, _MOST_RESIDUAL)
    tails = np.where(is_known, np.minimum(below, above) + tie, 1.0)
    worst = int(np.lexsort((-np.abs(readings - centre), tails))[0])
    sums = len(residuals), residuals.sum(), residuals @ residuals
    return (*sums, tails[worst], rows[worst], readings[worst], centre[worst])


def _places(
    operators: Sequence[Callable[[], Any]],
    readings: Sequence[float],
    repeats: Ints,
    rng: np.random.Generator,
) -> Floats:
    """[row, field of _Place]. `repeats` says how many rows each stands for."""
    places = np.full((len(readings), len(_Place._fields)), np.nan)
    outcomes, beyond = list(map(_outcome, operators)), []
    replicates = int(np.clip(_MOST_SIMULATED // repeats.sum(), *_REPLICATES))
    for i, (outcome, reading) in enumerate(zip(outcomes, readings, strict=True)):
        if place := _exact_place(outcome, reading):
            places[i] = place
            continue
        # Rows that share one estimate share its error, so it must be the smaller.
        size = min(replicates * int(repeats[i]), _MOST_SIMULATED)
        draw = partial(laws.draw, operators[i]) if outcome is None else outcome.sample
        drawn = sorted(float(draw(rng)) for _ in range(size))
        # The reading counts among the draws, which makes its rank uniform.
        below, above = bisect_left(drawn, reading), size - bisect_right(drawn, reading)
        places[i] = below / (size + 1), above / (size + 1), drawn[size // 2]
        if outcome is not None and size in (below, above):
            fall = outcome.log_prob(drawn[size // 2]) - outcome.log_prob(reading)
            beyond.append((fall, i, 1 / (size + 1)))
    for _, i, tie in sorted(beyond, reverse=True)[:_MOST_INTEGRATED]:
        drawn = sorted(float(outcomes[i].sample(rng)) for _ in range(_FOR_A_CENTRE))
        tail = min(_tail(outcomes[i], readings[i], drawn), tie)
        sides = (1 - tail, 0) if places[i, 0] else (0, 1 - tail)
        places[i] = *sides, drawn[len(drawn) // 2]
    return places


def _outcome(operator: Callable[[], Any]) -> Any:
    """What the operator gives, or None if it calls `random()` to decide."""
    calls: list[None] = []

    def noted() -> float:
        calls.append(None)
        return 0.5

    token = draw_source.set(noted)
    try:
        outcome = operator()
    finally:
        draw_source.reset(token)
    return None if calls else outcome


def _exact_place(law: Any, y: float) -> _Place | None:
    kind = type(law)  # a subclass may be another distribution
    if kind is laws.Poisson:
        below = special.pdtr(y - 1, law.mean) if y > 0 else 0.0
        return _Place(below, special.pdtrc(y, law.mean), law.mean)
    if kind is laws.Binomial:
        below = special.betainc(law.n - y + 1, y, 1 - law.p) if y > 0 else 0.0
        above = special.betainc(y + 1, law.n - y, law.p) if y < law.n else 0.0
        return _Place(below, above, law.n * law.p)
    if kind is laws.NegativeBinomial:
        size, total = law.dispersion, law.dispersion + law.mean
        below = special.betainc(size, y, size / total) if y > 0 else 0.0
        return _Place(below, special.betainc(y + 1, size, law.mean / total), law.mean)
    if kind is laws.Normal:
        z = (y - law.mean) / law.sd
        return _Place(special.ndtr(z), special.ndtr(-z), law.mean)
    if kind is laws.Bernoulli:
        law = {0: 1 - law.p, 1: law.p}
    if isinstance(law, Mapping):
        below, above = (sum(p for x, p in law.items() if side * (x - y) > 0) for side in (-1, 1))
        return _Place(below, above, sum(x * p for x, p in law.items()))
    if law is None or isinstance(law, laws.Distribution):
        return None
    return _Place(math.nan, math.nan, math.nan)  # a certain reading has no residual


def _tail(law: Any, reading: float, drawn: Sequence[float]) -> float:
    """About the chance of a reading this far out. `log_prob` may leave out a constant."""
    centre, spread = drawn[len(drawn) // 2], drawn[-1] - drawn[0] or 1.0
    side, is_whole = math.copysign(1, reading - centre), all(x == round(x) for x in drawn)

    def log_mass(start: float) -> float:
        steps = spread * _LADDER
        if is_whole:
            start, steps = round(start), np.unique(steps.round())
        scores = np.full(len(steps), -math.inf)
        for i, step in enumerate(steps.tolist()):
            with suppress(ArithmeticError, ValueError, IndexError):  # outside its support
                scores[i] = law.log_prob(start + side * step)
        scores[np.isnan(scores)] = -math.inf
        return float(special.logsumexp(scores[:-1], b=np.diff(steps)))

    far = log_mass(reading)
    return math.exp(far - np.logaddexp(far, log_mass(centre)))
