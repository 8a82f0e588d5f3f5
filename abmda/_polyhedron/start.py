"""A feasible trajectory for a chain to start from, or the reason why there is none."""

import numpy as np

from abmda._errors import ImpossibleError, SearchError, SolverOutOfTimeError
from abmda._jit import Floats
from abmda._polyhedron.contradiction import NOTHING_FITS, explanation
from abmda._polyhedron.propagation import tightened
from abmda._polyhedron.reachability import with_infinity
from abmda._polyhedron.search import Proof, Search
from abmda._polyhedron.solver import OutOfTimeError, Solver
from abmda._polyhedron.system import System
from abmda._problem.arrays import Trajectory
from abmda._problem.problem import Problem

SECONDS = 300.0


def find_start(
    problem: Problem,
    theta: Floats,
    rng: np.random.Generator,
    *,
    seconds: float = SECONDS,
    explain: bool = True,
) -> Trajectory:
    """A trajectory of non-zero density given θ. `rng` alone decides which.

    Raises ImpossibleError on a proof that there is none for any θ, and otherwise SearchError when
    the work or the time runs out. The clock can end the search but never steers it.
    Without `explain`, the error does not say which observations conflict, and comes sooner.
    """
    everything = np.ones(len(problem.observations.term_kind), bool)
    with Solver(seconds) as solver:
        search = Search(problem, np.asarray(theta, float), rng, solver)
        try:
            found = search.decide(everything, plausible=True)
        except OutOfTimeError:
            raise SolverOutOfTimeError(_not_found(f"ran out of time after {seconds:g} s")) from None
        if isinstance(found, Proof):
            raise ImpossibleError(explanation(search, found) if explain else NOTHING_FITS)
    if found is None:
        values = (f"{p.name} = {x:.4g}" for p, x in zip(problem.parameters, theta, strict=True))
        at = f", at {', '.join(values)}" if len(theta) else ""
        raise SearchError(_not_found(f"reached its limit of work{at}"))
    return found


def only_trajectory(problem: Problem) -> Trajectory | None:
    """The trajectory that the observations leave, if propagation shows that they leave just one.

    It needs no solver. Its density may still be zero.
    """
    system, observations = System(problem), problem.observations
    limits = system.observed, observations.low, with_infinity(observations.high)
    program = system.unobserved and tightened(system.unobserved.bounded(*limits))
    if program is None or (program.low < program.high)[: system.columns.size].any():
        return None
    return system.trajectory(program.low)


def _not_found(why: str) -> str:
    return (
        f"the search for a trajectory that fits the observations {why}. Nothing was ruled out, so "
        "one may exist. Try another seed, fewer steps, or a noisy operator such as poisson-count "
        "with a background"
    )
