"""The readings of one stage: their sums in each particle, and their likelihoods."""

import math

from abmda._jit import kernel
from abmda._problem.joint import nearest_joint
from abmda._problem.likelihood import log_softened
from abmda._samplers.particle.counts.effects import take_effects
from abmda._samplers.particle.counts.rows import Rows, add_to_total, row_range

_TERM_WORK, _JOINT_WORK = 40, 300


@kernel
def score_readings(r: Rows) -> None:
    """Add the log likelihood of the readings that are now complete to each particle's weight."""
    plan, now = r.plan, r.now[0]
    for k in range(plan.cells.start[now.stage], plan.cells.start[now.stage + 1]):
        row = plan.row[plan.cells.item[k]]
        if r.is_occupied[now.side, row]:
            add_to_total(r, plan.sum_register[plan.cells.factor[k]], r.counts[now.side, row])
    for k in range(plan.joint_due.start[now.stage], plan.joint_due.start[now.stage + 1]):
        _score_joint(r, plan.joint_due.item[k])
    for k in range(plan.due.start[now.stage], plan.due.start[now.stage + 1]):
        _score(r, plan.due.item[k])


@kernel
def _score(r: Rows, factor: int) -> None:
    register, now, log_weights = r.plan.sum_register[factor], r.now[0], r.log_weights
    sums, table = r.totals[register], r.scratch.chance
    for i in range(0 if r.is_begun[register] else len(sums)):
        sums[i] = 0
    r.is_begun[register] = False
    least, greatest = row_range(sums)
    reads_effects = r.plan.effects.in_reading[factor]
    is_tabulated = greatest - least < len(sums) and not reads_effects
    for k in range(greatest - least + 1 if is_tabulated else len(sums)):
        n = least + k if is_tabulated else sums[k]
        if reads_effects:
            take_effects(r, k)
            table[k] = log_softened(
                r.tape, r.kinds, r.forgetful, r.observations, factor, n, now.price
            )
        else:
            table[k] = log_softened(r.tape, r.kinds, r.tables, r.observations, factor, n, now.price)
        now.work += _TERM_WORK * (1 + 2 * reads_effects)
    had_any = has_any = False
    for i in range(len(sums)):
        had_any |= log_weights[i] > -math.inf
        log_weights[i] += table[sums[i] - least if is_tabulated else i]
        has_any |= log_weights[i] > -math.inf
    if had_any and not has_any:
        r.strain[factor] = math.inf
    now.work += 12 * r.row_work


@kernel
def _score_joint(r: Rows, reading: int) -> None:
    joint, now = r.joint, r.now[0]
    factors = joint.input_factor[joint.input_start[reading] : joint.input_start[reading + 1]]
    for i in range(len(r.log_weights)):
        for k in range(len(factors)):
            register = r.plan.sum_register[max(factors[k], 0)]
            r.tables.inputs[k] = r.totals[register, i] * (factors[k] >= 0 and r.is_begun[register])
        found, distance = nearest_joint(r.tape, joint, r.tables, reading, now.price < math.inf)
        r.log_weights[i] += found - now.price * distance if distance else found
    now.work += _JOINT_WORK * len(r.log_weights)
