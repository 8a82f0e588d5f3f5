"""Laplace's estimate of the evidence, which comes with each fit of the guide, and its gradient.

They stand in for the true ones in the search for modes and in proposals, never in an acceptance.
"""

import math

import numpy as np

from abmda._jit import Flags, Floats
from abmda._problem.chances import site_factors
from abmda._problem.sums import owners
from abmda._problem.tape import parameters_read
from abmda._samplers.guided.fitting import Anchor, restored_anchor
from abmda._samplers.guided.moves import GuidedMoves
from abmda._samplers.interface import State
from abmda._samplers.states import nested, part
from abmda._samplers.theta.conditional import ConditionalUpdate
from abmda._samplers.theta.evidence import Evidence, MarginalPosterior
from abmda._samplers.theta.tally import Tally, join_tallies

_NUDGE = 0.03  # on the unconstrained scale


class Laplace(Evidence):
    """While it is climbing, the anchor follows the highest point so far."""

    def __init__(self, guided: GuidedMoves) -> None:
        self._guided = guided
        self.is_climbing, self._height, self._work = True, -math.inf, 0
        self.highest: Anchor | None = None  # of all the climbs

    def log_evidence(self, theta: Floats, floor: float = -math.inf) -> float:
        if not self.is_climbing:
            return self._guided.laplace(theta)
        before = self._guided.work
        evidence = self._guided.move_anchor(theta, self._height)
        self._height = max(self._height, evidence)
        self._work += self._guided.work - before
        if evidence > (self.highest.evidence if self.highest else -math.inf):
            self.highest = self._guided.anchor
        return evidence

    def expected_tally(self, theta: Floats) -> tuple[Tally, Flags] | None:
        before = self._guided.work
        found = self._guided.expected_tally(theta)
        self._work += self.is_climbing * (self._guided.work - before)
        return found

    def narrow(self) -> None:
        self._height, self._work, self._guided.anchor = -math.inf, 0, None

    def work(self) -> int:
        """Since it was last asked, for a fit far from the mode may take a hundred passes."""
        work, self._work = self._work, 0
        return work

    def state(self) -> State:
        numbers = np.array([self.is_climbing, self._height, self._work])
        highest = nested("highest", self.highest._asdict() if self.highest else {})
        return {"numbers": numbers, **highest}

    def restore(self, state: State) -> None:
        is_climbing, self._height, work = state["numbers"].tolist()
        self.is_climbing, self._work = bool(is_climbing), int(work)
        self.highest = restored_anchor(part("highest", state))


class LaplaceGradient:
    """Of the log posterior, on the unconstrained scale. It is NaN where the guide is not fitted.

    The expected tally gives it, but not for a number of agents that θ fixes, nor for the chances
    of where they are placed. The parameters of those take differences.
    """

    def __init__(
        self,
        posterior: MarginalPosterior,
        laplace: Laplace,
        given_tally: ConditionalUpdate,
        past: Tally | None,
    ) -> None:
        self._posterior, self._laplace = posterior, laplace
        self._given_tally, self._past = given_tally, past
        problem, injections = posterior.problem, posterior.problem.injections
        self._term_factor = owners(injections.term_start)
        self._programs = problem.kinds.program[injections.term_kind]
        self._placing = problem.kinds.program[site_factors(injections).term_kind]
        self._differenced: dict[bytes, list[int]] = {}

    def __call__(self, free: Floats) -> Floats:
        posterior, scale = self._posterior, self._posterior.scale
        is_inside = scale.log_jacobian(free) > -math.inf
        if not (found := is_inside and self._laplace.expected_tally(scale.to_theta(free))):
            return np.full(len(free), math.nan)
        tally, is_untallied = found
        tally = join_tallies(tally, self._past) if self._past else tally
        gradient = self._given_tally.gradient(tally, free)
        if (key := is_untallied.tobytes()) not in self._differenced:
            programs = np.append(self._programs[is_untallied[self._term_factor]], self._placing)
            self._differenced[key] = parameters_read(posterior.problem.tape, programs).tolist()
        for i in self._differenced[key]:
            nudge = _NUDGE * (np.arange(len(free)) == i)
            rise = posterior.log_density(free + nudge) - posterior.log_density(free - nudge)
            gradient[i] = rise / (2 * _NUDGE)
        return gradient
