"""What the particle sampler asks of a filter, and the weighing that all filters share."""

import math
from typing import NamedTuple, Protocol

from abmda._jit import Floats, Ints, kernel
from abmda._problem.arrays import Trajectory

MEMORY = 2**28  # bytes for one chain's particles. It is fixed, since it bears on the draws
RESAMPLE_BELOW = 0.7  # the share of effective particles
_MUCH_DROPPED = 0.01


class FilterRun(NamedTuple):
    """One run of a filter."""

    log_evidence: float  # of an unbiased estimate of P(readings | θ), which may be zero
    work: int  # in about nanoseconds
    # [observation factor]: how much each reading thinned the particles, as the rise in one over
    # the effective particles. It is infinite for a reading that left none.
    strain: Floats


class ParticleFilter(Protocol):
    most_particles: int  # that fit in memory
    particles_multiple: int  # any other number of particles wastes work

    def estimate(
        self, theta: Floats, particles: int, seed: int, price: float = math.inf
    ) -> FilterRun:
        """The same arguments always give the same result.

        A finite `price` makes no reading impossible: the log weight instead falls by that much
        for each agent by which a count is out of its bounds. That is only for searches.
        """

    def path(self) -> Trajectory:
        """One particle's trajectory from the last estimate, drawn by its weight."""

    def warnings(self) -> list[str]:
        """Of particles that the last estimate had to drop for any reason but the readings."""


@kernel
def normalise(log_weights: Floats, weights: Floats) -> tuple[float, float]:
    """Scale the weights to a mean of 1, and fill in `weights` from their logarithms.

    Returns the log of their mean before, and the number of effective particles.
    """
    top, total, squares = -math.inf, 0.0, 0.0
    for each in log_weights:
        top = max(top, each)
    if top == -math.inf:
        return -math.inf, 0.0
    for i in range(len(weights)):
        weights[i] = math.exp(log_weights[i] - top)
        total, squares = total + weights[i], squares + weights[i] ** 2
    mean = total / len(weights)
    log_mean = top + math.log(mean)
    for i in range(len(weights)):
        log_weights[i] -= log_mean
        weights[i] /= mean
    return log_mean, total * total / squares


@kernel
def resample(weights: Floats, uniform: float, parents: Ints) -> None:
    """Systematic resampling, which gives each particle its expected heirs, to within one.

    The weights have a mean of 1. The parents come out in ascending order.
    """
    last = len(weights) - 1
    while weights[last] == 0:
        last -= 1
    parent, reached, spacing = 0, weights[0], len(weights) / len(parents)
    for i in range(len(parents)):
        while reached <= (i + uniform) * spacing and parent < last:
            parent += 1
            reached += weights[parent]
        parents[i] = parent


def too_many(dropped: float) -> list[str]:
    """A warning, if so much of the weight was in particles that grew too large to simulate."""
    if dropped < _MUCH_DROPPED:
        return []
    return [
        "some particles grew too large to simulate, and were given probability zero. Unless the "
        "readings rule out such a population anyway, the posterior is cut off there: narrow the "
        "priors, or limit the growth in the model"
    ]
