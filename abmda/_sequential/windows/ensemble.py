"""Many simulations side by side, a step at a time. Each is a row of a sparse matrix."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from abmda._errors import InputError
from abmda._jit import Floats, Ints, allocating_kernel, kernel
from abmda._problem.arrays import Factors, Kinds, Sums, Tables
from abmda._problem.injecting import inject
from abmda._problem.joint import log_readings
from abmda._problem.problem import Problem
from abmda._problem.simulation import Fault, fault_error, step
from abmda._problem.simulators.weighing import Weigher
from abmda._problem.stepper import Stepper, new_stepper
from abmda._problem.sums import owners, starts
from abmda._problem.tables import follow_theta, log_factor, new_tables
from abmda._problem.trajectories import Path, between
from abmda._sequential.windows.common_numbers import Keys
from abmda._sequential.windows.timeline import Timeline, matrices
from abmda._sequential.windows.window import used_kinds

_REMEMBERED = 32  # counts for each kind: few, since each member's θ makes the tables forget them
_NO_DISTRIBUTION = -1  # a fault of an injection


class Step(NamedTuple):
    t: int
    moves: sparse.csr_array  # [member, what], as in a Path
    occupancy: sparse.csr_array  # [member, S]
    faults: Ints  # [member]: NOT_FERMIONIC or INVALID where the step has probability zero

    def totals(self, problem: Problem, sums: Sums) -> Ints:
        """[member, sum]: what this step adds to each sum."""
        of_cells, of_events = matrices(problem, sums, self.t)
        added = self.occupancy @ of_cells
        if of_events.nnz:
            added += self.moves[:, : of_events.shape[0]] @ of_events
        return added.toarray()

    def path(self, member: int) -> Path:
        rows = slice(*self.moves.indptr[member : member + 2])
        what, count = self.moves.indices[rows], self.moves.data[rows]
        return np.column_stack([np.full(len(what), self.t), what, count]).astype(np.int32)


def advance(
    timeline: Timeline,
    t: int,
    occupancy: sparse.csr_array,
    theta: Floats,
    rng: np.random.Generator,
    *,
    strict: bool = False,
    keys: Keys | None = None,
) -> Step:
    """Simulate each member from its `occupancy` at t - 1 to t. For t = 0, that must be empty.

    Where a member's probabilities are not valid it has a fault, or with `strict` that is an error.
    With a key for each member, those decide the actions, and `rng` only the injections.
    """
    problem = timeline.problem
    kinds, (injections,) = used_kinds(problem.kinds, timeline.injections(t - 1, t))
    dynamics = problem.dynamics._replace(program=problem.dynamics.program[max(t - 1, 0) :][:1])
    tables, faults = _tables(problem, kinds, theta[0]), np.zeros(len(theta), np.int64)
    first, state = occupancy.indptr.astype(np.int64), occupancy.indices.astype(np.int64)
    before = first, state, occupancy.data.astype(np.int64)
    stepper = new_stepper(problem, tables, steps=1)._replace(dynamics=dynamics, kinds=kinds)
    stepper = stepper._replace(births=problem.births.during(max(t - 1, 0), 1))
    keys = np.zeros(len(theta), np.uint64) if keys is None else keys
    start, found = _advance(stepper, injections, theta, before, faults, rng, keys)
    if (faults == _NO_DISTRIBUTION).any():
        raise failed_injection(t)
    for fault in (Fault.TOO_MANY, Fault.INVALID)[: 1 + strict]:
        if (faults == fault).any():
            raise fault_error(problem, tables, fault, t - 1)

    arriving = _arriving(problem, injections)
    what, count = found.T.copy()
    moves = sparse.csr_array((count, what, start), (len(theta), arriving.shape[0]))
    if problem.fermionic:
        doubled = np.flatnonzero((count > 1) & (what < problem.states * problem.actions))
        faults[np.searchsorted(start, doubled, "right") - 1] = Fault.NOT_FERMIONIC
    return Step(t, moves, (moves @ arriving).astype(np.int32), faults)


def failed_injection(t: int) -> InputError:
    return InputError(
        f"an injection at t = {t} brings too many agents to simulate, or its probabilities do not "
        "sum to 1"
    )


def replay(timeline: Timeline, t: int, paths: Sequence[Path]) -> Step:
    """The step to t that each path took."""
    rows = [between(path, t - 1, t) for path in paths]
    _, what, count = np.concatenate(rows).T.copy()
    arriving = _arriving(timeline.problem, timeline.injections(t - 1, t))
    start = starts(np.array([len(each) for each in rows]))
    moves = sparse.csr_array((count, what, start), (len(paths), arriving.shape[0]))
    return Step(t, moves, (moves @ arriving).astype(np.int32), np.zeros(len(paths), np.int64))


def simulate_on(
    timeline: Timeline, last: Step, end: int, members: Ints, theta: Floats, rng: np.random.Generator
) -> list[Step]:
    """The steps up to `end` from these `members` of the `last` step, each with its θ."""
    steps, occupancy = [], last.occupancy[members]
    for t in range(last.t + 1, end + 1):
        steps.append(advance(timeline, t, occupancy, theta, rng))
        occupancy = steps[-1].occupancy
    return steps


def log_likelihoods(problem: Problem, observations: Factors, counts: Ints, theta: Floats) -> Floats:
    """[member, factor], from each member's θ and the `counts` [member, factor] that they select."""
    if problem.simulator:
        return Weigher(problem, observations)(counts, theta, np.arange(counts.shape[1]))
    kinds, (observations,) = used_kinds(problem.kinds, observations)
    tables, found = _tables(problem, kinds, theta[0]), np.zeros(counts.shape)
    counts = np.ascontiguousarray(counts, np.int64)
    _score(
        new_stepper(problem, tables, steps=1)._replace(kinds=kinds),
        observations,
        theta,
        counts,
        found,
    )
    if len((joint := problem.joint_among(observations)).program):
        tables, factor = problem.tables(theta[0]), owners(observations.term_start)[joint.term]
        for member, each in enumerate(found):
            tables.theta[:] = theta[member]
            np.add.at(each, factor, log_readings(problem.tape, joint, tables, counts[member]))
    return found


def normalised(log_weights: Floats) -> Floats:
    """Weights that sum to 1, or all zero if none is positive."""
    if not (most := log_weights.max()) > -np.inf:
        return np.zeros(len(log_weights))
    weights = np.exp(log_weights - most)
    return weights / weights.sum()


def effective_size(weights: Floats) -> float:
    return float(1 / (weights @ weights)) if weights.any() else 0.0


def resample(weights: Floats, count: int, rng: np.random.Generator) -> Ints:
    """Systematic: any run of members is chosen as often as its weight says, give or take one."""
    cumulative = np.cumsum(weights)
    return np.searchsorted(
        cumulative, (np.arange(1, count + 1) - rng.random()) / count * cumulative[-1]
    )


def _arriving(problem: Problem, injections: Factors) -> sparse.csr_array:
    """[what, S]: the agents that each event and each site of one time puts in each state."""
    dynamics, sites = problem.dynamics, injections.sums.member % problem.states
    result = np.concatenate([dynamics.result, sites])
    start = np.append(dynamics.result_start, len(dynamics.result) + 1 + np.arange(len(sites)))
    entries = np.ones(len(result), np.int64), result, start
    return sparse.csr_array(entries, (len(start) - 1, problem.states))


def _tables(problem: Problem, kinds: Kinds, theta: Floats) -> Tables:
    tables = new_tables(problem.tape, problem.dynamics, kinds, theta)
    return tables._replace(term=tables.term[:, :_REMEMBERED].copy()) if len(theta) else tables


@allocating_kernel
def _advance(
    stepper: Stepper,
    injections: Factors,
    theta: Floats,
    before: tuple[Ints, Ints, Ints],
    faults: Ints,
    rng: np.random.Generator,
    keys: Keys,
) -> tuple[Ints, Ints]:
    """Where each member's rows (what, count) start, and those rows. `before` is sparse too."""
    tape, dynamics, kinds, tables = stepper.tape, stepper.dynamics, stepper.kinds, stepper.tables
    first, state, count = before
    states, actions = dynamics.program.shape[1], dynamics.possible.shape[1]
    now, after = np.zeros(states, np.int32), np.zeros(states, np.int32)
    events = np.zeros((states, actions), np.int32)
    injected = np.zeros(len(injections.sums.member), np.int32)
    start, rows = np.zeros(len(theta) + 1, np.int64), 0
    found: Ints = np.empty((0, 2), np.int32)
    for member in range(len(theta)):
        follow_theta(dynamics, kinds, tables, theta[member])
        occupied = range(first[member], first[member + 1])
        most = rows + len(occupied) * actions + len(stepper.births.heir) + len(injected)
        if most > len(found):
            found = _grown(found, rows, 2 * most)
        for i in occupied:
            now[state[i]] = count[i]
        faults[member] = step(stepper, 0, now, events, after, rng, keys[member])
        for brood in range(0 if faults[member] else len(stepper.births.heir)):
            heir, column = stepper.births.heir[brood], stepper.births.column[brood]
            if events[heir, column] and not now[heir]:  # the others are listed with their cells
                found[rows, 0], found[rows, 1] = heir * actions + column, events[heir, column]
                rows += 1
        for i in occupied:
            now[state[i]] = 0
            for action in range(0 if faults[member] else actions):
                n = events[state[i], action]
                if n:
                    found[rows, 0], found[rows, 1] = state[i] * actions + action, n
                    rows += 1
        if inject(tape, kinds, tables, injections, injected, rng)[0] >= 0:
            faults[member] = _NO_DISTRIBUTION
            break
        for site in range(len(injected)):
            if injected[site]:
                found[rows, 0], found[rows, 1] = states * actions + site, injected[site]
                rows += 1
        start[member + 1] = rows
    return start, found[:rows]


@allocating_kernel
def _grown(rows: Ints, used: int, size: int) -> Ints:
    grown = np.empty((size, 2), np.int32)
    for row in range(used):
        grown[row, 0], grown[row, 1] = rows[row, 0], rows[row, 1]
    return grown


@kernel
def _score(
    stepper: Stepper,
    observations: Factors,
    theta: Floats,
    counts: Ints,
    found: Floats,
) -> None:
    tape, dynamics, kinds, tables = stepper.tape, stepper.dynamics, stepper.kinds, stepper.tables
    for member in range(len(theta)):
        follow_theta(dynamics, kinds, tables, theta[member])
        for factor in range(counts.shape[1]):
            n = counts[member, factor]
            found[member, factor] = log_factor(tape, kinds, tables, observations, factor, n)
