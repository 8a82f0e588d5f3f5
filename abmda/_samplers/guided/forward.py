"""The forward passes: the path that the guide expects, and the one that innovations give."""

import math

from abmda._jit import Floats, inline_kernel, kernel, shared
from abmda._problem.limits import MOST_AGENTS
from abmda._samplers.guided.backward import add_results, agents_of
from abmda._samplers.guided.choices import PendingChoice, choose, guided_share
from abmda._samplers.guided.guide import SCARCE, Guide, Witness
from abmda._samplers.guided.joint import log_joint
from abmda._samplers.guided.laws import count_inputs, linearise, reads_counts, timestep
from abmda._samplers.guided.stages import Source
from abmda._samplers.guided.terms import log_number, log_reading


@kernel
def follow(guide: Guide, step: float) -> None:
    """Move the reference to the path that the guide expects, or by a smaller `step` than 1."""
    stages, reference = guide.stages, guide.reference
    for stage in range(len(stages.time)):
        before = reference.layers[stages.layer_start[max(stage - 1, 0)] :]
        after = reference.layers[stages.layer_start[stage] :]
        width, offset = _begin(guide, stage, after, False)
        sources = range(stages.source_start[stage], stages.source_start[stage + 1])
        for source in sources:
            if reads_counts(guide, source):
                linearise(guide, source, before)
            chance = guide.laws.chance[stages.edge_start[source] :]
            _expect(guide, source, agents_of(guide, source, before), chance, offset)
        for source in sources:
            agents, unit, remaining = agents_of(guide, source, before), guide.laws.unit[source], 1.0
            last = stages.edge_start[source + 1] - 1
            for edge in range(stages.edge_start[source], last + 1):
                shares = _split(guide.scratch.tilted, edge - offset, last - offset)
                taken, left = shares
                if min(shares) > 0:
                    choice, n = edge - source, agents * remaining
                    g = step * guide.quadratics.gradient[choice] - _pull(guide, choice, width)
                    c = guide.quadratics.curvature[choice]
                    taken, left = guided_share(n, taken, left, unit * g, unit * c)
                    _settle(guide, edge, last, offset, n * (taken - shares[0]))
                reference.share[edge], remaining = remaining * taken, remaining * left
                reference.flow[edge] = agents * reference.share[edge]
                add_results(guide, edge, reference.flow[edge], after)
        for place in range(width):
            if not after[place] < MOST_AGENTS:  # or is not a number
                after[place] = MOST_AGENTS


@kernel
def transport(
    guide: Guide, innovations: Floats, flows: Floats, layers: Floats, weights: Floats, back: bool
) -> None:
    """Fill in a trajectory from its innovations, or if `back` the reverse, and each component's
    log weight. Going back, `innovations` must hold fresh normals."""
    stages = guide.stages
    for component in range(len(weights)):
        weights[component] = 0.0
        for stage in range(stages.stage_start[component], stages.stage_start[component + 1]):
            before = layers[stages.layer_start[max(stage - 1, 0)] :]
            after = layers[stages.layer_start[stage] :]
            weights[component] += take_stage(guide, stage, before, after, innovations, flows, back)
            if not weights[component] > -math.inf:
                weights[component] = -math.inf
                break


@kernel
@shared
def take_stage(
    guide: Guide,
    stage: int,
    before: Floats,
    after: Floats,
    innovations: Floats,
    flows: Floats,
    back: bool,
) -> float:
    """Returns the log of the stage's density, with its readings, over the guide's."""
    stages, scratch, weight = guide.stages, guide.scratch, 0.0
    width, offset = _begin(guide, stage, after, True)
    sources = range(stages.source_start[stage], stages.source_start[stage + 1])
    for source in sources:
        agents, chance = (
            agents_of(guide, source, before),
            guide.laws.chance[stages.edge_start[source] :],
        )
        if agents > 0 and reads_counts(guide, source):
            chance = scratch.chance
            count_inputs(guide, source, before)
            timestep(guide, source, chance)
        if not _expect(guide, source, agents, chance, offset) and agents > 0:
            guide.witness[Witness.STAGE.value] = stage
            for place in range(stages.layer_start[stage] - stages.layer_start[stage - 1]):
                guide.witness[Witness.LAYER.value + place] = before[place]
            return -math.inf
    for source in sources:
        n, last = agents_of(guide, source, before), stages.edge_start[source + 1] - 1
        is_number = stages.kind[source] == Source.NUMBER.value
        for edge in range(stages.edge_start[source], last):
            shares = _split(scratch.tilted, edge - offset, last - offset)
            if n > 0 and min(shares) > 0:
                choice, known = edge - source, flows[edge] if back else math.nan
                chances = _split(scratch.weight, edge - offset, last - offset)
                g = guide.quadratics.gradient[choice] - _pull(guide, choice, width)
                k, z, ratio = choose(
                    guide,
                    PendingChoice(source, edge, n, chances, shares, g),
                    innovations[choice],
                    known,
                )
                innovations[choice], weight = z, weight + ratio
                _settle(guide, edge, last, offset, k - n * shares[0])
            else:
                k = n if shares[0] > 0 else 0.0
                weight += log_number(guide, stages.law[source], k) if is_number else 0.0
            if not weight > -math.inf or (back and k != flows[edge]):
                return -math.inf
            flows[edge], n = k, n - k
            add_results(guide, edge, k, after)
        flows[last] = n
        add_results(guide, last, n, after)
    total = 0.0
    for place in range(width):
        total += after[place] * (stages.state[stages.layer_start[stage] + place] >= 0)
    for reading in range(stages.reading_start[stage], stages.reading_start[stage + 1]):
        count = after[stages.reading_place[reading]]
        weight += log_reading(guide, stages.reading_factor[reading], count)
    for i in range(stages.joint_start[stage], stages.joint_start[stage + 1]):
        weight += log_joint(guide, stages.joint_reading[i], after)
    return weight if total <= MOST_AGENTS else -math.inf


@kernel
def _begin(guide: Guide, stage: int, after: Floats, is_drawn: bool) -> tuple[int, int]:
    """Keep the reference's layer in `centre`, and clear `after`, which may be that very layer.

    Returns its width, and the stage's first edge.
    """
    stages, start = guide.stages, guide.stages.layer_start[stage]
    width = stages.layer_start[stage + 1] - start
    for place in range(width):
        guide.scratch.centre[place] = guide.reference.layers[start + place]
        guide.scratch.scarcity[place] = scarcity(guide, start + place) if is_drawn else 0.0
        guide.scratch.deviation[place] = -guide.reference.layers[start + place]
        after[place] = 0.0
    for reading in range(stages.reading_start[stage], stages.reading_start[stage + 1]):
        guide.scratch.scarcity[stages.reading_place[reading]] = 0.0
    return width, stages.edge_start[stages.source_start[stage]]


@inline_kernel
def _expect(guide: Guide, source: int, agents: float, chance: Floats, offset: int) -> bool:
    """Keep the chances, plain and tilted, and add the tilted mean to `deviation`."""
    first, end = guide.stages.edge_start[source], guide.stages.edge_start[source + 1]
    scratch, total = guide.scratch, 0.0
    for edge in range(first, end):
        scratch.weight[edge - offset] = chance[edge - first]
        scratch.tilted[edge - offset] = chance[edge - first] * guide.quadratics.tilt[edge]
        total += scratch.tilted[edge - offset]
    for edge in range(first, end if total > 0 else first):
        add_results(guide, edge, agents * scratch.tilted[edge - offset] / total, scratch.deviation)
    return total > 0


@inline_kernel
def _split(weights: Floats, i: int, last: int) -> tuple[float, float]:
    """The shares of one edge and of all that follow it. Each is exact, however near 0 it is."""
    rest = 0.0
    for j in range(i + 1, last + 1):
        rest += weights[j]
    total = weights[i] + rest
    return (weights[i] / total, rest / total) if total > 0 else (0.0, 1.0)


@inline_kernel
def _pull(guide: Guide, choice: int, width: int) -> float:
    row, scratch, pull = guide.quadratics.row[guide.stages.row_start[choice] :], guide.scratch, 0.0
    for place in range(width):
        deviation = scratch.deviation[place]
        if scratch.scarcity[place]:
            deviation /= 1 + deviation * scratch.scarcity[place]
        pull += row[place] * deviation
    return pull


@inline_kernel
def scarcity(guide: Guide, count: int) -> float:
    """In a scarce cell x the likelihood is less like a quadratic than like `a log x - b x`.

    So a deviation d pulls as if it were d / (1 + d × scarcity).
    """
    agents = guide.reference.layers[count]
    return 1 / (agents + 0.5) if agents < SCARCE and guide.stages.state[count] >= 0 else 0.0


@inline_kernel
def _settle(guide: Guide, edge: int, last: int, offset: int, excess: float) -> None:
    """More agents than expected take this edge, and so fewer are left for the later ones."""
    tilted, rest = guide.scratch.tilted, 0.0
    add_results(guide, edge, excess, guide.scratch.deviation)
    for later in range(edge + 1, last + 1):
        rest += tilted[later - offset]
    for later in range(edge + 1, last + 1):
        add_results(guide, later, -excess * tilted[later - offset] / rest, guide.scratch.deviation)
