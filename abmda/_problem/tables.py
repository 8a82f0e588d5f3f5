"""Fast look-ups of the timestep's probabilities and of the factors, for one value of θ."""

import math

import numpy as np

from abmda._jit import Floats, Ints, inline_kernel, kernel, shared
from abmda._problem.arrays import Dynamics, Factors, Kinds, Tables, Tape
from abmda._problem.tape import run_program
from abmda._tracing.instructions import ROUNDING, SUM_TOLERANCE

_TERM_CELLS = 1 << 16  # bounds the cost of forgetting the terms when θ changes


def new_tables(tape: Tape, dynamics: Dynamics, kinds: Kinds, theta: Floats) -> Tables:
    rows, actions = dynamics.first_row[-1] + 2, dynamics.possible.shape[1]
    width = min(max(_TERM_CELLS // max(len(kinds.program), 1), 4), 1024)
    return Tables(
        theta=np.array(theta, np.float64),
        probability=np.zeros((rows, actions)),
        log_probability=np.zeros((rows, actions)),
        known=np.zeros(rows, np.bool_),
        term=np.full((len(kinds.program), width), np.nan),
        invalid=np.full(1, -1, np.int64),
        inputs=np.zeros(max(dynamics.most_slots, kinds.data.shape[1] + 1)),
        registers=np.zeros(tape.registers),
        outputs=np.zeros(actions),
    )


@kernel
@shared
def set_theta(dynamics: Dynamics, kinds: Kinds, tables: Tables, theta: Floats) -> None:
    """Move the tables to a new θ, forgetting what depended on the old one."""
    for i in range(len(theta)):
        tables.theta[i] = theta[i]
    for program in range(len(dynamics.reads_parameters)):
        if dynamics.reads_parameters[program]:
            for row in range(dynamics.first_row[program], dynamics.first_row[program + 1]):
                tables.known[row] = False
    for kind in range(len(kinds.program)):
        if kinds.reads_parameters[kind]:
            for n in range(tables.term.shape[1]):
                tables.term[kind, n] = np.nan


@kernel
def follow_theta(dynamics: Dynamics, kinds: Kinds, tables: Tables, theta: Floats) -> bool:
    """`set_theta`, unless the tables are there already. True if they were not."""
    for i in range(len(theta)):
        if theta[i] != tables.theta[i]:
            set_theta(dynamics, kinds, tables, theta)
            return True
    return False


@kernel
@shared
def theta_is_valid(tape: Tape, tables: Tables, theta: Floats) -> bool:
    """Does θ keep the timestep's probabilities valid, on every path where counts play no part?"""
    for program in tape.checks:
        if not run_timestep(tape, program, tables.inputs, theta, tables.registers, tables.outputs):
            return False
    return True


@kernel
def run_timestep(
    tape: Tape, program: int, inputs: Floats, theta: Floats, registers: Floats, outputs: Floats
) -> bool:
    """Put the actions' probabilities in `outputs`. If they are not valid, zero them and say so."""
    for action in range(len(outputs)):
        outputs[action] = 0.0
    run_program(tape, program, inputs, theta, registers, outputs)
    total, least = 0.0, 0.0
    for probability in outputs:
        total += probability
        least = min(least, probability)
    valid = abs(total - 1.0) <= SUM_TOLERANCE and least >= -ROUNDING
    for action in range(len(outputs)):
        outputs[action] = max(outputs[action], 0.0) if valid else 0.0
    return valid


@inline_kernel
def column_of(dynamics: Dynamics, slot: int) -> int:
    """A slot's column in `slot_cap`, `slot_width` and `slot_stride`."""
    return min(slot, int(dynamics.slot_cap.shape[1]) - 1)


@inline_kernel
def action_row(
    tape: Tape, dynamics: Dynamics, tables: Tables, features: Ints, t: int, state: int, scratch: int
) -> int:
    """The row of `tables.probability` and `log_probability` for an agent in `state` at time t.

    `features` is [T, F]. Counts too large for the table use scratch row 0 or 1, which holds only
    until the next call with the same `scratch`.
    """
    program, first = dynamics.program[t, state], dynamics.slot_start[state]
    row: int = dynamics.first_row[program] + 0  # as 64 bits
    for slot in range(dynamics.slot_start[state + 1] - first):
        value, column = features[t, dynamics.slot_feature[first + slot]], column_of(dynamics, slot)
        value = min(max(value, 0), dynamics.slot_cap[program, column])
        if value >= dynamics.slot_width[program, column]:
            row = len(tables.known) - 1 - scratch
            break
        row += value * dynamics.slot_stride[program, column]
    if not tables.known[row]:
        for slot in range(dynamics.slot_start[state + 1] - first):
            tables.inputs[slot] = max(features[t, dynamics.slot_feature[first + slot]], 0)
        fill_row(tape, tables, program, state, row)
    return row


@kernel
@shared
def fill_row(tape: Tape, tables: Tables, program: int, state: int, row: int) -> None:
    outputs = tables.outputs
    if not run_timestep(tape, program, tables.inputs, tables.theta, tables.registers, outputs):
        tables.invalid[0] = state
    for action in range(len(outputs)):
        tables.probability[row, action] = outputs[action]
        tables.log_probability[row, action] = math.log(outputs[action])
    tables.known[row] = row < len(tables.known) - 2


@kernel
@shared
def run_term(tape: Tape, kinds: Kinds, tables: Tables, kind: int, n: int, theta: Floats) -> float:
    """`log P(n; θ)` of one kind for any θ; NaN if its arguments are not valid there."""
    tables.inputs[0] = n
    for column in range(kinds.data.shape[1]):
        tables.inputs[column + 1] = kinds.data[kind, column]
    tables.outputs[0] = -math.inf
    run_program(tape, kinds.program[kind], tables.inputs, theta, tables.registers, tables.outputs)
    return tables.outputs[0]


@inline_kernel
def log_term(tape: Tape, kinds: Kinds, tables: Tables, kind: int, n: int) -> float:
    """`log P(n; θ)` of one kind at the tables' θ; -inf where it is zero or not valid."""
    if n < kinds.low[kind] or n > kinds.high[kind]:
        return -math.inf
    column = n - kinds.low[kind]
    remembered = column < tables.term.shape[1]
    if remembered and not math.isnan(tables.term[kind, column]):
        return tables.term[kind, column]
    value = run_term(tape, kinds, tables, kind, n, tables.theta)
    if math.isnan(value):
        value = -math.inf
    if remembered:
        tables.term[kind, column] = value
    return value


@inline_kernel
def log_factor(
    tape: Tape, kinds: Kinds, tables: Tables, factors: Factors, factor: int, n: int
) -> float:
    total = 0.0
    for term in range(factors.term_start[factor], factors.term_start[factor + 1]):
        total += log_term(tape, kinds, tables, factors.term_kind[term], n)
    return total


@kernel
def count_features(dynamics: Dynamics, occupancy: Ints, features: Ints) -> None:
    """Fill one time's `features` [F] from its `occupancy` [S]."""
    for feature in range(len(features)):
        features[feature] = 0
    for state in range(len(occupancy)):
        if occupancy[state]:
            for i in range(dynamics.membership_start[state], dynamics.membership_start[state + 1]):
                weight = dynamics.membership_weight[i]
                features[dynamics.membership_feature[i]] += weight * occupancy[state]


def timestep_probabilities(
    tape: Tape, dynamics: Dynamics, t: int, state: int, occupancy: Ints, theta: Floats
) -> Floats:
    """What the timestep returns, valid or not, from one time's `occupancy` [S]. Uses no table."""
    inputs = np.zeros(dynamics.most_slots)
    slots = dynamics.slot_feature[dynamics.slot_start[state] : dynamics.slot_start[state + 1]]
    for slot, feature in enumerate(slots):
        members = slice(dynamics.feature_start[feature], dynamics.feature_start[feature + 1])
        inputs[slot] = dynamics.feature_weight[members] @ occupancy[dynamics.feature_state[members]]
    outputs = np.zeros(dynamics.possible.shape[1])
    program = int(dynamics.program[t, state])
    run_program(tape, program, inputs, np.asarray(theta, float), np.zeros(tape.registers), outputs)
    return outputs
