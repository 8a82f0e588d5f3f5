"""Independence proposals that lose none of their evaluations, as importance sampling loses none.

Draw points from the approximation q, and lay them end to end, each as long as its importance weight
w = density / q. Walk along that line in equal steps, and stand on whichever point is underfoot.
Each point is then visited in proportion to its weight. The state is the point and the share of its
length that has been walked. By renewal theory that share is uniform and independent of the point,
so other moves may change the point in between. This is the importance Markov chain of Andral, Douc
and Robert (2024), with the rounding carried from point to point.

Metropolis and Hastings would stay on a heavy point for a random time with about the same mean. That
nearly doubles the variance of an estimate, for the same evaluations.
"""

import math

import numpy as np
from scipy.special import logsumexp

from abmda._jit import Floats
from abmda._samplers.theta.density import StepResult, ThetaDensity
from abmda._samplers.theta.marginal import Marginal
from abmda._samplers.theta.proposals import Independence

_FEWEST = 20  # weights above zero, from which warm-up can set the step
_LATEST = 300
_HEAVIEST = 300.0  # a log weight that stands for any greater one


class Renewal(Independence):
    """In warm-up it is Metropolis and Hastings', which measures the mean weight for the step."""

    log_weights: Floats  # of warm-up's latest proposals
    log_step: float = math.nan
    walked: float = math.nan

    def __init__(self) -> None:
        self.log_weights = np.zeros(0)

    def step(self, density: ThetaDensity, rng: np.random.Generator) -> StepResult:
        assert isinstance(density, Marginal)
        if density.is_learning or math.isnan(self.log_step):
            outcome = super().step(density, rng)
            if density.is_learning:
                latest = self.log_weights[-_LATEST:]
                self.log_weights = np.append(latest, density.log_weight(outcome.point))
            return outcome
        if math.isnan(self.walked):
            self.walked = rng.random()
        length = self._length(density.height - density.approximation.log_density(density.point))
        if (to_go := 1 - (1 - self.walked) * length) < 0:
            self.walked += 1 / length
            return StepResult(density.point, False, 0.0)
        while True:
            density.score(point := density.approximation.draw(rng))
            density.weigh(point)
            if to_go < (length := self._length(density.log_weight(point))):
                self.walked = to_go / length
                density.take_scored(point)
                return StepResult(point, True, 1.0)
            to_go -= length

    def adapt(self, density: ThetaDensity, typical: Floats) -> None:
        """A step takes one evaluation on average. A fluke must not make it far longer than that."""
        ranked = np.sort(self.log_weights)
        if len(ranked) >= _FEWEST and ranked[-_FEWEST] > -math.inf:
            self.log_step = float(logsumexp(ranked.clip(max=ranked[-3])) - math.log(len(ranked)))

    def _length(self, log_weight: float) -> float:
        return math.exp(min(log_weight - self.log_step, _HEAVIEST))
