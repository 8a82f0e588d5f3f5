"""The automatic lag: as far back as new observations were seen to change the past."""

from typing import NamedTuple

import numpy as np

from abmda._jit import Floats
from abmda._results.build import Moments

LONGEST = 16  # steps. The lag is this long until there is evidence for a shorter one
_SHORTEST = 2
_EVIDENCE = 12  # windows with observations
_NEGLIGIBLE = 0.03  # of the revision of the last window's end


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
        # Two ages at a time, since a single one may pass the mark by chance.
        matters = (shift[:-1] + shift[1:]) / 2 > _NEGLIGIBLE * shift[0]
        return max(int(np.argmin(np.append(matters, False))) + 1, _SHORTEST)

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
