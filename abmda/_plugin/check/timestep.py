"""Checks of the model, called directly: its probabilities, its trace and its polyhedron."""

from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from abmda._jit import Floats, Ints
from abmda._plugin.check.subject import (
    CheckError,
    Simulated,
    Situation,
    Subject,
    blaming,
    surprising,
)
from abmda._polyhedron.propagation import tightened
from abmda._polyhedron.system import System
from abmda._problem.arrays import Trajectory
from abmda._problem.births import birth_means, invalid_mean
from abmda._problem.limits import MOST_AGENTS
from abmda._problem.problem import Problem
from abmda._problem.signs import are_valid
from abmda._problem.simulation import Fault
from abmda._problem.tables import timestep_probabilities
from abmda._problem.trait_programs import agent_probabilities, inputs_of, without_traits
from abmda._problem.traits import CELL, PARENT, Agents, agents_of
from abmda._tracing.instructions import ROUNDING, SUM_TOLERANCE

_SITUATIONS = 300
_CALLS = 400  # of a timestep that draws, in each situation
_TRAJECTORIES = 10
_DIRECT_CELLS = 1500  # in all those trajectories; the trace moves the other agents
_MOST_FOLLOWED = 20_000  # agents with traits, at one time


def check_probabilities(subject: Subject) -> str:
    situations, ruled_out = list(_simulated_situations(subject)), 0
    dynamics = subject.problem.dynamics
    for situation in situations:
        found, _ = subject.call(situation, 10)
        what = f"{subject.describe(situation)} gives {_listed(subject.problem, found)}"
        if not abs(found.sum() - 1) <= SUM_TOLERANCE:
            raise CheckError(f"{what}, which sum to {found.sum():.10g}, not 1")
        if found.min() < -ROUNDING:
            if not dynamics.reads_parameters[dynamics.program[situation.t, situation.state]]:
                raise CheckError(f"{what}: a probability is negative. Bound it, as in min(1, ...)")
            ruled_out += 1
    if not situations:
        raise CheckError("no simulation had an agent that acts, so there was nothing to check")
    note = f"; in {ruled_out} one is negative, which rules out that θ there" if ruled_out else ""
    return f"in {len(situations)} simulated situations{note}"


def check_trace(subject: Subject) -> str:
    problem = subject.problem
    situations = [*_simulated_situations(subject), *_invented_situations(subject)]
    for situation in situations:
        traced = _traced(problem, situation)
        if not are_valid(traced):
            continue  # a matter for check_probabilities, if a simulation gets there
        direct, calls = subject.call(situation, _CALLS)
        if surprising(direct, traced, calls).any() if calls else _differ(direct, traced):
            raise CheckError(
                f"{subject.describe(situation)} gives {_listed(problem, direct)} with plain "
                f"numbers, but its trace gives {_listed(problem, traced)}. It must keep no state, "
                "and must not ask whether a count or a parameter is an int or a float"
            )
    start, result = problem.dynamics.result_start, problem.dynamics.result
    for each in subject.simulations[:_TRAJECTORIES] if problem.traits or problem.has_births else ():
        # It compares the means of births, and the traits that effects pass on.
        if problem.authority and each.fault == Fault.NONE:
            with blaming("in a simulation"):
                problem.authority.along(each.theta, each.trajectory)
    for situation in situations:
        t, state, *_, traits = situation
        possible = problem.dynamics.possible[problem.dynamics.program[t, state]]
        if traits:  # an effect need only work for the values that take its action
            possible = _traced(problem, situation) > 0
        for action in np.flatnonzero(possible).tolist():
            choice = state * problem.actions + action
            if sorted(subject.results(state, action, traits)) != sorted(
                result[start[choice] : start[choice + 1]]
            ):
                raise CheckError(
                    f"{subject.describe_effect(state, action)}, differs from one call to the next. "
                    "An effect may not be random: make each outcome an action of its own"
                )
    return f"in {len(situations)} situations"


def check_polyhedron(subject: Subject) -> str:
    system = System(replace(without_traits(subject.problem), fermionic=False))
    simulations = [each for each in subject.simulations if each.fault == Fault.NONE][:_TRAJECTORIES]
    most_direct = max(_DIRECT_CELLS // (subject.problem.steps * len(simulations) or 1), 1)
    count = 0
    for simulated in simulations:
        run = _follow_directly if subject.problem.traits else _run_directly
        if (trajectory := run(subject, simulated, most_direct)) is None:
            continue
        count += 1
        if (event := _first_outside(system, trajectory)) is not None:
            t, state, action = map(int, np.unravel_index(event, trajectory.events.shape))
            situation = _situation(subject, simulated, t, state)
            raise CheckError(
                f"a trajectory leaves the polyhedron where {subject.describe(situation)} takes "
                f"the action {subject.problem.axes.actions[action]!r}. The trace found that this "
                "action, or so many agents in this state, could not happen"
            )
    if not count:
        raise CheckError("no simulation ran to the end, so there was nothing to check")
    return f"{count} trajectories"


def _simulated_situations(subject: Subject) -> Iterator[Situation]:
    """Cells that simulations occupy: any whose probabilities stopped one, and unlike ones first."""
    problem, rng = subject.problem, subject.rng
    for each in subject.simulations:
        if each.fault == Fault.INVALID:
            _check_means(subject, each)
        cells = rng.permutation(np.argwhere(each.occupancy[: min(each.last + 1, problem.steps)]))
        situations = [_situation(subject, each, int(t), int(s)) for t, s in cells[:500]]
        if each.fault == Fault.INVALID:
            now, agents = each.occupancy[each.last], agents_of(each.trajectory)
            rows = agents.at(each.last, problem.states) if agents else np.argwhere(now)
            stopped = (Situation(each.last, int(s), now, each.theta, tuple(x)) for s, *x in rows)
            yield next(one for one in stopped if not are_valid(_traced(problem, one)))
        unlike = {_traced(problem, one).tobytes(): one for one in situations}
        half = _SITUATIONS // len(subject.simulations) // 2
        yield from [*list(unlike.values())[:half], *situations[:half]]


def _check_means(subject: Subject, stopped: Simulated) -> None:
    problem, t = subject.problem, stopped.last
    means = birth_means(problem, problem.tables(stopped.theta), stopped.occupancy[t][None], t)
    for brood in np.flatnonzero(np.isnan(means))[:1].tolist():
        raise CheckError(
            f"in a simulation{subject.describe_theta(stopped.theta)}: "
            f"{invalid_mean(problem, brood, t)}. Bound it, as in max(0, ...)"
        )


def _situation(subject: Subject, simulated: Simulated, t: int, state: int) -> Situation:
    """With the traits of one of the cell's agents, or if it has none, of any agent."""
    situation = Situation(t, state, simulated.occupancy[t], simulated.theta)
    if (traits := subject.problem.traits) is None:
        return situation
    agents = agents_of(simulated.trajectory)
    assert agents
    here = agents.links[:, CELL] == t * subject.problem.states + state
    values = agents.values[here] if here.any() else agents.values
    chosen = subject.rng.choice(values) if len(values) else np.clip(0, traits.low, traits.high)
    return situation._replace(traits=tuple(chosen))


def _invented_situations(subject: Subject) -> Iterator[Situation]:
    """Any state at any time, among a random few of what it counts, to reach the rare branches."""
    problem, dynamics, rng = subject.problem, subject.problem.dynamics, subject.rng
    for i in range(_SITUATIONS):
        t, state = int(rng.integers(problem.steps)), int(rng.integers(problem.states))
        occupancy = np.zeros(problem.states, np.int32)
        occupancy[state] = 1
        occupancy[rng.integers(problem.states)] += 1
        for feature in dynamics.slot_feature[slice(*dynamics.slot_start[state : state + 2])]:
            members = dynamics.feature_state[slice(*dynamics.feature_start[feature : feature + 2])]
            np.add.at(occupancy, rng.choice(members, rng.poisson(rng.choice([0.5, 2, 10]))), 1)
        simulated = subject.simulations[i % len(subject.simulations)]
        yield _situation(subject, simulated, t, state)._replace(occupancy=occupancy)


def _run_directly(subject: Subject, simulated: Simulated, most_direct: int) -> Trajectory | None:
    """Another trajectory from that θ and those arrivals, by the model's Python. None on a fault."""
    problem, rng, injected = subject.problem, subject.rng, simulated.trajectory.injected
    events = problem.empty_trajectory().events
    occupancy = problem.occupancy(Trajectory(events, injected)).astype(np.int64)
    start, result = problem.dynamics.result_start, problem.dynamics.result
    for t in range(problem.steps):
        if occupancy[t].sum() > MOST_AGENTS:
            return None
        for i, state in enumerate(rng.permutation(np.flatnonzero(occupancy[t])).tolist()):
            situation, n = Situation(t, state, occupancy[t], simulated.theta), occupancy[t, state]
            is_direct = i < most_direct
            chances = (
                subject.call(situation, min(n, 20))[0] if is_direct else _traced(problem, situation)
            )
            if not are_valid(chances):
                return None
            events[t, state] = rng.multinomial(n, chances.clip(0) / chances.clip(0).sum())
            for action in np.flatnonzero(events[t, state]).tolist():
                choice = state * problem.actions + action
                traced = result[start[choice] : start[choice + 1]]
                for each in subject.results(state, action) if is_direct else traced:
                    occupancy[t + 1, each] += events[t, state, action]
        means = birth_means(problem, problem.tables(simulated.theta), occupancy[t][None], t)[0]
        if not means.sum() < MOST_AGENTS:
            return None
        events[t, problem.births.heir, problem.births.column] = young = rng.poisson(means)
        np.add.at(occupancy[t + 1], problem.births.heir, young)
    return Trajectory(events, injected)


def _follow_directly(subject: Subject, simulated: Simulated, most_direct: int) -> Trajectory | None:
    """As `_run_directly`, for agents with traits."""
    problem, agents = subject.problem, agents_of(simulated.trajectory)
    assert agents
    is_root = agents.links[:, PARENT] < 0
    roots = Agents(agents.links[is_root], agents.values[is_root])
    events, living = problem.empty_trajectory().events, list[tuple[int, Any]]()
    for t in range(problem.steps):
        living += [(int(state), tuple(x)) for state, *x in roots.at(t, problem.states)]
        if len(living) > _MOST_FOLLOWED:
            return None
        occupancy = np.bincount([state for state, _ in living], minlength=problem.states)
        acting, living = [living[i] for i in subject.rng.permutation(len(living))], []
        for i, (state, traits) in enumerate(acting):
            situation = Situation(t, state, occupancy, simulated.theta, traits)
            is_direct = i < most_direct
            chances = subject.call(situation, 1)[0] if is_direct else _traced(problem, situation)
            if not are_valid(chances):
                return None
            action = int(
                subject.rng.multinomial(1, chances.clip(0) / chances.clip(0).sum()).argmax()
            )
            events[t, state, action] += 1
            living += subject.heirs(state, action, traits)
    return Trajectory(events, simulated.trajectory.injected)


def _first_outside(system: System, trajectory: Trajectory) -> int | None:
    """The first event that the constraints rule out, given the arrivals and the earlier events."""
    columns, point = system.columns, system.columns.point(trajectory)
    program = system.unobserved
    assert program is not None, "a simulation has run"
    program = program.bounded(system.sites, point[system.sites], point[system.sites])

    def breaks(last: int) -> bool:
        known: Ints = system.events[: last + 1]
        return tightened(program.bounded(known, point[known], point[known])) is None

    outside = np.setdiff1d(np.flatnonzero(trajectory.events), columns.events).tolist()
    if breaks(len(columns.events)):
        # Without an action that it needed, a cell's count is short: blame what was taken instead.
        first = columns.events[bisect_left(range(len(columns.events)), True, key=breaks)]
        taken = np.flatnonzero(trajectory.events)
        outside.append(int(taken[taken >= first].min(initial=taken[-1])))
    return min(outside, default=None)


def _traced(problem: Problem, situation: Situation) -> Floats:
    t, state, occupancy, theta, traits = situation
    if traits:
        inputs = inputs_of(problem, state, occupancy, traits)
        return agent_probabilities(problem, t * problem.states + state, inputs, theta)
    return timestep_probabilities(problem.tape, problem.dynamics, t, state, occupancy, theta)


def _differ(direct: Floats, traced: Floats) -> bool:
    return not np.allclose(direct, traced, rtol=1e-7, atol=ROUNDING)


def _listed(problem: Problem, probabilities: Floats) -> str:
    pairs = zip(problem.axes.actions, probabilities, strict=True)
    return "{" + ", ".join(f"{action}: {p:.6g}" for action, p in pairs if p) + "}"
