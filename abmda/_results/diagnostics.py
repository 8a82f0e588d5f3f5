"""R̂, autocorrelation and effective sample size (ESS), of draws shaped [chain, draw].

`r_hat` and `effective_size` are the estimators of the paper's appendix, over half chains. They
compare means, so they miss chains that differ in spread, and heavy tails defeat them. A
`Diagnosis` therefore applies them to the normal scores of the draws' ranks, to those of their
distances from the median, and to whether they lie in each 5% tail, as in Vehtari et al. (2021)
and ArviZ. A variable that never moves has no diagnostics to speak of: they are NaN.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import ndtri

from abmda._problem.autocovariance import autocovariance, integrated_time

MOST_R_HAT = 1.01
_LEAST_DRAWS = 4  # a chain, so that each half has a variance
_TAILS = (0.05, 0.95)
_STRETCHES = 20  # of a chain. Moves come in bursts, so those in one stretch count as one
_UNLIKELY = 1e-3  # that chains alike would leave so many of their number without a move


class Diagnosis(NamedTuple):
    mean: float
    sd: float
    ess: float  # the least of the bulk's, the tails' and the mean's, and at most the draws
    r_hat: float  # the greater of the rank-normalised and the folded
    ess_bulk: float = math.nan
    ess_tail: float = math.nan
    frozen: bool = False  # some chains stand still, and not by chance

    @property
    def stuck(self) -> bool:
        return self.sd == 0

    @property
    def can_be_judged(self) -> bool:
        """A derived quantity, such as `R0 > 1`, may stand still while all that it reads mixes."""
        return not (math.isnan(self.ess) or self.frozen)

    def meets(self, ess: float) -> bool:
        """Has the variable converged, with this many effective draws?"""
        return self.ess >= ess and self.r_hat <= MOST_R_HAT and not self.frozen


def diagnose(draws: ArrayLike) -> Diagnosis:
    values = np.atleast_2d(np.asarray(draws, float))
    if not values.size or not np.isfinite(values).all():
        return Diagnosis(math.nan, math.nan, math.nan, math.nan)
    if values.min() == values.max():
        return Diagnosis(float(values.flat[0]), 0.0, math.nan, math.nan)
    scale = np.abs(values).max()  # squares of very large or small values would overflow
    mean, sd = float(values.mean()), float(scale * (values / scale).std(ddof=1))
    if _halves(values) is None:
        return Diagnosis(mean, sd, math.nan, math.nan)
    half = values.shape[1] // 2
    even = np.hstack([values[:, :half], values[:, -half:]])
    scores = _normal_scores(even)
    worst = float(np.fmax(r_hat(scores), r_hat(_normal_scores(np.abs(even - np.median(even))))))
    bulk = _uncapped_size(scores)
    tails = [_uncapped_size(even <= end) for end in np.quantile(values, _TAILS)]
    # Where one value fills a tail, there is nothing more to learn of that tail.
    tail = float(np.nan_to_num(tails, nan=even.size).min())
    is_frozen = worst == math.inf or _has_frozen_chain(values)
    return Diagnosis(mean, sd, min(bulk, tail, effective_size(even)), worst, bulk, tail, is_frozen)


def _normal_scores(values: NDArray[np.float64]) -> NDArray[np.float64]:
    """The normal quantile of each value's rank. Equal values share their mean rank."""
    _, which, repeats = np.unique(values, return_inverse=True, return_counts=True)
    ranks = repeats.cumsum() - (repeats - 1) / 2
    return ndtri((ranks - 3 / 8) / (values.size + 1 / 4))[which].reshape(values.shape)


def _has_frozen_chain(chains: NDArray[np.float64]) -> bool:
    """R̂ hardly sees one that rests at the usual value of a variable that seldom leaves it."""
    moves = chains[:, 1:] != chains[:, :-1]
    still = int((~moves.any(axis=1)).sum())
    if not still or moves.shape[1] < _STRETCHES:
        return False
    moving = sum(each.any(axis=1).sum() for each in np.array_split(moves, _STRETCHES, axis=1))
    if not moving:
        return True
    ways = math.log(math.comb(len(chains), still))
    return bool(ways + moving * math.log1p(-still / len(chains)) < math.log(_UNLIKELY))


def r_hat(draws: ArrayLike) -> float:
    """Infinite where each half chain stands still, but not all at one value."""
    halves = _halves(draws)
    if halves is None:
        return math.nan
    if (halves == halves[:, :1]).all():
        return math.inf
    within, pooled = _variances(halves)
    return math.sqrt(pooled / within)


def autocorrelation(draws: ArrayLike) -> NDArray[np.float64]:
    """At each lag from 0 to just under half a chain. Chains that disagree keep it from zero."""
    halves = _halves(draws)
    if halves is None:
        return np.full(np.shape(draws)[-1] // 2, np.nan)
    within, pooled = _variances(halves)
    return np.append(1.0, 1 - (within - autocovariance(halves)[1:]) / pooled)


def effective_size(draws: ArrayLike) -> float:
    """The number of independent draws that would give the mean as exactly as all chains do."""
    chains, length = np.atleast_2d(draws).shape
    return float(np.minimum(_uncapped_size(draws), chains * (length // 2 * 2)))


def _uncapped_size(draws: ArrayLike) -> float:
    rho = autocorrelation(draws)
    if not len(rho) or np.isnan(rho[0]):
        return math.nan
    size = len(np.atleast_2d(draws)) * 2 * len(rho)
    return float(size / max(integrated_time(rho), 1 / math.log10(size)))


def _halves(draws: ArrayLike) -> NDArray[np.float64] | None:
    """Each chain's two halves, scaled to 0..1. None if they cannot be judged."""
    chains = np.atleast_2d(np.asarray(draws, float))
    if chains.shape[1] < _LEAST_DRAWS or not np.isfinite(chains).all():
        return None
    half = chains.shape[1] // 2
    halves = np.concatenate([chains[:, :half], chains[:, -half:]])
    spread = np.ptp(halves)
    return (halves - halves.min()) / spread if spread else None


def _variances(halves: NDArray[np.float64]) -> tuple[float, float]:
    """The paper's W and var⁺."""
    length = halves.shape[1]
    within = halves.var(axis=1, ddof=1).mean()
    return within, within * (length - 1) / length + halves.mean(axis=1).var(ddof=1)
