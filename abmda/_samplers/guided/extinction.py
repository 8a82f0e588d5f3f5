"""What a layer promises for the later readings: the guide's quadratic, and the harm of dying out.

No quadratic shows that an epidemic with one case may grow, and that one with none cannot. So
warm-up empties the scarce cells of each layer in turn, and tries to go on from there. Where that
fails they are *vital*, and a particle that has none of them left is soon replaced.
"""

import math

import numpy as np

from abmda._jit import Floats, inline_kernel, kernel
from abmda._samplers.guided.forward import scarcity, take_stage
from abmda._samplers.guided.guide import SCARCE, Guide

_SOMEONE = 0.7  # agents of the reference, below which it expects to die out anyway
_RUINOUS = 15.0  # a fall of the log weight below what the quadratic expects
_HARM = 5.0  # no more, since a path that dies out and returns must still have its chance


@kernel
def find_vital_cells(guide: Guide, innovations: Floats, flows: Floats, layers: Floats) -> None:
    """Each row of `innovations` is one try. The other two are scratch."""
    stages = guide.stages
    for component in range(len(stages.stage_start) - 1):
        end = stages.stage_start[component + 1]
        for stage in range(stages.stage_start[component], end):
            start, scarce = stages.layer_start[stage], 0.0
            width = stages.layer_start[stage + 1] - start
            for i in range(width):
                agents = guide.reference.layers[start + i]
                matters = guide.quadratics.square[stages.square_start[stage] + i * width + i] > 0
                is_scarce = matters and scarcity(guide, start + i) > 0
                guide.vital[start + i], scarce = is_scarce, scarce + is_scarce * agents
                layers[start + i] = 0 if is_scarce else math.floor(agents + 0.5)
            is_vital = _SOMEONE < scarce < SCARCE
            for row in range(len(innovations)):
                tried = innovations[row]
                is_vital = is_vital and _is_ruined(guide, stage, end, tried, flows, layers)
            for i in range(0 if is_vital else width):
                guide.vital[start + i] = False


@kernel
def _is_ruined(
    guide: Guide, stage: int, end: int, innovations: Floats, flows: Floats, layers: Floats
) -> bool:
    start = guide.stages.layer_start
    weight = -guide.quadratics.to_come[stage] - quadratic(guide, stage, layers[start[stage] :])
    for later in range(stage + 1, end):
        before, after = layers[start[later - 1] :], layers[start[later] :]
        weight += take_stage(guide, later, before, after, innovations, flows, False)
        if weight == -math.inf:
            break
    return weight < -_RUINOUS


@inline_kernel
def extinction(guide: Guide, stage: int, layer: Floats) -> float:
    start, harm = guide.stages.layer_start[stage], 0.0
    for i in range(guide.stages.layer_start[stage + 1] - start):
        if guide.vital[start + i]:
            if layer[i] > 0:
                return 0.0
            harm = _HARM
    return -harm


@kernel
def quadratic(guide: Guide, stage: int, layer: Floats) -> float:
    start = guide.stages.layer_start[stage]
    width, deviation, total = (
        guide.stages.layer_start[stage + 1] - start,
        guide.scratch.deviation,
        0.0,
    )
    for i in range(width):
        deviation[i] = plain = layer[i] - guide.reference.layers[start + i]
        if scarcity(guide, start + i):  # whose square is then near the integral of the pull
            deviation[i] /= np.cbrt(1 + plain * scarcity(guide, start + i))
        row = guide.quadratics.square[guide.stages.square_start[stage] + i * width :]
        pull = row[i] * deviation[i] / 2
        for j in range(i):
            pull += row[j] * deviation[j]
        total += plain * guide.quadratics.linear[start + i] - deviation[i] * pull
    return total
