"""Moves of θ that take a crowd's trajectory with them."""

import math
from typing import Protocol

import numpy as np

from abmda._jit import Floats, Ints
from abmda._problem.arrays import Trajectory
from abmda._problem.problem import Problem
from abmda._samplers.cut_off import CutOff
from abmda._samplers.guided.evidence import Laplace, LaplaceGradient
from abmda._samplers.guided.hamiltonian import GuidedHamiltonian
from abmda._samplers.guided.moves import GuidedMoves
from abmda._samplers.guided.tuning import Move
from abmda._samplers.interface import Gaussian, State, Walker
from abmda._samplers.states import nested, part
from abmda._samplers.theta.alternation import Alternation
from abmda._samplers.theta.climbs import Climbs
from abmda._samplers.theta.evidence import MarginalPosterior
from abmda._samplers.theta.hamiltonian import are_dozens
from abmda._samplers.theta.marginal import Decision, MarginalMetropolis, Proposal
from abmda._samplers.theta.tally import Tally
from abmda._samplers.tries import Tries

_SPACING = 1.0  # of differences, in standard deviations: Laplace's evidence is a little rough
_MOST_HEIGHTS = 600
_MOST_FAILED, _FEWEST_FAILED = 0.01, 5  # of the proposals, before the user is told


class Crowd(Walker, Protocol):
    """What these moves need of a `GuidedWalker`."""

    guided: GuidedMoves
    move: Move

    @property
    def is_guided(self) -> bool: ...

    def redraw(self, theta: Floats) -> bool: ...

    def shake(self) -> None: ...

    def take_guided(self) -> None: ...


class GuidedThetaMoves(MarginalMetropolis):
    """After a guided sweep, as on an exact marginal. After a local one, given the trajectory."""

    def __init__(
        self,
        problem: Problem,
        walker: Crowd,
        rng: np.random.Generator,
        past: Tally | None,
        gaussian: Gaussian | None,
    ) -> None:
        self._laplace, self._crowd = Laplace(walker.guided), walker
        self._given_trajectory = Alternation(problem, walker, rng, past, gaussian)
        posterior = MarginalPosterior(problem, self._laplace, past, gaussian)
        gradient = excursion = None
        if posterior.is_hierarchy or are_dozens(problem):
            given_tally = self._given_trajectory.update
            gradient = LaplaceGradient(posterior, self._laplace, given_tally, past)
            excursion = GuidedHamiltonian(
                posterior.log_density, gradient, given_tally.interweaving, rng
            )
        super().__init__(posterior, Climbs(posterior, rng, _SPACING, gradient), excursion, rng)
        self._first = np.zeros(0)  # the θ that the walker found its start at
        self._fits = np.zeros(2, np.int64)  # since the last tuning: all, and those that failed
        self._heights = np.zeros((0, len(problem.parameters) + 1))  # a proposal, and Laplace's
        self._most_heights = 0 if excursion else _MOST_HEIGHTS

    def approach(self, theta: Floats, *, widely: bool) -> Floats | None:
        if not self._laplace.is_climbing:
            return None
        self._first = self._first if len(self._first) else theta
        if (nearer := super().approach(theta, widely=widely)) is not None:
            return nearer
        self._laplace.is_climbing = False
        self._crowd.guided.settle(theta, self._laplace.highest, None)
        self._laplace.highest = None
        return theta if widely and self._crowd.redraw(theta) else self._first

    def move(self, theta: Floats, learn: bool) -> tuple[Floats, Trajectory | None]:
        crowd = self._crowd
        if crowd.move != Move.LOCAL and crowd.guided.log_weight > -math.inf:
            theta = self._metropolis(theta, learn)
            crowd.take_guided()
        # A hyperparameter's centred move needs no guide.
        if crowd.move == Move.LOCAL or self._posterior.is_hierarchy:
            return self._given_trajectory.move(theta, learn)
        return theta, None

    def tune(self, theta: Floats, typical: Floats) -> Floats:
        super().tune(theta, typical)
        if 0 < len(self._heights) < self._most_heights:  # after that, the draws know better
            points, heights = self._heights[:, :-1], self._heights[:, -1]
            self._climbs.modes = self._climbs.modes.fitted_to(points, heights)
        self._given_trajectory.tune(theta, typical)
        self._fits[:] = 0
        is_valid = self._posterior.log_prior(typical, self._scale.to_free(typical)) > -math.inf
        return typical if is_valid else theta

    def tries(self) -> Tries:
        return Tries.total([super().tries(), self._given_trajectory.tries()])

    def warnings(self) -> list[str]:
        if not self._crowd.is_guided:
            return self._given_trajectory.warnings()
        found, (fits, failed) = (
            super().warnings() + self._given_trajectory.update.warnings(),
            self._fits,
        )
        if failed >= max(_MOST_FAILED * fits, _FEWEST_FAILED):
            found.append(
                CutOff(
                    "the guide for crowds could not be fitted at some of the parameters that were "
                    "proposed. The chains seldom go there, so the posterior may be cut off: narrow "
                    "the priors to where the model can explain the readings"
                )
            )
        return found

    def state(self) -> State:
        own = {"first": self._first.copy(), "fits": self._fits.copy(), "heights": self._heights}
        own |= nested("laplace", self._laplace.state())
        return {**super().state(), **own, **nested("given", self._given_trajectory.state())}

    def restore(self, state: State) -> None:
        super().restore(state)
        self._first, self._fits = np.array(state["first"]), np.array(state["fits"])
        self._heights = np.array(state["heights"])
        self._laplace.restore(part("laplace", state))
        self._given_trajectory.restore(part("given", state))

    def _decide(self, theta: Floats, proposal: Proposal, learn: bool) -> Decision:
        guided = self._crowd.guided
        gain, laplace = guided.propose(proposal.theta)
        is_deserved = laplace > guided.evidence + proposal.needed
        self._fits += (not proposal.is_wild) * np.array([1, laplace == -math.inf])
        if learn and laplace > -math.inf and len(self._heights) < self._most_heights:
            height = [*proposal.free, proposal.log_prior + laplace]
            self._heights = np.vstack([self._heights, height])
        if is_accepted := gain > proposal.needed:
            guided.accept()
        self._crowd.shake()
        return Decision(is_accepted, is_deserved, gain == -math.inf)

    def _occupancy(self) -> Ints:
        return self._crowd.occupancy()
