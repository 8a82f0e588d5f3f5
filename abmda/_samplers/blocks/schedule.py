"""Which scans make up a sweep. Warm-up chooses by counting changes and work."""

import numpy as np

from abmda._jit import Ints
from abmda._samplers.blocks.gibbs import CHANGES, NEAR_CHANGES, NEAR_TIMES
from abmda._samplers.states import Stateful

_NEAR_SCANS = 2  # in a sweep that has any
_LOOKING = 0.1  # the work of a near scan that redraws nothing, as a share of a whole scan's
_MOST_WORK = 0.5  # of a whole scan's, for near scans to be worth making
_LEAST_CHANGES = 0.75  # and the share of a whole scan's changes that they must reach


class ScanSchedule(Stateful):
    """Where near scans make most of the changes for far less work, they replace most whole ones."""

    counts: Ints  # of the whole scans since the last tuning,
    whole_scans: int = 0  # and how many there were,
    sweeps: int = 0  # in so many sweeps
    period: int = 1  # sweeps from one whole scan to the next

    def __init__(self, times: int) -> None:
        """`times` is how many a whole scan redraws, over all blocks."""
        self._times, self.counts = times, np.zeros(3, np.int64)

    def next_sweep(self) -> tuple[bool, int]:
        """Whether it has a whole scan, and how many near ones follow."""
        is_whole = self.sweeps % self.period == 0
        self.sweeps, self.whole_scans = self.sweeps + 1, self.whole_scans + is_whole
        return is_whole, _NEAR_SCANS * (self.period > 1)

    def tune(self) -> None:
        """Near scans get about two thirds of the work, so a poor choice costs at most that."""
        counts = self.counts
        if self.whole_scans and counts[CHANGES]:
            work = _LOOKING + counts[NEAR_TIMES] / (self.whole_scans * self._times)
            pays = work < _MOST_WORK and counts[NEAR_CHANGES] > _LEAST_CHANGES * counts[CHANGES]
            self.period = round(1 / work) if pays else 1
        self.counts[:] = self.whole_scans = self.sweeps = 0
