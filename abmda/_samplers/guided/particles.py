"""A particle filter whose proposal is the guide, and whose weights look ahead by its quadratic.

With the first particle held to the chain's trajectory it is a Gibbs move (Andrieu, Doucet and
Holenstein, 2010). Either way its estimate of the evidence is one that θ can be accepted on.
"""

import math
from typing import NamedTuple

import numpy as np

from abmda._jit import Floats, Ints, kernel
from abmda._samplers.guided.extinction import extinction, quadratic
from abmda._samplers.guided.forward import take_stage
from abmda._samplers.guided.guide import Guide, widest
from abmda._samplers.guided.stages import Stages

_EFFECTIVE = 0.6  # the share of effective particles below which they are resampled


class Cloud(NamedTuple):
    innovations: Floats  # [particle, choice]
    offsets: Floats  # [stage]: uniform draws, for resampling after it
    flows: Floats  # [particle, edge]
    layers: Floats  # [stage % 2, particle, place]
    parent: Ints  # [stage, particle]: whom it goes on from after that stage
    weight: Floats  # [particle]: its log
    ahead: Floats  # [stage % 2, particle]: the quadratic, which is in the weight


def new_cloud(stages: Stages, particles: int) -> Cloud:
    edges, count = len(stages.label), len(stages.time)
    return Cloud(
        np.zeros((particles, edges - len(stages.kind))),
        np.zeros(count),
        np.zeros((particles, edges)),
        np.zeros((2, particles, widest(stages))),
        np.zeros((count, particles), np.int64),
        np.zeros(particles),
        np.zeros((2, particles)),
    )


@kernel
def run_particles(guide: Guide, cloud: Cloud, flows: Floats, evidence: Floats, held: bool) -> None:
    """Fill `flows` with one particle's, and each component's log `evidence`.

    If `held`, the first particle follows `flows`. A component in which the guide cannot do so is
    left as it is, with an evidence of zero.
    """
    stages, edge_of = guide.stages, guide.stages.edge_start
    for edge in range(len(flows) if held else 0):
        cloud.flows[0, edge] = flows[edge]
    for component in range(len(evidence)):
        first, last = stages.stage_start[component], stages.stage_start[component + 1] - 1
        evidence[component] = _filter(guide, cloud, first, last, held)
        if evidence[component] > -math.inf:
            chosen = cloud.parent[last, 0]
            for stage in range(last, first - 1, -1):
                sources = stages.source_start[stage], stages.source_start[stage + 1]
                for edge in range(edge_of[sources[0]], edge_of[sources[1]]):
                    flows[edge] = cloud.flows[chosen, edge]
                chosen = cloud.parent[stage - 1, chosen] if stage > first else 0


@kernel
def _filter(guide: Guide, cloud: Cloud, first: int, last: int, held: bool) -> float:
    particles, evidence = len(cloud.weight), 0.0
    for i in range(particles):
        cloud.weight[i] = 0.0
    for stage in range(first, last + 1):
        now, top = stage % 2, -math.inf
        for i in range(particles):
            if cloud.weight[i] == -math.inf:
                continue
            parent = cloud.parent[stage - 1, i] if stage > first else i
            before, after = cloud.layers[1 - now, parent], cloud.layers[now, i]
            back = held and i == 0
            gain = take_stage(
                guide, stage, before, after, cloud.innovations[i], cloud.flows[i], back
            )
            cloud.ahead[now, i] = quadratic(guide, stage, after) + extinction(guide, stage, after)
            gain += cloud.ahead[now, i] - (cloud.ahead[1 - now, parent] if stage > first else 0.0)
            cloud.weight[i] += gain if math.isfinite(gain) else -math.inf
            top = max(top, cloud.weight[i])
        if top == -math.inf or (held and cloud.weight[0] == -math.inf):
            return -math.inf
        total = squares = 0.0
        for i in range(particles):
            weight = math.exp(cloud.weight[i] - top)
            total, squares = total + weight, squares + weight * weight
            cloud.parent[stage, i] = i
        if stage == last or total * total < _EFFECTIVE * particles * squares:
            evidence += top + math.log(total / particles)
            _resample(cloud, stage, top, total, held and stage < last)
    return evidence


@kernel
def _resample(cloud: Cloud, stage: int, top: float, total: float, held: bool) -> None:
    """Systematically, round a circle, from a point that is in the first particle if it is held."""
    particles, parent = len(cloud.weight), 0
    own = math.exp(cloud.weight[0] - top)
    left = cloud.offsets[stage] * (own if held else total)
    for i in range(particles):
        while left >= own and not (held and i == 0):
            left, parent = left - own, (parent + 1) % particles
            own = math.exp(cloud.weight[parent] - top)
        cloud.parent[stage, i] = parent
        left += total / particles
    for i in range(particles):
        cloud.weight[i] = 0.0
