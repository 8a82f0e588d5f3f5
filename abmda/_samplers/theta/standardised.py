"""A child's place within its prior, which can be held while its parents move.

On its natural scale, each prior that has parents is stood for by two exponential tails that meet at
its location. With spreads s₋ and s₊, the side ± has the weight w = s± / (s₋ + s₊), and the chance
of lying beyond v on that side is

    P = w exp(-|v - location| / s±).

The weight past the start of an edge is spread evenly over that edge, as in the prior itself. A
child keeps its side and its P. Where the two spreads are equal, that just shifts and stretches it.
A beta or a gamma with a small shape has nearly such tails, so it too follows its parents closely.
The stand-in need not be right, since its density enters each ratio.
"""

import math
from typing import NamedTuple

from abmda._jit import Flags, Floats, inline_kernel, kernel
from abmda._problem.hierarchy import LOCATION, SPREADS, Hierarchy, run_prior
from abmda._samplers.theta.scale import constrain, unconstrain

_ROUNDING = 1e-13  # a spread this small beside its location has lost its digits
_DIFFUSE = 2.0  # a spread on the scale of a logarithm or a logit


class CarryScratch(NamedTuple):
    has_collapsed: Flags  # one flag, which a carry may raise
    before: Floats  # θ
    after: Floats
    registers: Floats
    old: Floats  # a prior's outputs
    new: Floats
    natural: Floats  # one number


@kernel
def carry(
    hierarchy: Hierarchy, bounds: Floats, start: Floats, free: Floats, scratch: CarryScratch
) -> float:
    """Have the children in `free` follow what differs from `start`. Returns the log Jacobian."""
    before, after, old, new, total = scratch.before, scratch.after, scratch.old, scratch.new, 0.0
    if min(constrain(bounds, start, before), constrain(bounds, free, after)) == -math.inf:
        return -math.inf
    for program in range(len(hierarchy.parameter)):
        run_prior(hierarchy, program, before, scratch.registers, old)
        run_prior(hierarchy, program, after, scratch.registers, new)
        scratch.has_collapsed[0] |= old[SPREADS] < _ROUNDING * abs(old[LOCATION])
        has_moved = False
        for output in range(LOCATION, len(old)):
            has_moved |= old[output] != new[output]
        if has_moved:
            side, log_tail, there = _place_of(hierarchy, program, bounds, free, old, scratch)
            total += there - _put(hierarchy, program, bounds, free, side, log_tail, new, scratch)
            if not abs(total) < math.inf:
                return -math.inf
    return total


@kernel
def redraw(
    hierarchy: Hierarchy,
    program: int,
    bounds: Floats,
    free: Floats,
    u: float,
    scratch: CarryScratch,
) -> float:
    """Draw one child from its stand-in, by a uniform u. Returns the log odds of the way back."""
    law = scratch.old
    constrain(bounds, free, scratch.after)
    run_prior(hierarchy, program, scratch.after, scratch.registers, law)
    back = _place_of(hierarchy, program, bounds, free, law, scratch)[2]
    odds = back - _put(hierarchy, program, bounds, free, 0, math.log(u), law, scratch)
    return odds if abs(odds) < math.inf else -math.inf


@kernel
def note_diffuse(
    hierarchy: Hierarchy, bounds: Floats, free: Floats, scratch: CarryScratch, is_diffuse: Flags
) -> None:
    law = scratch.old
    constrain(bounds, free, scratch.after)
    for program in range(len(is_diffuse)):
        run_prior(hierarchy, program, scratch.after, scratch.registers, law)
        has_bound = hierarchy.natural[program, 0] > -math.inf
        is_diffuse[program] |= has_bound and max(law[SPREADS], law[SPREADS + 1]) > _DIFFUSE


@kernel
def _place_of(
    hierarchy: Hierarchy,
    program: int,
    bounds: Floats,
    free: Floats,
    law: Floats,
    scratch: CarryScratch,
) -> tuple[int, float, float]:
    """A child's side, its log P, and the stand-in's log density on the unconstrained scale."""
    i = hierarchy.parameter[program]
    link, value = hierarchy.natural[program : program + 1], scratch.after[i : i + 1]
    unconstrain(link, value, scratch.natural)
    v = scratch.natural[0]
    stretch = constrain(bounds[i : i + 1], free[i : i + 1], value)
    stretch -= constrain(link, scratch.natural, value)
    side = 1 if v > law[LOCATION] else 0
    inner, outer, log_edge = _edge(hierarchy, program, side, law)
    log_tail = _log_weight(side, law) - abs(v - law[LOCATION]) / law[SPREADS + side]
    if log_tail >= log_edge:
        return side, log_tail, stretch + log_tail - math.log(law[SPREADS + side])
    log_tail = log_edge + math.log((outer - v) / (outer - inner))
    return side, log_tail, stretch + log_edge - math.log(abs(outer - inner))


@kernel
def _put(
    hierarchy: Hierarchy,
    program: int,
    bounds: Floats,
    free: Floats,
    side: int,
    log_tail: float,
    law: Floats,
    scratch: CarryScratch,
) -> float:
    """The inverse of `_place_of`. Returns the log density, or NaN outside the child's bounds."""
    if log_tail > _log_weight(side, law):  # that is past the location
        side, log_tail = 1 - side, math.log(-math.expm1(log_tail))
    inner, outer, log_edge = _edge(hierarchy, program, side, law)
    if log_tail >= log_edge:
        distance = (_log_weight(side, law) - log_tail) * law[SPREADS + side]
        scratch.natural[0] = law[LOCATION] + (2 * side - 1) * distance
        density = log_tail - math.log(law[SPREADS + side])
    else:
        scratch.natural[0] = outer + (inner - outer) * math.exp(log_tail - log_edge)
        density = log_edge - math.log(abs(outer - inner))
    i = hierarchy.parameter[program]
    own, value = bounds[i : i + 1], scratch.after[i : i + 1]
    density -= constrain(hierarchy.natural[program : program + 1], scratch.natural, value)
    if not own[0, 0] < value[0] < own[0, 1]:
        return math.nan
    unconstrain(own, value, free[i : i + 1])
    return density + constrain(own, free[i : i + 1], value)


@inline_kernel
def _log_weight(side: int, law: Floats) -> float:
    return math.log(law[SPREADS + side] / (law[SPREADS] + law[SPREADS + 1]))


@inline_kernel
def _edge(hierarchy: Hierarchy, program: int, side: int, law: Floats) -> tuple[float, float, float]:
    """Where it begins and ends, and the log of its weight. One that holds the location is none."""
    inner, outer = hierarchy.edges[program, side, 0], hierarchy.edges[program, side, 1]
    reach = (2 * side - 1) * (inner - law[LOCATION])
    log_weight = _log_weight(side, law) - reach / law[SPREADS + side]
    return inner, outer, log_weight if reach > 0 else -math.inf
