"""The moves of θ that suit a walker."""

from typing import Protocol

import numpy as np

from abmda._jit import Floats
from abmda._problem.arrays import Trajectory
from abmda._problem.problem import Problem
from abmda._samplers.interface import State, Walker
from abmda._samplers.parameters.alternation import Alternation
from abmda._samplers.parameters.marginal import MarginalUpdate, Summing
from abmda._samplers.parameters.tally import Tally


class ThetaMoves(Protocol):
    """They follow a sweep. Their random numbers come from the generator, which is not state."""

    def approach(self, theta: Floats) -> Floats | None:
        """Before warm-up, a piece of any search for a better θ. None when there is no more."""

    def move(self, theta: Floats, learn: bool) -> tuple[Floats, Trajectory | None]:
        """The next θ, and a trajectory that the walker must take with it, if any."""

    def tune(self, theta: Floats, typical: Floats) -> Floats:
        """Adapt to the moves made with `learn`. Returns the θ for the walker to tune at."""

    def warnings(self) -> list[str]: ...

    def state(self) -> State: ...

    def restore(self, state: State) -> None: ...


def theta_moves(
    problem: Problem,
    walker: Walker,
    rng: np.random.Generator,
    *,
    past: Tally | None = None,
    gaussian: tuple[Floats, Floats] | None = None,
) -> ThetaMoves:
    """For a window of a longer history, `past` tallies what came before it, and `gaussian` is a
    mean and covariance on the unconstrained scale that replace the priors.
    """
    if isinstance(walker, Summing):
        return MarginalUpdate(problem, walker, rng, past, gaussian)
    return Alternation(problem, walker, rng, past, gaussian)
