"""The forward simulator: θ, injections and trajectories drawn from the prior."""

import math

import numpy as np

from abmda._errors import InputError, SearchError
from abmda._jit import Floats, Ints, allocating_kernel, shared
from abmda._problem.agents import follow_agents, following_error
from abmda._problem.arrays import Tables, Trajectory
from abmda._problem.births import invalid_mean, mean_young
from abmda._problem.faults import Fault
from abmda._problem.injecting import draw_injections
from abmda._problem.limits import (
    MOST_SUMMED,
    check_agents,
    most_agents,
    too_large_a_sum,
    too_many_agents,
)
from abmda._problem.priors import priors_of
from abmda._problem.problem import Problem
from abmda._problem.quantiles import binomial_quantile, keyed_uniform, poisson_quantile
from abmda._problem.stepper import Stepper, new_stepper
from abmda._problem.tables import (
    action_row,
    count_features,
    theta_is_valid,
)
from abmda._problem.traits import with_agents

_THETA_TRIES = 2000
_FERMIONIC_TRIES = 200_000
_MOST_FOLLOWED = 2**18  # agents with traits at all times, in a simulation that is only a guide


def check_sizes(problem: Problem) -> None:
    """Refuse a problem whose injections or readings demand more agents than can be counted."""
    injections, kinds, observations = problem.injections, problem.kinds, problem.observations
    start = injections.sums.member_start
    first, last = problem.sites[[start[:-1], start[1:] - 1]] // problem.states
    at_once = first == last
    by_time = np.bincount(first[at_once], injections.low[at_once]).astype(np.int64)
    for factor in np.flatnonzero(injections.low > MOST_SUMMED)[:1]:
        raise too_many_agents(problem.dynamics, first[factor])
    check_agents(problem.dynamics, by_time)
    for term in np.flatnonzero(kinds.low[observations.term_kind] > MOST_SUMMED)[:1]:
        raise too_large_a_sum(f"{problem.where(term)}: the count")


def draw_theta(problem: Problem, rng: np.random.Generator) -> Floats:
    """θ from its prior, given that it is within its bounds and keeps the probabilities valid."""
    tables = problem.tables(np.zeros(len(problem.parameters)))
    for _ in range(_THETA_TRIES):
        theta = priors_of(problem).draw(rng)
        if theta_is_valid(problem.tape, tables, theta):
            return theta
    raise InputError("no value drawn from the priors keeps the timestep's probabilities valid")


def share_cut_off(problem: Problem, rng: np.random.Generator, tries: int) -> float:
    """How much of the priors' weight `draw_theta` leaves out, by drawing again."""
    priors, theta = priors_of(problem), np.zeros(len(problem.parameters))
    tables, kept = problem.tables(theta), 0
    for _ in range(tries):
        if all(priors.try_redrawing(theta, family[0], rng, 1) for family in priors.families):
            kept += theta_is_valid(problem.tape, tables, theta)
    return 1 - kept / tries


def simulate(problem: Problem, theta: Floats, rng: np.random.Generator) -> Trajectory:
    """A trajectory from the prior given θ, and given that it is Fermionic if the problem is."""
    if problem.simulator:
        return problem.simulator.simulate(problem.reported(theta), problem.steps, rng)
    tables, events = problem.tables(theta), problem.empty_trajectory().events
    for _ in range(_FERMIONIC_TRIES):
        injected = draw_injections(problem, tables, rng)
        trajectory, given = Trajectory(events, injected), (injected, events, rng, problem.fermionic)
        if problem.traits:
            fault, t, _, agents = follow_agents(problem, tables, *given)
            trajectory = with_agents(trajectory, agents)
        else:
            fault, t, _ = run_forward(problem, tables, *given)
        if fault == Fault.NONE:
            return trajectory
        if fault != Fault.NOT_FERMIONIC:
            raise fault_error(problem, tables, fault, t)
    raise SearchError(
        f"none of {_FERMIONIC_TRIES:,} simulations was Fermionic: use fewer agents or steps, or "
        "set fermionic = false"
    )


def fault_error(problem: Problem, tables: Tables, fault: int, t: int) -> InputError:
    if problem.traits:
        return following_error(problem, tables, fault, t)
    if fault == Fault.TOO_MANY:
        return too_many_agents(problem.dynamics, t)
    if tables.invalid[0] >= problem.states:
        return InputError(invalid_mean(problem, tables.invalid[0] - problem.states, t))
    agent = problem.axes.describe(tables.invalid[0])
    return InputError(
        f"at t = {t} the timestep gives an agent with {agent} probabilities that are undefined, "
        "negative or do not sum to 1"
    )


def run_forward(
    problem: Problem,
    tables: Tables,
    injected: Ints,
    events: Ints,
    rng: np.random.Generator,
    fermionic: bool = False,
) -> tuple[int, int, Ints]:
    """Fill `events`, for as many steps as it has. Returns a Fault, its time and the occupancy."""
    if problem.traits:
        return follow_agents(problem, tables, injected, events, rng, fermionic, _MOST_FOLLOWED)[:3]
    stepper = new_stepper(problem, tables, fermionic)
    return run_steps(stepper, problem.sites, injected, events, -1, rng)


@allocating_kernel
@shared
def run_steps(
    stepper: Stepper,
    sites: Ints,
    injected: Ints,
    events: Ints,
    forced: int,
    rng: np.random.Generator,
) -> tuple[int, int, Ints]:
    """`run_forward`, for kernels. One agent is made to take the event `forced`, unless it is -1."""
    steps, states, actions = events.shape
    occupancy = np.zeros((steps + 1, states), np.int32)
    cells, most = occupancy.ravel(), most_agents(stepper.dynamics)
    arrived = np.zeros(steps + 1, np.int64)
    for site in range(len(sites)):
        if sites[site] < len(cells) and injected[site]:
            t = sites[site] // states
            arrived[t] += injected[site]
            if arrived[t] > most:
                return Fault.TOO_MANY.value, t, occupancy
            cells[sites[site]] += injected[site]
    for t in range(steps):
        now, after = occupancy[t], occupancy[t + 1]
        fault = step(stepper, t, now, events[t], after, rng, np.uint64(0))
        if not fault and forced // (states * actions) == t:
            fault = _force(stepper, forced, now, events[t], after, rng)
        if fault:
            return fault, t, occupancy
    return Fault.TOO_MANY.value if occupancy[steps].sum() > most else 0, steps, occupancy


@allocating_kernel
def step(
    stepper: Stepper,
    t: int,
    occupancy: Ints,
    events: Ints,
    after: Ints,
    rng: np.random.Generator,
    key: np.uint64,
) -> int:
    """Fill `events` [S, A] from `occupancy` [S] at t, and add their results to `after` [S].

    Returns a Fault. A `key` other than zero takes the place of `rng`: it fixes a random number for
    each event, so that two steps with one key differ little if their counts and θ do.
    """
    tape, dynamics, tables = stepper.tape, stepper.dynamics, stepper.tables
    features, (states, actions) = stepper.features, events.shape
    total, most = 0, most_agents(dynamics)
    if occupancy.sum() > most:
        return Fault.TOO_MANY.value
    count_features(dynamics, occupancy, features[t])
    for state in range(states):
        for action in range(actions):
            events[state, action] = 0
        if occupancy[state] == 0:
            continue
        probability = tables.probability[action_row(tape, dynamics, tables, features, t, state, 0)]
        if not _choose_actions(probability, occupancy[state], events[state], rng, key, state):
            tables.invalid[0] = state
            return Fault.INVALID.value
        for action in range(actions):
            n, event = events[state, action], state * actions + action
            if n > 1 and stepper.fermionic:
                return Fault.NOT_FERMIONIC.value
            for i in range(dynamics.result_start[event], dynamics.result_start[event + 1]):
                total += n
                if total > most:
                    return Fault.TOO_MANY.value
                after[dynamics.result[i]] += n
    births = stepper.births
    for brood in range(len(births.heir)):
        mean = mean_young(tape, births, tables, features[t], t, brood)
        if math.isnan(mean):
            tables.invalid[0] = states + brood
            return Fault.INVALID.value
        if mean > 2 * most:
            return Fault.TOO_MANY.value
        heir, column = births.heir[brood], births.column[brood]
        if key:
            young = int(poisson_quantile(keyed_uniform(key, heir * actions + column), mean))
        else:
            young = rng.poisson(mean)
        total += young
        if total > most:
            return Fault.TOO_MANY.value
        events[heir, column] = young
        after[heir] += young
    return Fault.NONE.value


@allocating_kernel
def _force(
    stepper: Stepper, event: int, now: Ints, events: Ints, after: Ints, rng: np.random.Generator
) -> int:
    """After a step, change the action of one of the event's agents, chosen at random."""
    dynamics, tables, (states, actions) = stepper.dynamics, stepper.tables, events.shape
    t, state, action = event // (states * actions), event // actions % states, event % actions
    if not now[state]:
        return Fault.CANNOT_FORCE.value
    row = action_row(stepper.tape, dynamics, tables, stepper.features, t, state, 0)
    if tables.probability[row, action] == 0:
        return Fault.CANNOT_FORCE.value
    agent, taken = int(rng.random() * now[state]), 0
    while agent >= events[state, taken]:
        agent, taken = agent - events[state, taken], taken + 1
    for each, change in ((taken, -1), (action, 1)):
        events[state, each] += change
        start = dynamics.result_start[state * actions + each :]
        for i in range(start[0], start[1]):
            after[dynamics.result[i]] += change
    return Fault.NONE.value


@allocating_kernel
def _choose_actions(
    probability: Floats, n: int, chosen: Ints, rng: np.random.Generator, key: np.uint64, state: int
) -> bool:
    """A multinomial draw. False if no action is possible."""
    last = len(probability) - 1
    while last >= 0 and probability[last] == 0:
        last -= 1
    if last < 0:
        return False
    if n <= 4 and not key:
        for _ in range(n):
            action, left = 0, rng.random() - probability[0]
            while left >= 0 and action < last:
                action += 1
                left -= probability[action]
            chosen[action] += 1
        return True
    rest = 1.0
    for action in range(last):
        share = probability[action] / rest if rest > probability[action] else 1.0
        if not key:
            chosen[action] = rng.binomial(n, share)
        elif n and share:
            u = keyed_uniform(key, state * len(chosen) + action)
            chosen[action] = int(binomial_quantile(u, float(n), share))
        n -= chosen[action]
        rest -= probability[action]
    chosen[last] = n
    return True
