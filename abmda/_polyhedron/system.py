"""The polyhedron as a program in which every count that matters is a variable of its own.

An observation is then only a bound on one variable, so any of them can be dropped or added. The
supports are conditional rows, so no chosen bound H enters and all that follows from it is proved.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from abmda._jit import Flags, Floats, Ints
from abmda._polyhedron.constraints import Columns
from abmda._polyhedron.program import Inequalities, Program, entries, unit_rows
from abmda._polyhedron.propagation import tightened
from abmda._polyhedron.reachability import components, reach, with_infinity
from abmda._polyhedron.supports import SupportTable
from abmda._problem.arrays import Sums, Trajectory
from abmda._problem.limits import check_agents
from abmda._problem.problem import Problem
from abmda._problem.sums import owners


class System:
    """The variables are the reachable events and sites, and then sums of those.

    `cells`, `features`, `injected` and `observed` give the variable of each cell, each feature at
    each time, each injection factor and each of `sums`, which are the observations' by default.
    """

    def __init__(self, problem: Problem, sums: Sums | None = None) -> None:
        self.problem = problem
        self.sums = problem.observations.sums if sums is None else sums
        self._reach = bounds = reach(problem)
        self.columns = Columns(problem, np.flatnonzero(bounds.events), np.flatnonzero(bounds.sites))
        self._component = components(problem)
        sizes = [
            len(self.columns.events),
            len(self.columns.sites),
            bounds.occupancy.size,
            problem.steps * problem.features,
            len(problem.injections.low),
            len(self.sums.of_events),
            (problem.steps + 1) * (self._component.max() + 1),
        ]
        self.size = sum(sizes)
        self.events, self.sites, self.cells, self.features, *rest = np.split(
            np.arange(self.size), np.cumsum(sizes)[:-1]
        )
        self.injected, self.observed, self._populations = rest
        # The cell that each event and site belongs to.
        self.home = np.concatenate(
            [self.columns.events // problem.actions, problem.sites[self.columns.sites]]
        )

    @cached_property
    def unobserved(self) -> Program | None:
        """The program without observations, or None if propagation proves even that impossible."""
        injections, bounds, columns = self.problem.injections, self._reach, self.columns
        high = np.full(self.size, np.inf)
        high[self.events] = bounds.events.ravel()[columns.events]
        high[self.sites] = bounds.sites[columns.sites]
        high[self.cells] = bounds.occupancy.ravel()
        rows = Inequalities.stack([*self._definitions(), *self._conservation()], self.size)
        zeros, integer = np.zeros(self.size), np.arange(self.size) < columns.size
        program = Program(rows, zeros, high, zeros, integer)
        limits = injections.low, with_infinity(injections.high)
        return tightened(program.bounded(self.injected, *limits))

    def trajectory(self, solution: Floats) -> Trajectory:
        check_agents(self.problem.dynamics, self.occupancy(solution).sum(axis=1).round())
        found = self.problem.empty_trajectory()
        found.events.flat[self.columns.events] = solution[self.events].round()
        found.injected[self.columns.sites] = solution[self.sites].round()
        return found

    def occupancy(self, solution: Floats) -> Floats:
        """[T + 1, S], from the events and sites of a solution that need not be whole."""
        arrived = self.columns.arriving @ solution[: self.columns.size]
        return arrived.reshape(-1, self.problem.states)

    def totals(self, solution: Floats) -> Floats:
        """Each of `sums`, likewise."""
        known = np.zeros(self.size)
        known[self.events], known[self.cells] = solution[self.events], self.occupancy(solution).flat
        return self._summed @ known

    def members(self) -> tuple[Ints, Ints]:
        """For each member of each of `sums`: the sum, and the cell that it lies in."""
        owner = owners(self.sums.member_start)
        return owner, self.sums.member // np.where(
            self.sums.of_events[owner], self.problem.actions, 1
        )

    def inside(self, cells: Flags) -> Flags:
        """The variables of a relaxation to these cells [T + 1, S]."""
        inside = np.ones(self.size, bool)
        inside[: self.columns.size], inside[self.cells] = cells.ravel()[self.home], cells.ravel()
        return inside

    @cached_property
    def _summed(self) -> sparse.csr_array:
        owner, cell = self.members()
        variable = np.full(self._reach.events.size + 1, -1)
        variable[self.columns.events] = self.events
        member, of_events = self.cells[cell], self.sums.of_events[owner]
        member[of_events] = variable[self.sums.member[of_events]]
        return entries(1, owner[member >= 0], member[member >= 0], (len(self.observed), self.size))

    def _of(self, variables: Ints) -> sparse.csr_array:
        return unit_rows(variables, self.size)

    def _definitions(self) -> list[Inequalities]:
        problem, columns, supports = self.problem, self.columns, SupportTable(self.problem)
        counts, acting = self._of(np.arange(columns.size)), self._of(self.cells[: -problem.states])
        weights = sparse.kron(sparse.eye_array(problem.steps), supports.feature_weights, "csr")
        event, features, bound = supports.conditions(np.unique(self.home[self.events]))
        kept = np.flatnonzero(np.isin(event, columns.events))
        condition = np.searchsorted(columns.events, event[kept])
        return [
            Inequalities.of(self._of(self.injected) - columns.injected() @ counts),
            Inequalities.of(self._of(self.cells) - columns.arriving @ counts),
            Inequalities.of(acting - columns.acting[: -problem.states] @ counts),
            Inequalities.of(self._of(self.features) - weights @ acting),
            Inequalities.of(self._of(self.observed) - self._summed),
            Inequalities.of(
                features[kept] @ self._of(self.features), -np.inf, bound[kept], condition=condition
            ),
        ]

    def _conservation(self) -> list[Inequalities]:
        """Rows on the population of each component of the graph of states, which none leaves."""
        problem, columns = self.problem, self.columns
        groups, count = self._component.max() + 1, len(self._populations)
        group = (np.arange(problem.steps + 1)[:, None] * groups + self._component).ravel()
        populations, shape = self._of(self._populations), (count, self.size)
        members = entries(1, group, self.cells, shape)

        litter = np.diff(problem.dynamics.result_start)[
            columns.events % self._reach.events[:1].size
        ]
        source = group[self.home[self.events]]
        change = entries(
            litter - ~columns.is_birth, source, self.events, (count - groups, self.size)
        )
        growth = np.zeros(count - groups)
        np.maximum.at(growth, source, litter)
        born = populations - entries(1, group[self.home[self.sites]], self.sites, shape)
        before = populations[:-groups]
        bounded = np.setdiff1d(np.arange(count - groups), source[columns.is_birth])

        # A sum that takes in a whole population at once can be written with it.
        whole = (self._summed @ members.T).tocoo()
        is_whole = whole.data == np.bincount(group, minlength=count)[whole.col]
        covers = entries(1, whole.row[is_whole], whole.col[is_whole], whole.shape)
        rewritten = self._of(self.observed) - self._summed + covers @ (members - populations)
        return [
            Inequalities.of(populations - members, implied=True),
            Inequalities.of(born[:groups], implied=True),
            Inequalities.of(born[groups:] - before - change, implied=True),
            Inequalities.of(
                (born[groups:] - sparse.diags_array(growth) @ before)[bounded],
                -np.inf,
                0,
                implied=True,
            ),
            Inequalities.of(rewritten[np.unique(whole.row[is_whole])], implied=True),
        ]
