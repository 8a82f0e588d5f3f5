"""Moves of θ that take a crowd's trajectory with them."""

import math
from typing import Protocol

import numpy as np

from abmda._jit import Floats
from abmda._problem.arrays import Trajectory
from abmda._problem.problem import Problem
from abmda._samplers.basis.guided.fitting import Anchor, restored_anchor
from abmda._samplers.basis.guided.moves import GuidedMoves
from abmda._samplers.basis.guided.tuning import Move
from abmda._samplers.interface import Gaussian, State, Walker
from abmda._samplers.parameters.alternation import Alternation
from abmda._samplers.parameters.marginal import FROM_PRIOR, MarginalUpdate
from abmda._samplers.parameters.tally import Tally
from abmda._samplers.states import nested, part

_PROPOSALS = 3  # in a sweep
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


class _Laplace:
    """The guide's own evidence, which stands in for the true one in the search for modes."""

    def __init__(self, guided: GuidedMoves) -> None:
        self._guided = guided
        self.is_climbing, self._height, self._work = True, -math.inf, 0
        self.highest: Anchor | None = None  # of all the climbs

    def log_evidence(self, theta: Floats, floor: float = -math.inf) -> float:
        if not self.is_climbing:
            return self._guided.laplace(theta)
        before = self._guided.work
        evidence = self._guided.move_anchor(theta, self._height)
        self._height, self._work = (
            max(self._height, evidence),
            self._work + self._guided.work - before,
        )
        if evidence > (self.highest.evidence if self.highest else -math.inf):
            self.highest = self._guided.anchor
        return evidence

    def ceiling(self, theta: Floats) -> float:
        return -math.inf

    def widen(self, theta: Floats) -> bool:
        return False

    def narrow(self) -> None:
        """A climb has ended, and the next starts far away."""
        self._height, self._work, self._guided.anchor = -math.inf, 0, None

    def work(self) -> int:
        """Since it was last asked, for a fit far from the mode may take a hundred passes."""
        work, self._work = self._work, 0
        return work

    def state(self) -> State:
        numbers = np.array([self.is_climbing, self._height, self._work])
        return {
            "numbers": numbers,
            **nested("highest", self.highest._asdict() if self.highest else {}),
        }

    def restore(self, state: State) -> None:
        is_climbing, self._height, work = state["numbers"].tolist()
        self.is_climbing, self._work = bool(is_climbing), int(work)
        self.highest = restored_anchor(part("highest", state))


class GuidedThetaMoves(MarginalUpdate):
    """After a guided sweep, as on an exact marginal. After a local one, given the trajectory."""

    def __init__(
        self,
        problem: Problem,
        walker: Crowd,
        rng: np.random.Generator,
        past: Tally | None,
        gaussian: Gaussian | None,
    ) -> None:
        self._laplace, self._crowd = _Laplace(walker.guided), walker
        super().__init__(problem, self._laplace, rng, past, gaussian)  # type: ignore[arg-type]
        self._given_trajectory = Alternation(problem, walker, rng, past, gaussian)
        self._first = np.zeros(0)  # the θ that the walker found its start at
        self._fits = np.zeros(2, np.int64)  # since the last tuning: all, and those that failed
        self._heights = np.zeros((0, len(problem.parameters) + 1))  # a proposal, and Laplace's
        self._most_heights = 0 if self._surrogate else _MOST_HEIGHTS
        if self._surrogate:
            self._surrogate.regresses = True

    def approach(self, theta: Floats, *, widely: bool) -> Floats | None:
        if not self._laplace.is_climbing:
            return None
        self._first = self._first if len(self._first) else theta
        self._newton.spacing = _SPACING
        if (nearer := super().approach(theta, widely=widely)) is not None:
            return nearer
        self._laplace.is_climbing = False
        self._crowd.guided.settle(theta, self._laplace.highest, None)
        self._laplace.highest = None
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
                weight, laplace = guided.propose(proposed)
                ideal = point if laplace > guided.evidence + needed else free
                self._fits += (kind != FROM_PRIOR) * np.array([1, laplace == -math.inf])
                if learn and laplace > -math.inf and len(self._heights) < self._most_heights:
                    self._heights = np.vstack([self._heights, [*point, there + laplace]])
                if weight > needed:
                    guided.accept()
                    theta, free, prior = proposed, point, there
                elif weight == -math.inf and kind != FROM_PRIOR and self._invalid.is_looking:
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
        if 0 < len(self._heights) < self._most_heights:  # after that, the draws know better
            self._modes = self._modes.fitted_to(self._heights[:, :-1], self._heights[:, -1])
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
        own = {"first": self._first.copy(), "fits": self._fits.copy(), "heights": self._heights}
        own |= nested("laplace", self._laplace.state())
        return {**super().state(), **own, **nested("given", self._given_trajectory.state())}

    def restore(self, state: State) -> None:
        super().restore(state)
        self._first, self._fits = np.array(state["first"]), np.array(state["fits"])
        self._heights = np.array(state["heights"])
        self._laplace.restore(part("laplace", state))
        self._given_trajectory.restore(part("given", state))
