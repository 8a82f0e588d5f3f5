"""Bringing a start's θ near the posterior, with each block summed out and the others held.

Held histories can keep θ for thousands of sweeps at a poor account of the readings, such as that
all are always ill and the test seldom shows it. This pseudo-likelihood is not the posterior's, so
it serves only before warm-up, and only a large gain in it moves a chain from where it began.
"""

import math

import numpy as np

from abmda._jit import Floats
from abmda._problem.simulation import draw_theta
from abmda._samplers.blocks.histories import Blocks
from abmda._samplers.theta.coordinate import CoordinateSlices
from abmda._samplers.theta.scale import Scale

_LARGE_GAIN = 10.0
_MOST_SLICES = 12
_SLOWINGS, _SLOWED = 8, 0.75  # the tries, and the share of the timestep's parameters in each
_REDRAWS, _SLOWEST = 40, 0.01  # tries from the prior, whose rates are lowered by up to this factor
_SCANS = 3


def nearer_theta(blocks: Blocks, theta: Floats, rng: np.random.Generator) -> Floats | None:
    """A far better θ, at which the histories are then redrawn. If there is none, nothing moves."""
    structure, scale = blocks.structure, Scale(blocks.structure.problem.parameters)

    def log_density(point: Floats) -> float:
        blocks.theta, log_prior = scale.with_prior(point)
        total = log_prior + blocks.log_summed() if log_prior > -math.inf else log_prior
        return total if total > -math.inf else -math.inf

    point, paths = scale.to_free(theta), blocks.paths.copy()
    here = first = log_density(point)
    if first > -math.inf:
        slices, low = CoordinateSlices(range(len(theta))), scale.bounds[:, 0]
        for i in rng.permutation(len(theta))[:_MOST_SLICES]:
            point, here = slices.along(i, log_density, (point, here), rng, learn=False)
        # Rates that are all too high fit alike, and changing any one alone fits worse.
        is_rate = np.isin(np.arange(len(theta)), list(structure.read_by_laws)) & (low == 0)
        for attempt in range(_SLOWINGS + _REDRAWS):
            if attempt < _SLOWINGS:
                slowed = is_rate & (rng.random(len(theta)) < _SLOWED)
                moved = scale.to_theta(point) * rng.uniform(0.05, 0.5) ** slowed
            elif here < first + _LARGE_GAIN:
                moved = draw_theta(structure.problem, rng)
                moved *= _SLOWEST ** (is_rate * rng.random(len(theta)))
            else:
                break
            if (there := log_density(moved := scale.to_free(moved))) > here:
                point, here = moved, there
    if here > first + _LARGE_GAIN:
        blocks.theta = scale.to_theta(point)
        for _ in range(_SCANS):
            blocks.scan(structure.movable)
        if blocks.log_held() > -math.inf:
            return blocks.theta
        blocks.place(paths)
    blocks.theta = theta
    return None
