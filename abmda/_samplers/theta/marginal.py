"""θ with the trajectory summed out, by Metropolis moves from the modes that `climbs` has found.

They mix three proposals: a long one, a random walk with the modes' covariances, and one parameter
from its prior, which crosses branches. The long one is an independent draw from t distributions
fitted to the modes. No such draw suits a hierarchy or dozens of parameters, so there it is mostly
an `Excursion`.
"""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple, Protocol

import numpy as np

from abmda._jit import Floats, Ints
from abmda._problem.arrays import Trajectory
from abmda._problem.problem import Problem
from abmda._samplers.adapting import adapted
from abmda._samplers.interface import Gaussian, State, Walker
from abmda._samplers.states import nested, part
from abmda._samplers.theta.climbs import Climbs
from abmda._samplers.theta.evidence import Evidence, MarginalPosterior
from abmda._samplers.theta.hamiltonian import are_dozens
from abmda._samplers.theta.modes import Mode
from abmda._samplers.theta.surrogate import Surrogate
from abmda._samplers.theta.tally import Tally
from abmda._samplers.theta.validity import InvalidAtTheta
from abmda._samplers.tries import Tries

_PROPOSALS = 3  # in a sweep
_SPACING = 0.3  # of an exact evidence's differences, in standard deviations
_BY_EXCURSION = 0.9  # the rest of the long proposals can reach other modes
_WALK_ACCEPTANCE = 0.3
_STEP = (1e-6, 1e3)
_LEAST_SHARES = np.array([0.1, 0.1, 0.05])
_NAMES = ("θ by a long proposal", "θ by a random walk", "θ from its prior")
_LONG, _WALK, _FROM_PRIOR = range(len(_NAMES))
_SAVED = ("shares", "gains", "visited", "step")


class Summing(Walker, Evidence, Protocol):
    """A walker that knows the evidence, and draws a trajectory afresh in each sweep."""


class Excursion(Protocol):
    """A proposal that is the end of a chain of cheaper steps."""

    def propose(self, free: Floats, mode: Mode) -> tuple[Floats, float]:
        """A point, and the log of the density of proposing the way back over the way there.

        The nearest `mode` shapes the first proposal only.
        """

    def note(self, *, is_accepted: bool) -> None:
        """Of the last proposal, in warm-up only."""

    def tune(self, free: Floats, typical: Floats) -> None: ...

    def warnings(self) -> list[str]: ...

    def state(self) -> State: ...

    def restore(self, state: State) -> None: ...


class Proposal(NamedTuple):
    theta: Floats
    free: Floats
    log_prior: float
    needed: float  # the gain in the log evidence at which it is accepted
    is_wild: bool  # it need not be anywhere near the posterior


class Decision(NamedTuple):
    is_accepted: bool
    is_deserved: bool  # it would be accepted if the evidence had no noise
    is_impossible: bool


class MarginalMetropolis(ABC):
    """The proposals and their tuning. A subclass says how one is decided."""

    def __init__(
        self,
        posterior: MarginalPosterior,
        climbs: Climbs,
        excursion: Excursion | None,
        rng: np.random.Generator,
    ) -> None:
        self._posterior, self._climbs, self._excursion = posterior, climbs, excursion
        self._scale, self._rng, size = posterior.scale, rng, len(posterior.problem.parameters)
        self._shares = np.array([0.7, 0.2, 0.1])
        self._step = 2.38 / math.sqrt(size)
        self._gains = np.zeros((2, 3))  # for each proposal, its tries and the distance it gained
        self._visited = np.zeros((0, size))
        self._invalid, self._tries = InvalidAtTheta(posterior.problem), Tries()

    @abstractmethod
    def _decide(self, theta: Floats, proposal: Proposal, learn: bool) -> Decision: ...

    @abstractmethod
    def _occupancy(self) -> Ints: ...

    def approach(self, theta: Floats, *, widely: bool) -> Floats | None:
        return self._climbs.advance(theta, widely=widely)

    def tune(self, theta: Floats, typical: Floats) -> Floats:
        tries, gained = self._gains
        rates = (gained + self._shares) / (tries + 2)
        self._shares = _LEAST_SHARES + (1 - _LEAST_SHARES.sum()) * rates / rates.sum()
        self._gains = np.zeros((2, 3))
        self._climbs.modes, self._visited = self._climbs.modes.refitted(self._visited)
        if self._excursion:
            self._excursion.tune(self._scale.to_free(theta), self._scale.to_free(typical))
        self._invalid.clear()
        return theta

    def tries(self) -> Tries:
        return self._tries

    def warnings(self) -> list[str]:
        return self._invalid.warnings() + (self._excursion.warnings() if self._excursion else [])

    def state(self) -> State:
        arrays = (self._shares, self._gains, self._visited, self._step)
        return {
            **dict(zip(_SAVED, map(np.array, arrays), strict=True)),
            **nested("climbs", self._climbs.state()),
            **nested("excursion", self._excursion.state() if self._excursion else {}),
            **self._invalid.state(),
        }

    def restore(self, state: State) -> None:
        self._shares, self._gains, self._visited, step = (np.array(state[k]) for k in _SAVED)
        self._step = float(step)
        self._climbs.restore(part("climbs", state))
        if self._excursion:
            self._excursion.restore(part("excursion", state))
        self._invalid.restore(state)

    @property
    def _never_independent(self) -> bool:
        """Among dozens, an independent draw is worth its fit only as a way to another mode."""
        return are_dozens(self._posterior.problem) and len(self._climbs.modes.modes) == 1

    def _metropolis(self, theta: Floats, learn: bool) -> Floats:
        """A sweep's proposals. Returns `theta` itself if none is accepted."""
        posterior, free = self._posterior, self._scale.to_free(theta)
        prior = posterior.log_prior(theta, free)
        for _ in range(_PROPOSALS):
            kind = int(np.searchsorted(self._shares.cumsum()[:-1], self._rng.random()))
            proposed, log_odds = self._propose(kind, theta, free)
            before, point, is_deserved = free, self._scale.to_free(proposed), False
            if log_odds > -math.inf and (there := posterior.log_prior(proposed, point)) > -math.inf:
                needed = prior - there - log_odds - self._rng.exponential()
                proposal = Proposal(proposed, point, there, needed, kind == _FROM_PRIOR)
                is_accepted, is_deserved, is_impossible = self._decide(theta, proposal, learn)
                if is_accepted:
                    theta, free, prior = proposed, point, there
                elif is_impossible and not proposal.is_wild and self._invalid.is_looking:
                    density = posterior.log_density
                    self._invalid.look_between(self._occupancy(), free, point, density)
            self._tries.note(_NAMES[kind], free is point)
            if learn:
                # No shorter step would be accepted more often than the evidence's noise allows.
                self._note(kind, before, point if is_deserved else before)
                self._visited = np.vstack([self._visited, free])
        return theta

    def _propose(self, kind: int, theta: Floats, free: Floats) -> tuple[Floats, float]:
        """A θ, and the log of the density of proposing the way back over that of the way there."""
        rng, scale, size, modes = self._rng, self._scale, len(theta), self._climbs.modes
        if kind == _FROM_PRIOR:
            proposed = theta.copy()
            if not scale.priors.try_redrawing(proposed, int(rng.integers(size)), rng, 3):
                return theta, -math.inf
            back, forth = (scale.with_prior(scale.to_free(each))[1] for each in (theta, proposed))
            return proposed, back - forth if forth > -math.inf else -math.inf
        if kind == _WALK:
            point, log_odds = modes.choose(rng).step(free, self._step * rng.normal(size=size)), 0.0
        elif self._excursion and (self._never_independent or rng.random() < _BY_EXCURSION):
            point, log_odds = self._excursion.propose(free, modes.nearest(free))
        else:
            point = modes.draw(rng)
            log_odds = modes.log_density(free) - modes.log_density(point)
        is_inside = scale.log_jacobian(point) > -math.inf
        return scale.to_theta(point), log_odds if is_inside else -math.inf

    def _note(self, kind: int, before: Floats, after: Floats) -> None:
        # An independent draw gains 2 on average. A jump to another mode must not swamp the rest.
        distance = self._climbs.modes.nearest(before).square(after - before) / len(after)
        gained = adapted(0.0, distance, (0.0, 6.0))
        self._gains[:, kind] += (1, gained)
        if kind == _LONG and self._excursion:
            self._excursion.note(is_accepted=gained > 0)
        if kind == _WALK:
            step = self._step * math.exp(0.2 * ((gained > 0) - _WALK_ACCEPTANCE))
            self._step = adapted(self._step, step, _STEP)


class MarginalUpdate(MarginalMetropolis):
    """For a walker whose evidence is exact."""

    def __init__(
        self,
        problem: Problem,
        walker: Summing,
        rng: np.random.Generator,
        past: Tally | None,
        gaussian: Gaussian | None,
    ) -> None:
        self._walker, posterior = walker, MarginalPosterior(problem, walker, past, gaussian)
        surrogate = Surrogate(posterior, rng) if posterior.is_hierarchy else None
        super().__init__(posterior, Climbs(posterior, rng, _SPACING), surrogate, rng)

    def move(self, theta: Floats, learn: bool) -> tuple[Floats, Trajectory | None]:
        """It also has the walker draw the trajectory that goes with a new θ."""
        if (moved := self._metropolis(theta, learn)) is not theta:
            self._walker.set_theta(moved)
            while not self._walker.advance():
                pass
        return moved, None

    def _decide(self, theta: Floats, proposal: Proposal, learn: bool) -> Decision:
        floor = self._walker.log_evidence(theta) + proposal.needed
        evidence = self._walker.log_evidence(proposal.theta, floor)
        return Decision(evidence > floor, evidence > floor, evidence == -math.inf)

    def _occupancy(self) -> Ints:
        return self._walker.occupancy()
