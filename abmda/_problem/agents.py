"""The forward simulator of a model with traits, which follows each agent."""

import numpy as np

from abmda._errors import InputError
from abmda._jit import Floats, Ints, allocating_kernel
from abmda._model.blame import blame
from abmda._model.model import Namespace
from abmda._problem.arrays import Tables
from abmda._problem.faults import Fault
from abmda._problem.heredity import run_agent, run_rule
from abmda._problem.problem import Problem
from abmda._problem.stepper import Stepper, new_stepper
from abmda._problem.tables import count_features
from abmda._problem.traits import ACTION, CELL, KEPT, PARENT, SEAT, Agents, Heredity, Law

MOST_ROWS = 2**22  # agents, each counted once at each time


def draw_values(
    problem: Problem, law: Law, theta: Floats, count: int, rng: np.random.Generator
) -> Floats:
    if law.program < 0:
        return np.full(count, law.low)
    name, trait = list(problem.axes.traits.items())[law.trait]
    try:
        p = Namespace("parameter", problem.named(theta))
        sample = trait._law(problem.axes.agent(law.state), p).sample
        return np.array([sample(rng) for _ in range(count)], float)
    except Exception as error:
        raise InputError(f"in the start of the trait {name}: {blame(error)}") from error


def draw_roots(
    problem: Problem, sites: Ints, injected: Ints, theta: Floats, rng: np.random.Generator
) -> Agents:
    """The agents that are injected, each with its traits."""
    assert problem.traits
    site = np.repeat(np.arange(len(sites)), injected)
    links = np.full((len(site), 4), -1, np.int32)
    links[:, SEAT] = site = site[np.argsort(sites[site], kind="stable")]
    links[:, CELL] = sites[site]
    which = problem.traits.law_of[sites[site] % problem.states]
    values = np.zeros(which.shape)
    for law, count in zip(*np.unique(which, return_counts=True), strict=True):
        values[which == law] = draw_values(problem, problem.traits.laws[law], theta, count, rng)
    return Agents(links, values)


def follow_agents(
    problem: Problem,
    tables: Tables,
    injected: Ints,
    events: Ints,
    rng: np.random.Generator,
    fermionic: bool,
    most: int = MOST_ROWS,
) -> tuple[int, int, Ints, Agents]:
    """`simulation.run_forward`, which also gives the agents. After an INVALID fault,
    `tables.inputs` ends with the traits of the agent that is to blame.
    """
    assert problem.traits
    too_many = injected.sum(dtype=np.int64) > most
    roots = draw_roots(problem, problem.sites, injected * (not too_many), tables.theta, rng)
    stepper, heredity = new_stepper(problem, tables, fermionic), problem.traits.heredity
    given = stepper, heredity, *roots, events, rng, np.zeros(0), most
    fault, t, occupancy, links, values = run_agents(*given)
    return Fault.TOO_MANY if too_many else fault, t, occupancy, Agents(links, values)


def following_error(problem: Problem, tables: Tables, fault: int, t: int) -> InputError:
    if fault == Fault.TOO_MANY:
        return InputError(
            f"by t = {t} the model passes {MOST_ROWS:,} agents, counting each once at each time, "
            "which is the most that can have traits: use fewer agents or steps"
        )
    axes = problem.axes
    agent = (
        axes.describe(tables.invalid[0]),
        axes.describe_traits(tables.inputs[-len(axes.traits) :]),
    )
    return InputError(
        f"at t = {t} the timestep gives an agent with {', '.join(agent)} probabilities that are "
        "undefined, negative or do not sum to 1"
    )


@allocating_kernel
def run_agents(
    stepper: Stepper,
    heredity: Heredity,
    roots: Ints,
    root_values: Floats,
    events: Ints,
    rng: np.random.Generator,
    uniforms: Floats,
    most: int,
) -> tuple[int, int, Ints, Ints, Floats]:
    """Fill `events` from the roots, which are in order of time. It ends with Agents' arrays.

    The first agents choose their actions by the `uniforms`, and any others by `rng`.
    """
    tape, dynamics, tables = stepper.tape, stepper.dynamics, stepper.tables
    steps, states, actions = events.shape
    count, inputs = root_values.shape[1], tables.inputs
    occupancy = np.zeros((steps + 1, states), np.int32)
    features = stepper.features[0]
    links: Ints = np.empty((0, 4), np.int32)
    values: Floats = np.empty((0, count))
    first = rows = root = len(links)
    for t in range(steps + 1):
        links, values = _with_room(links, values, rows, len(roots) - root)
        while root < len(roots) and roots[root, CELL] < (t + 1) * states:
            for column in range(4):
                links[rows, column] = roots[root, column]
            for k in range(count):
                values[rows, k] = root_values[root, k]
            rows, root = rows + 1, root + 1
        for row in range(first, rows):
            occupancy[t, links[row, CELL] - t * states] += 1
        if t == steps:
            break
        count_features(dynamics, occupancy[t], features)
        for state in range(states):
            for action in range(actions):
                events[t, state, action] = 0
        acting, first = range(first, rows), rows
        for row in acting:
            state = links[row, CELL] - t * states
            for slot in range(dynamics.slot_start[state], dynamics.slot_start[state + 1]):
                inputs[slot - dynamics.slot_start[state]] = features[dynamics.slot_feature[slot]]
            for k in range(count):
                inputs[k - count] = values[row, k]
            if not run_agent(tape, tables, heredity.reads, dynamics.program[t, state] + 0):
                tables.invalid[0] = state
                return Fault.INVALID.value, t, occupancy, links[:rows], values[:rows]
            u = uniforms[row] if row < len(uniforms) else rng.random()
            links[row, ACTION] = action = _draw_action(tables.outputs, u)
            events[t, state, action] += 1
            if stepper.fermionic and events[t, state, action] > 1:
                return Fault.NOT_FERMIONIC.value, t, occupancy, links[:rows], values[:rows]
            start = dynamics.result_start[state * actions + action]
            heirs = dynamics.result_start[state * actions + action + 1] - start
            if rows + heirs > most:
                return Fault.TOO_MANY.value, t, occupancy, links[:rows], values[:rows]
            links, values = _with_room(links, values, rows, heirs + 0)
            for seat in range(heirs):
                links[rows, CELL] = (t + 1) * states + dynamics.result[start + seat]
                links[rows, ACTION], links[rows, PARENT], links[rows, SEAT] = -1, row, seat
                for k in range(count):
                    rule = heredity.rule[start + seat, k] + 0
                    values[rows, k] = (
                        values[row, k] if rule == KEPT else run_rule(tape, tables, rule)
                    )
                rows += 1
    return Fault.NONE.value, steps, occupancy, links[:rows], values[:rows]


@allocating_kernel
def _with_room(links: Ints, values: Floats, rows: int, more: int) -> tuple[Ints, Floats]:
    if rows + more <= len(links):
        return links, values
    longer = np.empty((2 * (rows + more), 4), np.int32)
    longer_values = np.empty((len(longer), values.shape[1]))
    for row in range(rows):
        for column in range(4):
            longer[row, column] = links[row, column]
        for k in range(values.shape[1]):
            longer_values[row, k] = values[row, k]
    return longer, longer_values


@allocating_kernel
def _draw_action(probability: Floats, left: float) -> int:
    chosen = 0
    for action in range(len(probability)):
        if probability[action] > 0 and left >= 0:
            chosen, left = action, left - probability[action]
    return chosen
