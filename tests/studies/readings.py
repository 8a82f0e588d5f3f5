"""A survey of one of the oracle's worlds, and its likelihood in each of the others."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from tests.studies.operators import OPERATORS, Sums
from tests.studies.plan import Plan, Selector
from tests.studies.priors import BY_PLACE
from tests.studies.scores import effective_size


class Range(NamedTuple):
    """A censored reading. Both ends belong to it."""

    low: float
    high: float


class Row(NamedTuple):
    selector: Selector
    effort: float = 1.0
    reading: float | tuple | Range | None = None


@dataclass
class Survey:
    plan: Plan
    by_place: bool  # whether a row selects one place, or all of them
    arguments: dict
    rows: list = field(default_factory=list)

    @property
    def operator(self):
        return OPERATORS[self.plan.features["operator"]]

    def varying(self, row, p):
        """The value of the operator's first argument."""
        value, form = next(iter(self.arguments.values())), self.plan.features["argument"]
        if self.plan.features["role"] == "operator":
            share = self.plan.share("operator", p, row, row if self.by_place else None)
            value = value * (0.3 + 0.7 * share)
        if form in ("column", "covariate"):
            return value * row.effort
        return value if form == "number" else value * (1 - 0.3 * (row.t % 2))

    def law(self, row, worlds):
        """Of the row's reading, in each world."""
        selector, arguments = row.selector, dict(self.arguments)
        if self.operator.varies:
            read = self.plan.row(selector.times[0], selector.places[0], effort=row.effort)
            arguments[next(iter(arguments))] = self.varying(read, worlds.p)
        if not self.operator.by_health:
            return self.operator.exact(worlds.total(selector), **arguments)
        n = {
            k: worlds.total(selector._replace(healths=(k,) if k in selector.healths else ()))
            for k in self.plan.healths
        }
        return self.operator.exact(n, **arguments)

    def log_likelihood(self, row, worlds):
        return _log_prob(self.law(row, worlds), row.reading)

    def draw(self, row, worlds):
        """A new reading in each world. One in parts is the total of those that the row has."""
        drawn = self.law(row, worlds).sample(worlds.rng, worlds.size)
        if drawn.ndim == 1:
            return drawn
        return drawn[:, [k is not None for k in row.reading or drawn[0]]].sum(axis=1)


def _log_prob(law, reading):
    if isinstance(reading, Range):
        return np.log(np.maximum(law.cdf(reading.high) - law.cdf(reading.low - law.is_whole), 0))
    return law.log_prob(reading)


def draw_survey(plan, worlds, least_ess, rng):
    """Reads one world, and keeps each row that leaves enough of the others effective.

    The choice of rows cannot bias a check, since both sides condition on the same ones.
    """
    features = plan.features
    needs_place = features["role"] == "operator" and features["parameters"] in BY_PLACE
    by_place = needs_place or features["space"] == "ten sites" or rng.random() < 0.6
    if features["table"] == "line list" and len(plan.space.places) > 2:
        by_place = False
    batches = _candidates(plan, by_place, rng)
    survey = Survey(plan, by_place, _arguments(plan, worlds, batches, rng))
    truth, log_weight = rng.choice(np.flatnonzero(worlds.log_weight > -np.inf)), worlds.log_weight
    wanted = 12 if features["readings"] == "a dozen" else rng.integers(2, 5)
    for batch in batches:
        rows, trial = [], log_weight
        for row in batch:
            law = survey.law(row, worlds)
            reading = _recorded(survey, law.sample(rng, worlds.size)[truth], rng)
            rows.append(row._replace(reading=reading))
            trial = trial + _log_prob(law, reading)
        if effective_size(trial) >= least_ess:
            survey.rows, log_weight = survey.rows + rows, trial
        elif features["table"] == "line list":
            break  # A line list has no gaps.
        if len(survey.rows) >= wanted:
            break
    return survey


def _candidates(plan, by_place, rng):
    """Rows without readings, in batches that stand or fall together."""
    features = plan.features
    action = str(rng.choice(["sicken", "die"])) if features["counted"] == "events" else None
    healths = {
        "one": ("S",) if action == "sicken" else ("I",),
        "all": plan.healths,
        "range": plan.healths[:2] if action == "sicken" else plan.healths[-2:],
        "list": ("S", "I"),
    }[features["labels"]]
    length = 1 if features["span"] == "one time" else max(2, plan.steps // 5)
    starts = range(0, plan.steps + (action is None) - length + 1, length)
    groups = [(place,) for place in plan.space.places] if by_place else [plan.space.places]

    def row(start, places):
        selector = plan.select(range(start, start + length), healths, places, action)
        return Row(selector, float(rng.choice([0.5, 0.8, 1.0])))

    if features["table"] == "line list":
        return [[row(start, places) for places in groups] for start in starts[:12]]
    # Each place has its turn before any has a second, so that LOO can leave out whole places.
    times = rng.permutation(starts).tolist()
    cells = [
        (times[(i + i // len(groups)) % len(times)], groups[i % len(groups)]) for i in range(20)
    ]
    if features["table"] in ("wide", "visits"):
        cells = list(dict.fromkeys(cells))
    return [[row(*cell) for _ in range(1 + (features["table"] == "visits"))] for cell in cells]


def _arguments(plan, worlds, batches, rng):
    operator = OPERATORS[plan.features["operator"]]
    sums = [worlds.total(batch[0].selector) for batch in batches[:4]]
    mean, variance = float(np.mean(sums)), float(np.mean(np.var(sums, axis=1)))
    gain = min(0.9, rng.uniform(0.3, 1.5) * (mean + 1) / (variance + 1))
    if plan.features["readings"] == "a dozen":
        gain /= 3
    arguments = operator.ordinary(Sums(mean, variance**0.5, gain))
    return arguments | (operator.precise if plan.features["instrument"] == "precise" else {})


def _recorded(survey, drawn, rng):
    """What the table says of a drawn reading."""
    is_whole, value = survey.operator.reading != "real", drawn.tolist()
    is_partial = survey.plan.features["recorded"] != "in full" and rng.random() < 0.6
    if isinstance(value, list):
        gap = rng.integers(len(value)) if is_partial else None
        return tuple(None if i == gap else part for i, part in enumerate(value))
    if not is_partial:
        return value
    low, high = int(np.floor(value)), int(np.ceil(value)) + int(rng.integers(2))
    if not is_whole:
        low, high = round(value - rng.uniform(0.01, 0.5), 2), round(value + rng.uniform(0.01, 1), 2)
    return [Range(-np.inf, high), Range(low, np.inf), Range(low, high)][rng.integers(3)]
