"""Deciding whether some of the observations can hold: a trajectory that fits, or a proof of none.

A restriction of the program can only find a trajectory, and a relaxation can only prove that there
is none. Both start small and widen in turn, until each is the whole program.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from abmda._jit import Flags, Floats, Ints
from abmda._polyhedron.exact import NO_TERM, Cut, Exact, with_cuts
from abmda._polyhedron.locality import Locality
from abmda._polyhedron.plausibility import Plausibility
from abmda._polyhedron.program import ALWAYS, Program
from abmda._polyhedron.propagation import tightened
from abmda._polyhedron.reachability import with_infinity
from abmda._polyhedron.reduction import reduce
from abmda._polyhedron.solver import Solver
from abmda._polyhedron.system import System
from abmda._problem.arrays import UNBOUNDED, Trajectory
from abmda._problem.density import log_forecast
from abmda._problem.problem import Problem
from abmda._problem.sums import owners

LEVELS = 8
_SMALL = 3000  # events and sites: a program that is not worth restricting
_NODES = 200  # of branch and bound at the first level
_CUT_ROUNDS = 25  # at each level
_RELAXATION = 60_000  # variables at the first level


class Proof(NamedTuple):
    """How a set of terms was refuted, so that the same can be tried on its subsets."""

    cells: Flags | None = None  # of the relaxation; None if propagation was enough
    nodes: int = 0  # 0 if it is infeasible even in real numbers
    suspects: Ints = np.zeros(0, np.int64)  # the cells that it was built around


class Search:
    """`terms`, in each method, flags the observations' terms that must hold."""

    def __init__(
        self, problem: Problem, theta: Floats, rng: np.random.Generator, solver: Solver
    ) -> None:
        self.problem, self.rng, self.solver = problem, rng, solver
        self.system, self.exact = System(problem), Exact(problem, theta)
        self._cuts: list[Cut] = []

    @cached_property
    def locality(self) -> Locality:
        return Locality(self.problem)

    def decide(
        self, terms: Flags, *, levels: int = LEVELS, plausible: bool = False
    ) -> Trajectory | Proof | None:
        """None if the work of so many levels settles nothing."""
        if self.refutes(terms, Proof()):
            return Proof()
        plausibility = Plausibility(self.system, self.exact, self.rng) if plausible else None
        for level in range(levels):
            cells, most = self._restriction(terms, level, plausibility)
            start = self._fit(terms, cells, most, level, plausibility)
            if found := start or self._prove(terms, cells, most, level):
                return found
        return None

    def refutes(self, terms: Flags, proof: Proof) -> bool:
        self.solver.check_time()
        program = self._program(terms, for_any_theta=True)
        if program is None or proof.cells is None:
            return program is None
        relaxed = reduce(program, self.system.inside(proof.cells))
        return self.solver.solve(relaxed, proof.nodes).infeasible

    def _bounds(self, terms: Flags) -> tuple[Floats, Floats]:
        """What the terms allow of each observed sum."""
        kinds, observations = self.problem.kinds, self.problem.observations
        factor, kind = owners(observations.term_start)[terms], observations.term_kind[terms]
        low, high = np.zeros(len(observations.low)), np.full(len(observations.low), np.inf)
        np.maximum.at(low, factor, kinds.low[kind])
        np.minimum.at(high, factor, with_infinity(kinds.high[kind]))
        return low, high

    def _program(
        self, terms: Flags, most: Floats | float = np.inf, *, for_any_theta: bool = False
    ) -> Program | None:
        """Tightened, with at most `most` agents in each cell."""
        if (program := self.system.unobserved) is None:
            return None
        cuts = [
            cut
            for cut in self._cuts
            if (cut.term == NO_TERM or terms[cut.term]) and (cut.for_any_theta or not for_any_theta)
        ]
        program = program.bounded(self.system.observed, *self._bounds(terms))
        return tightened(with_cuts(program.bounded(self.system.cells, 0, most), cuts))

    def _restriction(
        self, terms: Flags, level: int, plausibility: Plausibility | None
    ) -> tuple[Flags, float]:
        """The cells that may be occupied, and by how many."""
        system, program = self.system, self._program(terms, for_any_theta=True)
        wanted = self._bounds(terms)[0]
        occupied = np.zeros((self.problem.steps + 1, self.problem.states))
        lacking = wanted
        if plausibility:
            wanted, occupied[:] = plausibility.likeliest, plausibility.occupancy
            lacking = wanted - system.totals(plausibility.simulated)
        largest = max(
            2, wanted.max(initial=0), occupied.max(), self.problem.injections.low.max(initial=0)
        )
        most = 2.0 * largest * 4**level
        everywhere = np.ones(occupied.shape, bool)
        if program is None or system.columns.size <= _SMALL or level >= LEVELS - 2:
            return everywhere, most

        # Agents are sought in a sum's every cell if it has few, and otherwise in some at random.
        reachable, sites = program.high[system.cells] > 0, self.problem.sites
        owner, cell = system.members()
        count = np.where(wanted > 0, np.maximum(lacking, 4) + wanted * (2**level - 1) / 4, 0)
        start, forced = self.problem.injections.sums.member_start, self.problem.injections.low
        seeds = [
            self._some(owner[reachable[cell]], cell[reachable[cell]], count),
            self._some(
                owners(start)[reachable[sites]], sites[reachable[sites]], forced * 2.0**level
            ),
            np.flatnonzero(program.low[system.cells]),
        ]
        cells = self.locality.leading_to(np.concatenate(seeds), 2**level) | (occupied > 0)
        is_most = (cells.ravel() & reachable).sum() > 0.8 * reachable.sum()
        return everywhere if is_most else cells, most

    def _some(self, owner: Ints, cell: Ints, count: np.ndarray) -> Ints:
        """`count[i]` of the cells of each owner i. The owners are in order."""
        shuffled = cell[np.lexsort([self.rng.random(len(cell)), owner])]
        return shuffled[np.arange(len(owner)) - np.searchsorted(owner, owner) < count[owner]]

    def _restricted(self, terms: Flags, cells: Flags, most: float) -> Program | None:
        """`most` is the paper's bound H. It serves to state conditions, if there are any."""
        whole = self.system.unobserved
        conditional = self._cuts or (whole and (whole.rows.condition != ALWAYS).any())
        return self._program(terms, np.where(cells.ravel(), most if conditional else np.inf, 0))

    def _fit(
        self, terms: Flags, cells: Flags, most: float, level: int, plausibility: Plausibility | None
    ) -> Trajectory | None:
        for _ in range(_CUT_ROUNDS):
            program = self._restricted(terms, cells, most)
            if program and plausibility:
                program = plausibility.costed(program, self.solver)
            if program is None:
                return None
            answer = self.solver.solve(reduce(program), _NODES * 2**level)
            if answer.solution is None:
                return None
            trajectory = self.system.trajectory(answer.solution)
            if not (cuts := self.exact.cuts(self.system, trajectory, terms)):
                possible = log_forecast(self.problem, trajectory, self.exact.theta) > -np.inf
                return trajectory if possible else None
            self._cuts = list(dict.fromkeys([*self._cuts, *cuts]))
        return None

    def _prove(self, terms: Flags, cells: Flags, most: float, level: int) -> Proof | None:
        """Try relaxations around the observations that the restriction could not meet."""
        program = self._program(terms, for_any_theta=True)
        if program is None:
            return Proof()
        small = self.system.columns.size <= _SMALL
        suspects = np.zeros(0, np.int64) if small else self._unmet(terms, cells, most)
        sizes = {}
        for near in self._neighbourhoods(terms, suspects, level) if len(suspects) else []:
            size = reduce(program, self.system.inside(near)).program.size
            if size <= _RELAXATION * 2**level:
                sizes[size] = near
        if cells.all() or self.system.columns.size <= _RELAXATION * 2**level / 16:
            sizes[self.system.size] = np.ones_like(cells)
        for _, relaxation in sorted(sizes.items()):
            for nodes in (0, _NODES * 2**level):
                if self.refutes(terms, proof := Proof(relaxation, nodes, suspects)):
                    return proof
        return None

    def _neighbourhoods(self, terms: Flags, suspects: Ints, level: int) -> Iterator[Flags]:
        for radius in sorted({1, 2**level, 2 ** (level + 1)}):
            yield (near := self.locality.around(suspects, radius))
        # A limit on a wide sum says little unless all of the sum is inside.
        owner, cell = self.system.members()
        touched = np.bincount(owner, near.flat[cell]) > 0
        wide = (np.bincount(owner) > 1) & np.isfinite(self._bounds(terms)[1])
        whole = np.concatenate([suspects, cell[(touched & wide)[owner]]])
        yield self.locality.around(whole, 2**level)

    def _unmet(self, terms: Flags, cells: Flags, most: float) -> Ints:
        """The cells of the sums that are missed when the restriction misses as little as it can."""
        system, (low, high) = self.system, self._bounds(terms)
        missed, ones = np.zeros(len(low), bool), np.ones((len(low), 2))
        if program := self._restricted(np.zeros_like(terms), cells, most):
            offsets = np.column_stack([0 * low, (high - low).clip(0, UNBOUNDED), high + np.inf])
            elastic = reduce(program.charged(system.observed, low, offsets, ones, ones * [0, 1]))
            for nodes in (0, _NODES):
                if (solution := self.solver.solve(elastic, nodes).solution) is not None:
                    totals = system.totals(solution)
                    missed = (totals < low - 1e-4) | (totals > high + 1e-4)
                if missed.any():
                    break
        owner, cell = system.members()
        return cell[missed[owner]]
