"""The distinct timesteps, and the groups of states that run them on the same sums.

A *law* is a timestep as a function of a few *inputs*, each a count or a whole weighted sum. So the
plants under one kernel share a law, though each has a program for its own weights.
"""

from typing import NamedTuple

import numpy as np

from abmda._jit import Flags, Ints
from abmda._problem.arrays import UNBOUNDED, Tape
from abmda._problem.problem import Problem
from abmda._problem.ragged import spread
from abmda._problem.sums import owners
from abmda._samplers.blocks.ragged import distinct, entries, matrix
from abmda._tracing.instructions import Op


class Laws(NamedTuple):
    tape: Tape  # whose programs are the laws
    of_program: Ints
    program: Ints  # [law]: one that follows it
    slot: Ints  # [program, input]: the slot that the input is, or -1
    weighted_sum: Ints  # [program, input]: or else the sum that it is, or -1 if there is no input
    cap: Ints  # [law, input]: as in `Dynamics.slot_cap`


class Readers(NamedTuple):
    """A *reader* stands for all the states that follow the same laws on the same inputs."""

    of_state: Ints  # [T, S], or -1 where the timestep reads no count
    law: Ints  # [reader, T], or -1 at a time when its states are another reader's
    term_input: Ints  # [term]: `reader * inputs + input`, which adds up weight × feature
    term_feature: Ints
    term_datum: Ints  # of the weight, or -1 for a weight of 1


def laws_of(problem: Problem) -> Laws:
    tape, programs = problem.tape, len(problem.dynamics.possible)
    code, stops = tape.code.copy(), np.flatnonzero(tape.code[:, 0] == Op.STOP)
    numbers, reads = np.zeros(programs, np.int64), []
    for entry in np.unique(tape.entry[:programs]):
        sharing = np.flatnonzero(tape.entry[:programs] == entry)
        lines, base = code[entry : stops[stops >= entry][0]], tape.first_constant[sharing]
        constants = np.unique(lines[lines[:, 0] == Op.CONSTANT, 2])
        numbers[sharing] = distinct(base * 0, *tape.constants[constants[:, None] + base])[1]
        reading = np.flatnonzero(np.isin(lines[:, 0], (Op.INPUT, Op.WEIGHTED_SUM)))
        read, number = np.unique(lines[reading][:, [0, 2]], axis=0, return_inverse=True)
        lines[reading, 0], lines[reading, 2] = Op.INPUT, number.ravel()
        reads.append((sharing, read))

    slot, weighted_sum = np.full((2, programs, max(1, *(len(read) for _, read in reads))), -1)
    for sharing, read in reads:
        for k, (op, first) in enumerate(read):
            if op == Op.INPUT:
                slot[sharing, k] = first
            else:
                weighted_sum[sharing, k] = tape.constants[tape.first_constant[sharing] + first]
    program, of_program = distinct(tape.entry[:programs], numbers)
    caps = problem.dynamics.slot_cap
    cap = caps[program[:, None], slot[program].clip(0, caps.shape[1] - 1)]
    own = tape._replace(
        code=code, entry=tape.entry[program], first_constant=tape.first_constant[program]
    )
    cap = np.where(slot[program] >= 0, cap, UNBOUNDED)
    return Laws(own, of_program, program, slot, weighted_sum, cap)


def readers_of(problem: Problem, laws: Laws, is_occupied: Flags) -> Readers:
    dynamics, weights, inputs = problem.dynamics, problem.tape.weights, laws.slot.shape[1]
    reads = np.maximum(laws.slot, laws.weighted_sum).max(axis=1) >= 0
    t, state = np.nonzero(reads[dynamics.program] & is_occupied)
    program = dynamics.program[t, state]

    # What each input is: a feature, or a weighted sum of the state's own list of features.
    first, pair = distinct(state, program)
    slot, weighted_sum = laws.slot[program[first]], laws.weighted_sum[program[first]]
    slots = dynamics.slot_start[state[first], None]
    feature = np.where(slot >= 0, np.append(dynamics.slot_feature, 0)[slots + slot], -1)
    owner = owners(dynamics.slot_start)
    place = np.arange(len(owner)) - dynamics.slot_start[owner]
    shape = (problem.states, dynamics.most_slots)
    lists = distinct(matrix(owner, place, dynamics.slot_feature + 1, shape))[1]
    lists = np.where((weighted_sum >= 0).any(axis=1), lists[state[first]], -1)
    wiring = distinct(lists, *feature.T, *weighted_sum.T)[1][pair]

    example, group = distinct(state, wiring)
    by_time = matrix(group, t, laws.of_program[program] + 1, (len(example), problem.steps))
    kept, reader = distinct(wiring[example], by_time)
    of_state = np.full(dynamics.program.shape, -1, np.int32)
    of_state[t, state] = reader[group]
    law = np.full((len(kept), problem.steps), -1, np.int32)
    row, time, value = entries(by_time[kept])
    law[row, time] = value - 1

    chosen = pair[example[kept]]
    feature, weighted_sum = feature[chosen].ravel(), weighted_sum[chosen].ravel()
    plain, weighed = np.flatnonzero(feature >= 0), np.flatnonzero(weighted_sum >= 0)
    which, weight = spread(weights.start, weighted_sum[weighed])
    first_slot = slots[chosen[weighed[which] // inputs], 0]
    return Readers(
        of_state,
        law,
        np.append(plain, weighed[which]),
        np.append(feature[plain], dynamics.slot_feature[first_slot + weights.slot[weight]]),
        np.append(np.full(len(plain), -1), weights.datum[weight]),
    )
