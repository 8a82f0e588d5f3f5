"""The bootstrap particle filter for a model with traits, in which each particle lists its agents.

Only the step differs from the filter on counts, which still draws the injections, scores the
readings and resamples. Each agent's action comes from a keyed random number. So one particle's
trajectory can be simulated again from its injected agents, and no earlier list need be kept.
"""

import math

import numpy as np

from abmda._jit import Floats, Ints, allocating_kernel
from abmda._jit.pinned import Pinned
from abmda._problem.agents import MOST_ROWS, draw_roots, run_agents
from abmda._problem.arrays import Trajectory
from abmda._problem.faults import Fault
from abmda._problem.problem import Problem
from abmda._problem.ragged import spread
from abmda._problem.stepper import Stepper, new_stepper
from abmda._problem.sums import starts
from abmda._problem.traits import CELL, SEAT, Agents, Heredity, with_agents
from abmda._samplers.invalid import REAL_CHANCE, invalid_for_traits
from abmda._samplers.particle.counts.arrivals import take_arrivals
from abmda._samplers.particle.counts.bootstrap import ancestors, begin_run, begin_stage, weigh
from abmda._samplers.particle.counts.draws import subkey, uniform_at
from abmda._samplers.particle.counts.plan import plan_of
from abmda._samplers.particle.counts.rows import Rows, bytes_a_particle, drop, new_rows
from abmda._samplers.particle.filter import MEMORY, FilterRun, too_many

_MOST_LISTED = 2**23  # agents at one time, in all the particles
_TIME_WORK, _VALUE_WORK, _AGENT_WORK, _PARTICLE_WORK = 200_000, 3000, 150, 600


class TraitsFilter:
    particles_multiple = 1

    def __init__(self, problem: Problem) -> None:
        assert problem.traits
        self._problem, self._heredity = problem, problem.traits.heredity
        self._plan = plan_of(problem, is_whole=True)[0]
        each = bytes_a_particle(problem, self._plan) + 4 * len(problem.sites)
        self.most_particles = min(max(MEMORY // each, 2), _MOST_LISTED // 1000)
        self._rows = new_rows(problem, self._plan, 1)
        self._roots: list[tuple[Ints, Agents]] = []  # [t]: each one's particle, and those injected
        self._sizes: list[Ints] = []  # [t][particle]: its agents

    def estimate(
        self, theta: Floats, particles: int, seed: int, price: float = math.inf
    ) -> FilterRun:
        problem, rng = self._problem, np.random.default_rng(seed)
        if len(self._rows.weights) != particles:
            self._rows = new_rows(problem, self._plan, particles)
        rows, self._roots, self._sizes = self._rows, [], []
        pinned: Rows = Pinned(rows)  # type: ignore[assignment]
        now, stepper = rows.now[0], new_stepper(problem, rows.tables, problem.fermionic, steps=1)
        now.seed, now.price = seed, price
        begin_run(pinned, np.array(theta, np.float64))
        most = min(_MOST_LISTED // particles, MOST_ROWS // (problem.steps + 1))
        injected = np.zeros((len(problem.sites), particles), np.int32)
        start: Ints = np.zeros(particles + 1, np.int64)
        listed: Floats = np.zeros((0, 1 + len(problem.axes.traits)))
        for t in range(problem.steps + 1):
            begin_stage(pinned, t)
            if t:
                dynamics = problem.dynamics._replace(program=problem.dynamics.program[t - 1 : t])
                given = stepper._replace(dynamics=dynamics), self._heredity, start, listed, most
                start, listed = _step(pinned, *given, rng)
            take_arrivals(pinned, injected)
            start, listed = self._with_arrivals(t, injected, most, start, listed, rng)
            self._sizes.append(np.diff(start))
            now.work += _TIME_WORK
            weigh(pinned)
            if now.log_evidence == -math.inf:
                break
            if rows.is_resampled[t] and t < problem.steps:
                listed = listed[spread(start, rows.parents[t])[1]]
                start = starts(self._sizes[t][rows.parents[t]])
        return FilterRun(float(now.log_evidence), int(now.work), rows.strain.copy())

    def path(self) -> Trajectory:
        problem, rows, (events, injected) = (
            self._problem,
            self._rows,
            self._problem.empty_trajectory(),
        )
        columns, seed = ancestors(rows).tolist(), int(rows.now[0].seed)
        own = [(roots, owner == i) for (owner, roots), i in zip(self._roots, columns, strict=True)]
        links, values = (np.concatenate([roots[k][mine] for roots, mine in own]) for k in range(2))
        np.add.at(injected, links[:, SEAT], 1)
        uniforms = [
            _uniforms(seed, t + 1, columns[t + 1], int(self._sizes[t][columns[t]]))
            for t in range(problem.steps)
        ]
        stepper, unused = new_stepper(problem, rows.tables), np.random.default_rng(0)
        given = links, values, events, unused, np.concatenate([[], *uniforms]), MOST_ROWS
        agents = Agents(*run_agents(stepper, self._heredity, *given)[3:])
        return with_agents(Trajectory(events, injected), agents)

    def warnings(self) -> list[str]:
        dropped, t = self._rows.dropped, int(self._rows.witness[0])
        invalid = [invalid_for_traits(t)] if dropped[Fault.INVALID] >= REAL_CHANCE else []
        return invalid + too_many(dropped[Fault.TOO_MANY])

    def _with_arrivals(
        self,
        t: int,
        injected: Ints,
        most: int,
        start: Ints,
        listed: Floats,
        rng: np.random.Generator,
    ) -> tuple[Ints, Floats]:
        """Each particle's list, with the agents that were injected at t after the others."""
        problem, rows, by_stage = self._problem, self._rows, self._plan.sites
        sites = by_stage.item[by_stage.start[t] : by_stage.start[t + 1]]
        is_too_large = injected[sites].sum(axis=0) + np.diff(start) > most
        for particle in np.flatnonzero(is_too_large).tolist():
            drop(rows, particle, Fault.TOO_MANY.value)
        site, owner = np.nonzero(injected[sites] * ~is_too_large)
        site = sites[site].astype(np.intp)
        roots = draw_roots(
            problem, problem.sites[site], injected[site, owner], rows.tables.theta, rng
        )
        owner, roots.links[:, SEAT] = owner[roots.links[:, SEAT]], site[roots.links[:, SEAT]]
        self._roots.append((owner, roots))
        if not len(owner):
            return start, listed
        rows.now[0].work += _VALUE_WORK * roots.values.size
        owner = np.concatenate([np.repeat(np.arange(len(start) - 1), np.diff(start)), owner])
        listed = np.vstack([listed, roots.at(t, problem.states)])[np.argsort(owner, kind="stable")]
        return starts(np.bincount(owner, minlength=len(start) - 1)), listed


@allocating_kernel
def _uniforms(seed: int, t: int, column: int, agents: int) -> Floats:
    key, found = subkey(subkey(seed, -2 - t), column), np.empty(agents)
    for agent in range(agents):
        found[agent] = uniform_at(key, agent)
    return found


@allocating_kernel
def _step(
    r: Rows,
    stepper: Stepper,
    heredity: Heredity,
    start: Ints,
    listed: Floats,
    most: int,
    unused: np.random.Generator,
) -> tuple[Ints, Floats]:
    """The lists after one step. Each row of a list is an agent's state, and then its traits."""
    now, states, observed = r.now[0], len(r.plan.row), r.plan.events
    events = np.zeros((1, states, r.dynamics.possible.shape[1]), np.int32)
    after, next_start = np.empty_like(listed), np.zeros(len(start), np.int64)
    watched = range(observed.start[now.stage], observed.start[now.stage + 1])
    r.counts[now.side], r.is_occupied[now.side] = 0, True
    for k in watched:
        register = r.plan.sum_register[observed.factor[k]]
        if not r.is_begun[register]:
            r.totals[register], r.is_begun[register] = 0, True
    for i in range(len(start) - 1):
        next_start[i + 1], count = next_start[i], start[i + 1] - start[i]
        if r.log_weights[i] == -math.inf:
            continue
        links, values = np.zeros((count, 4), np.int32), np.empty((count, listed.shape[1] - 1))
        for row in range(count):
            links[row, CELL] = listed[start[i] + row, 0]
            for k in range(values.shape[1]):
                values[row, k] = listed[start[i] + row, 1 + k]
        uniforms = _uniforms(now.seed, now.t, i, count)
        fault, _, _, links, values = run_agents(
            stepper, heredity, links, values, events, unused, uniforms, count + most
        )
        now.work += _PARTICLE_WORK + events.size + _AGENT_WORK * count
        if fault:
            drop(r, i, fault)
            r.witness[0] = now.t - 1 if fault == Fault.INVALID.value else r.witness[0]
            continue
        for k in watched:
            r.totals[r.plan.sum_register[observed.factor[k]], i] += events.ravel()[observed.item[k]]
        while len(after) < next_start[i] + len(links):
            after = np.concatenate((after, after))
        for row in range(count, len(links)):
            after[next_start[i + 1], 0] = state = links[row, CELL] - states
            for k in range(values.shape[1]):
                after[next_start[i + 1], 1 + k] = values[row, k]
            r.counts[now.side, state, i] += 1
            next_start[i + 1] += 1
    return next_start, after[: next_start[-1]]
