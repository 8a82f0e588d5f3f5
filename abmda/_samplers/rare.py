"""Rare events, which some simulations from the prior are made to contain.

A disease that is imported with a chance of 10⁻⁵ a day is in hardly any simulation, and yet the
readings may show that it came. So half of the simulations pick one of the K rare events, each at
its time, and force it. That is a defensive mixture (Hesterberg, 1995), whose density is

    q(x) = p(x) (1/2 + 1/2 × the mean over the rare events j of r_j(x)),

where p is the prior. Forcing an injection gives r = 1 / P(someone arrives) if someone did, and
otherwise 0. Forcing one of a cell's n agents to take an action of chance π, which k took, gives
r = k / (n π). A simulation is then weighed by its likelihood times p / q.
"""

import math
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from abmda._jit import Floats, Ints, allocating_kernel, kernel
from abmda._problem.arrays import Factors
from abmda._problem.injecting import log_count, scatter
from abmda._problem.problem import Problem
from abmda._problem.stepper import Stepper, new_stepper
from abmda._problem.tables import action_row, count_features
from abmda._samplers.crowding import may_be_crowded
from abmda._samplers.theta.first import prior_draws
from abmda._samplers.theta.forward import try_simulating

FORCED_SHARE = 0.5
_RARE = 0.1  # how many of the rare events, all together, a simulation is expected to have
_SLIM = 0.005  # the greatest chance of one, since an agent's usual step to an unusual place is none
_SIMULATIONS = 7  # each at its own θ, and their median judges what is rare
_CHEAP, _DEAR = 300_000, 3_000_000  # the most work of a simulation: usually, and for a crowd
_TRIES, _MOST_WORK = 8, 10**9  # simulations for each of a crowd's rare events; and their work
_MOST_FORCED = 1000  # agents of one injection


class RareEvents(NamedTuple):
    factors: Ints  # of the injections
    events: Ints


_NONE = RareEvents(np.zeros(0, np.int64), np.zeros(0, np.int64))
_found: WeakKeyDictionary[Problem, tuple[RareEvents, int]] = WeakKeyDictionary()


def rare_events(problem: Problem, work: int) -> tuple[RareEvents, int]:
    """The events to force, and the work that is worth spending to try them all.

    `work` is that of one simulation. A crowd's own moves cannot grow an outbreak from nothing, so
    it is allowed more. Every chain gets the same events, and so weighs its simulations alike.
    """
    if problem not in _found:
        can_force = work <= _DEAR and not (problem.traits or problem.fermionic)
        is_crowd = can_force and may_be_crowded(problem)
        rare = _find(problem) if is_crowd or (can_force and work <= _CHEAP) else _NONE
        _found[problem] = rare, is_crowd * min(_TRIES * sum(map(len, rare)) * work, _MOST_WORK)
    return _found[problem]


def _find(problem: Problem) -> RareEvents:
    """Each state's arrivals, and each of its actions, are judged by their sum over all times."""
    rng, injections = np.random.default_rng(0), problem.injections
    factors, width = len(injections.low), problem.states * problem.actions
    thetas = prior_draws(problem) if problem.parameters else np.zeros((_SIMULATIONS, 0))
    stepper, expected = new_stepper(problem, problem.tables(thetas[0])), []
    for theta in thetas[:_SIMULATIONS]:
        if simulated := try_simulating(problem, stepper.tables, theta, rng, fermionic=False):
            expected.append(np.zeros(factors + problem.steps * width))
            _expect(stepper, injections, simulated[1], expected[-1])
    if not expected:
        return _NONE
    arriving = problem.sites[injections.sums.member_start[:-1]] % problem.states
    group = np.append(width + arriving, np.arange(problem.steps * width) % width)
    totals = np.median([np.bincount(group, each) for each in expected], axis=0)
    order, is_rare = np.argsort(totals), np.zeros(len(totals), bool)
    is_rare[order] = (totals[order] > 0) & (totals[order].cumsum() < _RARE)
    chosen = np.flatnonzero(is_rare[group] & np.any(expected, axis=0))
    return RareEvents(chosen[chosen < factors], chosen[chosen >= factors] - factors)


@kernel
def _expect(stepper: Stepper, injections: Factors, occupancy: Ints, expected: Floats) -> None:
    """The chance that each injection brings someone, and then the mean number of each event.

    It is infinite where the chance is not slim.
    """
    factors, states = len(injections.low), occupancy.shape[1]
    actions = stepper.tables.probability.shape[1]
    for factor in range(factors):
        chance = _chance_of_any(stepper, injections, factor)
        expected[factor] = chance if chance < _SLIM else math.inf
    for t in range(len(occupancy) - 1):
        count_features(stepper.dynamics, occupancy[t], stepper.features[t])
        for state in range(states):
            for action in range(actions if occupancy[t, state] else 0):
                chance = _chance_of_action(stepper, t, state, action)
                event = (t * states + state) * actions + action
                expected[factors + event] = (
                    occupancy[t, state] * chance if chance < _SLIM else math.inf
                )


@allocating_kernel
def force_arrival(
    stepper: Stepper, injections: Factors, factor: int, injected: Ints, rng: np.random.Generator
) -> bool:
    """Draw one injection again, given that it brings more than its least. False if it cannot."""
    tape, kinds, tables = stepper.tape, stepper.kinds, stepper.tables
    left, low = rng.random() * _chance_of_any(stepper, injections, factor), injections.low[factor]
    for n in range(low + 1, low + 1 + (_MOST_FORCED if left > 0 else 0)):
        left -= math.exp(log_count(tape, kinds, tables, injections.term_kind[factor], n))
        if left < 0:
            return scatter(tape, kinds, tables, injections, factor, n, injected, rng)
    return False


@kernel
def log_boost(
    rare: RareEvents,
    stepper: Stepper,
    injections: Factors,
    events: Ints,
    injected: Ints,
    occupancy: Ints,
) -> float:
    """log(q / p) of a trajectory."""
    count, total = len(rare.factors) + len(rare.events), 0.0
    start, states, actions = injections.sums.member_start, events.shape[1], events.shape[2]
    for factor in rare.factors:
        n = -int(injections.low[factor])
        for site in range(start[factor], start[factor + 1]):
            n += injected[site]
        chance = _chance_of_any(stepper, injections, factor) if 0 < n <= _MOST_FORCED else 0.0
        total += 1 / chance if chance > 0 else 0.0
    for event in rare.events:
        t, state, action = event // (states * actions), event // actions % states, event % actions
        k = events[t, state, action]
        if k:
            count_features(stepper.dynamics, occupancy[t], stepper.features[t])
            total += k / (occupancy[t, state] * _chance_of_action(stepper, t, state, action))
    return math.log(1 - FORCED_SHARE + FORCED_SHARE * total / count) if count else 0.0


@kernel
def _chance_of_any(stepper: Stepper, injections: Factors, factor: int) -> float:
    kind, low = injections.term_kind[factor], injections.low[factor]
    return -math.expm1(log_count(stepper.tape, stepper.kinds, stepper.tables, kind, low))


@kernel
def _chance_of_action(stepper: Stepper, t: int, state: int, action: int) -> float:
    tables = stepper.tables
    row = action_row(stepper.tape, stepper.dynamics, tables, stepper.features, t, state, 0)
    return tables.probability[row, action]
