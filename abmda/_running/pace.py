"""All that a run does by the clock: the length of its rounds, its checkpoints and `--seconds`."""

import math
from collections import deque
from collections.abc import Sequence
from time import monotonic

from abmda._running.segments import SegmentResult

_ROUND_SECONDS = 2.0  # what Ctrl-C may lose
_OVERHEAD = 20  # work goes on for this many times as long as saving it takes,
_LONGEST_SEGMENT = 60.0  # within reason
_SAVE_SECONDS = 1.0
_LEAST_SEARCH = 5.0  # seconds, however short the limit: without a start there are no results
_SHORT_RUN = 20.0  # seconds, past which a slow set-up earns the search no more time
_FIRST_DRAWS = 4.0  # seconds past the limit, likewise
_CHECKS, _CHECKS_SHARE = 4.0, 0.05  # seconds for the checks at the end, or this share of the limit
_BYTES_A_SECOND = 2e8  # of a state on its way to a worker and back
_MOST_DRAWS = 20_000  # in a segment, whose values are held in memory


class Pace:
    """Compiling is not held against the limit: on a cold cache it could use all of it."""

    def __init__(self, began: float, seconds: float | None, chains: int) -> None:
        now = monotonic()
        self._chains, self._waves = chains, chains
        self._end = began + (seconds or math.inf)
        self._hurry_at = (now + self._end) / 2
        self._search_end = max(self._end, min(now + _LEAST_SEARCH, began + _SHORT_RUN))
        self._first_draws_end = max(self._end + _FIRST_DRAWS, self._search_end + _ROUND_SECONDS)
        self._checks_end = self._end + max(_CHECKS, _CHECKS_SHARE * (seconds or 0))
        self._excused = 0.0
        self._draw_seconds = math.inf
        self._overheads: deque[float] = deque([0.0], maxlen=2)  # of the last rounds
        self._next_save = now

    def excuse(self, compiling: float) -> None:
        self._excused += compiling

    def note(self, outcomes: Sequence[SegmentResult], workers: int) -> None:
        """Learn from a round."""
        self._waves = -(-self._chains // workers)
        self._overheads.append(min(each.overhead + _transit(each) for each in outcomes))
        if draws := sum(len(each.values) for each in outcomes):
            working = sum(max(each.working - each.compiling, 1e-6) for each in outcomes)
            self._draw_seconds = working / draws

    @property
    def hurry_at(self) -> float:
        return self._hurry_at + self._excused

    @property
    def must_hurry(self) -> bool:
        """Has warm-up had its half of the time?"""
        return self._left(self._hurry_at) <= 0

    @property
    def search_seconds(self) -> float:
        return self._left(self._search_end)

    @property
    def warm_up_seconds(self) -> float:
        until = self._left(self._search_end if self.must_hurry else self._hurry_at)
        return min(self._segment_seconds, until / self._waves)

    @property
    def is_over(self) -> bool:
        """Is there no time for another draw of each chain?"""
        needed = self._waves * (self._draw_seconds + self._overhead)
        return self._left(self._end) <= (needed if needed < math.inf else 0)

    @property
    def draws(self) -> int:
        """How many each chain should take in the next round."""
        seconds = min(self._segment_seconds, self._left(self._end) / self._waves)
        return min(max(int(seconds / self._draw_seconds), 1), _MOST_DRAWS)

    def most_seconds(self, has_draws: bool) -> float:
        """After which a round is dropped."""
        return self._left(self._end + _ROUND_SECONDS if has_draws else self._first_draws_end)

    def checks_end(self, signalled_at: float) -> float:
        """When the checks of the draws are given up, so that the draws themselves are written."""
        return min(self._checks_end + self._excused, signalled_at + _CHECKS)

    @property
    def should_save(self) -> bool:
        return monotonic() >= self._next_save

    def saved(self, seconds: float) -> None:
        self._next_save = monotonic() + min(
            max(_SAVE_SECONDS, _OVERHEAD * seconds), _LONGEST_SEGMENT
        )

    @property
    def _segment_seconds(self) -> float:
        return min(max(_ROUND_SECONDS / self._waves, _OVERHEAD * self._overhead), _LONGEST_SEGMENT)

    @property
    def _overhead(self) -> float:
        """Of one segment. A round that loaded kernels is no guide, so this is the less of two."""
        return min(self._overheads)

    def _left(self, end: float) -> float:
        return end + self._excused - monotonic()


def _transit(outcome: SegmentResult) -> float:
    arrays = [*outcome.state.values(), *([outcome.summaries.sums] if outcome.summaries else [])]
    return sum(each.nbytes for each in arrays) / _BYTES_A_SECOND
