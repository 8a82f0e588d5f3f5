"""The chances of a source's edges: at whole counts, and between them for the reference."""

import math

from abmda._jit import Floats, inline_kernel, kernel
from abmda._problem.births import mean_at_inputs
from abmda._problem.tables import log_term, run_timestep
from abmda._samplers.guided.guide import Guide
from abmda._samplers.guided.stages import SEEDS, Source
from abmda._samplers.guided.terms import moments_of_number

_LEAST_CHANCE = 1e-6  # of the binomial that stands for a Poisson


@kernel
def take_theta(guide: Guide) -> None:
    """Work out every law for the tables' θ, at the reference as it stands."""
    stages, scratch = guide.stages, guide.scratch
    for program in range(len(scratch.seen)):
        scratch.seen[program] = -1
    for kind in range(len(scratch.moments)):
        scratch.moments[kind, 1] = math.nan
    for stage in range(len(stages.time)):
        layer = guide.reference.layers[stages.layer_start[max(stage - 1, 0)] :]
        for source in range(stages.source_start[stage], stages.source_start[stage + 1]):
            if reads_counts(guide, source):
                linearise(guide, source, layer)
            elif stages.kind[source] == Source.CELL.value:
                _constant_timestep(guide, source)
            elif stages.kind[source] == Source.POOL.value:
                _placing(guide, source)
            elif stages.kind[source] == Source.NUMBER.value:
                _number(guide, source)
            else:
                guide.laws.chance[stages.edge_start[source]] = 1.0


@inline_kernel
def reads_counts(guide: Guide, source: int) -> bool:
    return guide.stages.slot_start[source] < guide.stages.slot_start[source + 1]


@kernel
def count_inputs(guide: Guide, source: int, layer: Floats) -> None:
    stages, first = guide.stages, guide.stages.slot_start[source]
    for slot in range(first, stages.slot_start[source + 1]):
        total = 0.0
        for i in range(stages.member_start[slot], stages.member_start[slot + 1]):
            total += stages.member_weight[i] * layer[stages.member_place[i]]
        guide.tables.inputs[slot - first] = total


@kernel
def timestep(guide: Guide, source: int, chance: Floats) -> bool:
    """Fill `chance` from the tables' inputs. If the probabilities are not valid they are zero."""
    stages, tables, first = guide.stages, guide.tables, guide.stages.edge_start[source]
    program, outputs = stages.law[source], tables.outputs
    if stages.kind[source] == Source.BROOD.value:
        slots = stages.slot_start[source + 1] - stages.slot_start[source]
        mean = mean_at_inputs(guide.tape, tables, program, slots)
        chance[0] = min(mean / SEEDS, 0.5) if mean >= 0 else 0.0  # more could not be counted anyway
        chance[1] = 1 - chance[0] if mean >= 0 else 0.0
        return mean >= 0
    is_valid = run_timestep(
        guide.tape, program, tables.inputs, tables.theta, tables.registers, outputs
    )
    for edge in range(first, stages.edge_start[source + 1]):
        chance[edge - first] = outputs[stages.label[edge]]
    return is_valid


@kernel
def linearise(guide: Guide, source: int, layer: Floats) -> None:
    """The author wrote for whole counts, so interpolate from those next to a real layer."""
    stages, inputs, first = guide.stages, guide.tables.inputs, guide.stages.edge_start[source]
    first_slot, edges = stages.slot_start[source], stages.edge_start[source + 1] - first
    slots, chance = stages.slot_start[source + 1] - first_slot, guide.laws.chance[first:]
    base, other = guide.scratch.chance, guide.scratch.other
    slope = guide.laws.slope[stages.slope_start[source] :]
    count_inputs(guide, source, layer)
    for slot in range(slots):
        whole = float(max(math.floor(inputs[slot]), stages.own_weight[first_slot + slot]))
        slope[slot * edges], inputs[slot] = max(inputs[slot] - whole, 0.0), whole
    is_valid = timestep(guide, source, base)
    for i in range(edges):
        chance[i] = base[i] if is_valid else 1.0
    if not is_valid and stages.kind[source] == Source.BROOD.value:
        chance[0] = 0.0
    for slot in range(slots):
        whole, fraction = inputs[slot], slope[slot * edges]
        # A wider difference at large counts smooths over a timestep's steps.
        step = 1.0 + math.floor(math.sqrt(whole) / 2)
        inputs[slot] = whole + step
        if is_valid and not timestep(guide, source, other):
            step = -min(step, whole)
            inputs[slot] = whole + step
            step *= timestep(guide, source, other)
        inputs[slot] = whole
        for i in range(edges):
            slope[slot * edges + i] = (other[i] - base[i]) / step if is_valid and step else 0.0
            chance[i] += fraction * slope[slot * edges + i]
    total = 0.0
    for i in range(edges):
        chance[i] = max(chance[i], base[i] / 100)
        total += chance[i]
    for i in range(edges):
        chance[i] = chance[i] / total if total > 0 else 1 / edges


@kernel
def _constant_timestep(guide: Guide, source: int) -> None:
    stages, chance, seen = guide.stages, guide.laws.chance, guide.scratch.seen
    first, program = stages.edge_start[source], stages.law[source]
    edges, twin = stages.edge_start[source + 1] - first, seen[program]
    # Both have all the actions that the program can give, since no count rules any out.
    if twin >= 0 and stages.edge_start[twin + 1] - stages.edge_start[twin] == edges:
        for i in range(edges):
            chance[first + i] = chance[stages.edge_start[twin] + i]
    else:
        timestep(guide, source, chance[first:])
        seen[program] = source


@kernel
def _placing(guide: Guide, source: int) -> None:
    """The last edge takes the chance of its own site and all later ones."""
    stages, injections, chance = guide.stages, guide.injections, guide.laws.chance
    first, last = stages.edge_start[source], stages.edge_start[source + 1] - 1
    site, end = stages.label[first], injections.sums.member_start[stages.law[source] + 1]
    has_chances = len(injections.member_kind) > 0 and injections.member_kind[site] >= 0
    total = chance[last] = 0.0 if has_chances else float(end - site - (last - first))
    for i in range(end - site if has_chances else last - first):
        weight = 1.0
        if has_chances:
            kind = injections.member_kind[site + i]
            weight = math.exp(log_term(guide.tape, guide.kinds, guide.tables, kind, 1))
        chance[min(first + i, last)] = weight + (chance[last] if first + i >= last else 0.0)
        total += weight
    for edge in range(first, last + 1):
        chance[edge] /= total if total > 0 else 1.0


@kernel
def _number(guide: Guide, source: int) -> None:
    laws, factor, edge = guide.laws, guide.stages.law[source], guide.stages.edge_start[source]
    moments = guide.scratch.moments[guide.injections.term_kind[guide.injections.term_start[factor]]]
    if math.isnan(moments[1]):
        moments[0], moments[1] = moments_of_number(guide, factor)
    mean = moments[0] if moments[0] > 0 else 0.0
    dispersion = moments[1] / mean if mean > 0 else 0.0
    chance = max(1 - dispersion, _LEAST_CHANCE)
    laws.size[source], laws.unit[source] = mean / chance, max(dispersion, 1.0)
    laws.chance[edge], laws.chance[edge + 1] = chance, 1 - chance
    if laws.size[source] > 0:  # the reference keeps its number, as far as it can
        share = min(guide.reference.flow[edge] / laws.size[source], (1 + chance) / 2)
        guide.reference.share[edge], guide.reference.share[edge + 1] = share, 1 - share
