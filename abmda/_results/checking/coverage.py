"""Whether the draws cover the counts that would be likely without a reading.

Leaving a reading out weighs each draw by w = Z / L, where L is the reading's likelihood and Z its
probability given the others. Of S draws, hardly any falls where w would pass S. If such counts hold
a share h of the posterior without the reading, its score is too good by -log(1 - h). Pareto k does
not show this, since it reads only the weights that were drawn, and those may all be equal.

So the operator is asked about counts that were not drawn, and h is estimated twice. *Nearby*, the
weighted draws take a step to see whether they spill into such counts. *Far away*, simulations from
the prior show separate modes, such as an empty site beside a colony.
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.special import expit, logsumexp

from abmda._jit import Flags, Floats, Ints

_SPILL_OF_A_WINDOW = 1 / 6  # of a flat distribution between walls, by half a difference of draws
_HEAVIEST = 0.1  # of one draw in a spill, since a single heavy draw is for Pareto k to judge
_FEW_DRAWS = 50  # effective ones, which may all spill by chance and so cannot show a wall
_MARGIN = 1.5  # by which the estimate falls short of exact scores in the worse cases
_MOST_HIDDEN = 0.6  # past this share, the draws cannot say how much more is hidden
_FEWEST_SIMULATIONS = 10  # near the draws, for the prior to say anything of what is far from them


class Coverage:
    def __init__(
        self, score: Callable[[Ints], Floats], counts: Ints, row_of_term: Ints, logs: Floats
    ) -> None:
        """`score` takes counts [draw, term] to log likelihoods [draw, row], at each draw's θ.

        `logs` is what it gives for the `counts` that were drawn.
        """
        self._score, self._counts, self._row_of_term = score, counts, row_of_term
        self._log_total = logsumexp(-logs, axis=0)  # of S / Z
        self._weights = np.exp(-logs - self._log_total)
        self._effective = 1 / (self._weights**2).sum(axis=0)

    def optimism(self, simulated: Ints) -> float:
        """By how much the sum of the scores may be too good: infinite if there is no telling.

        `simulated` holds counts [simulation, term] from the prior.
        """
        hidden, varies = np.zeros(len(self._effective)), np.ones(len(self._effective), bool)
        if len(simulated) >= _FEWEST_SIMULATIONS**2:  # the model itself may fix a count
            varies = self._any_by_row(np.ptp(np.concatenate([self._counts, simulated]), axis=0) > 0)
        for estimate in self._hidden_shares(simulated):
            hidden = np.maximum(hidden, estimate * varies)
            if hidden.max() > _MOST_HIDDEN:
                return np.inf
        # Uneven weights have a bias of their own, which goes as one over the effective draws.
        return float((2 / self._effective - _MARGIN * np.log1p(-hidden)).sum())

    def _hidden_shares(self, simulated: Ints) -> Iterator[Floats]:
        # Draws that are walled in spill 1, and may hide everything. A small spill is from a tail
        # that is already falling, and against exact scores about a quarter of it is hidden.
        yield from (spill * (1 + 3 * spill) / 4 for spill in self._nearby())
        yield self._far_away(simulated)

    def _nearby(self) -> Iterator[Floats]:
        counts, rng = self._counts, np.random.default_rng(0)
        # One agent more or fewer. A reading of several sums has one of them changed in each draw.
        sizes = np.bincount(self._row_of_term)
        chosen = sizes.cumsum() - sizes + rng.integers(sizes, size=self._weights.shape)
        one = np.zeros_like(counts)
        np.put_along_axis(one, np.argsort(self._row_of_term)[chosen], 1, axis=1)
        yield self._spill(one) + self._spill(-one)

        # The difference of two draws is a step of the posterior's own size and shape. It must hold
        # θ still, so draws are paired whose θ give the same counts about the same likelihood.
        shuffled = rng.permutation(len(counts))
        likeness = self._score(np.broadcast_to(counts.max(axis=0), counts.shape))
        order = shuffled[np.argsort(likeness[shuffled], axis=0, kind="stable")]
        roots = np.sqrt(counts)  # on this scale a count's spread hardly depends on its size
        steps = np.diff(np.take_along_axis(roots, order[:, self._row_of_term], axis=0), axis=0)
        spread = np.zeros_like(roots)
        np.put_along_axis(spread, np.roll(order, 2, axis=0)[1:, self._row_of_term], steps, axis=0)
        moved = (roots + spread / 2).clip(0) ** 2
        spill = self._spill(np.trunc(moved - roots**2).astype(np.int64)) / _SPILL_OF_A_WINDOW
        yield np.where(self._effective < _FEW_DRAWS, spill.clip(max=0.5), spill)

    def _spill(self, steps: Ints) -> Floats:
        """[row]: the share of the weighted draws that these steps take out of the draws' reach."""
        # The estimate tends to lose w / (w + S) of a weight w. The spill is what the step adds.
        lost = expit(-self._score((self._counts + steps).clip(0)) - self._log_total)
        added = lost - self._weights / (1 + self._weights)
        return (self._weights.clip(max=_HEAVIEST) * added).sum(axis=0).clip(0)

    def _far_away(self, simulated: Ints) -> Floats:
        """[row]: the prior's share of far counts, in the light of the reading most against them."""
        draws, rows = self._weights.shape
        simulated = simulated[:draws]
        if len(simulated) < _FEWEST_SIMULATIONS:
            return np.zeros(rows)
        logs = self._score(np.resize(simulated, self._counts.shape))[: len(simulated)]
        low, high = self._counts.min(axis=0), self._counts.max(axis=0)
        margin = (high - low) / 4 + 1
        is_far = self._any_by_row((simulated < low - margin) | (simulated > high + margin))
        is_far &= logs < -self._log_total
        hidden = is_far.mean(axis=0) * ((~is_far).sum(axis=0) >= _FEWEST_SIMULATIONS)
        fits = np.exp(logs - logs.max(axis=0).clip(-1e300))
        tested, heard = np.flatnonzero(hidden), np.flatnonzero(fits.any(axis=0))
        # [tested, heard]: the share of the simulations that are far, weighed by one other reading
        given = is_far[:, tested].T @ (fits[:, heard] / fits[:, heard].sum(axis=0))
        given[tested[:, None] == heard] = 1
        hidden[tested] = np.minimum(hidden[tested], given.min(axis=1, initial=1))
        return hidden

    def _any_by_row(self, flags: Flags) -> Flags:
        order = np.argsort(self._row_of_term)
        start = np.flatnonzero(np.diff(self._row_of_term[order], prepend=-1))
        return np.logical_or.reduceat(flags[..., order], start, axis=-1)
