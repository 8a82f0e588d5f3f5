"""Slice sampling of θ along given axes.

It needs no gradient and finds its own step, so it takes branches on θ, and a conditional that
narrows a thousandfold as the chain leaves a vague prior. Slices do not cross a deep valley, so each
scan also proposes parameters from their tables.
"""

import math
from typing import NamedTuple

from abmda._jit import Floats, Ints, inline_kernel, kernel
from abmda._samplers.stream import below, uniform
from abmda._samplers.theta.overrelaxation import Mirrors
from abmda._samplers.theta.prior_tables import density_in, gap_of
from abmda._samplers.theta.tally import Scorer, Tally
from abmda._samplers.theta.target import Target, log_target

_LEAPING_WORK = 200  # rows of the tally that are scored
_WIDTH = 3.0  # of a slice's first interval, in conditional standard deviations
_MOST_WIDTHS = 12
_MOST_SHRINKS = 100
_NEWTON_STEPS, _NEAR_MODE, _LONGEST_STEP = 3, 1.5, 6.0  # the last two in standard deviations too


class Lines(NamedTuple):
    axes: Floats  # one in each row
    mirrors: Mirrors
    order: Ints  # scratch, one longer


@kernel
def _leap(
    target: Target, scorer: Scorer, tally: Tally, stream: Ints, free: Floats, here: float
) -> float:
    """Propose one parameter at a time from its table, evenly between two knots.

    The ratio is the target's, over that of the two gaps' chances for each unit of their widths.
    """
    prior, size = target.tables, len(free)
    for _ in range(_LEAPING_WORK // (len(tally.program) + size) + 1):
        i = below(stream, size)
        first, last, old = prior.knot_start[i], prior.knot_start[i + 1] - 1, free[i]
        if last < first or not prior.knot[first] < old < prior.knot[last]:
            continue
        gap = gap_of(prior.below, first, last, uniform(stream))
        back = density_in(prior, gap_of(prior.knot, first, last, old))
        free[i] = prior.knot[gap] + uniform(stream) * (prior.knot[gap + 1] - prior.knot[gap])
        there = log_target(target, scorer, tally, free, free, 0.0)
        if uniform(stream) * density_in(prior, gap) < back * math.exp(there - here):
            here = there
        else:
            free[i] = old
    target.barred[0] = math.nan  # a point so far off says nothing of the posterior's edge
    return here


@kernel
def _step_to_mode(
    target: Target,
    scorer: Scorer,
    tally: Tally,
    free: Floats,
    axis: Floats,
    mirrors: Mirrors,
    index: int,
) -> float:
    """It finds the same point from anywhere on the line, so a reflection about it undoes itself."""
    step = 0.0
    for i in range(len(free)):
        step += mirrors.dual[index, i] * (mirrors.centre[i] - free[i])
    for _ in range(_NEWTON_STEPS):
        left = log_target(target, scorer, tally, free, axis, step - 1)
        right = log_target(target, scorer, tally, free, axis, step + 1)
        bend = 2 * log_target(target, scorer, tally, free, axis, step) - left - right
        if not 0 < bend < math.inf:
            break
        onward = min(max((right - left) / (2 * bend), -_LONGEST_STEP), _LONGEST_STEP)
        step += onward
        if abs(onward) < _NEAR_MODE:
            break
    target.barred[0] = math.nan  # these points may be far from the posterior
    return step


@inline_kernel
def _stand_at_point(target: Target, free: Floats) -> None:
    for i in range(len(free)):
        free[i] = target.point[i]


@inline_kernel
def _shuffle(order: Ints, stream: Ints) -> None:
    for i in range(len(order)):
        j = below(stream, i + 1)
        order[i] = order[j]
        order[j] = i


@kernel
def scan(
    target: Target,
    scorer: Scorer,
    tally: Tally,
    lines: Lines,
    stream: Ints,
    free: Floats,
) -> None:
    """Move `free` by a slice or a reflection along each axis, and by leaps, in a random order."""
    axes, mirrors, order = lines.axes, lines.mirrors, lines.order
    here = log_target(target, scorer, tally, free, free, 0.0)
    if here == -math.inf:
        return
    _shuffle(order, stream)
    for index in order:
        if index == len(axes):
            if target.has_priors:
                here = _leap(target, scorer, tally, stream, free, here)
            continue
        axis, level = axes[index], here + math.log1p(-uniform(stream))
        if len(mirrors.chance) and uniform(stream) < mirrors.chance[index]:
            step = 2 * _step_to_mode(target, scorer, tally, free, axis, mirrors, index)
            there = log_target(target, scorer, tally, free, axis, step)
            if there >= level:
                here = there
                _stand_at_point(target, free)
            continue
        left = -_WIDTH * uniform(stream)
        right, leftward = left + _WIDTH, below(stream, _MOST_WIDTHS)
        for _ in range(leftward):
            if log_target(target, scorer, tally, free, axis, left) < level:
                break
            left -= _WIDTH
        for _ in range(_MOST_WIDTHS - 1 - leftward):
            if log_target(target, scorer, tally, free, axis, right) < level:
                break
            right += _WIDTH
        for _ in range(_MOST_SHRINKS):
            step = left + (right - left) * uniform(stream)
            there = log_target(target, scorer, tally, free, axis, step)
            if there >= level:
                here = there
                _stand_at_point(target, free)
                break
            left, right = (step, right) if step < 0 else (left, step)
