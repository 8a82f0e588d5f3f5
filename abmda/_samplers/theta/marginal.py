"""θ's marginal posterior: its prior times the *evidence*, which is P(observations | θ).

An engine may know the evidence exactly, or only by an unbiased estimate. The chain is right either
way, so long as the estimate at the current θ is kept and never drawn again (the pseudo-marginal
method of Andrieu and Roberts, 2009). A new trajectory comes with each θ that is accepted.
"""

import math
from abc import abstractmethod
from typing import NamedTuple

import numpy as np

from abmda._jit import Floats, Ints
from abmda._samplers.theta.density import StepResult, ThetaDensity
from abmda._samplers.theta.evidence import MeanWeight
from abmda._samplers.theta.prior import ThetaPrior


class Scored(NamedTuple):
    """A proposal whose evidence has just been worked out."""

    point: Floats
    log_prior: float
    needed: float  # the gain in the log evidence above which it is accepted
    is_accepted: bool
    is_wild: bool


class Marginal(ThetaDensity):
    visited: Floats  # the points of warm-up that no fit has used yet
    mean_weight: MeanWeight

    is_conditional = False
    is_unbiased = False  # is each `log_evidence` exact, or a fresh estimate that has no bias?

    def __init__(self, prior: ThetaPrior) -> None:
        super().__init__(prior)
        self.visited, self._log_prior = np.zeros((0, prior.size)), -math.inf
        self.mean_weight = MeanWeight()
        self._scored = (self.point, -math.inf, -math.inf)  # a proposal's θ, log prior and evidence

    @abstractmethod
    def log_evidence(self, theta: Floats, floor: float) -> float:
        """The log evidence at a proposed θ, perhaps estimated. Below `floor` it may be rough."""

    @abstractmethod
    def kept_log_evidence(self) -> float:
        """The log evidence where the chain stands, as it was when that θ was accepted."""

    @abstractmethod
    def accept(self) -> None:
        """Keep the last `log_evidence`, and any trajectory that came with it."""

    @abstractmethod
    def occupancy(self) -> Ints:
        """The current trajectory's occupancy, for a report of invalid probabilities."""

    def rough_log_evidence(self, theta: Floats) -> float:
        """For fits and searches, never for an acceptance. It should be smooth, and may be cheap."""
        return self.log_evidence(theta, -math.inf)

    def merit(self, proposal: Scored) -> float:
        """What tuning should take for the proposal's acceptance. It is asked before `accept`.

        No step is short enough to be accepted more often than the noise allows. So a noisy density
        should say whether, or how often, this would have been accepted without the noise.
        """
        return proposal.is_accepted

    def log_density(self, point: Floats) -> float:
        """The log prior and the rough log evidence."""
        theta, log_prior = self.prior.at(point)
        return log_prior + self.rough_log_evidence(theta) if log_prior > -math.inf else log_prior

    @property
    def height(self) -> float:
        return self._log_prior + self.kept_log_evidence()

    def stand_at(self, theta: Floats) -> None:
        super().stand_at(theta)
        self._log_prior = self.prior.at(self.point)[1]

    def metropolis(
        self, point: Floats, log_odds: float, rng: np.random.Generator, *, is_wild: bool = False
    ) -> StepResult:
        outcome, self._scored = StepResult(point, False, 0.0), (self.theta, -math.inf, -math.inf)
        if log_odds > -math.inf and (found := self.prior.at(point))[1] > -math.inf:
            theta, log_prior = found
            needed = self._log_prior - log_prior - log_odds - rng.exponential()
            floor = self.kept_log_evidence() + needed
            evidence = self.log_evidence(theta, floor)
            self._scored = theta, log_prior, evidence
            scored = Scored(point, log_prior, needed, bool(evidence > floor), is_wild)
            outcome = StepResult(point, scored.is_accepted, self.merit(scored))
            if scored.is_accepted:
                self.take_scored(point)
            elif evidence == -math.inf and not is_wild and self.invalid.is_looking:
                self.invalid.look_between(self.occupancy(), self.point, point, self.log_density)
        if self.is_learning:
            self.visited = np.vstack([self.visited, self.point])
        return outcome

    def score(self, point: Floats) -> None:
        """Work out the density at a proposed point, for a move that decides by another rule."""
        theta, log_prior = self.prior.at(point)
        evidence = self.log_evidence(theta, -math.inf) if log_prior > -math.inf else -math.inf
        self._scored = theta, log_prior, evidence

    def take_scored(self, point: Floats) -> None:
        """Move to the point that was last proposed."""
        self.point, (self._theta, self._log_prior, _) = point, self._scored
        self.accept()

    @property
    def scored_height(self) -> float:
        """The log density at the point that was last proposed."""
        return self._scored[1] + self._scored[2]

    def log_weight(self, point: Floats) -> float:
        """The importance weight of the point last proposed, if the approximation drew it."""
        return self.scored_height - self.approximation.log_density(point)

    def weigh(self, point: Floats) -> None:
        if self.is_unbiased and not self.is_learning:
            self.mean_weight.note(self.log_weight(point))

    def tune(self, theta: Floats, typical: Floats) -> Floats:
        self.approximation, self.visited = self.approximation.fitted_to_draws(self.visited)
        return theta
