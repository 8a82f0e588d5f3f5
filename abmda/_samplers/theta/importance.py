"""An approximation that is fitted to every evaluation of a noisy density, by its importance weight.

A chain on a noisy density accepts few proposals, so its draws say little about the density's shape.
Its rejected proposals say much more. Each point x has the weight

    density(x) / Σ nᵣ qᵣ(x),

where nᵣ points were drawn from the approximation qᵣ (adaptive multiple importance sampling:
Cornuet and others, 2012). Far from the posterior a few points would hold all the weight. So the
fit is first made to q₀^(1 - β) density^β, and the *inverse temperature* β rises to 1 as fast as
leaves enough effective points.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logsumexp

from abmda._jit import Floats
from abmda._samplers.theta.approximation import Approximation, Mode
from abmda._samplers.theta.skew import Skew

_WIDE_SHARE, _WIDER = 0.15, 1.8  # of a second t distribution at each mode, which covers the tails
_HALVINGS = 30
_FOR_A_SKEW = 4  # times the effective points that are enough for a fit
_FIRST_SPREAD = (0.1, 5.0)


@dataclass(frozen=True, eq=False)
class ImportanceSample:
    """Points on the unconstrained scale, with the log density that was found at each."""

    points: Floats
    heights: Floats
    proposals: tuple[Approximation, ...]  # the last is the present one
    counts: Floats  # [proposal]: of the points that were drawn from it
    inverse_temperature: float = 0.0

    @classmethod
    def around(cls, points: Floats) -> "ImportanceSample":
        """None yet, and a first approximation that covers most of these points."""
        low, centre, high = np.quantile(points, [0.16, 0.5, 0.84], axis=0)
        first = Approximation.of([Mode(centre, np.diag(((high - low) / 2).clip(*_FIRST_SPREAD)))])
        return cls(points[:0], np.zeros(0), (first,), np.zeros(1))

    @classmethod
    def joined(cls, parts: Sequence["ImportanceSample"]) -> "ImportanceSample":
        return cls(
            np.concatenate([each.points for each in parts]),
            np.concatenate([each.heights for each in parts]),
            tuple(proposal for each in parts for proposal in each.proposals),
            np.concatenate([each.counts for each in parts]),
            parts[-1].inverse_temperature,
        )

    @property
    def approximation(self) -> Approximation:
        return self.proposals[-1]

    @property
    def mode(self) -> Mode:
        return self.approximation.modes[0]

    def including(self, point: Floats, height: float) -> "ImportanceSample":
        """With one more point, which was drawn from the present approximation."""
        return replace(
            self,
            points=np.vstack([self.points, point]),
            heights=np.append(self.heights, height),
            counts=np.append(self.counts[:-1], self.counts[-1] + 1),
        )

    def effective(self) -> float:
        """How many points of equal weight would be worth as much."""
        return effective_count(self._log_weights(self.inverse_temperature, self._log_mixture()))

    def refitted(self, enough: float) -> "ImportanceSample":
        """At the highest inverse temperature that leaves `enough` effective points."""
        if not np.isfinite(self.heights).any():
            return self.proposing(self.approximation)
        mixture, low, high = self._log_mixture(), self.inverse_temperature, 1.0
        is_too_far = effective_count(self._log_weights(high, mixture)) < enough
        for _ in range(_HALVINGS if is_too_far else 0):
            middle = math.sqrt(max(low, 1e-12) * high)
            is_enough = effective_count(self._log_weights(middle, mixture)) >= enough
            low, high = (middle, high) if is_enough else (low, middle)
        mode = _fitted(self.mode, self.points, self._log_weights(high, mixture), enough)
        return replace(self.proposing(with_tails([mode])), inverse_temperature=high)

    def proposing(self, approximation: Approximation) -> "ImportanceSample":
        proposals = (*self.proposals, approximation)
        return replace(self, proposals=proposals, counts=np.append(self.counts, 0))

    def _log_mixture(self) -> Floats:
        used = [(n, each) for n, each in zip(self.counts, self.proposals, strict=True) if n]
        return logsumexp([math.log(n) + each.log_densities(self.points) for n, each in used], 0)

    def _log_weights(self, inverse_temperature: float, log_mixture: Floats) -> Floats:
        first = self.proposals[0].log_densities(self.points)
        tempered = first + max(inverse_temperature, 1e-300) * (self.heights - first)
        return tempered - log_mixture


def with_tails(modes: Sequence[Mode]) -> Approximation:
    """A mixture of the modes, and of a wider copy of each, so that no tail is too light."""
    narrow = Approximation.of(modes)
    wide = tuple(replace(mode, root=_WIDER * mode.root) for mode in narrow.modes)
    shares = np.outer([1 - _WIDE_SHARE, _WIDE_SHARE], narrow.shares).ravel()
    return Approximation(narrow.modes + wide, shares)


def pooled(chains: Sequence[ImportanceSample], enough: float) -> Approximation:
    """One approximation for several chains: a mode for each group that has found the same one."""
    groups: list[list[ImportanceSample]] = []
    for chain in chains:
        group = next((each for each in groups if each[0].mode.is_like(chain.mode)), None)
        if group is None:
            groups.append(group := [])
        group.append(chain)
    return with_tails([ImportanceSample.joined(each).refitted(enough).mode for each in groups])


def effective_count(log_weights: Floats) -> float:
    """The effective sample size of importance weights, or 0 if every weight is zero."""
    if log_weights.max() == -math.inf:
        return 0.0
    weights = np.exp(log_weights - log_weights.max())
    return float(weights.sum() ** 2 / (weights @ weights))


def _fitted(before: Mode, points: Floats, log_weights: Floats, enough: float) -> Mode:
    """The weighted mean and covariance, and given many effective points a skew too."""
    size, ranked = points.shape[1], np.sort(log_weights[np.isfinite(log_weights)])
    # A fluke must not take the whole fit, so the few heaviest are cut to the same weight.
    cut = ranked[-min(max(int(enough / 3), 1), len(ranked))]
    weights = np.exp(log_weights.clip(max=cut) - cut)
    effective, weights = weights.sum() ** 2 / (weights @ weights), weights / weights.sum()
    skew = None
    if effective > _FOR_A_SKEW * enough:
        evenly = (np.arange(count := 2 * int(effective)) + 0.5) / count
        skew = Skew.of_draws(points[np.searchsorted(weights.cumsum(), evenly)])
        points = skew.straightened(points)
    centre = weights @ points
    # With few effective points, the last fit's covariance counts too.
    standard = (points - centre) @ before.whitening.T
    found = (standard.T * weights) @ standard
    covariance = (effective * found + (size + 1) * np.eye(size)) / (effective + size)
    mode = Mode(centre, before.root @ np.linalg.cholesky(covariance), skew=skew)
    return replace(mode, log_height=float(logsumexp(ranked)) - mode.log_volume)
