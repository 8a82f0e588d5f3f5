"""When resample-move frees the fixed past, and moves the whole history again.

A fixed past is a draw given the observations up to the time when it last moved. That does no harm
if the agents soon forget it. But through θ every observation bears on all the past, and some
agents never forget theirs. Then the chains stay where the early data put them, and resampling can
only choose among ever fewer pasts.

So the whole history moves again each time it has grown by a share g. The moves' lengths form a
geometric series, and add 1 + 1/g steps to the work of each step, however long the stream. In
between, the pasts lack at most that share of the data.
"""

from typing import NamedTuple

_GROWTH = 0.1  # in steps, or in rows
_SPARE = 10  # steps that may be moved for each step, in whole moves that come before they are due
# Page's CUSUM test, on standard scores that the present depends on the fixed past.
_SLACK, _PROOF = 1.75, 4.0


class Rejuvenation(NamedTuple):
    last: int = -1  # the time of the last one,
    rows: int = 0  # the rows assimilated by then,
    new_rows: int = 0  # and those since
    thinning: float = 0.0  # sweeps between its draws; 0 before the first
    spent: int = 0  # of the spare steps
    memory: float = 0.0  # the evidence that the agents do not forget their past within the lag

    @property
    def agents_remember(self) -> bool:
        return self.memory >= _PROOF

    def is_due(self, end: int) -> bool:
        return end >= (1 + _GROWTH) * self.last or self.new_rows > _GROWTH * self.rows

    def can_spare(self, end: int) -> bool:
        return self.spent + end <= _SPARE * end

    def with_evidence(self, score: float) -> "Rejuvenation":
        if self.agents_remember:
            return self
        return self._replace(memory=max(self.memory + score - _SLACK, 0.0))

    def after_whole(self, end: int) -> "Rejuvenation":
        return self._replace(last=end, rows=self.rows + self.new_rows, new_rows=0)
