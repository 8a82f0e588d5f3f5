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
from abmda._polyhedron.restriction import LEVELS, SMALL, Restriction
from abmda._polyhedron.solver import Solver
from abmda._polyhedron.system import System
from abmda._problem.arrays import UNBOUNDED, Trajectory
from abmda._problem.density import log_forecast
from abmda._problem.problem import Problem
from abmda._problem.sums import owners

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
        self.solver.check_time()
        if (program := self._program(terms, for_any_theta=True)) is None:
            return Proof()
        target = Plausibility(self.system, self.exact, self.rng) if plausible else None
        least = self._bounds(terms)[0]
        within = Restriction(self.system, self.locality, least, target, self.rng)
        missed = np.zeros(len(least), bool)
        for level in range(levels):
            within.widen(program, level, missed)
            if start := self._fit(terms, within, level, target):
                return start
            if (program := self._program(terms, for_any_theta=True)) is None:
                return Proof()  # by the cuts that were made meanwhile
            if self.system.columns.size > SMALL:
                missed = self._missed(terms, within)
            if proof := self._prove(terms, program, missed, level, bool(within.cells.all())):
                return proof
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

    def _restricted(self, terms: Flags, within: Restriction) -> Program | None:
        """The bound H serves only to state conditions, so is left out if there are none."""
        whole = self.system.unobserved
        conditional = self._cuts or (whole and (whole.rows.condition != ALWAYS).any())
        most = within.most if conditional else np.inf
        return self._program(terms, np.where(within.cells.ravel(), most, 0))

    def _fit(
        self, terms: Flags, within: Restriction, level: int, target: Plausibility | None
    ) -> Trajectory | None:
        for _ in range(_CUT_ROUNDS):
            program = self._restricted(terms, within)
            if program and target:
                program = target.costed(program, self.solver)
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

    def _prove(
        self, terms: Flags, program: Program, missed: Flags, level: int, is_whole: bool
    ) -> Proof | None:
        """Try relaxations around the sums that the restriction missed, the smallest first."""
        owner, cell = self.system.members()
        suspects = cell[missed[owner]]
        candidates = list(self._neighbourhoods(terms, suspects, level)) if len(suspects) else []
        if is_whole or self.system.columns.size <= _RELAXATION * 2**level / 16:
            candidates.append(np.ones((self.problem.steps + 1, self.problem.states), bool))
        for cells in sorted({each.tobytes(): each for each in candidates}.values(), key=np.sum):
            relaxed = reduce(program, self.system.inside(cells))
            if relaxed.program.size > _RELAXATION * 2**level and not is_whole:
                break
            for nodes in (0, _NODES * 2**level):
                if self.solver.solve(relaxed, nodes).infeasible:
                    return Proof(cells, nodes, suspects)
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

    def _missed(self, terms: Flags, within: Restriction) -> Flags:
        """The sums that are out of bounds when the restriction misses by as little as it can."""
        system, (low, high) = self.system, self._bounds(terms)
        missed, ones = np.zeros(len(low), bool), np.ones((len(low), 2))
        if program := self._restricted(np.zeros_like(terms), within):
            offsets = np.column_stack([0 * low, (high - low).clip(0, UNBOUNDED), high + np.inf])
            elastic = reduce(program.charged(system.observed, low, offsets, ones, ones * [0, 1]))
            for nodes in (0, _NODES):
                if (solution := self.solver.solve(elastic, nodes).solution) is not None:
                    totals = system.totals(solution)
                    missed = (totals < low - 1e-4) | (totals > high + 1e-4)
                if missed.any():
                    break
        return missed
