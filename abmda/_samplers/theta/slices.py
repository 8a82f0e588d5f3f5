"""Slice sampling of θ along given axes.

It needs no gradient and finds its own step, so it takes branches on θ, and a conditional that
narrows a thousandfold as the chain leaves a vague prior. Slices do not cross a deep valley, so each
scan also proposes parameters from their tables.
"""

import math

import numpy as np

from abmda._jit import Floats, Ints, inline_kernel, kernel
from abmda._samplers.stream import below, uniform
from abmda._samplers.theta.conditional import GivenTally
from abmda._samplers.theta.coordinate import MOST_SHRINKS, MOST_WIDTHS
from abmda._samplers.theta.density import StepResult, ThetaDensity
from abmda._samplers.theta.move import Move
from abmda._samplers.theta.prior_tables import density_in, gap_of
from abmda._samplers.theta.tally import Scorer, Tally
from abmda._samplers.theta.target import Target, log_target

_FROM_TABLES_WORK = 200  # rows of the tally that are scored
_WIDTH = 3.0  # of a slice's first interval, in conditional standard deviations


class AxisSlices(Move):
    """A slice along each of a tally's axes, or along `most` of them, all in one kernel."""

    name = "theta-slice"
    changes_hyperparameters = False

    def __init__(self, most: int | None = None, *, from_prior: bool = True) -> None:
        self._most, self._from_prior = most, from_prior

    def step(self, density: ThetaDensity, rng: np.random.Generator) -> StepResult:
        assert isinstance(density, GivenTally)
        axes, point = density.axes, density.point.copy()
        if (count := self._most or math.ceil(density.reach * len(axes))) < len(axes):
            axes = axes[rng.permutation(len(axes))[:count]]
        turns = len(axes) + (self._from_prior and density.target.has_priors)
        order, stream = np.zeros(turns, np.int64), rng.bit_generator.random_raw(4)
        height = _scan(density.target, density.scorer, density.tally, axes, order, stream, point)
        if has_moved := point.tobytes() != density.point.tobytes():
            density.move_to(point, height)
        return StepResult(point, has_moved, has_moved)


@kernel
def _from_tables(
    target: Target, scorer: Scorer, tally: Tally, stream: Ints, free: Floats, here: float
) -> float:
    """Propose one parameter at a time from its table, evenly between two knots.

    The ratio is the target's, over that of the two gaps' chances for each unit of their widths.
    """
    prior, size = target.tables, len(free)
    for _ in range(_FROM_TABLES_WORK // (len(tally.program) + size) + 1):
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
def _scan(
    target: Target,
    scorer: Scorer,
    tally: Tally,
    axes: Floats,
    order: Ints,
    stream: Ints,
    free: Floats,
) -> float:
    """Move `free` along each axis, in a random order. Returns the log density where it ends.

    `order` is scratch. If it is one longer than the axes, proposals from the prior get a turn too.
    """
    here = log_target(target, scorer, tally, free, free, 0.0)
    if here == -math.inf:
        return here
    _shuffle(order, stream)
    for index in order:
        if index == len(axes):
            here = _from_tables(target, scorer, tally, stream, free, here)
            continue
        axis, level = axes[index], here + math.log1p(-uniform(stream))
        left = -_WIDTH * uniform(stream)
        right, leftward = left + _WIDTH, below(stream, MOST_WIDTHS)
        for _ in range(leftward):
            if log_target(target, scorer, tally, free, axis, left) < level:
                break
            left -= _WIDTH
        for _ in range(MOST_WIDTHS - 1 - leftward):
            if log_target(target, scorer, tally, free, axis, right) < level:
                break
            right += _WIDTH
        for _ in range(MOST_SHRINKS):
            step = left + (right - left) * uniform(stream)
            there = log_target(target, scorer, tally, free, axis, step)
            if there >= level:
                here = there
                _stand_at_point(target, free)
                break
            left, right = (step, right) if step < 0 else (left, step)
    return here
