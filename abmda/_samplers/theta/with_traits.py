"""What the moves of θ must know of agents with traits, of which counts alone tell too little."""

from dataclasses import replace

import numpy as np

from abmda._jit import Flags, Floats, Ints, kernel
from abmda._problem.arrays import Dynamics, Tables, Tape, Trajectory
from abmda._problem.heredity import run_agent
from abmda._problem.problem import Problem
from abmda._problem.tables import count_features
from abmda._problem.trait_programs import describe_invalid, without_traits
from abmda._problem.traits import ACTION, CELL, PARENT, Agents, agents_of
from abmda._samplers.interface import Walker
from abmda._samplers.theta.conditional import GivenTrajectory
from abmda._samplers.theta.prior import ThetaPrior
from abmda._samplers.theta.tally import Tallier, Tally, join_tallies
from abmda._samplers.theta.validity import InvalidAtTheta


class TraitTallier:
    """A Tallier with a row for each agent that reads a trait, and for each value of a root."""

    def __init__(self, problem: Problem, *, everything: bool = False) -> None:
        traits, dynamics = problem.traits, problem.dynamics
        assert traits
        wanted = dynamics.reads_parameters | everything
        reads = traits.heredity.reads[: len(wanted)].any(axis=1)
        self._problem, self._law_of, self._wanted = problem, traits.law_of, wanted & reads
        self._others = Tallier(
            replace(problem, dynamics=dynamics._replace(reads_parameters=wanted & ~reads))
        )
        self._programs = np.array(
            [law.program if law.reads_parameters or everything else -1 for law in traits.laws],
            np.int32,
        )
        self._features = np.zeros(problem.features, np.int32)

    def count(self, trajectory: Trajectory, occupancy: Ints) -> Tally:
        agents = agents_of(trajectory)
        assert agents is not None
        parts = [self._others.count(trajectory, occupancy)]
        if self._programs.max() >= 0:
            parts.append(self._of_roots(agents))
        # The widest, since joining pads the others, and these must end with the traits.
        width = max(self._problem.dynamics.most_slots, parts[0].inputs.shape[1])
        return join_tallies(*parts, self.of_actors(agents, occupancy, width)[1])

    def of_actors(self, agents: Agents, occupancy: Ints, width: int) -> tuple[Ints, Tally]:
        """With the cell of each row."""
        dynamics, links = self._problem.dynamics, agents.links
        rows, program = np.flatnonzero(links[:, ACTION] >= 0), dynamics.program.ravel()
        rows = rows[self._wanted[program[links[rows, CELL]]]]
        inputs, counts = np.zeros((len(rows), width)), np.zeros((len(rows), self._problem.actions))
        counts[np.arange(len(rows)), links[rows, ACTION]] = 1
        inputs[:, -agents.values.shape[1] :] = agents.values[rows]
        _put_counts(dynamics, occupancy, cells := links[rows, CELL], self._features, inputs)
        return cells, Tally(program[cells], inputs, counts)

    def _of_roots(self, agents: Agents) -> Tally:
        is_root = agents.links[:, PARENT] < 0
        program = self._programs[self._law_of[agents.links[is_root, CELL] % self._problem.states]]
        values = agents.values[is_root][program >= 0]
        counts = np.zeros((len(values), self._problem.actions))
        counts[:, 0] = 1
        return Tally(program[program >= 0], np.column_stack([0 * counts[:, 0], values]), counts)


def given_agents(prior: ThetaPrior, walker: Walker, rng: np.random.Generator) -> GivenTrajectory:
    """θ's density given a trajectory that lists its agents."""
    assert prior.past is None and prior.gaussian is None, "no filter makes windows with traits"
    tallier = TraitTallier(prior.problem)
    density = GivenTrajectory(
        prior, walker, rng, lambda: tallier.count(walker.trajectory(), walker.occupancy())
    )
    density.invalid = _InvalidForAnAgent(prior.problem, walker, tallier)
    return density


class _InvalidForAnAgent(InvalidAtTheta):
    def __init__(self, problem: Problem, walker: Walker, tallier: TraitTallier) -> None:
        super().__init__(without_traits(problem))
        self._whole, self._walker, self._tallier = problem, walker, tallier
        self._may_be = bool(problem.dynamics.reads_parameters.any())
        self._tables = problem.tables(np.zeros(len(problem.parameters)))

    def look(self, occupancy: Ints, theta: Floats, first: int = 0) -> None:
        super().look(occupancy, theta, first)
        problem, agents, tables = self._whole, agents_of(self._walker.trajectory()), self._tables
        if self.message or agents is None or problem.traits is None:
            return
        tables.theta[:] = theta
        cells, rows = self._tallier.of_actors(agents, occupancy, len(tables.inputs))
        row = _first_invalid(problem.tape, tables, problem.traits.heredity.reads, rows)
        if row >= 0:
            self.message = describe_invalid(problem, int(cells[row]), rows.inputs[row], theta)


@kernel
def _put_counts(
    dynamics: Dynamics, occupancy: Ints, cells: Ints, features: Ints, inputs: Floats
) -> None:
    """The cells are in order of time."""
    now, states = -1, occupancy.shape[1]
    for row in range(len(cells)):
        t, state = cells[row] // states, cells[row] % states
        if t != now:
            count_features(dynamics, occupancy[t], features)
            now = t
        first = dynamics.slot_start[state]
        for slot in range(dynamics.slot_start[state + 1] - first):
            inputs[row, slot] = features[dynamics.slot_feature[first + slot]]


@kernel
def _first_invalid(tape: Tape, tables: Tables, reads: Flags, tally: Tally) -> int:
    for row in range(len(tally.program)):
        for i in range(len(tables.inputs)):
            tables.inputs[i] = tally.inputs[row, i]
        if not run_agent(tape, tables, reads, tally.program[row] + 0):
            return row
    return -1
