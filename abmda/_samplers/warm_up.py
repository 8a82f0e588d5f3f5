"""When to tune, and when a chain has settled. It counts sweeps and never reads the clock."""

import numpy as np

from abmda._jit import Floats, Ints, allocating_kernel, shared
from abmda._problem.arrays import Sums
from abmda._problem.autocovariance import correlation_time
from abmda._problem.sums import total_of
from abmda._samplers.states import State

_FIRST_WINDOW = 4
_GROWTH = 0.35  # a window is this share of all the sweeps before it
_FEWEST_SWEEPS = 60
_MOST_SWEEPS = 20_000
_SETTLED_DRAWS = 10  # effective draws that the later half of warm-up must hold
_DRAWS_A_CORRELATION_TIME = 6
_MOST_THINNING = 16
_MOST_STATISTICS = 32


WATCHED = (
    "the agents at the first time",
    "the agents at the last time",
    "the agents at all times",
    "a measure of where the agents are",
    "a measure of how they crowd",
)
_TOTALS = len(WATCHED)


def watched(statistics: Sums, occupancy: Ints, events: Ints) -> Floats:
    """Numbers that drift if the agents grow, move or gather, and then the first statistics."""
    found = np.zeros(watched_count(statistics))
    watch(statistics, occupancy, events, found)
    return found


def watched_count(statistics: Sums) -> int:
    return _TOTALS + min(len(statistics.of_events), _MOST_STATISTICS)


@allocating_kernel
@shared
def watch(statistics: Sums, occupancy: Ints, events: Ints, found: Floats) -> None:
    """`watched`, for kernels. `found` must be zero."""
    for t in range(len(occupancy)):
        agents = where = crowding = np.int64(0)
        for state in range(occupancy.shape[1]):
            n = np.int64(occupancy[t, state])
            agents, where, crowding = agents + n, where + n * state, crowding + n * n
        found[0], found[1] = found[0] if t else agents, agents
        found[2], found[3], found[4] = found[2] + agents, found[3] + where, found[4] + crowding
    for i in range(len(found) - _TOTALS):
        found[_TOTALS + i] = total_of(statistics, i, occupancy.ravel(), events.ravel())


class WarmUp:
    """Watches a few numbers, in windows that grow. A trend shows as a long correlation time."""

    def __init__(self) -> None:
        self._history: list[list[float]] = []
        self._window_start = 0

    def note(self, values: list[float]) -> bool:
        """Record one sweep. True if it ends a window."""
        self._history.append(values)
        length = max(_FIRST_WINDOW, int(_GROWTH * self._window_start))
        return len(self._history) >= self._window_start + length or self.exhausted()

    def close_window(self) -> Floats:
        """The values of the window's sweeps."""
        window, self._window_start = self._history[self._window_start :], len(self._history)
        return np.array(window)

    def settled(self) -> bool:
        sweeps = len(self._history)
        return sweeps >= _FEWEST_SWEEPS and sweeps / 2 >= _SETTLED_DRAWS * self._slowest()

    def exhausted(self) -> bool:
        return len(self._history) >= _MOST_SWEEPS

    def thinning(self) -> int:
        """The sweeps between draws: as many as lose next to nothing of the slowest number."""
        return min(max(int(self._slowest() / _DRAWS_A_CORRELATION_TIME), 1), _MOST_THINNING)

    def state(self) -> State:
        return {"history": np.array(self._history), "window_start": np.array(self._window_start)}

    def restore(self, state: State) -> None:
        self._history, self._window_start = state["history"].tolist(), int(state["window_start"])

    def _slowest(self) -> float:
        return max(map(correlation_time, np.array(self._history[len(self._history) // 2 :]).T))
