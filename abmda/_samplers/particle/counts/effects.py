"""Local random effects in the particles. `_problem/effects.py` says what they are.

Each particle has its own value of each effect, drawn from the prior before the run. An effect is
*live* from the first stage that reads it to the last. Until then nothing has depended on it, and
while it is live a particle inherits it with the counts.
"""

import math

from abmda._jit import Ints, inline_kernel, kernel
from abmda._problem.tables import run_timestep
from abmda._samplers.particle.counts.rows import Rows

_CHECK_WORK = 60


@inline_kernel
def take_effects(r: Rows, particle: int) -> None:
    """Put one particle's live effects into θ, for a program that is not looked up in a table."""
    live, stage = r.plan.effects.live, r.now[0].stage
    for k in range(live.start[stage], live.start[stage + 1]):
        r.tables.theta[live.factor[k]] = r.effects[live.item[k], particle]


@kernel
def check_effects(r: Rows) -> None:
    """As a stage begins, give no weight to the particles whose effects the prior cuts off."""
    now, tables, live, checks = r.now[0], r.tables, r.plan.effects.live, r.plan.effects.checks
    programs = checks.item[checks.start[now.stage] : checks.start[now.stage + 1]]
    for i in range(len(r.log_weights) if live.start[now.stage] < live.start[now.stage + 1] else 0):
        is_allowed = True
        for k in range(live.start[now.stage], live.start[now.stage + 1]):
            is_allowed &= not math.isnan(r.effects[live.item[k], i])
        if len(programs):
            take_effects(r, i)
        for program in programs:
            is_allowed &= run_timestep(
                r.tape, program, tables.inputs, tables.theta, tables.registers, tables.outputs
            )
        if not is_allowed:
            r.log_weights[i], now.has_dropped = -math.inf, 1
    now.work += _CHECK_WORK * len(programs) * len(r.log_weights)


@kernel
def inherit_effects(r: Rows, parents: Ints) -> None:
    """Those that a later stage reads. The others stay in the columns that last read them."""
    live, stage, spare = r.plan.effects.live, r.now[0].stage, r.scratch.chance
    for effect in live.item[live.start[stage] : live.start[stage + 1]]:
        if r.plan.effects.last[effect] > stage:
            for i in range(len(spare)):
                spare[i] = r.effects[effect, parents[i]]
            for i in range(len(spare)):
                r.effects[effect, i] = spare[i]
