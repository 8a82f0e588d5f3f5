"""The backward pass, which carries the quadratic from the last reading to the first choice.

Each source's chances are tilted until its mean is the reference. The tilt is summed out exactly,
which keeps the guide good at small counts. What is left is taken as normal, so that summing out a
choice is an update of rank one.

This is the Riccati recursion of a backward information filter. Let d be a layer's deviation from
the reference. The log likelihood of all later readings is taken to be

    V(d) = constant + gᵀd - ½ dᵀH d,    where g is `linear` and H is `square`.

Going backward through a stage, three things change it.

1. A reading of one count, with log likelihood ℓ, adds ℓ′ to that count's g and -ℓ″ to its H.
   One of several counts adds a quadratic in them, as in `joint`.
2. A choice sends u more agents along its edge than their tilted mean, with u ~ Normal(0, v), and so
   moves the layer by u s (`step`). Let r = H s (`row`), c = sᵀr (`curvature`), and b = sᵀg less the
   slope of the tilt's cost (`gradient`). With w = v / (1 + c v) (`shrunk`), integrating u out gives

       constant += ½ w b² + ½ log(w / v),    g -= w b r,    H -= w r rᵀ.

   Given d, u then has the mean w (b - rᵀd) and the variance w.
3. The layer's tilted mean is a function of the layer before, with Jacobian J. So there

       g ← Jᵀg less the gradient of the tilts' cost,    H ← JᵀH J.
"""

import math

from abmda._jit import Floats, inline_kernel, kernel
from abmda._samplers.guided.guide import Guide
from abmda._samplers.guided.joint import add_joint
from abmda._samplers.guided.stages import NOTHING, Source
from abmda._samplers.guided.terms import expand_reading

_LEAST_TILT, _MOST_TILT = 1e-9, 1e6
_GAP = 1e-5  # as a share of a count


@kernel
def look_back(guide: Guide, heat: float) -> tuple[float, float, float]:
    """For the likelihood to the power `heat`, three numbers in the scale of the log density.

    They are the reference's own height, which is -inf unless it is continuous; what a step of
    Newton's method would gain; and Laplace's estimate of the evidence.
    """
    stages, scratch, found = guide.stages, guide.scratch, guide.quadratics
    height = gain = evidence = 0.0
    for component in range(len(stages.stage_start) - 1):
        first, last = stages.stage_start[component], stages.stage_start[component + 1] - 1
        to_come = 0.0
        for stage in range(last, first - 1, -1):
            found.to_come[stage], start = to_come, stages.layer_start[stage]
            width = stages.layer_start[stage + 1] - start
            linear, square = found.linear[start:], found.square[stages.square_start[stage] :]
            for i in range(width):
                scratch.linear[i] = linear[i] = linear[i] if stage < last else 0.0
                scratch.deviation[i] = -guide.reference.layers[start + i]
            for i in range(width * width):
                scratch.square[i] = square[i] = square[i] if stage < last else 0.0
            readings = _add_readings(guide, stage, width, heat)
            height, to_come = height + readings, to_come + readings
            layer = guide.reference.layers[stages.layer_start[max(stage - 1, 0)] :]
            sources = stages.source_start[stage], stages.source_start[stage + 1]
            for source in range(sources[1] - 1, sources[0] - 1, -1):
                cost, more, volume = _sum_out(guide, stage, source, layer, width)
                height, gain, to_come = height - cost, gain + more, to_come + more + volume - cost
            if _has_gap(guide, start, width):
                height, to_come = -math.inf, to_come + _close_gap(guide, width)
            if stage > first:
                _pull_back(guide, stage, layer, width)
        evidence += to_come
    return height, gain, evidence


@inline_kernel
def agents_of(guide: Guide, source: int, layer: Floats) -> float:
    if guide.stages.kind[source] >= Source.NUMBER.value:
        return guide.laws.size[source]
    return layer[guide.stages.place[source]]


@inline_kernel
def add_results(guide: Guide, edge: int, agents: float, layer: Floats) -> None:
    stages = guide.stages
    for i in range(stages.result_start[edge], stages.result_start[edge + 1]):
        layer[stages.result_place[i]] += agents * stages.result_amount[i]


@inline_kernel
def add_multiple(total: Floats, factor: float, more: Floats, width: int) -> None:
    for i in range(width):
        total[i] += factor * more[i]


@kernel
def _add_readings(guide: Guide, stage: int, width: int, heat: float) -> float:
    stages, total = guide.stages, 0.0
    for reading in range(stages.reading_start[stage], stages.reading_start[stage + 1]):
        place = stages.reading_place[reading]
        n = guide.reference.layers[stages.layer_start[stage] + place]
        height, gradient, curvature = expand_reading(guide, stages.reading_factor[reading], n)
        guide.quadratics.reading[reading, 0] = heat * gradient
        guide.quadratics.reading[reading, 1] = heat * curvature
        guide.scratch.linear[place] += heat * gradient
        guide.scratch.square[place * width + place] += heat * curvature
        total += heat * height
    layer = guide.reference.layers[stages.layer_start[stage] :]
    for i in range(stages.joint_start[stage], stages.joint_start[stage + 1]):
        total += add_joint(guide, stages.joint_reading[i], layer, width, heat)
    return total


@kernel
def _sum_out(
    guide: Guide, stage: int, source: int, layer: Floats, width: int
) -> tuple[float, float, float]:
    """Tilt a source, add its mean to `deviation`, and sum out its choices from the last.

    Returns what the tilt costs, what Newton's step would gain, and the log of the volume left.
    """
    stages, scratch, found = guide.stages, guide.scratch, guide.quadratics
    first, last = stages.edge_start[source], stages.edge_start[source + 1] - 1
    chance, unit, total = guide.laws.chance, guide.laws.unit[source], 0.0
    agents, reference = agents_of(guide, source, layer), guide.reference
    if first == last:
        offset = first - stages.edge_start[stages.source_start[stage]]
        scratch.tilted[offset], scratch.weight[offset] = 1.0, 0.0
        add_results(guide, first, agents, scratch.deviation)
        return 0.0, 0.0, 0.0
    by_flow = agents > 0 and stages.kind[source] != Source.NUMBER.value
    for edge in range(first, last + 1):
        share = reference.flow[edge] / agents if by_flow else reference.share[edge]
        tilt = share / chance[edge] if chance[edge] > 0 else 1.0
        found.tilt[edge] = min(max(tilt, _LEAST_TILT), _MOST_TILT)
        total += chance[edge] * found.tilt[edge]
    offset = stages.edge_start[stages.source_start[stage]]
    gain = rest = rest_cost = 0.0
    volume = 1.0
    linear, square, direction = scratch.linear, scratch.square, scratch.direction
    for i in range(width):
        direction[i] = 0.0  # the later edges' results, weighed by their shares
    for edge in range(last, first - 1, -1):
        found.tilt[edge] /= total if total > 0 else 1.0
        share = scratch.tilted[edge - offset] = chance[edge] * found.tilt[edge]
        cost = math.log(found.tilt[edge]) / unit
        scratch.weight[edge - offset] = cost
        add_results(guide, edge, agents * share, scratch.deviation)
        if edge < last:
            choice, scale = edge - source, 1 / rest if rest > 0 else 0.0
            row, gradient = found.row[stages.row_start[choice] :], rest_cost * scale - cost
            step = scratch.product
            for i in range(width):
                row[i], step[i] = 0.0, -scale * direction[i]
            add_results(guide, edge, 1.0, step)
            for i in range(width):
                if step[i]:
                    gradient += step[i] * linear[i]
                    add_multiple(row, step[i], square[i * width :], width)
            curvature = 0.0
            for i in range(width):
                curvature += step[i] * row[i]
            found.gradient[choice], found.curvature[choice] = gradient, max(curvature, 0.0)
            variance = unit * agents * share * rest
            if variance > 0:
                variance /= share + rest
                shrunk = variance / (1 + max(curvature, 0.0) * variance)
                gain, volume = gain + shrunk * gradient**2 / 2, volume * shrunk / variance
                add_multiple(linear, -shrunk * gradient, row, width)
                for i in range(width):
                    if row[i]:
                        add_multiple(square[i * width :], -shrunk * row[i], row, width)
        if edge > first:
            add_results(guide, edge, share, direction)
        rest, rest_cost = rest + share, rest_cost + share * cost
    return agents * rest_cost, gain, math.log(volume) / 2


@inline_kernel
def _has_gap(guide: Guide, start: int, width: int) -> bool:
    for i in range(width):
        if abs(guide.scratch.deviation[i]) > _GAP * (100 + guide.reference.layers[start + i]):
            return True
    return False


@kernel
def _close_gap(guide: Guide, width: int) -> float:
    """Centre the quadratic on the layer that the tilted means make, not on the reference's."""
    linear, gap, evidence = guide.scratch.linear, guide.scratch.deviation, 0.0
    for i in range(width):
        evidence += linear[i] * gap[i] / 2
    for i in range(width):
        add_multiple(linear, -gap[i], guide.scratch.square[i * width :], width)
    for i in range(width):
        evidence += linear[i] * gap[i] / 2
    return evidence


@kernel
def _pull_back(guide: Guide, stage: int, layer: Floats, width: int) -> None:
    """Write the quadratic in the layer before, through the Jacobian J of the tilted means."""
    stages, scratch = guide.stages, guide.scratch
    before = stages.layer_start[stage] - stages.layer_start[stage - 1]
    linear = guide.quadratics.linear[stages.layer_start[stage - 1] :]
    square = guide.quadratics.square[stages.square_start[stage - 1] :]
    jacobian, product = scratch.jacobian, scratch.product  # both [place before, place]
    for i in range(before * width):
        jacobian[i] = product[i] = 0.0
    for i in range(before):
        linear[i] = 0.0
    for source in range(stages.source_start[stage], stages.source_start[stage + 1]):
        if stages.kind[source] != Source.NUMBER.value:
            _differentiate(guide, stage, source, layer, linear, width)
    for i in range(before):
        for j in range(width):
            entry = jacobian[i * width + j]
            if entry:
                linear[i] += entry * scratch.linear[j]
                add_multiple(product[i * width :], entry, scratch.square[j * width :], width)
    for i in range(before):
        for k in range(i + 1):
            square[i * before + k] = 0.0
        for j in range(width):
            entry = jacobian[i * width + j]
            if entry:
                for k in range(i + 1):
                    square[i * before + k] += entry * product[k * width + j]
        for k in range(i):
            square[k * before + i] = square[i * before + k]


@kernel
def _differentiate(
    guide: Guide, stage: int, source: int, layer: Floats, linear: Floats, width: int
) -> None:
    """Add a source's part of J, and to `linear` the gradient of what its tilt costs."""
    stages, scratch, tilt = guide.stages, guide.scratch, guide.quadratics.tilt
    first, place = stages.edge_start[source], stages.place[source]
    edges, within = (
        stages.edge_start[source + 1] - first,
        stages.edge_start[stages.source_start[stage]],
    )
    share, cost = scratch.tilted[first - within :], scratch.weight[first - within :]
    for i in range(edges if place != NOTHING else 0):
        add_results(guide, first + i, share[i], scratch.jacobian[place * width :])
        linear[place] -= share[i] * cost[i]
    slope = guide.laws.slope[stages.slope_start[source] :]
    for slot in range(stages.slot_start[source], stages.slot_start[source + 1]):
        growth = 0.0  # of the tilted chances' total
        for i in range(edges):
            growth += slope[i] * tilt[first + i]
        for member in range(stages.member_start[slot], stages.member_start[slot + 1]):
            counted, agents = (
                stages.member_place[member],
                agents_of(guide, source, layer) * stages.member_weight[member],
            )
            linear[counted] += agents * growth
            for i in range(edges):
                change = agents * (slope[i] * tilt[first + i] - share[i] * growth)
                add_results(guide, first + i, change, scratch.jacobian[counted * width :])
                linear[counted] -= change * cost[i]
        slope = slope[edges:]
