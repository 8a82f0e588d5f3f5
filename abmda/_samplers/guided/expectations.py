"""The tally that the guide expects, whose log probability has the gradient of Laplace's evidence.

That is Fisher's identity, with the reference in place of the posterior mean. It leaves out how the
volume around the reference changes with θ, which `LaplaceGradient` measures and adds.
"""

import math

import numpy as np

from abmda._jit import Flags, Floats, inline_kernel, kernel
from abmda._problem.arrays import Factors
from abmda._problem.problem import Problem
from abmda._samplers.guided.guide import Guide
from abmda._samplers.guided.joint import stand_near
from abmda._samplers.guided.laws import count_inputs, timestep
from abmda._samplers.guided.stages import Source, Stages
from abmda._samplers.guided.terms import log_number, log_reading
from abmda._samplers.theta.tally import Tally


def blank_tally(problem: Problem, stages: Stages) -> Tally:
    """With room for each source, each joint reading, and two counts of each term."""
    terms = len(problem.observations.term_kind) + len(problem.injections.term_kind)
    rows, width = (
        len(stages.kind) + len(stages.joint_reading) + 2 * terms,
        len(problem.tables(np.zeros(0)).inputs),
    )
    return Tally(
        np.zeros(rows, np.int32), np.zeros((rows, width)), np.zeros((rows, problem.actions))
    )


@kernel
def fill_expected(guide: Guide, wanted: Flags, tally: Tally, is_untallied: Flags) -> int:
    """Tally the `wanted` timesteps, and the terms that read θ. Returns the rows filled.

    An injection is left out, and marked, if the reference's number is at the edge of its law.
    """
    stages, reference, rows = guide.stages, guide.reference, 0
    for stage in range(len(stages.time)):
        before = reference.layers[stages.layer_start[max(stage - 1, 0)] :]
        for source in range(stages.source_start[stage], stages.source_start[stage + 1]):
            law = stages.law[source]
            if stages.kind[source] == Source.CELL.value and wanted[law]:
                rows += _add_cell(guide, source, before, tally, rows)
            elif stages.kind[source] == Source.BROOD.value:
                rows += _add_brood(guide, source, before, tally, rows)
            elif stages.kind[source] == Source.NUMBER.value:
                n = reference.flow[stages.edge_start[source]]
                low = float(math.floor(n))
                least = min(log_number(guide, law, low), log_number(guide, law, low + 1))
                is_untallied[law] = least == -math.inf
                if not is_untallied[law]:
                    rows = _add_terms(guide, guide.injections, law, n, tally, rows)
        for reading in range(stages.reading_start[stage], stages.reading_start[stage + 1]):
            n = reference.layers[stages.layer_start[stage] + stages.reading_place[reading]]
            low, factor = float(math.floor(n)), stages.reading_factor[reading]
            if log_reading(guide, factor, low) == -math.inf:
                low = n = low + 1
            if log_reading(guide, factor, low + 1) == -math.inf:
                n = low
            if log_reading(guide, factor, low) > -math.inf:
                rows = _add_terms(guide, guide.observations, factor, n, tally, rows)
        after = reference.layers[stages.layer_start[stage] :]
        for i in range(stages.joint_start[stage], stages.joint_start[stage + 1]):
            rows += _add_joint(guide, stages.joint_reading[i], after, tally, rows)
    return rows


@inline_kernel
def _add_joint(guide: Guide, reading: int, layer: Floats, tally: Tally, row: int) -> bool:
    """A joint reading that depends on θ is tallied at whole sums near the reference's."""
    if not (guide.joint.reads_parameters[reading] and stand_near(guide, reading, layer)):
        return False
    tally.program[row] = guide.joint.program[reading]
    for k in range(tally.inputs.shape[1]):
        tally.inputs[row, k] = guide.tables.inputs[k]
    for action in range(tally.counts.shape[1]):
        tally.counts[row, action] = 0.0 if action else 1.0
    return True


@inline_kernel
def _add_cell(guide: Guide, source: int, layer: Floats, tally: Tally, row: int) -> bool:
    """The timestep is run at whole counts, so the flows are its chances there, tilted."""
    stages, inputs, chance = guide.stages, guide.tables.inputs, guide.scratch.chance
    first, first_slot = stages.edge_start[source], stages.slot_start[source]
    count_inputs(guide, source, layer)
    for slot in range(stages.slot_start[source + 1] - first_slot):
        whole = max(math.floor(inputs[slot] + 0.5), stages.own_weight[first_slot + slot])
        tally.inputs[row, slot] = inputs[slot] = whole
    timestep(guide, source, chance)
    total = 0.0
    for edge in range(first, stages.edge_start[source + 1]):
        ratio = guide.reference.share[edge] / guide.laws.chance[edge]
        chance[edge - first] *= ratio if guide.laws.chance[edge] > 0 else 0.0
        total += chance[edge - first]
    tally.program[row] = stages.law[source]
    for action in range(tally.counts.shape[1]):
        tally.counts[row, action] = 0.0
    for edge in range(first, stages.edge_start[source + 1]):
        share = chance[edge - first] / total
        tally.counts[row, stages.label[edge]] = layer[stages.place[source]] * share
    return total > 0


@inline_kernel
def _add_brood(guide: Guide, source: int, layer: Floats, tally: Tally, row: int) -> bool:
    """Tally a brood's mean number of young, which the Poisson's log probability can take."""
    stages, inputs, chance = guide.stages, guide.tables.inputs, guide.scratch.chance
    edge, slots = (
        stages.edge_start[source],
        stages.slot_start[source + 1] - stages.slot_start[source],
    )
    count_inputs(guide, source, layer)
    for slot in range(slots):
        tally.inputs[row, slot] = inputs[slot] = math.floor(inputs[slot] + 0.5)
    if not (timestep(guide, source, chance) and guide.laws.chance[edge] > 0):
        return False
    tally.program[row] = stages.law[source]
    tally.inputs[row, slots] = guide.reference.flow[edge] * chance[0] / guide.laws.chance[edge]
    for action in range(tally.counts.shape[1]):
        tally.counts[row, action] = 0.0 if action else 1.0
    return True


@kernel
def _add_terms(
    guide: Guide, factors: Factors, factor: int, n: float, tally: Tally, row: int
) -> int:
    """A real count is shared between the whole ones beside it."""
    for term in range(factors.term_start[factor], factors.term_start[factor + 1]):
        kind = factors.term_kind[term]
        for count in range(int(n), math.ceil(n) + 1 if guide.kinds.reads_parameters[kind] else 0):
            tally.program[row], tally.inputs[row, 0] = guide.kinds.program[kind], count
            for column in range(guide.kinds.data.shape[1]):
                tally.inputs[row, column + 1] = guide.kinds.data[kind, column]
            for action in range(tally.counts.shape[1]):
                tally.counts[row, action] = 0.0 if action else 1 - abs(count - n)
            row += 1
    return row
