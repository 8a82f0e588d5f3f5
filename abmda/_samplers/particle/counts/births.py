"""The births of one step, in all the particles."""

import math

from abmda._jit import Ints, kernel
from abmda._problem.births import mean_at_inputs
from abmda._problem.faults import Fault
from abmda._samplers.particle.counts.draws import poisson, stage_key, subkey
from abmda._samplers.particle.counts.effects import take_effects
from abmda._samplers.particle.counts.laws import count_feature, drop_invalid
from abmda._samplers.particle.counts.rows import Rows, add_agents, add_to_total, admit, drop

_DRAW_WORK, _SLOT_WORK = 110, 15


@kernel
def take_births(r: Rows, events: Ints) -> None:
    """After the step's actions. Unless `events` is empty, it gets particle 0's."""
    now, broods, observed = r.now[0], r.plan.broods, r.plan.events
    component, young = now.stage // (len(r.dynamics.program) + 1), r.scratch.taken
    for brood in broods.item[broods.start[component] : broods.start[component + 1]]:
        heir, column = r.births.heir[brood] + 0, r.births.column[brood]
        event = heir * r.dynamics.possible.shape[1] + column
        if r.births.program[now.t - 1, brood] < 0 or not _draw_young(r, brood, event):
            continue
        admit(r, young, 1)
        add_agents(r, heir, young)
        for k in range(observed.start[now.stage], observed.start[now.stage + 1]):
            if observed.item[k] == event:
                add_to_total(r, r.plan.sum_register[observed.factor[k]], young)
        if len(events):
            events[now.t - 1, heir, column] = young[0]


@kernel
def _draw_young(r: Rows, brood: int, event: int) -> bool:
    """Fill `scratch.taken`. False if no particle has any."""
    now, births, young, has_any = r.now[0], r.births, r.scratch.taken, False
    program, key = births.program[now.t - 1, brood] + 0, stage_key(r, event)
    features = births.slot_feature[births.slot_start[brood] : births.slot_start[brood + 1]]
    for feature in features:
        count_feature(r, feature + 0)
    for i in range(len(young)):
        young[i] = 0
        if r.log_weights[i] == -math.inf:
            continue
        for slot in range(len(features)):
            r.tables.inputs[slot] = r.features[features[slot], i]
        take_effects(r, i)
        mean = mean_at_inputs(r.tape, r.tables, program, len(features))
        if math.isnan(mean):
            drop_invalid(r, i)
            continue
        n = poisson(subkey(key, now.column + i), min(mean, 2.0 * r.most_agents))
        if n > r.most_agents:
            drop(r, i, Fault.TOO_MANY.value)
        else:
            young[i], has_any = n, has_any or n > 0
    now.work += len(young) * (_DRAW_WORK + _SLOT_WORK * len(features))
    return has_any
