"""Sufficient statistics: all that a trajectory says about θ, at a size that no grid changes."""

import math
from typing import NamedTuple

import numpy as np

from abmda._jit import Floats, Ints, inline_kernel, kernel
from abmda._problem.arrays import Births, Dynamics, Factors, Kinds, Sums, Tape, Trajectory
from abmda._problem.chances import site_factors
from abmda._problem.problem import Problem
from abmda._problem.sums import owners, starts, totals
from abmda._problem.tables import column_of, count_features, run_timestep
from abmda._problem.tape import run_program

_TERM_PLACES = 1 << 18


class Tally(NamedTuple):
    """How often each program was run on each input. A row means the same in any window of time.

    A timestep's inputs are its capped features, and it has a count for each action. A term's
    inputs are its sums and its data, and its count is in the first column. A brood is a term.
    """

    program: Ints  # int32 [row]
    inputs: Floats  # [row, input]
    counts: Floats  # [row, A]


class _Filling(NamedTuple):
    """A tally with room to spare, and where in it each kind of row was last put."""

    tally: Tally
    keys: Ints  # [row]: a place holds only if its key is there
    event_place: Ints  # [a row of the tables]
    term_place: Ints  # [kind, its first few n]
    features: Ints  # scratch


class Scorer(NamedTuple):
    """What `score` needs besides a tally."""

    tape: Tape
    timesteps: int  # the programs before this one are timesteps
    registers: Floats
    outputs: Floats


def new_scorer(problem: Problem) -> Scorer:
    tape, timesteps = problem.tape, len(problem.dynamics.possible)
    return Scorer(tape, timesteps, np.zeros(tape.registers), np.zeros(problem.actions))


def log_tally(problem: Problem, tally: Tally, theta: Floats) -> float:
    """The log probability of the tallied events and terms, but for their multinomial factors."""
    return score(new_scorer(problem), tally, np.array(theta, np.float64))


def join_tallies(*tallies: Tally) -> Tally:
    """Their sum, with the rows left as they are."""
    program, inputs, counts = zip(*tallies, strict=True)
    rows = starts(np.array([len(each) for each in inputs]))
    padded = np.zeros((rows[-1], max(each.shape[1] for each in inputs)))
    for first, each in zip(rows, inputs, strict=False):
        padded[first : first + len(each), : each.shape[1]] = each
    return Tally(np.concatenate(program), padded, np.concatenate(counts))


def add_tallies(*tallies: Tally) -> Tally:
    """Their sum, with equal rows merged."""
    program, inputs, counts = join_tallies(*tallies)
    distinct, row = np.unique(np.column_stack([program, inputs]), axis=0, return_inverse=True)
    merged = np.zeros((len(distinct), counts.shape[1]))
    np.add.at(merged, row.ravel(), counts)
    return Tally(distinct[:, 0].astype(np.int32), distinct[:, 1:].copy(), merged)


class Tallier:
    """Tallies what depends on θ, or with `everything` all the factors of the density."""

    def __init__(self, problem: Problem, *, everything: bool = False) -> None:
        dynamics, kinds = problem.dynamics, problem.kinds
        self._problem = problem
        self._dynamics = dynamics._replace(reads_parameters=dynamics.reads_parameters | everything)
        self._kinds = kinds._replace(reads_parameters=kinds.reads_parameters | everything)
        births = problem.births
        self._births = births._replace(reads_parameters=births.reads_parameters | everything)
        self._injections = self._wanted(problem.injections)
        self._chances = self._wanted(site_factors(problem.injections))
        self._observations = self._wanted(problem.observations)
        self._joint = np.flatnonzero(problem.joint.reads_parameters | everything)
        self._reserve(64)

    def count(
        self, trajectory: Trajectory, occupancy: Ints, first: int = 0, end: int | None = None
    ) -> Tally:
        """The events at times `first..end - 1`, and the factors whose last member is then."""
        end = self._problem.steps + 1 if end is None else end
        while (rows := self._fill(trajectory, occupancy, first, end)) < 0:
            self._reserve(4 * len(self._filling.keys))
        program, inputs, counts = self._filling.tally
        tally = Tally(program[:rows].copy(), inputs[:rows].copy(), counts[:rows].copy())
        if len(self._joint):
            return add_tallies(tally, self._joint_tally(trajectory, occupancy, first, end))
        return tally

    def _joint_tally(self, trajectory: Trajectory, occupancy: Ints, first: int, end: int) -> Tally:
        problem, sums = self._problem, self._problem.observations.sums
        factor = owners(problem.observations.term_start)[problem.joint.term[self._joint]]
        size = problem.states * np.where(sums.of_events[factor], problem.actions, 1)
        due = sums.member[sums.member_start[factor + 1] - 1] // size
        readings = self._joint[(first <= due) & (due < end)]
        inputs = problem.joint.inputs(totals(sums, occupancy, trajectory.events), readings)
        counts = np.zeros((len(readings), problem.actions))
        counts[:, 0] = 1
        return Tally(problem.joint.program[readings], inputs, counts)

    def _fill(self, trajectory: Trajectory, occupancy: Ints, first: int, end: int) -> int:
        events, injected = trajectory
        model = self._dynamics, self._births, self._problem.acts
        rows = _count_events(*model, events, occupancy, first, end, self._filling)
        for (factors, wanted, times), agents in (
            (self._injections, injected),
            (self._chances, injected),
            (self._observations, occupancy.ravel()),
        ):
            if rows >= 0 and len(wanted):
                whole = first == 0 and end > self._problem.steps
                chosen = wanted if whole else wanted[(first <= times) & (times < end)]
                sums = _sum_factors(factors, chosen, agents, events.ravel(), agents is injected)
                rows = _count_terms(factors, self._kinds, chosen, sums, self._filling, rows)
        return rows

    def _wanted(self, factors: Factors) -> tuple[Factors, Ints, Ints]:
        """The factors to tally, and the time of each one's last member."""
        sums, problem = factors.sums, self._problem
        reads = self._kinds.reads_parameters[factors.term_kind]
        wanted = np.unique(owners(factors.term_start)[reads])
        size = problem.states * np.where(sums.of_events[wanted], problem.actions, 1)
        return factors, wanted, sums.member[sums.member_start[wanted + 1] - 1] // size

    def _reserve(self, rows: int) -> None:
        width = max(self._dynamics.most_slots, self._kinds.data.shape[1] + 1)
        counts = np.zeros((rows, self._problem.actions))
        kinds = len(self._kinds.program)
        self._filling = _Filling(
            Tally(np.zeros(rows, np.int32), np.zeros((rows, width)), counts),
            np.zeros(rows, np.int64),
            np.zeros(self._dynamics.first_row[-1], np.int32),
            np.zeros((kinds, min(max(_TERM_PLACES // max(kinds, 1), 4), 1024)), np.int32),
            np.zeros(self._problem.features, np.int32),
        )


def _sum_factors(factors: Factors, chosen: Ints, agents: Ints, events: Ints, sites: bool) -> Ints:
    sums, result = factors.sums, np.empty(len(chosen), np.int64)
    _sum_members(sums, chosen, agents, events, sites, result)
    return result


@kernel
def _sum_members(
    sums: Sums,
    chosen: Ints,
    agents: Ints,
    events: Ints,
    sites: bool,
    result: Ints,
) -> None:
    start, member, of_events = sums.member_start, sums.member, sums.of_events
    for place, factor in enumerate(chosen):
        counts, total = events if of_events[factor] else agents, 0
        for i in range(start[factor], start[factor + 1]):
            total += counts[i if sites else member[i]]
        result[place] = total


@inline_kernel
def _open_row(tally: Tally, keys: Ints, row: int, program: int, key: int) -> None:
    keys[row], tally.program[row] = key, program
    for column in range(tally.inputs.shape[1]):
        tally.inputs[row, column] = 0
    for action in range(tally.counts.shape[1]):
        tally.counts[row, action] = 0


@kernel
def _count_events(
    dynamics: Dynamics,
    births: Births,
    acts: int,
    events: Ints,
    occupancy: Ints,
    first: int,
    end: int,
    filling: _Filling,
) -> int:
    """Returns the rows filled, or -1 if there are too few."""
    tally, keys, place = filling.tally, filling.keys, filling.event_place
    features, rows = filling.features, 0
    for t in range(first, min(end, len(events))):
        count_features(dynamics, occupancy[t], features)
        for state in range(occupancy.shape[1]):
            if occupancy[t, state] == 0:
                continue
            program, slots = dynamics.program[t, state], dynamics.slot_start[state]
            if not dynamics.reads_parameters[program]:
                continue
            key = int(dynamics.first_row[program])
            for slot in range(dynamics.slot_start[state + 1] - slots):
                value = features[dynamics.slot_feature[slots + slot]]
                column = column_of(dynamics, slot)
                value = min(value, dynamics.slot_cap[program, column])
                if value >= dynamics.slot_width[program, column]:
                    key = -1
                    break
                key += value * dynamics.slot_stride[program, column]
            row = place[key]
            if key < 0 or row >= rows or keys[row] != key:
                if rows == len(keys):
                    return -1
                row, rows = rows, rows + 1
                _open_row(tally, keys, row, program, key)
                if key >= 0:
                    place[key] = row
                for slot in range(dynamics.slot_start[state + 1] - slots):
                    value = features[dynamics.slot_feature[slots + slot]]
                    cap = dynamics.slot_cap[program, column_of(dynamics, slot)]
                    tally.inputs[row, slot] = min(value, cap)
            for action in range(acts):
                tally.counts[row, action] += events[t, state, action]
        for brood in range(len(births.heir)):
            if births.program[t, brood] < 0 or not births.reads_parameters[brood]:
                continue
            if rows == len(keys):
                return -1
            _open_row(tally, keys, rows, births.program[t, brood], -1)
            slots, last = births.slot_start[brood], births.slot_start[brood + 1]
            for slot in range(slots, last):
                tally.inputs[rows, slot - slots] = features[births.slot_feature[slot]]
            tally.inputs[rows, last - slots] = events[t, births.heir[brood], births.column[brood]]
            tally.counts[rows, 0], rows = 1, rows + 1
    return rows


@kernel
def _count_terms(
    factors: Factors,
    kinds: Kinds,
    chosen: Ints,
    sums: Ints,
    filling: _Filling,
    rows: int,
) -> int:
    tally, keys, place = filling.tally, filling.keys, filling.term_place
    width = place.shape[1]
    for i, factor in enumerate(chosen):
        for term in range(factors.term_start[factor], factors.term_start[factor + 1]):
            kind = factors.term_kind[term]
            if not kinds.reads_parameters[kind]:
                continue
            key = -2 - (kind + sums[i] * len(place))  # below every key of an event
            row = place[kind, sums[i] % width]
            if row >= rows or keys[row] != key:
                if rows == len(keys):
                    return -1
                row, rows = rows, rows + 1
                _open_row(tally, keys, row, kinds.program[kind], key)
                place[kind, sums[i] % width], tally.inputs[row, 0] = row, sums[i]
                for column in range(kinds.data.shape[1]):
                    tally.inputs[row, column + 1] = kinds.data[kind, column]
            tally.counts[row, 0] += 1
    return rows


@kernel
def score(scorer: Scorer, tally: Tally, theta: Floats) -> float:
    """`log_tally`, for kernels."""
    tape, timesteps = scorer.tape, scorer.timesteps
    registers, outputs = scorer.registers, scorer.outputs
    total = 0.0
    for row, program in enumerate(tally.program):
        if program < timesteps:
            run_timestep(tape, program, tally.inputs[row], theta, registers, outputs)
            for action in range(len(outputs)):
                if tally.counts[row, action]:
                    total += tally.counts[row, action] * math.log(outputs[action])
        else:
            outputs[0] = -math.inf
            run_program(tape, program, tally.inputs[row], theta, registers, outputs)
            total += tally.counts[row, 0] * outputs[0]
        if not total > -math.inf:
            return -math.inf
    return total
