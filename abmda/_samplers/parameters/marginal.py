"""θ with the trajectory summed out, for a walker that can do the sum.

Newton's method finds the mode and its curvature. Metropolis moves then mix three proposals: an
independent draw from a t distribution fitted to the posterior, a random walk with the same
covariance, and one parameter from its prior, which crosses branches.
"""

import math
from typing import Protocol

import numpy as np

from abmda._jit import Floats
from abmda._problem.problem import Problem
from abmda._problem.tables import theta_is_valid
from abmda._samplers.interface import State, Walker
from abmda._samplers.parameters.newton import Newton
from abmda._samplers.parameters.scale import Scale
from abmda._samplers.parameters.tally import Tally, log_tally
from abmda._samplers.states import nested, part
from abmda._samplers.warm_up import correlation_time

_PROPOSALS = 3  # between draws of the trajectory
_DEGREES = 8  # of the t distribution
_WIDENINGS = 2  # before each of Newton's steps
_WALK_ACCEPTANCE = 0.3
_DRAWS_A_PARAMETER = 4  # effective ones, before the fit is judged
_LEAST_SHARES = np.array([0.1, 0.1, 0.05])
_INDEPENDENT, _WALK, _FROM_PRIOR = range(3)
_SAVED = ("centre", "root", "shares", "gains", "visited", "step")


class Summing(Walker, Protocol):
    """A walker that knows P(observations | θ), within caps that it can check."""

    def log_evidence(self, theta: Floats, floor: float = -math.inf) -> float: ...

    def widen(self, theta: Floats) -> bool: ...

    def narrow(self) -> None: ...


class MarginalUpdate:
    def __init__(
        self,
        problem: Problem,
        walker: Summing,
        rng: np.random.Generator,
        past: Tally | None,
        gaussian: tuple[Floats, Floats] | None,
    ) -> None:
        self._past = past
        self._gaussian = gaussian and (gaussian[0], np.linalg.inv(gaussian[1]))
        self._problem, self._walker, self._rng = problem, walker, rng
        self._scale, size = Scale(problem.parameters), len(problem.parameters)
        self._tables = problem.tables(np.zeros(size))
        self._newton = Newton(size)
        self._set_fit(np.zeros(size), np.eye(size))
        self._shares = np.array([0.7, 0.2, 0.1])
        self._step = 2.38 / math.sqrt(size)
        self._gains = np.zeros((2, 3))  # for each proposal, its tries and the distance it gained
        self._visited = np.zeros((0, size))

    def approach(self, theta: Floats) -> Floats | None:
        """A θ nearer the mode, or None once there. Caps grow slowly, as they cost most far off."""
        newton, walker = self._newton, self._walker
        if newton.done:
            if walker.widen(theta):
                return theta
            self._set_fit(self._scale.to_free(theta), newton.root)
            return None
        if newton.between_steps and sum(walker.widen(theta) for _ in range(_WIDENINGS)):
            newton.unsettle()
        free = self._scale.to_free(theta)
        moved = newton.advance(self._log_posterior, free)
        if newton.done:
            walker.narrow()
        return theta if moved is free else self._scale.to_theta(moved)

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
                if walker.log_evidence(proposed, floor) > floor:
                    theta, free, prior = proposed, point, there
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
        draws = len(self._visited) / max(map(correlation_time, self._visited.T))
        if draws >= _DRAWS_A_PARAMETER * (len(theta) + 1):
            self._refit(draws)
            self._visited = self._visited[:0]
        return theta

    def warnings(self) -> list[str]:
        return []

    def state(self) -> State:
        arrays = (self._centre, self._root, self._shares, self._gains, self._visited)
        named = zip(_SAVED, map(np.array, (*arrays, self._step)), strict=True)
        return dict(named) | nested("newton", self._newton.state())

    def restore(self, state: State) -> None:
        *arrays, step = (np.array(state[name]) for name in _SAVED)
        centre, root, self._shares, self._gains, self._visited = arrays
        self._set_fit(centre, root)
        self._step = float(step)
        self._newton.restore(part("newton", state))

    def _set_fit(self, centre: Floats, root: Floats) -> None:
        """The covariance is root @ root.T."""
        self._centre, self._root = centre, np.ascontiguousarray(root)
        self._whitening = np.linalg.inv(self._root)

    def _log_prior(self, theta: Floats, free: Floats) -> float:
        """On the unconstrained scale, and with the past."""
        total = self._scale.log_jacobian(free)
        if total == -math.inf or not theta_is_valid(self._problem.tape, self._tables, theta):
            return -math.inf
        if self._gaussian:
            mean, precision = self._gaussian
            total = -float((free - mean) @ precision @ (free - mean)) / 2
        else:
            total += self._scale.log_prior(theta)
        return total + (log_tally(self._problem, self._past, theta) if self._past else 0.0)

    def _log_posterior(self, free: Floats) -> float:
        theta = self._scale.to_theta(free)
        prior = self._log_prior(theta, free)
        return prior + self._walker.log_evidence(theta, math.inf) if prior > -math.inf else prior

    def _propose(self, kind: int, theta: Floats, free: Floats) -> tuple[Floats, float]:
        """A θ, and the log of the density of proposing the way back over that of the way there."""
        rng, scale, size = self._rng, self._scale, len(theta)
        if kind == _FROM_PRIOR:
            proposed, i = theta.copy(), rng.integers(size)
            parameter = self._problem.parameters[i]
            proposed[i] = parameter.prior.sample(rng)
            if not parameter.low < proposed[i] < parameter.high:
                return theta, -math.inf
            back, forth = (scale.with_prior(scale.to_free(each))[1] for each in (theta, proposed))
            return proposed, back - forth if forth > -math.inf else -math.inf
        normal, log_odds = self._root @ rng.normal(size=size), 0.0
        if kind == _WALK:
            point = free + self._step * normal
        else:
            point = self._centre + normal * math.sqrt(_DEGREES / rng.chisquare(_DEGREES))
            back, forth = (_DEGREES + self._square(each - self._centre) for each in (free, point))
            log_odds = (_DEGREES + size) / 2 * math.log(forth / back)
        return scale.to_theta(point), log_odds if scale.log_jacobian(
            point
        ) > -math.inf else -math.inf

    def _refit(self, draws: float) -> None:
        """Move the fit towards the visited points, as far as they differ from it beyond chance.

        Near a Gaussian, the curvature at the mode is worth far more draws than warm-up has.
        """
        whitened = self._whitening @ (self._visited - self._centre).T
        mean, found = whitened.mean(axis=1), np.atleast_2d(np.cov(whitened))
        identity = np.eye(len(mean))

        def beyond_chance(difference: Floats, noise: float) -> Floats:
            size = float((difference**2).sum())
            return difference * max(1 - 2 * noise / draws / max(size, 1e-300), 0.0)

        centre = self._centre + self._root @ beyond_chance(mean, found.trace())
        change = beyond_chance(found - identity, found.trace() ** 2 + (found**2).sum())
        values, vectors = np.linalg.eigh(identity + change)
        self._set_fit(centre, self._root @ vectors * np.sqrt(values.clip(1e-6)))

    def _square(self, offset: Floats) -> float:
        """The squared length in standard deviations."""
        whitened = self._whitening @ offset
        return float(whitened @ whitened)

    def _note(self, kind: int, before: Floats, after: Floats) -> None:
        # An independent draw gains 2 on average. A jump to another mode must not swamp the rest.
        gained = min(self._square(after - before) / len(after), 6.0)
        self._gains[:, kind] += (1, gained)
        self._visited = np.vstack([self._visited, after])
        if kind == _WALK:
            self._step *= math.exp(0.2 * ((gained > 0) - _WALK_ACCEPTANCE))
