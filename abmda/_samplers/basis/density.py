"""The density of the counts, and how an edit changes it.

The linearly factorised approximation P̃ is a product of one factor for each count. A correction for
each cell and brood, of π over π̃, makes it exact. Where the posterior is zero each part takes its
nearest value that is not, and says how far off it is; the caller prices that, or refuses it.
"""

import math

import numpy as np
from scipy.special import gammaln

from abmda._jit import inline_kernel, kernel
from abmda._problem.births import mean_young
from abmda._problem.tables import action_row, log_term
from abmda._samplers.basis.joint import joint_reading, weigh_joint_readings
from abmda._samplers.basis.network import OUT
from abmda._samplers.basis.walk import Walk
from abmda._samplers.invalid import REAL_CHANCE

_LOG_FACTORIALS = gammaln(np.arange(2048) + 1)
_WIDEST_HOLE = 32  # how far to look for a count that a factor allows


@inline_kernel
def log_count(walk: Walk, count: int, n: int) -> tuple[float, int]:
    """The log factor of one count at n, and the distance from n to a value that it allows."""
    network = walk.network
    low, high = network.low[count], network.high[count]
    total, outside = 0.0, max(low - n, 0) + max(n - high, 0)
    if n > 0:
        log_factorial = _LOG_FACTORIALS[n] if n < len(_LOG_FACTORIALS) else math.lgamma(n + 1.0)
        total = float(n) * walk.guides.slope[count] + network.factorial[count] * log_factorial
    if has_terms(walk, count):
        terms, distance = _nearest_terms(walk, count, min(max(n, low), high))
        total, outside = total + terms, outside + distance
    return total, outside


@inline_kernel
def has_terms(walk: Walk, count: int) -> bool:
    return walk.network.term_start[count] < walk.network.term_start[count + 1]


@kernel
def log_terms(walk: Walk, count: int, n: int) -> float:
    network, total = walk.network, 0.0
    for term in range(network.term_start[count], network.term_start[count + 1]):
        kind = network.term_kind[term]
        total += log_term(walk.tape, walk.kinds, walk.tables, kind, n)
    return total


@kernel
def _nearest_terms(walk: Walk, count: int, n: int) -> tuple[float, int]:
    for distance in range(_WIDEST_HOLE):
        for near in range(n - distance, n + distance + 1, max(2 * distance, 1)):
            total = log_terms(walk, count, near)
            if total > -math.inf:
                return total, distance
    return -float(n), _WIDEST_HOLE


@kernel
def cell_row(walk: Walk, cell: int) -> int:
    """The row of the tables for an agent in a cell. It counts itself, even if it is yet to come."""
    dynamics, features = walk.dynamics, walk.features
    t, state = divmod(cell, walk.network.states)
    first = end = dynamics.membership_start[state]
    if walk.network.reads_itself[state] and walk.occupancy[cell] == 0:
        end = dynamics.membership_start[state + 1]
    for i in range(first, end):
        features[t, dynamics.membership_feature[i]] += dynamics.membership_weight[i]
    row = action_row(walk.tape, dynamics, walk.tables, features, t, state, 0)
    for i in range(first, end):
        features[t, dynamics.membership_feature[i]] -= dynamics.membership_weight[i]
    return row


@kernel
def brood_mean(walk: Walk, node: int) -> float:
    t, brood = divmod(node - walk.network.first_brood, len(walk.births.heir))
    return mean_young(walk.tape, walk.births, walk.tables, walk.features[t], t, brood)


@inline_kernel
def tail_of(walk: Walk, edge: int) -> int:
    return walk.network.end_port[walk.network.end_start[edge]] >> 1


@inline_kernel
def add(walk: Walk, count: int, change: int) -> None:
    """Change one count, as part of the edit."""
    edit = walk.edit
    walk.counts[count] += change
    edit.change[count] += change
    if not edit.is_touched[count]:
        edit.is_touched[count], edit.touched[edit.touches] = True, count
        edit.touches += 1


@kernel
def add_to_sums(walk: Walk) -> None:
    """Carry an edit of edges and nodes to the observed sums."""
    network, edit = walk.network, walk.edit
    for i in range(edit.touches):
        count = edit.touched[i]
        for j in range(network.sum_start[count], network.sum_start[count + 1]):
            add(walk, network.sum_count[j], edit.change[count])


@kernel
def weigh_edit(walk: Walk) -> None:
    """Carry the edit to the features and the corrections, and fill in its effect on the density."""
    network, dynamics, edit = walk.network, walk.dynamics, walk.edit
    edit.log_approximation = edit.log_correction = 0.0
    edit.outside = edit.barred = edit.invalid = 0
    edited, features = edit.touches, walk.features.shape[1]
    for i in range(edited):
        count = edit.touched[i]
        change, cell = edit.change[count], count - network.edges
        if change == 0:
            continue
        after, outside = log_count(walk, count, walk.counts[count])
        before, was_outside = log_count(walk, count, walk.counts[count] - change)
        edit.log_approximation += after - before
        edit.outside += outside - was_outside
        if count < network.events:
            _mark(walk, tail_of(walk, count))
        elif 0 <= cell < network.cells:
            walk.occupancy[cell] += change
            if cell < network.cells - network.states:
                _mark(walk, cell)
                t, state = divmod(cell, network.states)
                first = len(network.low) + t * features
                for j in range(
                    dynamics.membership_start[state], dynamics.membership_start[state + 1]
                ):
                    weight = dynamics.membership_weight[j]
                    add(walk, first + dynamics.membership_feature[j], change * weight)

    if len(network.joint.program):
        weigh_joint_readings(walk, edited)

    for i in range(edited, edit.touches):
        count = edit.touched[i]
        t, feature = divmod(count - len(network.low), features)
        now, cap = walk.counts[count], dynamics.feature_cap[feature]
        if min(now, cap) != min(now - edit.change[count], cap):
            for j in range(dynamics.reader_start[feature], dynamics.reader_start[feature + 1]):
                if walk.occupancy[t * network.states + dynamics.reader[j]] > 0:
                    _mark(walk, t * network.states + dynamics.reader[j])
            births = walk.births
            for j in range(births.reader_start[feature], births.reader_start[feature + 1]):
                _mark(walk, network.first_brood + t * len(births.heir) + births.reader[j])

    for i in range(edit.rescores):
        cell = edit.rescored[i]
        edit.old_correction[i], edit.old_barred[i] = walk.correction[cell], walk.barred[cell]
        if cell < network.cells:
            _correct(walk, cell)
        else:
            _correct_brood(walk, cell)
        edit.log_correction += walk.correction[cell] - edit.old_correction[i]
        edit.barred += walk.barred[cell] - edit.old_barred[i]


@inline_kernel
def _mark(walk: Walk, cell: int) -> None:
    edit = walk.edit
    if not edit.is_rescored[cell]:
        edit.is_rescored[cell], edit.rescored[edit.rescores] = True, cell
        edit.rescores += 1


@kernel
def _correct(walk: Walk, cell: int) -> None:
    network, total, barred = walk.network, 0.0, 0
    if walk.occupancy[cell] > 0:
        row, port = cell_row(walk, cell), 2 * cell + OUT
        for slot in range(network.port_start[port], network.port_start[port + 1]):
            edge = network.port_edge[slot]
            if walk.counts[edge] > 0:
                exact = walk.tables.log_probability[row, network.action[edge]]
                if exact > -math.inf:
                    total += walk.counts[edge] * (exact - walk.guides.slope[edge])
                else:
                    barred += walk.counts[edge]
        if barred and not walk.tables.probability[row].any():
            walk.edit.invalid += barred
            walk.edit.invalid_node = cell
    walk.correction[cell], walk.barred[cell] = total, barred


@kernel
def _correct_brood(walk: Walk, node: int) -> None:
    """The Poisson chance of k young is exp(-mean) × mean ** k / k!, and P̃ has the k! already."""
    network, mean = walk.network, brood_mean(walk, node)
    young, total, barred = max(walk.counts[network.edges + node], 0), 0.0, 0
    if not 0 < mean < math.inf:
        barred = young + (mean != 0)
        if math.isnan(mean):
            walk.edit.invalid += barred
            walk.edit.invalid_node = node
    elif young:
        edge = network.port_edge[network.port_start[2 * node + OUT]]
        total = young * (math.log(mean) - walk.guides.slope[edge]) - mean
    else:
        total = -mean
    walk.correction[node], walk.barred[node] = total, barred


@kernel
def note_invalid(walk: Walk, infeasibility: int) -> None:
    """Keep a witness of a state that is infeasible only because its probabilities are not valid."""
    edit, states = walk.edit, walk.network.states
    if walk.witness[0] >= 0 or not 0 < edit.invalid == infeasibility:
        return
    log_ratio, port = edit.log_approximation + edit.log_correction, 2 * edit.invalid_node + OUT
    for slot in range(walk.network.port_start[port], walk.network.port_start[port + 1]):
        edge = walk.network.port_edge[slot]
        log_ratio -= walk.counts[edge] * walk.guides.slope[edge]
    if log_ratio > math.log(REAL_CHANCE):
        brood = edit.invalid_node - walk.network.first_brood
        t = edit.invalid_node // states if brood < 0 else brood // len(walk.births.heir)
        walk.witness[0] = t
        for state in range(states):
            walk.witness[1 + state] = walk.occupancy[t * states + state]


@kernel
def keep(walk: Walk) -> None:
    edit = walk.edit
    for i in range(edit.touches):
        edit.is_touched[edit.touched[i]], edit.change[edit.touched[i]] = False, 0
    for i in range(edit.rescores):
        edit.is_rescored[edit.rescored[i]] = False
    edit.touches = edit.rescores = 0


@kernel
def undo(walk: Walk) -> None:
    """Whether or not the edit was weighed."""
    network, edit = walk.network, walk.edit
    for i in range(edit.touches):
        count = edit.touched[i]
        walk.counts[count] -= edit.change[count]
        if 0 <= count - network.edges < network.cells:
            walk.occupancy[count - network.edges] = walk.counts[count]
    for i in range(edit.rescores):
        cell = edit.rescored[i]
        walk.correction[cell], walk.barred[cell] = edit.old_correction[i], edit.old_barred[i]
    keep(walk)


@kernel
def correct_all(walk: Walk) -> int:
    """Make the corrections afresh, for the present θ and π̃. Returns the agents that are barred."""
    barred = 0
    for cell in range(walk.network.cells - walk.network.states):
        walk.correction[cell], walk.barred[cell] = 0.0, 0
        if walk.occupancy[cell] > 0:
            _correct(walk, cell)
            barred += walk.barred[cell]
    for node in range(walk.network.first_brood, walk.network.nodes):
        _correct_brood(walk, node)
        barred += walk.barred[node]
    for reading in range(len(walk.network.joint.program)):
        barred += joint_reading(walk, reading, 0)[1]
    return barred
