"""The automatic lag: as far back as new observations were seen to change the past."""

import math
from typing import NamedTuple

import numpy as np

from abmda._jit import Floats
from abmda._results.build import Moments

LONGEST = 16  # steps. The lag is this long until there is evidence for a shorter one
_EVIDENCE = 12  # windows with observations
_CLEAR, _NEGLIGIBLE = 0.15, 0.002  # of the revision of the last window's end


class Revisions(NamedTuple):
    """How much each window's observations moved the mean occupancy, by the steps gone back."""

    shift: Floats  # [age]: squared, and summed over states and windows, less Monte Carlo error
    windows: Floats  # [age]: how many went into that
    mean: Floats  # [age, S]: as the last window left it
    noise: Floats  # [age]

    @classmethod
    def none(cls) -> "Revisions":
        return cls(np.zeros(LONGEST), np.zeros(LONGEST), np.zeros((0, 0)), np.zeros(0))

    @property
    def is_settled(self) -> bool:
        return bool(self.windows[0] >= _EVIDENCE and self.windows[-1] > 0)

    def lag(self) -> int:
        if not (self.is_settled and self.shift[0] > 0):
            return LONGEST
        shift = self.shift / self.windows
        # Small revisions are lost in the noise, so take the rate at which the large ones decay.
        clear = shift[: np.argmin(np.append(shift > _CLEAR * shift[0], False)) + 1]
        decay = min(max(clear[1:].sum() / clear[:-1].sum(), 1e-3), 0.99)
        return min(max(math.ceil(math.log(_NEGLIGIBLE, decay)), len(clear)), LONGEST)

    def after(self, moments: Moments, noise: Floats, steps: int, *, observed: bool) -> "Revisions":
        """With a window that ends `steps` later than the last."""
        if self.is_settled:
            return self
        mean, noise = moments.mean[::-1], noise[::-1]
        shift, windows = self.shift.copy(), self.windows.copy()
        if observed and (ages := min(len(self.mean), len(mean) - steps)) > 0:
            moved = ((mean[steps : steps + ages] - self.mean[:ages]) ** 2).sum(axis=1)
            shift[:ages] += moved - noise[steps : steps + ages] - self.noise[:ages]
            windows[:ages] += 1
        return Revisions(shift, windows, mean[:LONGEST], noise[:LONGEST])
