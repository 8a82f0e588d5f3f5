"""Making the guides: π̃ from simulations of the prior, and the messages that follow from it."""

import math

import numpy as np
from scipy.special import xlogy

from abmda._jit import Floats, Ints, kernel
from abmda._polyhedron.constraints import Columns
from abmda._problem.arrays import Tables
from abmda._problem.births import birth_means
from abmda._problem.chances import equal_sites
from abmda._problem.limits import MOST_AGENTS
from abmda._problem.stepper import Stepper, new_stepper
from abmda._problem.sums import owners
from abmda._problem.tables import action_row, count_features
from abmda._samplers.basis.density import has_terms, log_count
from abmda._samplers.basis.network import IN, OUT
from abmda._samplers.basis.reroute import is_brood, odds, ways_on
from abmda._samplers.basis.route import is_open
from abmda._samplers.basis.walk import Walk

_IF_EMPTY = 0.01  # the weight of what an agent would do in a cell where there is none
_IF_NEVER_SEEN = 1e-3  # the mean probability of an action that no simulation allowed
_LEAST_LOG_RATE = -30.0
_FUTURE = (1e-12, 2.0)  # the range of a message from the future; births would square a larger
_PAST = (1e-30, 1e30)


class Rates:
    """Estimates each edge's probability, pooling the cells that share a time and a program."""

    def __init__(self, columns: Columns) -> None:
        problem = self._problem = columns.problem
        cell, self._action = np.divmod(columns.events, problem.actions)
        self._cells, of_event = np.unique(cell, return_inverse=True)
        program = problem.dynamics.program.ravel()[self._cells]
        key = self._cells // problem.states * len(problem.supports) + program
        self._group = np.unique(key, return_inverse=True)[1]
        self._group_of_event = self._group[of_event]
        self._births, self._broods = np.flatnonzero(columns.is_birth), columns.broods()
        start = problem.injections.sums.member_start
        self._site_rates = 1 / equal_sites(problem.injections)[owners(start)[columns.sites]]

    def estimate(self, tables: Tables, occupancies: list[Ints]) -> tuple[Floats, Floats]:
        """The mean of π, and the paper's log π̃: the mean of log π where the action is taken."""
        problem = self._problem
        groups = self._group.max(initial=0) + 1
        mass, mass_log = np.zeros((2, groups, problem.actions))
        stepper = new_stepper(problem, tables)
        for occupancy in occupancies:
            _add_probabilities(stepper, self._cells, self._group, occupancy, mass, mass_log)
        seen, total = mass > 0, mass.sum(axis=1, keepdims=True)
        mean = np.divide(mass, total, out=np.full_like(mass, _IF_NEVER_SEEN), where=seen)
        evenly = np.full_like(mass, -math.log(problem.actions))
        log_rate = np.divide(mass_log, mass, out=evenly, where=seen).clip(_LEAST_LOG_RATE)
        at = self._group_of_event, self._action
        sites, mean, log_rate = self._site_rates, mean[at], log_rate[at]
        mean[self._births] = 1
        for occupancy in occupancies[-1:]:
            young = birth_means(problem, tables, occupancy).ravel()[self._broods]
            log_rate[self._births] = np.log(np.nan_to_num(young).clip(_IF_NEVER_SEEN, MOST_AGENTS))
        return np.concatenate([mean, sites]), np.concatenate([log_rate, xlogy(1, sites)])


@kernel
def _add_probabilities(
    stepper: Stepper,
    cells: Ints,
    group: Ints,
    occupancy: Ints,
    mass: Floats,
    mass_log: Floats,
) -> None:
    dynamics, tables, features = stepper.dynamics, stepper.tables, stepper.features
    for t in range(len(occupancy) - 1):
        count_features(dynamics, occupancy[t], features[t])
    for i, cell in enumerate(cells):
        t, state = divmod(cell, occupancy.shape[1])
        row = action_row(stepper.tape, dynamics, tables, features, t, state, 0)
        for action in range(mass.shape[1]):
            weight = tables.probability[row, action] * (1.0 if occupancy[t, state] else _IF_EMPTY)
            if weight > 0:
                mass[group[i], action] += weight
                mass_log[group[i], action] += weight * tables.log_probability[row, action]


@kernel
def refresh_guides(walk: Walk, rate: Floats, onward: Floats) -> None:
    """The messages from each edge's mean `rate`, and the curvature. `onward` [port] is scratch."""
    network, message = walk.network, walk.guides.message
    for i in range(network.nodes):  # backward in time, and then the sources
        node = network.cells - 1 - i if i < network.cells else i
        port, count = 2 * node + OUT, network.edges + node
        message[port] = min(max(_gather(walk, port, rate, onward), _FUTURE[0]), _FUTURE[1])
        future = message[port] * odds(walk, count, _typical(walk, count), 1)
        onward[port ^ 1] = min(future, _FUTURE[1])
    for i in range(network.nodes):  # the sources, and then forward in time
        node = (network.cells + i) % network.nodes
        port, count = 2 * node + IN, network.edges + node
        past = message[port] = min(max(_gather(walk, port, rate, onward), _PAST[0]), _PAST[1])
        # An agent that must be here is a parent to be had.
        if has_terms(walk, count) or is_brood(walk, count):
            through, turn = ways_on(walk, port ^ 1, _typical(walk, count))
            past = through + turn
        onward[port ^ 1] = past

    for count in range(len(network.low)):
        n = max(round(walk.guides.mean[count]), network.low[count] + 1)
        below, _ = log_count(walk, count, n - 1)
        here, _ = log_count(walk, count, n)
        above, _ = log_count(walk, count, n + 1)
        walk.guides.curvature[count] = 2 * here - below - above


@kernel
def _gather(walk: Walk, port: int, rate: Floats, onward: Floats) -> float:
    """The weight of all the ways to add an edge at a port."""
    if is_open(walk, port):
        return 1.0
    network, total = walk.network, 0.0
    for slot in range(network.port_start[port], network.port_start[port + 1]):
        edge, answered = network.port_edge[slot], port
        weight = rate[edge] * odds(walk, edge, _typical(walk, edge), 1)
        for end in network.end_port[network.end_start[edge] : network.end_start[edge + 1]]:
            if end == answered:
                answered = -1
            else:
                weight *= onward[end]
        total += weight
    return total


@kernel
def _typical(walk: Walk, count: int) -> int:
    """A lone agent may be anywhere by the next sweep, so it is not counted on."""
    mean = walk.guides.mean[count]
    return max(int(mean) if mean >= 2 else 0, walk.network.low[count])
