"""θ with the trajectory summed out, for a walker that can do the sum.

Newton's method climbs to a mode and finds its curvature: from the chain's first θ, and then from
draws of the prior, in case there are other modes. Metropolis moves then mix three proposals: an
independent draw from t distributions fitted to the modes, a random walk with their covariances,
and one parameter from its prior, which crosses branches.

The posterior of a hierarchy is a funnel, whose density has no bound at the neck. So there the
climbs hold the hyperparameters still, and most independent draws come from a `Surrogate`.
"""

import math
from typing import Protocol

import numpy as np

from abmda._jit import Floats
from abmda._problem.problem import Problem
from abmda._problem.tables import theta_is_valid
from abmda._samplers.adapting import adapted
from abmda._samplers.interface import Gaussian, State, Walker
from abmda._samplers.parameters.first import dispersed_theta
from abmda._samplers.parameters.modes import Mode, Modes
from abmda._samplers.parameters.newton import Newton
from abmda._samplers.parameters.scale import Scale
from abmda._samplers.parameters.surrogate import Surrogate
from abmda._samplers.parameters.tally import Tally, log_tally
from abmda._samplers.parameters.validity import InvalidAtTheta
from abmda._samplers.states import nested, part

_PROPOSALS = 3  # between draws of the trajectory
_WIDENINGS = 2  # before each of Newton's steps
_MOST_CLIMBS = 16
_CLIMBING_WORK = 300_000_000  # multiplications, in all climbs but the first
_PYTHON_WORK, _ITEM_WORK = 100_000, 400  # what a pass costs besides; and for each cell and kind
_HOPELESS = 100.0  # a log density so far below the best mode's is not worth wider caps
_TETHER = 8.0  # it draws the hyperparameters of a climb to where they are held
_FROM_SURROGATE = 0.9  # the rest of the independent draws can reach other modes
_WALK_ACCEPTANCE = 0.3
_STEP = (1e-6, 1e3)
_LEAST_SHARES = np.array([0.1, 0.1, 0.05])
_INDEPENDENT, _WALK, FROM_PRIOR = range(3)
_SAVED = ("shares", "gains", "visited", "step", "climbing")


class Summing(Walker, Protocol):
    """A walker that knows P(observations | θ), within caps that it can check."""

    def log_evidence(self, theta: Floats, floor: float = -math.inf) -> float: ...

    def ceiling(self, theta: Floats) -> float: ...

    def widen(self, theta: Floats) -> bool: ...

    def work(self) -> int: ...

    def narrow(self) -> None: ...


class PriorWithPast:
    """All of θ's log density on the unconstrained scale, but for the evidence."""

    def __init__(self, problem: Problem, past: Tally | None, gaussian: Gaussian | None) -> None:
        self._problem, self._past, self._scale = problem, past, Scale(problem.parameters)
        self._gaussian = gaussian and (gaussian[0], np.linalg.inv(gaussian[1]))
        self._tables = problem.tables(np.zeros(len(problem.parameters)))

    def __call__(self, theta: Floats, free: Floats) -> float:
        total = self._scale.log_jacobian(free)
        if total == -math.inf or not theta_is_valid(self._problem.tape, self._tables, theta):
            return -math.inf
        if self._gaussian:
            mean, precision = self._gaussian
            total = -float((free - mean) @ precision @ (free - mean)) / 2
        else:
            total += self._scale.log_prior(theta)
        return total + (log_tally(self._problem, self._past, theta) if self._past else 0.0)


class MarginalUpdate:
    def __init__(
        self,
        problem: Problem,
        walker: Summing,
        rng: np.random.Generator,
        past: Tally | None,
        gaussian: Gaussian | None,
    ) -> None:
        self._log_prior = PriorWithPast(problem, past, gaussian)
        self._problem, self._walker, self._rng = problem, walker, rng
        self._scale, size = Scale(problem.parameters), len(problem.parameters)
        has_hierarchy = self._scale.priors.hyperparameters and not gaussian
        self._surrogate = Surrogate(problem, rng) if has_hierarchy else None
        self._newton, self._modes = Newton(size), Modes([])
        self._climbs, self._work_left = 0, _CLIMBING_WORK
        items = (problem.steps + 1) * problem.states + len(problem.kinds.program)
        self._other_work = _PYTHON_WORK + _ITEM_WORK * items
        self._shares = np.array([0.7, 0.2, 0.1])
        self._step = 2.38 / math.sqrt(size)
        self._gains = np.zeros((2, 3))  # for each proposal, its tries and the distance it gained
        self._visited = np.zeros((0, size))
        self._invalid = InvalidAtTheta(problem)

    def approach(self, theta: Floats, *, widely: bool) -> Floats | None:
        """The next θ of the climbs. The last is at one of the modes, drawn by its weight."""
        if self._climbs > _MOST_CLIMBS:
            return theta if self._walker.widen(theta) else None
        if self._climbs:
            self._work_left -= self._walker.work() + self._other_work
        if self._work_left > 0:
            if not self._newton.done:
                return self._climb(theta)
            if self._may_widen(theta):
                return theta
            free = self._scale.to_free(theta)
            free = self._surrogate.held(free) if self._surrogate else free
            if (height := self._log_posterior(free)) > -math.inf or not self._climbs:
                self._modes = self._modes.including(Mode(free, self._newton.root, height))
        self._climbs += 1
        if not widely:
            return None
        self._walker.narrow()
        if self._climbs <= _MOST_CLIMBS and self._work_left > 0:
            self._newton = Newton(len(theta))
            return dispersed_theta(self._problem, self._rng)
        self._climbs = _MOST_CLIMBS + 1
        return self._scale.to_theta(self._modes.choose(self._rng).centre)

    def _climb(self, theta: Floats) -> Floats:
        """Caps grow slowly, as they cost most far from a mode."""
        newton, walker, free = self._newton, self._walker, self._scale.to_free(theta)
        if newton.between_steps:
            if self._log_posterior(free) == -math.inf and self._may_widen(theta):
                return theta
            if sum(walker.widen(theta) for _ in range(_WIDENINGS)):
                newton.unsettle()
        moved = newton.advance(self._log_climbed, free)
        if newton.done:
            walker.narrow()
        return theta if moved is free else self._scale.to_theta(moved)

    def _log_climbed(self, free: Floats) -> float:
        if not self._surrogate:
            return self._log_posterior(free)
        held = self._surrogate.held(free)
        return self._log_posterior(held) - _TETHER * float((free - held) @ (free - held))

    def _may_widen(self, theta: Floats) -> bool:
        """Widen the caps, unless no caps could make θ matter beside the modes that are known."""
        heights = [each.log_height for each in self._modes.modes]
        floor = max(heights, default=-math.inf) - _HOPELESS
        prior = self._log_prior(theta, self._scale.to_free(theta))
        return prior + self._walker.ceiling(theta) > floor and self._walker.widen(theta)

    def move(self, theta: Floats, learn: bool) -> tuple[Floats, None]:
        """It also has the walker draw the trajectory that goes with a new θ."""
        walker, first, free = self._walker, theta, self._scale.to_free(theta)
        prior = self._log_prior(theta, free)
        for _ in range(_PROPOSALS):
            kind = int(np.searchsorted(self._shares.cumsum()[:-1], self._rng.random()))
            proposed, log_odds = self._propose(kind, theta, free)
            before, point = free, self._scale.to_free(proposed)
            if log_odds > -math.inf and (there := self._log_prior(proposed, point)) > -math.inf:
                floor = walker.log_evidence(theta) + prior - there - log_odds
                floor -= self._rng.exponential()
                if (evidence := walker.log_evidence(proposed, floor)) > floor:
                    theta, free, prior = proposed, point, there
                elif evidence == -math.inf and kind != FROM_PRIOR and self._invalid.is_looking:
                    self._invalid.look_between(walker.occupancy(), free, point, self._log_posterior)
            if learn:
                self._note(kind, before, free)
        if theta is not first:
            walker.set_theta(theta)
            while not walker.advance():
                pass
        return theta, None

    def tune(self, theta: Floats, typical: Floats) -> Floats:
        tries, gained = self._gains
        rates = (gained + self._shares) / (tries + 2)
        self._shares = _LEAST_SHARES + (1 - _LEAST_SHARES.sum()) * rates / rates.sum()
        self._gains = np.zeros((2, 3))
        self._modes, self._visited = self._modes.refitted(self._visited)
        if self._surrogate:
            self._surrogate.tune(self._log_posterior, self._scale.to_free(typical))
        self._invalid.clear()
        return theta

    def warnings(self) -> list[str]:
        return self._invalid.warnings() + (self._surrogate.warnings() if self._surrogate else [])

    def state(self) -> State:
        climbing = (self._climbs, self._work_left)
        arrays = (self._shares, self._gains, self._visited, self._step, climbing)
        return {
            **dict(zip(_SAVED, map(np.array, arrays), strict=True)),
            **nested("newton", self._newton.state()),
            **nested("modes", self._modes.state()),
            **nested("surrogate", self._surrogate.state() if self._surrogate else {}),
            **self._invalid.state(),
        }

    def restore(self, state: State) -> None:
        self._shares, self._gains, self._visited, step, climbing = (
            np.array(state[k]) for k in _SAVED
        )
        self._step, (self._climbs, self._work_left) = float(step), climbing.tolist()
        self._newton.restore(part("newton", state))
        self._modes = Modes.restored(part("modes", state))
        if self._surrogate:
            self._surrogate.restore(part("surrogate", state))
        self._invalid.restore(state)

    def _log_posterior(self, free: Floats) -> float:
        theta = self._scale.to_theta(free)
        prior = self._log_prior(theta, free)
        return prior + self._walker.log_evidence(theta, math.inf) if prior > -math.inf else prior

    def _propose(self, kind: int, theta: Floats, free: Floats) -> tuple[Floats, float]:
        """A θ, and the log of the density of proposing the way back over that of the way there."""
        rng, scale, size = self._rng, self._scale, len(theta)
        if kind == FROM_PRIOR:
            proposed = theta.copy()
            if not scale.priors.try_redrawing(proposed, int(rng.integers(size)), rng, 3):
                return theta, -math.inf
            back, forth = (scale.with_prior(scale.to_free(each))[1] for each in (theta, proposed))
            return proposed, back - forth if forth > -math.inf else -math.inf
        if kind == _WALK:
            point = self._modes.choose(rng).step(free, self._step * rng.normal(size=size))
            log_odds = 0.0
        elif self._surrogate and rng.random() < _FROM_SURROGATE:
            if not self._surrogate.is_fitted:
                mode = self._modes.nearest(free)
                self._surrogate.fit(self._log_posterior, mode.centre, mode.root)
            point, log_odds = self._surrogate.propose(free)
        else:
            point = self._modes.draw(rng)
            log_odds = self._modes.log_density(free) - self._modes.log_density(point)
        is_inside = scale.log_jacobian(point) > -math.inf
        return scale.to_theta(point), log_odds if is_inside else -math.inf

    def _note(self, kind: int, before: Floats, after: Floats) -> None:
        # An independent draw gains 2 on average. A jump to another mode must not swamp the rest.
        distance = self._modes.nearest(before).square(after - before) / len(after)
        gained = adapted(0.0, distance, (0.0, 6.0))
        self._gains[:, kind] += (1, gained)
        self._visited = np.vstack([self._visited, after])
        if kind == _INDEPENDENT and self._surrogate:
            self._surrogate.note(is_accepted=gained > 0)
        if kind == _WALK:
            step = self._step * math.exp(0.2 * ((gained > 0) - _WALK_ACCEPTANCE))
            self._step = adapted(self._step, step, _STEP)
