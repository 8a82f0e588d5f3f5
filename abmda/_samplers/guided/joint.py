"""Readings of several sums at once, such as a tested sample, as the guide sees them.

The sums of one reading are all held in one layer. The weights take its exact likelihood there. The
backward pass takes a quadratic in those sums, from differences of the log likelihood ℓ at whole
counts c near the reference:

    ℓ(c + d) ≈ ℓ(c) + gᵀd - ½ dᵀH d.

A guide needs H to have no negative curvature, which a likelihood of shares does not promise. So H
is rebuilt by Cholesky's method, from the largest pivot down, while the pivots are positive.
"""

import math

from abmda._jit import Floats, kernel
from abmda._problem.joint import nearest_joint
from abmda._samplers.guided.guide import Guide
from abmda._samplers.guided.stages import NOTHING

_PINNED = 2.0  # the curvature along a sum that cannot change by itself, as for an exact count
_ROUNDING = 1e-9  # a pivot this far below the first is only the rounding of the differences


@kernel
def log_joint(guide: Guide, reading: int, layer: Floats) -> float:
    """The exact log likelihood at a layer of whole counts, if each is within its own bounds."""
    _put_sums(guide, reading, layer)
    return nearest_joint(guide.tape, guide.joint, guide.tables, reading, False)[0]


@kernel
def stand_near(guide: Guide, reading: int, layer: Floats) -> bool:
    """Put whole sums near a layer's in `tables.inputs`, at which the reading is possible."""
    _put_sums(guide, reading, layer)
    nearest_joint(guide.tape, guide.joint, guide.tables, reading, True)
    return nearest_joint(guide.tape, guide.joint, guide.tables, reading, False)[0] > -math.inf


@kernel
def add_joint(guide: Guide, reading: int, layer: Floats, width: int, heat: float) -> float:
    """Add the reading's quadratic, times `heat`, to the scratch one. Returns its height there."""
    if not stand_near(guide, reading, layer):
        return 0.0
    first, size = _inputs(guide, reading)
    places, scratch = guide.stages.joint_place[first:], guide.scratch
    height = _differentiate(guide, reading)
    centre, gradient, vector = scratch.sums[0], scratch.sums[1], scratch.sums[2]
    for k in range(size):
        if places[k] != NOTHING:
            centre[k] = layer[places[k]] - centre[k]  # from here on it is d
            height += gradient[k] * centre[k]
            scratch.linear[places[k]] += heat * gradient[k]
    least = 0.0
    for _ in range(size):  # H is the sum of pivot × vector × vectorᵀ
        pivot = _take_pivot(scratch.hessian, vector, size)
        if not pivot > least:
            break
        least, along = max(least, _ROUNDING * pivot), 0.0
        for k in range(size):
            along += vector[k] * centre[k]
        height -= pivot * along * along / 2
        for k in range(size):
            if places[k] != NOTHING:
                scratch.linear[places[k]] -= heat * pivot * along * vector[k]
                for i in range(size):
                    if places[i] != NOTHING:
                        entry = heat * pivot * vector[k] * vector[i]
                        scratch.square[places[k] * width + places[i]] += entry
    return heat * height


@kernel
def _inputs(guide: Guide, reading: int) -> tuple[int, int]:
    """Where the reading's sums begin among all readings', and how many it has."""
    first = guide.joint.input_start[reading] + 0
    return first, guide.joint.input_start[reading + 1] - first


@kernel
def _put_sums(guide: Guide, reading: int, layer: Floats) -> None:
    first, size = _inputs(guide, reading)
    for k in range(size):
        place = guide.stages.joint_place[first + k]
        guide.tables.inputs[k] = 0.0 if place == NOTHING else math.floor(layer[place] + 0.5)


@kernel
def _log_beside(guide: Guide, reading: int, k: int, step: float, i: int, other: float) -> float:
    """The log likelihood at the centre, with sum k moved by `step` and sum i by `other`."""
    (first, size), inputs, joint = _inputs(guide, reading), guide.tables.inputs, guide.joint
    for each in range(size):
        inputs[each] = guide.scratch.sums[0, each] + step * (each == k) + other * (each == i)
        if not joint.input_low[first + each] <= inputs[each] <= joint.input_high[first + each]:
            return -math.inf
    return nearest_joint(guide.tape, joint, guide.tables, reading, False)[0]


@kernel
def _differentiate(guide: Guide, reading: int) -> float:
    """From the sums in `tables.inputs`, fill in a centre c, with g and H. Returns ℓ(c)."""
    (first, size), sums, hessian = (
        _inputs(guide, reading),
        guide.scratch.sums,
        guide.scratch.hessian,
    )
    centre, gradient, spacing, above = sums[0], sums[1], sums[2], sums[3]
    for k in range(size):
        centre[k] = guide.tables.inputs[k]
    for k in range(size):  # a centre on an edge of what is possible steps inside it
        is_free = guide.stages.joint_place[first + k] != NOTHING
        spacing[k] = (1.0 + math.floor(math.sqrt(centre[k]) / 8)) * is_free
        for side in range(-1, 2, 2):
            step = side * spacing[k]
            is_edge = _log_beside(guide, reading, k, -step, k, 0.0) == -math.inf
            if is_edge and _log_beside(guide, reading, k, step, k, 0.0) > -math.inf:
                centre[k] += step * (_log_beside(guide, reading, k, step, k, step) > -math.inf)
    middle = _log_beside(guide, reading, size, 0.0, size, 0.0)
    for k in range(size):
        above[k] = _log_beside(guide, reading, k, spacing[k], k, 0.0)
        below = _log_beside(guide, reading, k, -spacing[k], k, 0.0)
        if spacing[k] and min(above[k], below) > -math.inf:
            gradient[k] = (above[k] - below) / 2 / spacing[k]
            hessian[k, k] = (2 * middle - above[k] - below) / spacing[k] ** 2
        else:
            gradient[k], hessian[k, k], above[k] = 0.0, _PINNED * (spacing[k] > 0), -math.inf
        for i in range(k):
            both = _log_beside(guide, reading, k, spacing[k], i, spacing[i])
            hessian[k, i] = hessian[i, k] = 0.0
            if min(both, above[k], above[i]) > -math.inf:
                bend = (above[k] + above[i] - both - middle) / (spacing[k] * spacing[i])
                hessian[k, i] = hessian[i, k] = bend
    return middle


@kernel
def _take_pivot(hessian: Floats, vector: Floats, size: int) -> float:
    """One step of Cholesky's method. Returns the pivot, and puts its column / it in `vector`."""
    top = 0
    for k in range(size):
        top = k if hessian[k, k] > hessian[top, top] else top
    pivot = hessian[top, top]
    if pivot > 0:
        for k in range(size):  # without negative curvature, no entry would exceed the pivot
            vector[k] = min(max(hessian[top, k] / pivot, -1.0), 1.0)
        for k in range(size):
            for i in range(size):
                hessian[k, i] -= pivot * vector[k] * vector[i]
    return pivot
