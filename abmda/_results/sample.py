"""The little that is kept of whole trajectories, for the report and for forecasts."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from abmda._jit import Floats, Ints
from abmda._problem.arrays import Trajectory
from abmda._problem.problem import Problem
from abmda._problem.ragged import take_sums
from abmda._problem.readings import rows_by_entry, whole_rows
from abmda._problem.sums import owners, summed
from abmda._problem.traits import agents_of, padded
from abmda._results.bands import Series, bands
from abmda._results.residuals import Residuals, residuals_of

REPLICATES = 80  # predicted readings of each row
_MOST_ROWS = 300  # each replicate of each row is one call of an operator's Python
_MOST_NUMBERS = 4_000_000  # in all the sketches of a run


class Predictions(NamedTuple):
    """Observed rows beside readings drawn from the posterior. Several join along axis 0."""

    entry: Ints  # [row]: among `Problem.observation_entries`
    t: Ints  # [row]: the last time that it selects
    observed: Floats  # [row]
    predicted: Floats  # [row, REPLICATES]; NaN where the operator failed


class Sample(NamedTuple):
    theta: Floats  # [draw, parameter]
    last: Ints  # [draw, S]: the occupancy at the last time, drawn jointly with θ
    over_time: Floats  # [t, series, band]: `bands` of `Series(axes).totals`, from t = 0 on
    predictions: Predictions | None = None
    residuals: Residuals | None = None
    agents: Floats | None = None  # with traits, those of `last`: `Agents.at`, padded with NaN
    seeds: Ints | None = None  # of a simulator: [draw, t], from which the last state is replayed


def choose_terms(problem: Problem, terms: Ints, most: int = _MOST_ROWS) -> Ints:
    """At most about `most` of these observation terms, at random, and some of each entry."""
    rng = np.random.default_rng(0)  # every worker must choose the same
    entry = problem.observations.term_entry[terms]
    groups = sorted((terms[entry == each] for each in np.unique(entry[entry >= 0])), key=len)
    chosen = [terms[:0]]
    for left, group in zip(range(len(groups), 0, -1), groups, strict=True):
        chosen.append(rng.choice(group, min(len(group), max(most // left, 1)), replace=False))
        most -= len(chosen[-1])
    return whole_rows(problem, np.sort(np.concatenate(chosen)))


def predict(
    problem: Problem, terms: Ints, counts: Ints, theta: Floats, rng: np.random.Generator
) -> Predictions:
    """Readings for observation `terms`, given joint draws of their counts [draw, term] and θ."""
    groups = list(rows_by_entry(problem, terms, counts))
    terms = np.concatenate([terms[:0], *(each.terms for each in groups)])
    entry, row = problem.observations.term_entry[terms], problem.observations.term_row[terms]
    t, observed = np.zeros(len(terms), np.int64), np.zeros(len(terms))
    predicted = np.full((len(terms), REPLICATES), np.nan)
    draws = np.arange(REPLICATES) * len(counts) // REPLICATES
    for index, _, sums in groups:
        source, mine = problem.observation_entries[index], entry == index
        assert source.readings is not None
        t[mine], observed[mine] = source.boxes.high[row[mine], 0], source.readings[row[mine]]
        # An operator that scores but cannot simulate must not cost the run. The report says so.
        with suppress(Exception):
            for replicate, draw in enumerate(draws):
                parameters = problem.named(theta[draw])
                readings = source.simulate(row[mine], sums[draw], parameters, rng)
                predicted[mine, replicate] = readings
    return Predictions(entry, t, observed, predicted)


class Sketcher:
    """Cuts a draw down to one flat row, its *sketch*, and makes a Sample of many sketches."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._series = problem, Series(problem.axes)
        observations = problem.observations
        self._terms = choose_terms(problem, np.arange(len(observations.term_kind)))
        self._sums = take_sums(observations.sums, owners(observations.term_start)[self._terms])
        times = problem.steps + 1
        parts = (len(problem.parameters), problem.states, times * len(self._series.names))
        self._cuts = np.cumsum(parts)
        self.width = sum(parts) + len(self._terms)
        self.observed_width = len(problem.parameters) + len(observations.low)
        # How many sketches are worth keeping, over all chains and evenly spread along them.
        self.most = min(max(_MOST_NUMBERS // self.width, 200), 500 if problem.traits else 2000)

    def sketch(self, trajectory: Trajectory, occupancy: Ints, theta: Floats) -> Floats:
        counts = summed(self._sums, occupancy, trajectory.events)
        over_time = self._series.totals(occupancy).ravel()
        parts = [theta, occupancy[-1], over_time, counts]
        if agents := agents_of(trajectory):  # these follow `width`, and are as many as they are
            parts.append(agents.at(self._problem.steps, self._problem.states).ravel())
        if simulator := self._problem.simulator:
            parts.append(simulator.seeds(trajectory))
        return np.concatenate(parts, dtype=float)

    def over_time(self, sketches: Floats) -> Floats:
        """[..., t, series], of sketches along the last axis."""
        totals = sketches[..., self._cuts[1] : self._cuts[2]]
        return totals.reshape(*totals.shape[:-1], self._problem.steps + 1, -1)

    def observed(self, trajectory: Trajectory, theta: Floats) -> Floats:
        """θ, and every sum that was observed. A few of these rows are enough for residuals."""
        counts = self._problem.totals(self._problem.observations.sums, trajectory)
        return np.concatenate([theta, counts], dtype=float)

    def sample(
        self,
        sketches: Floats,
        rng: np.random.Generator,
        observed: Floats | None = None,
        *,
        predicts: bool = True,
    ) -> Sample | None:
        """`sketches` is [draw, width], and `observed` is [draw, observed_width]."""
        if not len(sketches):
            return None
        theta, last, _, counts = np.split(sketches[:, : self.width], self._cuts, axis=1)
        problem, tails = self._problem, sketches[:, self.width :]
        return Sample(
            theta,
            last.astype(float if problem.is_real else np.int32),
            bands(self.over_time(sketches)),
            predict(problem, self._terms, counts.astype(problem.sum_type), theta, rng)
            if predicts
            else None,
            None if observed is None else self._residuals(observed, rng),
            self._agents(tails, last.sum(axis=1).astype(int)),
            tails.astype(np.int64) if problem.simulator else None,
        )

    def _agents(self, tails: Floats, counts: Ints) -> Floats | None:
        if self._problem.traits is None:
            return None
        width = 1 + self._problem.traits.size
        tails = np.pad(tails, ((0, 0), (0, max(counts.max() * width - tails.shape[1], 0))))
        return padded(
            [x[: n * width].reshape(n, width) for x, n in zip(tails, counts, strict=True)]
        )

    def _residuals(self, observed: Floats, rng: np.random.Generator) -> Residuals:
        theta, counts = np.split(observed, self._cuts[:1], axis=1)
        factor = owners(self._problem.observations.term_start)
        by_term = counts[:, factor].astype(self._problem.sum_type)
        return residuals_of(self._problem, np.arange(len(factor)), by_term, theta, rng)
