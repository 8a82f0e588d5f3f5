"""θ's marginal posterior: its prior times the *evidence*, which is P(observations | θ)."""

import math
from typing import Protocol

import numpy as np

from abmda._jit import Floats
from abmda._problem.problem import Problem
from abmda._problem.tables import theta_is_valid
from abmda._samplers.interface import Gaussian
from abmda._samplers.theta.scale import Scale
from abmda._samplers.theta.tally import Tally, log_tally


class Evidence(Protocol):
    """A sum over trajectories, which may be cut at caps that it can check. By default it is not."""

    def log_evidence(self, theta: Floats, floor: float = -math.inf) -> float:
        """It need only be exact if it is above `floor`."""

    def ceiling(self, theta: Floats) -> float:
        """What the log evidence may be, if the caps were wide enough."""
        return math.inf

    def widen(self, theta: Floats) -> bool:
        """Raise the caps that cut the posterior at θ. False if none was raised."""
        return False

    def narrow(self) -> None:
        """A climb has ended, and the next starts far away."""

    def work(self) -> int:
        """About how many multiplications the last sum took."""


class MarginalPosterior:
    """Its densities are on the unconstrained scale, where a point is called `free`."""

    def __init__(
        self, problem: Problem, evidence: Evidence, past: Tally | None, gaussian: Gaussian | None
    ) -> None:
        self.problem, self.evidence, self.scale = problem, evidence, Scale(problem.parameters)
        self.is_hierarchy = bool(self.scale.priors.hyperparameters) and not gaussian
        self._past, self._gaussian = past, gaussian and (gaussian[0], np.linalg.inv(gaussian[1]))
        self._tables = problem.tables(np.zeros(len(problem.parameters)))

    def log_prior(self, theta: Floats, free: Floats) -> float:
        """All but the evidence. In a filter's window, that includes the past."""
        total = self.scale.log_jacobian(free)
        if total == -math.inf or not theta_is_valid(self.problem.tape, self._tables, theta):
            return -math.inf
        if self._gaussian:
            mean, precision = self._gaussian
            total = -float((free - mean) @ precision @ (free - mean)) / 2
        else:
            total += self.scale.log_prior(theta)
        return total + (log_tally(self.problem, self._past, theta) if self._past else 0.0)

    def log_density(self, free: Floats) -> float:
        """Within the caps as they stand."""
        theta = self.scale.to_theta(free)
        prior = self.log_prior(theta, free)
        return prior + self.evidence.log_evidence(theta, math.inf) if prior > -math.inf else prior
