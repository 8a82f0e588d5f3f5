"""The search for θ's posterior, by rounds of importance sampling that cool towards it.

Its filters treat no reading as impossible, so that a θ which is far off still shows which way is
better. They start with few particles, and get more only when their noise holds the cooling back.
After each round a few runs at the centre measure that noise. The last such runs are exact, and one
of them gives the chain its start.
"""

import math

import numpy as np

from abmda._jit import Floats
from abmda._samplers.particle.runs import FilterRuns, noise_of
from abmda._samplers.states import Stateful
from abmda._samplers.theta.first import dispersed_theta
from abmda._samplers.theta.importance import ImportanceSample
from abmda._samplers.theta.prior import ThetaPrior

_PRICE = 4.0  # in the log likelihood, of each agent by which a count is impossible
_PRIOR_DRAWS = 60
_POINTS = (20, 8)  # of a round: so many, and so many more for each parameter
_MOST_ROUNDS, _REPEATS = 40, 5
_NOISY = 1.3  # at the present inverse temperature, which calls for more particles
_HOPELESS = 3.0  # with the most particles


def enough_points(size: int) -> float:
    """The effective points that a fit needs."""
    return (_POINTS[0] + _POINTS[1] * size) / 3


class PosteriorSearch(Stateful):
    evaluations: ImportanceSample | None = None  # None if θ is fixed
    repeats: Floats  # the log evidences so far of the runs at the centre
    is_repeating: bool = True
    is_cool: bool = True  # are the rounds over?
    failures: int = 0  # measurements in a row by which no number of particles would do
    is_sized: bool = False  # are the particles about enough?

    def __init__(self, runs: FilterRuns) -> None:
        self._runs, self.repeats = runs, np.zeros(0)
        self._prior: ThetaPrior | None = None

    def begin(self, prior: ThetaPrior, rng: np.random.Generator) -> None:
        """Only if some parameters are free."""
        draws = np.array([dispersed_theta(prior.problem, rng) for _ in range(_PRIOR_DRAWS)])
        self._prior, self.evaluations = prior, ImportanceSample.around(prior.scale.to_free(draws))
        self.is_repeating = self.is_cool = False

    @property
    def centre(self) -> Floats:
        """The θ at which the noise is measured: the fit's, unless the priors rule that out."""
        if not (self._prior and (found := self.evaluations)):
            return np.zeros(0)
        theta, log_prior = self._prior.at(found.mode.centre)
        if log_prior > -math.inf or not len(found.heights):
            return theta
        return self._prior.scale.to_theta(found.points[found.heights.argmax()])

    def advance(self, rng: np.random.Generator) -> float:
        """One run of the filter. If the search is over and that run will do as a start, returns
        its log evidence, and otherwise -inf. Raises CollapseError if there is no hope."""
        if not self.is_repeating:
            self._evaluate(rng)
            return -math.inf
        found = self._runs.run(self.centre, math.inf if self.is_cool else _PRICE)
        self._runs.note_strain(found)
        if self.is_sized and found.log_evidence > -math.inf:
            return found.log_evidence
        self.repeats = np.append(self.repeats, found.log_evidence)
        if len(self.repeats) >= _REPEATS * (1 + self.is_cool):
            self._judge_noise()
        return -math.inf

    def _evaluate(self, rng: np.random.Generator) -> None:
        assert self._prior
        assert self.evaluations
        point = self.evaluations.approximation.draw(rng)
        theta, height = self._prior.at(point)
        if height > -math.inf:
            height += self._runs.run(theta, _PRICE).log_evidence
        found, enough = self.evaluations.including(point, height), enough_points(len(point))
        if found.counts[-1] >= 3 * enough:
            found, self.is_repeating = found.refitted(enough), True
            is_fitted = found.inverse_temperature == 1 and found.effective() >= enough
            self.is_cool = is_fitted or len(found.counts) > _MOST_ROUNDS
        self.evaluations = found

    def _judge_noise(self) -> None:
        runs, noise, self.repeats = self._runs, noise_of(self.repeats), np.zeros(0)
        tempered, self.is_repeating = noise, self.is_cool
        if self.evaluations and not self.is_cool:
            tempered *= self.evaluations.inverse_temperature
        is_hopeless = tempered > _NOISY and runs.least_noise(noise) >= _HOPELESS
        self.failures = self.failures + 1 if is_hopeless else 0
        if self.failures > 1:
            raise runs.collapse(noise)
        is_resized = (self.is_cool or tempered > _NOISY) and runs.resize(tempered)
        if not is_resized and noise >= _HOPELESS and self.is_cool:
            raise runs.collapse(noise)
        self.is_sized = self.is_cool and not (is_resized and noise > _NOISY)
