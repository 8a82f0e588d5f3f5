"""The exact probabilities, for many cells or terms at once, and cuts where a support was loose."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from abmda._jit import Flags, Floats, Ints, kernel
from abmda._polyhedron.program import Inequalities, Program, entries, unit_rows
from abmda._polyhedron.supports import ragged_items
from abmda._polyhedron.system import System
from abmda._problem.arrays import Dynamics, Factors, Kinds, Tables, Tape, Trajectory
from abmda._problem.births import birth_means
from abmda._problem.joint import log_readings
from abmda._problem.limits import MOST_AGENTS, MOST_SUMMED, too_large_a_sum
from abmda._problem.problem import Problem
from abmda._problem.sums import owners
from abmda._problem.tables import action_row, count_features, log_term

NO_TERM = -1


class Cut(NamedTuple):
    """A box of probability zero: these variables cannot all lie within their bounds."""

    variables: tuple[int, ...]
    low: tuple[float, ...]
    high: tuple[float, ...]
    for_any_theta: bool
    term: int = NO_TERM  # of the observation that it comes from


class Exact:
    """The density's factors at one θ."""

    def __init__(self, problem: Problem, theta: Floats) -> None:
        self.problem, self.theta, self.tables = problem, theta, problem.tables(theta)

    def probabilities(self, occupancy: Ints | Floats, cells: Ints) -> tuple[Floats, Ints]:
        """Each action's probability in each of the cells, and the features [T, F]."""
        problem = self.problem
        features = np.zeros((problem.steps, problem.features), np.int32)
        found = np.zeros((len(cells), problem.actions))
        counts = occupancy.clip(0, MOST_AGENTS).astype(np.int32)
        _probabilities(problem.tape, problem.dynamics, self.tables, counts, features, cells, found)
        return found, features

    def log_terms(self, kinds: Ints, counts: Ints | Floats) -> Floats:
        found, problem = np.zeros(len(kinds)), self.problem
        _log_terms(problem.tape, problem.kinds, self.tables, kinds, counts.astype(np.int64), found)
        return found

    def log_factors(self, factors: Factors, chosen: Ints, counts: Ints | Floats) -> Floats:
        place, term = ragged_items(factors.term_start, chosen)
        logs = self.log_terms(factors.term_kind[term], counts[place])
        return np.bincount(place, logs, len(chosen)).astype(float)

    def cuts(self, system: System, trajectory: Trajectory, terms: Flags) -> list[Cut]:
        """A cut for each thing that gives the trajectory probability zero, given these terms."""
        problem = self.problem
        start = problem.injections.sums.member_start
        arrived = np.bincount(owners(start), trajectory.injected, len(start) - 1)
        seen = problem.totals(problem.observations.sums, trajectory)
        for factor in np.flatnonzero(seen > MOST_SUMMED)[:1]:
            place = problem.where(problem.observations.term_start[factor])
            raise too_large_a_sum(f"{place}: the count")
        injections = self._factor_cuts(problem.injections, system.injected, arrived)
        observations = [
            *self._factor_cuts(problem.observations, system.observed, seen),
            *self._joint_cuts(system.observed, seen),
        ]
        return [
            *self._event_cuts(system, trajectory),
            *self._birth_cuts(system, trajectory),
            *(cut._replace(term=NO_TERM) for cut in injections),
            *(cut for cut in observations if terms[cut.term]),
        ]

    def _factor_cuts(self, factors: Factors, variables: Ints, counts: Ints) -> Iterator[Cut]:
        factor, kinds = owners(factors.term_start), factors.term_kind
        for term in np.flatnonzero(self.log_terms(kinds, counts[factor]) == -np.inf).tolist():
            n = counts[factor[term]]
            near = np.arange(max(n - 64, 0), n + 65)
            possible = near[self.log_terms(np.full(len(near), kinds[term]), near) > -np.inf]
            low = possible[possible < n].max(initial=near[0] - 1) + 1
            high = possible[possible > n].min(initial=near[-1] + 1) - 1
            general = not self.problem.kinds.reads_parameters[kinds[term]]
            yield Cut((variables[factor[term]],), (low,), (high,), general, term)

    def _joint_cuts(self, variables: Ints, counts: Ints) -> Iterator[Cut]:
        joint = self.problem.joint
        logs = log_readings(self.problem.tape, joint, self.tables, counts)
        for reading in np.flatnonzero(logs == -np.inf).tolist():
            inputs = joint.input_factor[joint.input_start[reading] : joint.input_start[reading + 1]]
            factors, general = inputs[inputs >= 0], not joint.reads_parameters[reading]
            # The likelihood was taken at the nearest sums within the bounds.
            bounds = self.problem.observations.low, self.problem.observations.high
            n = tuple(counts[factors].clip(*(each[factors] for each in bounds)))
            if n == tuple(counts[factors]):
                yield Cut(tuple(variables[factors]), n, n, general, int(joint.term[reading]))

    def _event_cuts(self, system: System, trajectory: Trajectory) -> Iterator[Cut]:
        problem, dynamics = self.problem, self.problem.dynamics
        happened = np.flatnonzero(trajectory.events)
        happened = happened[happened % problem.actions < problem.acts]
        cells, action = np.divmod(happened, problem.actions)
        chances, features = self.probabilities(problem.occupancy(trajectory), cells)
        for event in happened[chances[np.arange(len(cells)), action] == 0]:
            t, state = divmod(event // problem.actions, problem.states)
            read = dynamics.slot_feature[
                dynamics.slot_start[state] : dynamics.slot_start[state + 1]
            ]
            program = dynamics.program[t, state]
            value = features[t, read]
            cap = dynamics.slot_cap[program].take(np.arange(len(read)), mode="clip")
            variables = system.features[t * problem.features + read]
            yield Cut(
                (np.searchsorted(system.columns.events, event), *variables),
                (1, *np.minimum(value, cap)),
                (np.inf, *np.where(value < cap, value, np.inf)),
                not dynamics.reads_parameters[program],
            )

    def _birth_cuts(self, system: System, trajectory: Trajectory) -> Iterator[Cut]:
        """A mean of zero rules out any young, and one that is not valid rules out the counts."""
        problem, births = self.problem, self.problem.births
        if not problem.has_births:
            return
        occupancy = problem.occupancy(trajectory)
        means = birth_means(problem, self.tables, occupancy)
        _, features = self.probabilities(occupancy, np.zeros(0, np.int64))
        young = trajectory.events[:, births.heir, births.column]
        for t, brood in np.argwhere(np.isnan(means) | ((means == 0) & (young > 0))).tolist():
            read = births.slot_feature[births.slot_start[brood] : births.slot_start[brood + 1]]
            variables, n = (
                tuple(system.features[t * problem.features + read]),
                tuple(features[t, read]),
            )
            cut = Cut(variables, n, n, not births.reads_parameters[brood])
            if means[t, brood] == 0:
                event = (t * problem.states + births.heir[brood]) * problem.actions + births.column[
                    brood
                ]
                own = np.searchsorted(system.columns.events, event)
                cut = cut._replace(variables=(own, *variables), low=(1, *n), high=(np.inf, *n))
            yield cut


def with_cuts(program: Program, cuts: Sequence[Cut]) -> Program:
    """Each way out of a box, below or above one bound, has an indicator, and one must be taken."""
    if not cuts:
        return program
    ways = [
        (index, variable, sign, limit)
        for index, cut in enumerate(cuts)
        for variable, low, high in zip(cut.variables, cut.low, cut.high, strict=True)
        for sign, limit, exists in ((1, low - 1, low > 0), (-1, -high - 1, high < np.inf))
        if exists
    ]
    cut, variable, sign, limit = np.array(ways, np.int64).reshape(-1, 4).T
    width = program.size + len(ways)
    indicator = np.arange(program.size, width)
    rows = [
        Inequalities.of(unit_rows(variable, width, sign), -np.inf, limit, condition=indicator),
        Inequalities.of(entries(1, cut, indicator, (len(cuts), width)), 1, np.inf),
    ]
    return program.extended(rows, np.ones(len(ways)), integer=True)


@kernel
def _probabilities(
    tape: Tape,
    dynamics: Dynamics,
    tables: Tables,
    occupancy: Ints,
    features: Ints,
    cells: Ints,
    found: Floats,
) -> None:
    for t in range(len(features)):
        count_features(dynamics, occupancy[t], features[t])
    for i in range(len(cells)):
        t, state = divmod(cells[i], occupancy.shape[1])
        row = action_row(tape, dynamics, tables, features, t, state, 0)
        for action in range(found.shape[1]):
            found[i, action] = tables.probability[row, action]


@kernel
def _log_terms(
    tape: Tape, kinds: Kinds, tables: Tables, kind: Ints, n: Ints, found: Floats
) -> None:
    for i in range(len(kind)):
        found[i] = log_term(tape, kinds, tables, kind[i], n[i])
