"""Which scans make up a sweep. Warm-up chooses by counting changes and work."""

import numpy as np

from abmda._jit import Ints
from abmda._samplers.blocks.gibbs import CHANGES, NEAR_CHANGES, NEAR_TIMES
from abmda._samplers.interface import State

_NEAR_SCANS = 2  # in a sweep that has any
_LOOKING = 0.1  # the work of a near scan that redraws nothing, as a share of a whole scan's
_MOST_WORK = 0.5  # likewise, for near scans to be worth making
_LEAST_CHANGES = 0.75  # and the share of a whole scan's changes that they must reach


class ScanSchedule:
    """Where near scans make most of the changes for far less work, they replace most whole ones."""

    def __init__(self, times: int) -> None:
        """`times` is how many a whole scan redraws, over all blocks."""
        self._times = times
        self.counts: Ints = np.zeros(3, np.int64)  # of the whole scans since the last tuning
        self._whole_scans = self._sweeps = 0
        self.period = 1  # sweeps from one whole scan to the next

    def next_sweep(self) -> tuple[bool, int]:
        """Whether it has a whole scan, and how many near ones follow."""
        is_whole = self._sweeps % self.period == 0
        self._sweeps, self._whole_scans = self._sweeps + 1, self._whole_scans + is_whole
        return is_whole, _NEAR_SCANS * (self.period > 1)

    def tune(self) -> None:
        """Near scans get about two thirds of the work, so a poor choice costs at most that."""
        counts = self.counts
        if self._whole_scans and counts[CHANGES]:
            work = _LOOKING + counts[NEAR_TIMES] / (self._whole_scans * self._times)
            pays = work < _MOST_WORK and counts[NEAR_CHANGES] > _LEAST_CHANGES * counts[CHANGES]
            self.period = round(1 / work) if pays else 1
        self.counts[:] = self._whole_scans = self._sweeps = 0

    def state(self) -> State:
        numbers = np.array([self._whole_scans, self._sweeps, self.period])
        return {"counts": self.counts.copy(), "numbers": numbers}

    def restore(self, state: State) -> None:
        self.counts[:] = state["counts"]
        self._whole_scans, self._sweeps, self.period = state["numbers"].tolist()
