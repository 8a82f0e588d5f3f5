"""How well a window's chains have mixed."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from abmda._jit import Floats
from abmda._problem.problem import Problem
from abmda._results.build import Moments
from abmda._samplers.theta.scale import Scale
from abmda._sequential.methods.interface import Draws, joined

_FEWEST = 0.25  # of the draws that a state must vary in, for its own correlation to mean anything
_SURE = 0.95  # a few chains of whole numbers can agree exactly by chance


class Mixing(NamedTuple):
    moments: Moments
    noise: Floats  # [t]: the squared Monte Carlo error of the mean occupancy, summed over states
    # These are the worst of each parameter's, the last total's, and the last states' on average.
    ess: float
    correlation: float  # between consecutive draws of a chain
    disagreement: float  # a standard score: how surely each chain keeps to a place of its own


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
    apart = _disagreement(draws, count)
    return Mixing(Moments(mean, np.sqrt(variance)), noise, count / between, correlation, apart)


def dependence(first: Floats, last: Floats, size: float, beyond: float = 0.0) -> float:
    """Fisher's z, that two occupancies [draw, S] of `size` independent draws are correlated.

    It is the greatest of the total's, all the states' together, and any one state's.
    """

    def score(x: Floats, y: Floats) -> Floats:
        """Of each column."""
        spread = np.sqrt((x**2).sum(axis=0) * (y**2).sum(axis=0))
        correlation = (x * y).sum(axis=0) / np.maximum(spread, 1e-9)
        return (np.arctanh(correlation.clip(0, _SURE)) - np.arctanh(beyond)) * np.sqrt(size - 3)

    is_common = np.count_nonzero(last != np.median(last, axis=0), axis=0) >= _FEWEST * len(last)
    first, last = first - first.mean(axis=0), last - last.mean(axis=0)
    by_chance = np.sqrt(2 * np.log(max(is_common.sum(), 1)))
    of_one = score(first[:, is_common], last[:, is_common]).max(initial=0) - by_chance
    of_total, of_all = score(first.sum(1), last.sum(1)), score(first.ravel(), last.ravel())
    return float(max(of_one, float(of_total), float(of_all), 0))


def _disagreement(draws: Draws, count: int) -> float:
    """Do the first and the last third of a chain's draws agree on how it differs from the rest?"""
    place = np.arange(len(draws.theta)).reshape(count, -1)
    third = max(place.shape[1] // 3, 1)
    first, last = (
        np.array([draws.occupancy[each].sum(axis=0) for each in chosen], float)
        for chosen in (place[:, :third], place[:, -third:])
    )
    return dependence(first, last, count)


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
