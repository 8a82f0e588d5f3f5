"""The part of a program in which a start is sought, and how it widens."""

import numpy as np

from abmda._jit import Flags, Floats, Ints
from abmda._polyhedron.locality import Locality
from abmda._polyhedron.plausibility import Plausibility
from abmda._polyhedron.program import Program
from abmda._polyhedron.system import System
from abmda._problem.sums import owners

LEVELS = 8
SMALL = 3000  # events and sites: a program that is not worth restricting
_FEW = 4  # cells of a sum
_AGENTS_A_SEED = 8


class Restriction:
    """Only `cells` [T + 1, S] may be occupied, each by `most` agents: the paper's bound H.

    They are the cells near *seeds*, where agents are wanted, and those of the simulated target.
    `least` is what the observations demand of each sum.
    """

    def __init__(
        self,
        system: System,
        locality: Locality,
        least: Floats,
        target: Plausibility | None,
        rng: np.random.Generator,
    ) -> None:
        self._system, self._locality, self._rng = system, locality, rng
        problem, sizes = system.problem, np.diff(system.sums.member_start)
        occupancy = target.occupancy if target else np.zeros((problem.steps + 1, problem.states))
        wanted = target.likeliest if target else least
        lacking = (wanted - system.totals(target.simulated)).clip(0) if target else wanted
        self._seeds = (wanted > 0) * np.where(sizes <= _FEW, _FEW, 1 + lacking / _AGENTS_A_SEED)
        each_site = problem.injections.low / np.diff(problem.injections.sums.member_start)
        crowd = max(2, occupancy.max(), (wanted / sizes).max(initial=0), each_site.max(initial=0))
        self._first_bound = self.most = 2 * float(np.ceil(crowd))
        self.cells = occupancy > 0

    def widen(self, program: Program, level: int, missed: Flags) -> None:
        """Most around the sums that the last level `missed`, or everywhere if that is not known."""
        system, injections = self._system, self._system.problem.injections
        self.most = self._first_bound * 4**level
        reachable = program.high[system.cells] > 0
        if system.columns.size > SMALL and level < LEVELS - 2:
            members, sites = (
                system.members(),
                (owners(injections.sums.member_start), system.problem.sites),
            )
            slower = max(level - 2, 0) if missed.any() else level
            seeds = [
                self._some(*members, self._seeds * 4**slower, reachable),
                self._some(*sites, injections.low * 2**slower, reachable),
                np.flatnonzero(program.low[system.cells]),
            ]
            suspects = self._some(*members, missed * self._seeds.clip(1) * 4**level)
            self.cells |= self._locality.leading_to(np.concatenate(seeds), 2**slower)
            self.cells |= self._locality.leading_to(suspects, 2**level)
            if self.cells.ravel()[reachable].sum() <= 0.8 * reachable.sum():
                return
        self.cells[:] = True

    def _some(self, owner: Ints, cell: Ints, count: np.ndarray, among: Flags | None = None) -> Ints:
        """`count[i]` of the cells of each owner i, at random. The owners are in order."""
        if among is not None:
            owner, cell = owner[among[cell]], cell[among[cell]]
        shuffled = cell[np.lexsort([self._rng.random(len(cell)), owner])]
        return shuffled[np.arange(len(owner)) - np.searchsorted(owner, owner) < count[owner]]
