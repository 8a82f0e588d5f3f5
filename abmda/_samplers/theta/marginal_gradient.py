"""Dozens of parameters with the trajectory summed out, by Hamiltonian Monte Carlo.

The gradient of the log evidence is that of the log probability of the *expected* tally (Fisher's
identity), so one backward pass and the tape's derivatives give it. Moves given the trajectory come
in between: they are cheap, need no tuning to leave a poor start, and cross branches.
"""

import math
from typing import Protocol

import numpy as np

from abmda._jit import Floats
from abmda._problem.problem import Problem
from abmda._samplers.interface import Gaussian, State
from abmda._samplers.states import nested, part
from abmda._samplers.theta.alternation import Alternation
from abmda._samplers.theta.curvature import axes_by_gradient
from abmda._samplers.theta.evidence import MarginalPosterior
from abmda._samplers.theta.hamiltonian import Hamiltonian
from abmda._samplers.theta.interweaving import Carries
from abmda._samplers.theta.marginal import Summing
from abmda._samplers.theta.tally import Tally, join_tallies
from abmda._samplers.tries import Tries

_FITS_AT = (1, 2, 4, 7, 11, 16)  # tunings. A fit takes a gradient for each parameter
_CARRIES, _MOST_CARRIES = 4, 12  # non-centred proposals of each hyperparameter, and of all


class Expecting(Summing, Protocol):
    def expected_tally(self, theta: Floats) -> Tally | None:
        """The mean of the tally, given θ and the observations. None if nothing fits."""


class MarginalHamiltonian:
    def __init__(
        self,
        problem: Problem,
        walker: Expecting,
        rng: np.random.Generator,
        past: Tally | None,
        gaussian: Gaussian | None,
    ) -> None:
        self._walker, self._rng, self._past = walker, rng, past
        self._given_trajectory = Alternation(problem, walker, rng, past, gaussian)
        self._conditional = self._given_trajectory.update
        self._scale = self._conditional.scale
        self._log_prior = MarginalPosterior(problem, walker, past, gaussian).log_prior
        self._hamiltonian, self._axes = Hamiltonian(rng), np.zeros((0, 0))
        self._carries = Carries(self._conditional.interweaving, rng)
        self._tunings, self._tries = 0, Tries()

    def approach(self, theta: Floats, *, widely: bool) -> Floats | None:
        return None

    def move(self, theta: Floats, learn: bool) -> tuple[Floats, None]:
        """It also has the walker draw the trajectory that goes with the new θ."""
        theta, _ = self._given_trajectory.move(theta, learn)
        free, interweaving = self._scale.to_free(theta), self._conditional.interweaving
        if len(self._axes):
            point, log_odds = self._hamiltonian.propose(self._gradient, free, self._axes)
            if is_accepted := self._accepts(theta, free, point, log_odds):
                theta, free = self._scale.to_theta(point), point
            self._tries.note("θ by leapfrog", is_accepted)
            if learn:
                self._hamiltonian.learn(is_accepted)
        for _ in range(min(_CARRIES * len(interweaving.hyperparameters), _MOST_CARRIES)):
            point, log_jacobian = self._carries.propose(free)
            if is_accepted := self._accepts(theta, free, point, log_jacobian):
                theta, free = self._scale.to_theta(point), point
            self._tries.note("θ by a non-centred step", is_accepted)
            if learn:
                self._carries.learn(is_accepted)
        self._walker.set_theta(theta)
        while not self._walker.advance():
            pass
        return theta, None

    def tune(self, theta: Floats, typical: Floats) -> Floats:
        typical = self._given_trajectory.tune(theta, typical)
        self._tunings += 1
        if self._tunings in _FITS_AT:
            self._walker.narrow()  # the first θ may have needed far wider caps
            while self._walker.widen(typical):
                pass
            axes = self._axes if len(self._axes) else self._conditional.axes
            self._axes = axes_by_gradient(axes, self._gradient, self._scale.to_free(typical))
        return theta

    def tries(self) -> Tries:
        return Tries.total([self._tries, self._given_trajectory.tries()])

    def warnings(self) -> list[str]:
        return self._given_trajectory.warnings()

    def state(self) -> State:
        return {
            "axes": self._axes.copy(),
            "tunings": np.array(self._tunings),
            **nested("hamiltonian", self._hamiltonian.state()),
            **nested("carries", self._carries.state()),
            **nested("given", self._given_trajectory.state()),
        }

    def restore(self, state: State) -> None:
        self._axes, self._tunings = np.array(state["axes"]), int(state["tunings"])
        self._carries.restore(part("carries", state))
        self._hamiltonian.restore(part("hamiltonian", state))
        self._given_trajectory.restore(part("given", state))

    def _gradient(self, free: Floats) -> Floats:
        is_inside = self._scale.log_jacobian(free) > -math.inf
        tally = self._walker.expected_tally(self._scale.to_theta(free)) if is_inside else None
        if tally is None:
            return np.full(len(free), math.nan)
        return self._conditional.gradient(
            join_tallies(tally, self._past) if self._past else tally, free
        )

    def _accepts(self, theta: Floats, free: Floats, point: Floats, log_odds: float) -> bool:
        """By the ratio of the marginal posteriors, times the odds."""
        proposed = self._scale.to_theta(point)
        if not log_odds > -math.inf or (there := self._log_prior(proposed, point)) == -math.inf:
            return False
        floor = self._walker.log_evidence(theta) + self._log_prior(theta, free) - there - log_odds
        floor -= self._rng.exponential()
        return self._walker.log_evidence(proposed, floor) > floor
