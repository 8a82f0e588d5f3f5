"""Whether the constraints leave a sum only one value, so that it is not stuck for never moving."""

from contextlib import suppress

import numpy as np
from numpy.typing import ArrayLike

from abmda._jit import Flags
from abmda._polyhedron.locality import Locality
from abmda._polyhedron.program import Program
from abmda._polyhedron.propagation import tightened
from abmda._polyhedron.reachability import with_infinity
from abmda._polyhedron.reduction import reduce
from abmda._polyhedron.solver import OutOfTimeError, Solver
from abmda._polyhedron.system import System
from abmda._problem.arrays import Sums
from abmda._problem.problem import Problem

_RADII = (0, 1, 2, 4, 16, 256)
_MOST_VARIABLES = 30_000
_NODES = 100
_SECONDS = 60.0


def provably_fixed(problem: Problem, sums: Sums, values: ArrayLike) -> Flags:
    """For each sum, is it proved that no trajectory gives it any but its entry of `values`?

    False means only that no proof was found within a limit on the work.
    """
    observations = problem.observations
    system, locality = System(problem, _joined(observations.sums, sums)), Locality(problem)
    known, fixed = len(observations.low), np.zeros(len(sums.of_events), bool)
    limits = system.observed[:known], observations.low, with_infinity(observations.high)
    program = system.unobserved and tightened(system.unobserved.bounded(*limits))
    if program is None:
        return fixed
    owner, cell = system.members()

    def refuted(other: Program | None, index: int, solver: Solver) -> bool:
        if other is None:
            return True
        for radius in _RADII:
            near = locality.around(cell[owner == index], radius)
            relaxed = reduce(other, system.inside(near))
            if relaxed.program.size > _MOST_VARIABLES:
                break
            if solver.solve(relaxed, _NODES).infeasible:
                return True
        return False

    with Solver(_SECONDS) as solver, suppress(OutOfTimeError):
        for i, value in enumerate(np.asarray(values, float)):
            variable = system.observed[[known + i]]
            sides = (
                program.bounded(variable, low=value + 1),
                program.bounded(variable, high=value - 1),
            )
            fixed[i] = all(refuted(tightened(side), known + i, solver) for side in sides)
    return fixed


def _joined(first: Sums, second: Sums) -> Sums:
    return Sums(
        np.concatenate([first.member_start, first.member_start[-1] + second.member_start[1:]]),
        np.concatenate([first.member, second.member]),
        np.concatenate([first.of_events, second.of_events]),
    )
