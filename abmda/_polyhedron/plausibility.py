"""Costs that make a start a likely trajectory, and another one for each generator.

A start is the feasible trajectory nearest to a random *target*. With few agents to a state the
target is a simulation from the prior. In a crowd that would be mended by one great jump before each
observation, so the target is drawn around the likeliest trajectory in real numbers.
"""

from dataclasses import replace

import numpy as np
from scipy.special import entr, softmax

from abmda._jit import Floats, Ints
from abmda._polyhedron.exact import Exact
from abmda._polyhedron.program import Inequalities, Program, entries, unit_rows
from abmda._polyhedron.reduction import reduce
from abmda._polyhedron.solver import Solver
from abmda._polyhedron.system import System
from abmda._problem.arrays import Factors
from abmda._problem.injecting import draw_injections
from abmda._problem.simulation import run_forward

_CROWD = 4  # agents to a state, as the average agent finds it
_LEAST_CHANCE = 1e-3  # for an action that other features would allow
_STEEPEST = 30.0
_PIECES = np.array([0, 1, 2, 4, 8, 16, 32])  # in halves of a Poisson count's sd
_TILTS = np.arange(-4, 4.1, 0.5)
_MOST_TILTS = 100_000
_PASSES = 4


class Plausibility:
    def __init__(self, system: System, exact: Exact, rng: np.random.Generator) -> None:
        self._system, self._exact, self._rng = system, exact, rng
        problem = system.problem
        simulated = problem.empty_trajectory()
        simulated.injected[:] = draw_injections(problem, exact.tables, rng)
        # A simulation that ends in a fault still serves, as far as it went.
        *_, self.occupancy = run_forward(
            problem, exact.tables, simulated.injected, simulated.events, rng
        )
        self.simulated = system.columns.point(simulated).astype(float)
        self.likeliest = _modes(exact, problem.observations)
        each_member = self.likeliest / np.diff(problem.observations.sums.member_start)
        self._crowded = not problem.fermionic and any(
            np.sum(n**2.0) > _CROWD * n.sum() for n in (self.occupancy, each_member)
        )

    def costed(self, program: Program, solver: Solver) -> Program | None:
        """The program with a cost on leaving the target, or None if it is found infeasible."""
        system, rng = self._system, self._rng
        if not self._crowded:
            adding = rng.uniform(0.2, 1.2, system.columns.size)
            adding[system.events] -= np.log(self._chances(self.occupancy)[1]) / 2
            adding[system.sites] += 1
            noisy = self._charged_for(program, system.problem.observations, system.observed)
            return _near(noisy, self.simulated, rng.uniform(0.1, 0.5, len(adding)), adding)
        mean = self._likeliest_flow(program, solver)
        if mean is None:
            return None
        crowd = system.occupancy(mean).ravel()[system.home]
        share = np.zeros_like(mean)
        share[system.events] = (mean / crowd.clip(1e-9))[system.events]
        spread = np.sqrt((mean * (1 - share)).clip(0))
        target = np.floor(rng.normal(mean, spread / 2) + rng.random(len(mean))).clip(0)
        weight = rng.uniform(0.8, 1.2, len(mean)) / (1 + mean)
        return _near(program, target, weight, weight)

    def _chances(self, occupancy: Ints | Floats) -> tuple[Floats, Floats]:
        """The actions' probabilities by cell [T * S, A], and by event. Unreachable ones have 0."""
        problem, events = self._system.problem, self._system.columns.events
        cells = np.arange(problem.steps * problem.states)
        by_event = self._exact.probabilities(occupancy, cells)[0].ravel()[events]
        by_cell = np.zeros((len(cells), problem.actions))
        by_cell.flat[events] = by_event = np.where(by_event > 0, by_event, _LEAST_CHANCE)
        by_cell[:, problem.acts :], by_event[self._system.columns.is_birth] = 0, 1
        return by_cell, by_event

    def _likeliest_flow(self, program: Program, solver: Solver) -> Floats | None:
        """Events and sites in real numbers. The probabilities are held at the last pass's."""
        system, problem = self._system, self._system.problem
        # A θ from the prior may be far off, so it yields to the observations.
        weight = 10 if problem.parameters else 1
        program = self._charged_for(program, problem.observations, system.observed, weight)
        program = self._charged_for(program, problem.injections, system.injected)
        occupancy, flow = self.occupancy.astype(float), self.simulated
        for done in range(_PASSES if problem.features else 1):
            with_actions = self._charged_for_actions(program, np.ceil(occupancy - 1e-6))
            answer = solver.solve(reduce(with_actions))
            if answer.solution is None:
                return None if answer.infeasible else flow
            found = answer.solution[: system.columns.size].clip(0)
            flow = (flow + found) / 2 if done > 1 else found
            occupancy = system.occupancy(flow)
        return flow

    def _charged_for(
        self, program: Program, factors: Factors, variables: Ints, weight: float = 1
    ) -> Program:
        """With minus the log of each factor as a cost, made convex and piecewise linear."""
        chosen = np.flatnonzero(program.low[variables] < program.high[variables])
        mode = _modes(self._exact, factors)[chosen]
        offsets = np.ceil(np.sqrt(mode + 1) / 2)[:, None] * _PIECES

        def slopes(sign: int) -> Floats:
            counts = (mode[:, None] + sign * offsets).clip(0)
            logs = [self._exact.log_factors(factors, chosen, n) for n in counts.T]
            with np.errstate(invalid="ignore"):
                slope = -np.diff(logs, axis=0).T / abs(np.diff(counts))
            slope = np.nan_to_num(slope, nan=_STEEPEST).clip(0, _STEEPEST)
            return weight * np.maximum.accumulate(slope, axis=1)

        below, above = slopes(-1), slopes(1)
        offsets[:, -1] = np.inf
        return program.charged(variables[chosen], mode, offsets, below, above)

    def _charged_for_actions(self, program: Program, occupancy: Floats) -> Program:
        """With minus the log of each cell's multinomial as a cost, by Stirling's formula.

        Each agent pays -log p for its action. Any w of them that share their actions in proportions
        q earn back w times q's entropy, where q is p with one action tilted up or down.
        """
        system, actions = self._system, self._system.problem.actions
        p, by_event = self._chances(occupancy)
        cost = program.cost.copy()
        cost[system.events] -= np.log(by_event)
        p.flat[system.columns.events[program.high[system.events] == 0]] = 0
        tilted = p > 0
        tilted[np.arange(len(p)), p.argmax(axis=1)] = False
        cell, action = np.nonzero(tilted)
        fullest = np.argsort(-occupancy.ravel()[cell], kind="stable")[: _MOST_TILTS // len(_TILTS)]
        cell, action = (np.repeat(each[fullest], len(_TILTS)) for each in (cell, action))
        with np.errstate(divide="ignore"):
            logs = np.log(p[cell])
        logs[np.arange(len(cell)), action] += np.tile(_TILTS, len(fullest))
        q = softmax(logs, axis=1)
        way, action = np.nonzero(q > 1e-9)
        events, row = np.unique(cell[way] * actions + action, return_inverse=True)
        shape = len(events), program.size + len(q)
        shared = entries(q[way, action], row, program.size + way, shape)
        taken = unit_rows(system.events[np.isin(system.columns.events, events)], shape[1])
        rows, unlimited = Inequalities.of(taken - shared, 0, np.inf), np.full(len(q), np.inf)
        return replace(program, cost=cost).extended([rows], unlimited, -entr(q).sum(axis=1))


def _near(program: Program, target: Floats, removing: Floats, adding: Floats) -> Program:
    offsets = np.tile([0, np.inf], (len(target), 1))
    variables = np.arange(len(target))
    return program.charged(variables, target, offsets, removing[:, None], adding[:, None])


def _modes(exact: Exact, factors: Factors) -> Floats:
    """The count that each factor likes best, if it has one peak. On a plateau, the least."""
    best = factors.low.astype(float)
    for step in 2 ** np.arange(20, -1, -1):
        chosen = np.flatnonzero(factors.high.astype(float) - factors.low >= step)
        tried = (best[chosen] + [[-step], [0], [step]]).clip(factors.low[chosen])
        logs = [exact.log_factors(factors, chosen, n) - np.log1p(n) / 20 for n in tried]
        best[chosen] = tried[np.argmax(logs, axis=0), np.arange(len(chosen))]
    return best
