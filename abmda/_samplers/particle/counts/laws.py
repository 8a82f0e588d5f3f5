"""The probabilities of one state's actions, in each particle.

They depend on the counts that the timestep reads, and particles often agree on those. So each
distinct *law* is worked out once, and the particles are told which is theirs.
"""

import math

import numpy as np

from abmda._jit import Floats, inline_kernel, kernel
from abmda._problem.faults import Fault
from abmda._problem.tables import action_row, column_of, run_timestep
from abmda._problem.tape import weight_of
from abmda._samplers.particle.counts.effects import take_effects
from abmda._samplers.particle.counts.rows import Rows, add_row, drop, row_range

_LOOK_UP_WORK, _RUN_WORK = 20, 90


@kernel
def find_laws(r: Rows, state: int) -> int:
    """Fill `scratch.share` and, if there are several laws, `scratch.law`. Returns how many.

    A particle whose agents in this state have no valid probabilities is dropped.
    """
    dynamics, inputs, t = r.dynamics, r.plan.inputs, r.now[0].t - 1
    program, first, particles = (
        dynamics.program[t, state] + 0,
        dynamics.slot_start[state],
        len(r.weights),
    )
    code, laws = inputs.code[program], 1
    if inputs.sum_start[code + 1] > inputs.sum_start[code] or r.plan.effects.in_program[program]:
        laws = particles + 1
    for slot in range(dynamics.slot_start[state + 1] - first):
        if laws <= particles:
            least, greatest = _capped_range(r, program, first + 0, slot)
            laws *= greatest - least + 1
    if laws <= particles:
        are_valid = _list_laws(r, state, program, laws)
    else:
        laws, are_valid = particles, _one_law_each(r, state, program)
    if not are_valid:
        _drop_lawless(r, state, laws)
    return laws


@kernel
def _list_laws(r: Rows, state: int, program: int, laws: int) -> bool:
    """A law for each combination of counts, between the least and greatest of the particles."""
    dynamics, scratch, t = r.dynamics, r.scratch, r.now[0].t - 1
    first, law, stride = dynamics.slot_start[state] + 0, scratch.law, 1
    slots = dynamics.slot_start[state + 1] - first
    for slot in range(slots):
        least, greatest = _capped_range(r, program, first, slot)
        if greatest > least:
            values, top = r.features[dynamics.slot_feature[first + slot]], np.int32(greatest)
            for i in range(len(law)):
                law[i] = (law[i] if stride > 1 else 0) + (min(values[i], top) - least) * stride
            stride *= greatest - least + 1
            r.now[0].work += 2 * r.row_work
    are_valid = True
    for each in range(laws):
        rest = each
        for slot in range(slots):
            least, greatest = _capped_range(r, program, first, slot)
            above = rest
            if slot < slots - 1:
                rest, above = divmod(rest, greatest - least + 1)
            scratch.features[t, dynamics.slot_feature[first + slot]] = least + above
        row = action_row(r.tape, dynamics, r.tables, scratch.features, t, state, 0)
        are_valid &= _keep_law(r, each, r.tables.probability[row])
        r.now[0].work += _LOOK_UP_WORK if r.tables.known[row] else _RUN_WORK
    return are_valid


@kernel
def _one_law_each(r: Rows, state: int, program: int) -> bool:
    dynamics, inputs, scratch, tables = r.dynamics, r.plan.inputs, r.scratch, r.tables
    code, first = inputs.code[program], dynamics.slot_start[state] + 0
    slots = inputs.slot[inputs.slot_start[code] : inputs.slot_start[code + 1]]
    sums = inputs.sum_constant[inputs.sum_start[code] : inputs.sum_start[code + 1]]
    for slot in slots:
        count_feature(r, dynamics.slot_feature[first + slot] + 0)
    for k in range(len(sums)):
        which = int(r.tape.constants[r.tape.first_constant[program] + sums[k]])
        _weighted_sum(r, which, first, scratch.weighted[k])
    agents, are_valid = r.counts[1 - r.now[0].side, r.plan.row[state]], True
    for i in range(len(agents)):
        scratch.law[i] = i
        if agents[i]:
            for slot in slots:
                tables.inputs[slot] = r.features[dynamics.slot_feature[first + slot], i]
            for k in range(len(sums)):
                tables.inputs[dynamics.most_slots + k] = scratch.weighted[k, i]
            take_effects(r, i)
            run_timestep(
                inputs.tape, program, tables.inputs, tables.theta, tables.registers, tables.outputs
            )
            are_valid &= _keep_law(r, i, tables.outputs)
            r.now[0].work += _RUN_WORK
    return are_valid


@inline_kernel
def _keep_law(r: Rows, law: int, probability: Floats) -> bool:
    """Probabilities that are not valid have been set to zero."""
    share, rest = r.scratch.share, 0.0
    for action in range(len(probability) - 1, -1, -1):
        rest += probability[action]
        share[action, law] = probability[action] / rest if rest > 0 else 0.0
    r.scratch.is_valid[law] = rest > 0
    return rest > 0


@kernel
def _drop_lawless(r: Rows, state: int, laws: int) -> None:
    agents = r.counts[1 - r.now[0].side, r.plan.row[state]]
    for i in range(len(agents)):
        is_alive = agents[i] > 0 and r.log_weights[i] > -math.inf
        if is_alive and not r.scratch.is_valid[r.scratch.law[i] if laws > 1 else 0]:
            drop_invalid(r, i)


@kernel
def drop_invalid(r: Rows, particle: int) -> None:
    """The first such particle's counts and effects are kept, so that the user can be told."""
    before, states = 1 - r.now[0].side, r.plan.state[r.now[0].first_state :][: r.now[0].states]
    drop(r, particle, Fault.INVALID.value)
    if r.witness[0] < 0:
        r.witness[0] = r.now[0].t - 1
        for row in range(len(states)):
            r.witness[1 + states[row]] = (
                r.counts[before, row, particle] * r.is_occupied[before, row]
            )
        take_effects(r, particle)
        for i in range(len(r.witness_theta)):
            r.witness_theta[i] = r.tables.theta[i]


@inline_kernel
def _capped_range(r: Rows, program: int, first: int, slot: int) -> tuple[int, int]:
    """Of a slot's values, of which the program cannot tell those above a cap apart."""
    feature = r.dynamics.slot_feature[first + slot] + 0
    count_feature(r, feature)
    cap = r.dynamics.slot_cap[program, column_of(r.dynamics, slot)]
    return min(r.feature_range[feature, 1], cap), min(r.feature_range[feature, 2], cap)


@inline_kernel
def count_feature(r: Rows, feature: int) -> None:
    if r.feature_range[feature, 0] != r.now[0].stage:
        _count_afresh(r, feature)


@kernel
def _count_afresh(r: Rows, feature: int) -> None:
    """A feature's row, from the counts before the step."""
    dynamics, values, now = r.dynamics, r.features[feature], r.now[0]
    is_begun = False
    for k in range(dynamics.feature_start[feature], dynamics.feature_start[feature + 1]):
        row, weight = r.plan.row[dynamics.feature_state[k]], dynamics.feature_weight[k]
        if r.is_occupied[1 - now.side, row]:
            counts = r.counts[1 - now.side, row]
            if weight == 1:
                add_row(values, is_begun, counts)
            else:
                for i in range(len(values)):
                    values[i] = values[i] * is_begun + weight * counts[i]
            is_begun = True
            now.work += r.row_work
    for i in range(0 if is_begun else len(values)):
        values[i] = 0
    r.feature_range[feature, 0] = now.stage
    r.feature_range[feature, 1], r.feature_range[feature, 2] = row_range(values)
    now.work += r.row_work


@kernel
def _weighted_sum(r: Rows, which: int, first_slot: int, total: Floats) -> None:
    weights, known = r.tape.weights, r.scratch.weight
    for i in range(len(total)):
        total[i] = 0.0
    for k in range(weights.start[which], weights.start[which + 1]):
        feature, datum = r.dynamics.slot_feature[first_slot + weights.slot[k]] + 0, weights.datum[k]
        count_feature(r, feature)
        r.now[0].work += 2
        if r.feature_range[feature, 2] == 0:
            continue
        if math.isnan(known[datum]):
            formula = weights.formula[which]
            known[datum] = weight_of(r.tape, formula, datum, r.tables.theta, r.tables.registers)
            r.now[0].work += _RUN_WORK
        values, weight = r.features[feature], known[datum]
        for i in range(len(total)):
            total[i] += weight * values[i] if values[i] else 0.0
        r.now[0].work += 2 * r.row_work
