"""The paper's chain: ±1 in one non-basic count, proposed in proportion to min(1, P̃' / P̃).

It passes through infeasible states, whose density falls by exp(-1 / τ) for each unit of
infeasibility, and so it can reach any trajectory from any other.
"""

import math

from abmda._jit import inline_kernel, kernel
from abmda._problem.arrays import UNBOUNDED
from abmda._problem.tables import count_features
from abmda._samplers.basis.density import (
    add,
    correct_all,
    keep,
    log_count,
    note_invalid,
    undo,
    weigh_edit,
)
from abmda._samplers.basis.sum_tree import TOTAL, add_up, pick, set_weight
from abmda._samplers.basis.walk import INFORMED_STEP, Counter, Walk
from abmda._samplers.stream import uniform

ENTRIES_A_WORK = 10  # so many entries of the basis cost as much as one step of a compound move
_UNIT = 2.0**20  # gains are whole numbers of 1 / _UNIT, so that sums of them never drift
_STEEPEST = 1e4
_STEEPEST_IN_SEARCH = 4.0  # or a θ far from the data would outweigh the constraints
_LEAST_GAIN = -200.0


@kernel
def expand(walk: Walk) -> None:
    """Work out every count from the non-basic ones."""
    moves, network = walk.moves, walk.network
    for count in range(len(network.low)):
        total = moves.offset[count]
        for i in range(moves.row_start[count], moves.row_start[count + 1]):
            total += moves.row_value[i] * walk.counts[moves.free[moves.row_column[i]]]
        walk.counts[count] = min(total, UNBOUNDED)  # the walker refuses it
    for cell in range(network.cells):
        walk.occupancy[cell] = walk.counts[network.edges + cell]
    for t in range(len(walk.features)):
        here = walk.occupancy[t * network.states : (t + 1) * network.states]
        count_features(walk.dynamics, here, walk.features[t])


@kernel
def walk_informed(
    walk: Walk, coldness: float, pull: float, feasible_steps: int, most_steps: int, most_work: int
) -> tuple[int, int]:
    """Step until so many steps have ended feasible. Returns how many did, and the infeasibility.

    With a `pull` it is the search for a start: the walk that always accepts, except that it is
    as wary as ever of actions of probability zero, which P̃ may not see.
    """
    walk.coldness, walk.pull = coldness, pull  # type: ignore[misc]
    counters, feasible = walk.counters, 0
    infeasibility = correct_all(walk) + _weigh_proposals(walk)
    if pull and not infeasibility:
        return feasible_steps, 0
    if walk.tree[TOTAL] == 0:  # the equalities leave one state
        return (0 if infeasibility else feasible_steps), infeasibility
    end = counters[Counter.INFORMED_WORK.value] + most_work
    for _ in range(most_steps):
        if feasible == feasible_steps or counters[Counter.INFORMED_WORK.value] >= end:
            break
        infeasibility = _step(walk, infeasibility)
        feasible += infeasibility == 0
        counters[Counter.INFORMED_STEPS.value] += 1
    counters[Counter.FEASIBLE_STEPS.value] += feasible
    return feasible, infeasibility


@kernel
def _step(walk: Walk, infeasibility: int) -> int:
    """Accept in two stages, so that what the correction rejects costs no update of the tree."""
    moves, edit, tree = walk.moves, walk.edit, walk.tree
    proposal, total = pick(tree, uniform(walk.stream)), tree[TOTAL]
    column, sign = proposal >> 1, 1 - 2 * (proposal & 1)
    for i in range(moves.column_start[column], moves.column_start[column + 1]):
        add(walk, moves.column_count[i], sign * moves.column_value[i])
    weigh_edit(walk)
    walk.tries[INFORMED_STEP].tried += 1
    walk.counters[Counter.INFORMED_WORK.value] += 1 + edit.touches // 4
    proposed = infeasibility + edit.outside + edit.barred
    note_invalid(walk, proposed)

    # (P' / P) / (P̃' / P̃)
    log_ratio = (0.0 if walk.pull else edit.log_correction) - walk.coldness * edit.barred
    if log_ratio < 0 and uniform(walk.stream) >= math.exp(log_ratio):
        undo(walk)
        return infeasibility

    # (P̃' / P̃) (w' / S') / (w / S), which is S / S' but for the rounding of the weights w
    leaves = len(tree) // 2
    forward = tree[leaves + proposal] / total
    _follow(walk, column, sign)
    backward = tree[leaves + (proposal ^ 1)] / tree[TOTAL]
    approximation = math.exp(edit.log_approximation - walk.coldness * edit.outside)
    if walk.pull or uniform(walk.stream) * forward < approximation * backward:
        keep(walk)
        walk.tries[INFORMED_STEP].accepted += 1
        return proposed
    undo(walk)
    _follow(walk, column, -sign)
    return infeasibility


@kernel
def _gains(walk: Walk, count: int, n: int, size: int) -> tuple[int, int]:
    """What one count's factor gains as it goes up, and down, from n by `size`."""
    here, outside = log_count(walk, count, n)
    above, outside_above = log_count(walk, count, n + size)
    below, outside_below = log_count(walk, count, n - size)
    steepest = _STEEPEST_IN_SEARCH if walk.pull else _STEEPEST
    pull = walk.pull if outside else 0.0
    up = min(max(above - here, -steepest), steepest) - walk.coldness * (outside_above - outside)
    down = min(max(below - here, -steepest), steepest) - walk.coldness * (outside_below - outside)
    return int((up + pull) * _UNIT), int((down + pull) * _UNIT)


@inline_kernel
def _weight(walk: Walk, proposal: int) -> float:
    count = walk.moves.free[proposal >> 1]
    if not walk.network.low[count] <= walk.counts[count] + 1 - 2 * (proposal & 1):
        return 0.0
    if walk.counts[count] + 1 - 2 * (proposal & 1) > walk.network.high[count]:
        return 0.0
    return math.exp(min(max(walk.gain[proposal] / _UNIT, _LEAST_GAIN), walk.pull))


@kernel
def _weigh_proposals(walk: Walk) -> int:
    """Make the gains and the tree afresh. Returns the counts' distance from their bounds."""
    moves, gain, outside = walk.moves, walk.gain, 0
    for proposal in range(len(gain)):
        gain[proposal] = 0
    for count in range(len(moves.offset)):
        n = walk.counts[count]
        outside += log_count(walk, count, n)[1]
        size = up = down = 0
        for i in range(moves.row_start[count], moves.row_start[count + 1]):
            if abs(moves.row_value[i]) != size:
                size = abs(moves.row_value[i])
                up, down = _gains(walk, count, n, size)
            raising = 2 * moves.row_column[i] + (moves.row_value[i] < 0)
            gain[raising] += up
            gain[raising ^ 1] += down
    for proposal in range(len(gain)):
        walk.tree[len(gain) + proposal] = _weight(walk, proposal)
    add_up(walk.tree)
    return outside


@kernel
def _follow(walk: Walk, column: int, sign: int) -> None:
    """Update the proposals that share a count with a step that has just been made."""
    moves, gain, entries = walk.moves, walk.gain, 0
    for j in range(moves.column_start[column], moves.column_start[column + 1]):
        count = moves.column_count[j]
        n = walk.counts[count]
        size = up = down = 0
        for i in range(moves.row_start[count], moves.row_start[count + 1]):
            if abs(moves.row_value[i]) != size:
                size = abs(moves.row_value[i])
                up, down = _gains(walk, count, n, size)
                old_up, old_down = _gains(walk, count, n - sign * moves.column_value[j], size)
                up, down = up - old_up, down - old_down
            raising = 2 * moves.row_column[i] + (moves.row_value[i] < 0)
            for proposal, change in ((raising, up), (raising ^ 1, down)):
                if change:
                    gain[proposal] += change
                    set_weight(walk.tree, proposal, _weight(walk, proposal))
                    entries += 1
            entries += 1
    for proposal in (2 * column, 2 * column + 1):
        set_weight(walk.tree, proposal, _weight(walk, proposal))
    walk.counters[Counter.INFORMED_WORK.value] += entries // ENTRIES_A_WORK
