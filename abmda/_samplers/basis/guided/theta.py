"""Moves of θ that take a crowd's trajectory with them."""

import math
from typing import TYPE_CHECKING

import numpy as np

from abmda._jit import Floats
from abmda._problem.arrays import Trajectory
from abmda._problem.problem import Problem
from abmda._samplers.basis.guided.tuning import Move
from abmda._samplers.interface import Gaussian, State
from abmda._samplers.parameters.alternation import Alternation
from abmda._samplers.parameters.marginal import _FROM_PRIOR, MarginalUpdate
from abmda._samplers.parameters.tally import Tally
from abmda._samplers.states import nested, part

if TYPE_CHECKING:
    from abmda._samplers.basis.guided.walker import GuidedWalker

_PROPOSALS = 3  # in a sweep
_SPACING = 1.0  # of differences, in standard deviations: Laplace's evidence is a little rough
_MOST_FAILED, _FEWEST_FAILED = 0.01, 5  # of the proposals, before the user is told


class _Laplace:
    """The guide's own evidence, which stands in for the true one in the search for modes."""

    def __init__(self, walker: "GuidedWalker") -> None:
        self._guided = walker.guided
        self.is_climbing, self.best = True, -math.inf

    def log_evidence(self, theta: Floats, floor: float = -math.inf) -> float:
        if not self.is_climbing:
            return self._guided.laplace(theta)
        evidence = self._guided.move_anchor(theta, self.best)
        self.best = max(self.best, evidence)
        return evidence

    def ceiling(self, theta: Floats) -> float:
        return -math.inf

    def widen(self, theta: Floats) -> bool:
        return False

    def narrow(self) -> None:
        """A climb has ended, and the next starts far away."""
        self.best = -math.inf

    def work(self) -> int:
        return self._guided.usual_fit_work


class GuidedThetaMoves(MarginalUpdate):
    """After a guided sweep, as on an exact marginal. After a local one, given the trajectory."""

    def __init__(
        self,
        problem: Problem,
        walker: "GuidedWalker",
        rng: np.random.Generator,
        past: Tally | None,
        gaussian: Gaussian | None,
    ) -> None:
        self._laplace, self._crowd = _Laplace(walker), walker
        super().__init__(problem, self._laplace, rng, past, gaussian)  # type: ignore[arg-type]
        self._given_trajectory = Alternation(problem, walker, rng, past, gaussian)
        self._first = np.zeros(0)  # the θ that the walker found its start at
        self._fits = np.zeros(2, np.int64)  # since the last tuning: all, and those that failed

    def approach(self, theta: Floats, *, widely: bool) -> Floats | None:
        if not self._laplace.is_climbing:
            return None
        self._first = self._first if len(self._first) else theta
        self._newton.spacing = _SPACING
        if (nearer := super().approach(theta, widely=widely)) is not None:
            return nearer
        self._laplace.is_climbing = False
        self._crowd.guided.settle(theta)
        return theta if widely and self._crowd.redraw(theta) else self._first

    def move(self, theta: Floats, learn: bool) -> tuple[Floats, Trajectory | None]:  # type: ignore[override]
        crowd, guided = self._crowd, self._crowd.guided
        if crowd.move == Move.LOCAL:
            return self._given_trajectory.move(theta, learn)
        free = self._scale.to_free(theta)
        prior = self._log_prior(theta, free)
        for _ in range(_PROPOSALS if guided.log_weight > -math.inf else 0):
            kind = int(np.searchsorted(self._shares.cumsum()[:-1], self._rng.random()))
            proposed, log_odds = self._propose(kind, theta, free)
            before, point = free, self._scale.to_free(proposed)
            ideal = free  # where it would go if the evidence had no noise
            if log_odds > -math.inf and (there := self._log_prior(proposed, point)) > -math.inf:
                needed = prior - there - log_odds - self._rng.exponential()
                weight, laplace, has_fitted = guided.propose(proposed)
                ideal = point if laplace > needed else free
                self._fits += (kind != _FROM_PRIOR) * np.array([1, not has_fitted])
                if weight > needed:
                    guided.accept()
                    theta, free, prior = proposed, point, there
                elif weight == -math.inf and kind != _FROM_PRIOR and self._invalid.is_looking:
                    self._invalid.look_between(crowd.occupancy(), free, point, self._log_posterior)
            if learn:
                # No shorter step would be accepted more often than the noise allows.
                self._note(kind, before, ideal)
                self._visited[-1] = free
            crowd.shake()
        crowd.take_guided()
        return theta, None

    def tune(self, theta: Floats, typical: Floats) -> Floats:
        super().tune(theta, typical)
        self._given_trajectory.tune(theta, typical)
        self._fits[:] = 0
        is_valid = self._log_prior(typical, self._scale.to_free(typical)) > -math.inf
        return typical if is_valid else theta

    def warnings(self) -> list[str]:
        if not self._crowd.is_guided:
            return self._given_trajectory.warnings()
        found, (fits, failed) = super().warnings(), self._fits
        if failed >= max(_MOST_FAILED * fits, _FEWEST_FAILED):
            found.append(
                "the guide for crowds could not be fitted at some of the parameters that were "
                "proposed. The chains seldom go there, so the posterior may be cut off: compare a "
                "longer run, or narrow the priors to where the model can explain the readings"
            )
        return found

    def state(self) -> State:
        climbing = np.array([self._laplace.is_climbing, self._laplace.best])
        own = {"first": self._first.copy(), "fits": self._fits.copy(), "laplace": climbing}
        return {**super().state(), **own, **nested("given", self._given_trajectory.state())}

    def restore(self, state: State) -> None:
        super().restore(state)
        self._first, self._fits = np.array(state["first"]), np.array(state["fits"])
        is_climbing, self._laplace.best = state["laplace"].tolist()
        self._laplace.is_climbing = bool(is_climbing)
        self._given_trajectory.restore(part("given", state))
