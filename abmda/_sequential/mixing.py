"""How well a window's chains have mixed."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from abmda._jit import Floats
from abmda._problem.problem import Problem
from abmda._results.build import Moments
from abmda._samplers.parameters.scale import Scale
from abmda._sequential.method import Draws, joined


class Mixing(NamedTuple):
    moments: Moments
    noise: Floats  # [t]: the squared Monte Carlo error of the mean occupancy, summed over states
    # These are the worst of each parameter's, the last total's, and the last states' on average.
    ess: float
    correlation: float  # between consecutive draws of a chain


def judge(problem: Problem, chains: Sequence[Draws], sums: Floats, share_a_target: bool) -> Mixing:
    """`sums` [3, t, S] are of the occupancy, its square, and the square of each chain's sum."""
    count, size, draws = len(chains), len(chains[0].theta), joined(chains)
    mean, square, of_chains = sums / (count * size)
    variance = (square - mean**2).clip(0)
    noise = (of_chains / size - mean**2).clip(0).sum(axis=1) / (count - 1)

    free = Scale(problem.parameters).to_free(draws.theta)
    numbers = np.column_stack([free, draws.occupancy.sum(axis=1)]).reshape(count, size, -1)
    spread = np.append(numbers.var(axis=(0, 1)), variance[-1].sum())
    error = np.append(numbers.mean(axis=1).var(axis=0) / (count - 1), noise[-1])
    varies = spread > 1e-20
    between = (count * error[varies] / spread[varies]).max(initial=1 / size)

    correlation = _correlation(draws, numbers)
    if share_a_target:  # then only slow mixing, or chance, can keep the chains' means apart
        surely = min(between / (1 + 2 * np.sqrt(2 / count)), 0.99)
        time = size * surely / (1 - surely)
        correlation = max(correlation, (time - 1) / (time + 1))
    return Mixing(Moments(mean, np.sqrt(variance)), noise, count / between, correlation)


def _correlation(draws: Draws, numbers: Floats) -> float:
    """From how far the chains go, wherever their own pasts have put their means.

    In a first-order chain, the mean square of four gaps is 1 + r + r² + r³ times that of one,
    where r is the correlation over a gap. Long gaps show a slow drift beneath fast noise.
    """
    count, size, _ = numbers.shape
    place = np.arange(count * size).reshape(count, size)

    def mean_squares(gap: int) -> Floats:
        steps = draws.occupancy[place[:, gap:].ravel()] - draws.occupancy[place[:, :-gap].ravel()]
        of_states = steps.astype(float).power(2).sum(axis=1).reshape(count, -1).mean(axis=1)
        return np.column_stack([((numbers[:, gap:] - numbers[:, :-gap]) ** 2).mean(1), of_states])

    gap, gaps = max(size // 8, 1), min(size - 1, 4)
    short, long = mean_squares(gap), mean_squares(gaps * gap)
    scale = np.where(short.any(axis=0), short.mean(axis=0), np.inf)
    ratio = long.mean(axis=0) / scale
    error = (long - ratio * short).std(axis=0) / scale / np.sqrt(count - 1)
    r = np.linspace(0, 1, 50)
    over_a_gap = np.interp((ratio - error).max(), np.polyval(np.ones(gaps), r), r)
    return float(over_a_gap ** (1 / gap))
