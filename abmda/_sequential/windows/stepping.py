"""Moving draws on by a step. If agents have traits, each member of an ensemble lists its own."""

from typing import Any

import numpy as np
from scipy import sparse

from abmda._jit import Floats, Ints
from abmda._problem.agents import MOST_ROWS, draw_roots, following_error, run_agents
from abmda._problem.faults import Fault
from abmda._problem.injecting import inject
from abmda._problem.problem import Problem
from abmda._problem.stepper import new_stepper
from abmda._problem.sums import starts, totals
from abmda._problem.tables import set_theta
from abmda._problem.trait_sums import with_trait_sums
from abmda._problem.traits import CELL, PARENT, SEAT, Agents
from abmda._sequential.methods.interface import Draws, each_list
from abmda._sequential.windows.common_numbers import Keys, names_of, uniforms_of
from abmda._sequential.windows.ensemble import Step, advance, failed_injection
from abmda._sequential.windows.replaying import simulated_step, with_seeds
from abmda._sequential.windows.timeline import Timeline, shifted


def step_to(
    timeline: Timeline,
    t: int,
    draws: Draws,
    rng: np.random.Generator,
    *,
    strict: bool = False,
    keys: Keys | None = None,
) -> tuple[Step, Draws]:
    """As `ensemble.advance`, and the draws at t. Their statistics have what the step adds.

    With `keys`, each agent that has traits has a last column, its name, on which its luck depends.
    """
    problem = timeline.problem
    if problem.simulator:
        draws = with_seeds(draws, t, rng)
        return taken(problem, simulated_step(problem, t, draws), draws)
    if problem.traits is None:
        step = advance(timeline, t, draws.occupancy, draws.theta, rng, strict=strict, keys=keys)
        return taken(problem, step, draws)

    assert draws.agents is not None
    follower = _Follower(timeline, t, strict)
    members = zip(
        draws.theta, draws.agents, [0] * len(draws.theta) if keys is None else keys, strict=True
    )
    found = [follower.step(*each, rng) for each in members]
    faults, moves, occupancy, statistics, agents = zip(*found, strict=True)
    step = Step(
        t, _matrix(moves, follower.width), _matrix(occupancy, problem.states), np.array(faults)
    )
    added = np.reshape(statistics, draws.statistics.shape)
    return step, Draws(draws.theta, step.occupancy, draws.statistics + added, each_list(agents))


def taken(problem: Problem, step: Step, draws: Draws) -> tuple[Step, Draws]:
    """A step, and the draws after it."""
    statistics = draws.statistics + step.totals(problem, problem.statistics)
    return step, draws._replace(occupancy=step.occupancy, statistics=statistics)


class _Follower:
    """One member's step, as a problem of two times: 0 for t - 1, and 1 for t."""

    def __init__(self, timeline: Timeline, t: int, strict: bool) -> None:
        self._problem = problem = timeline.problem
        self._t, self._strict, self._injections = t, strict, timeline.injections(t - 1, t)
        self._sites = shifted(problem, self._injections.sums, t - 1).member
        self._statistics = shifted(problem, timeline.statistics(t - 1, t), t - 1)
        program = problem.dynamics.program[max(t - 1, 0) :][:1]
        self._tables = problem.tables(np.full(len(problem.parameters), np.nan))
        dynamics = problem.dynamics._replace(program=program)
        self._stepper = new_stepper(problem, self._tables, steps=1)._replace(dynamics=dynamics)
        self._events = np.zeros((1, problem.states, problem.actions), np.int32)
        self.width = self._events.size + len(self._sites)

    def step(self, theta: Floats, before: Floats, key: Any, rng: np.random.Generator) -> tuple:
        problem, tables, events = self._problem, self._tables, self._events
        assert problem.traits
        if (theta != tables.theta).any():
            set_theta(problem.dynamics, problem.kinds, tables, theta)
        links: Ints = np.full((len(before), 4), -1, np.int32)
        values = before[:, 1 : 1 + problem.traits.size].copy()
        links[:, CELL], injected = before[:, 0], np.zeros(len(self._sites), np.int32)
        if len(injected):
            rng = np.random.default_rng(key) if key else rng
            if inject(problem.tape, problem.kinds, tables, self._injections, injected, rng)[0] >= 0:
                raise failed_injection(self._t)
            roots = draw_roots(problem, self._sites, injected, theta, rng)
            links, values = np.vstack([links, roots.links]), np.vstack([values, roots.values])
        arrays = self._stepper, problem.traits.heredity, links, values
        uniforms = uniforms_of(before[:, -1], key) if key else np.zeros(0)
        fault, _, occupancy, links, values = run_agents(*arrays, events, rng, uniforms, MOST_ROWS)
        if fault == Fault.TOO_MANY or (fault and self._strict):
            raise following_error(problem, tables, fault, self._t - 1)
        if fault:
            events[:], links, values = 0, links[:0], values[:0]
        elif problem.fermionic and events.max() > 1:
            fault = Fault.NOT_FERMIONIC
        agents, counts = Agents(links, values), totals(self._statistics, occupancy, events)
        after = agents.at(1, problem.states)
        if key:
            after = np.column_stack([after, _names(before[:, -1], links[len(before) :], key)])
        return (
            fault,
            _row(np.append(events, injected)),
            _row(occupancy[1]),
            with_trait_sums(problem, counts, self._statistics, agents),
            after,
        )


def _names(before: Floats, links: Ints, key: np.uint64) -> Floats:
    """An agent's first heir keeps its name. Other heirs, and newcomers, get new ones."""
    parent, seat = links[:, PARENT], links[:, SEAT]
    names, is_new = np.append(before, 0.0)[parent], parent < 0
    if not (is_new.any() or seat.any()):
        return names
    # The newcomers are in order of their cells, so those of one site are together.
    _, first, site = np.unique(seat[is_new], return_index=True, return_inverse=True)
    names[is_new] = np.arange(len(site)) - first[site]
    return np.where(is_new | (seat > 0), names_of(names, seat, is_new, key), names)


def _row(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    places = np.flatnonzero(counts)
    return counts[places], places


def _matrix(rows: tuple[tuple[np.ndarray, np.ndarray], ...], width: int) -> sparse.csr_array:
    counts, places = zip(*rows, strict=True)
    entries = np.concatenate(counts), np.concatenate(places), starts(np.array([*map(len, counts)]))
    return sparse.csr_array(entries, (len(rows), width))
