"""What a way of filtering offers to the stream that drives it."""

from collections.abc import Container, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol, Self

import numpy as np
from scipy import sparse

from abmda._jit import Flags, Floats, Ints
from abmda._results.build import Moments
from abmda._running.storage.archive import Arrays
from abmda._running.workers import Workers
from abmda._sequential.settings import FilterSettings
from abmda._sequential.windows.timeline import Timeline

MOST_DRAWS = 4000  # that are kept of a window, however many particles there are
FEW = 50.0  # effective particles, below which the user is warned


class Draws(NamedTuple):
    """Equally weighted draws at the end of a window."""

    theta: Floats  # [draw, parameter]
    occupancy: sparse.csr_array  # [draw, S]
    statistics: Ints  # [draw, statistic]: the part of each that lies in the times so far
    agents: np.ndarray | None = None  # with traits: an array for each draw, as from `Agents.at`
    seeds: Ints | None = None  # of a simulator: [draw, t], from which its state is replayed

    def take(self, chosen: Ints) -> "Draws":
        return Draws._make(None if field is None else field[chosen] for field in self)


def each_list(lists: Iterable[Floats]) -> np.ndarray:
    """As `Draws.agents`."""
    return np.fromiter(lists, object)


class Estimate(NamedTuple):
    draws: Draws
    moments: Moments  # of the last few times, given the observations up to the last
    ess: float
    measures: Mapping[str, float]  # for the table of windows
    warnings: Sequence[str] = ()
    is_sound: bool = True  # false if the particles are too few, or too alike, to rely on


@dataclass(frozen=True)
class Turn:
    """One window's work: from the observations up to `now` to those up to `end`."""

    timeline: Timeline
    settings: FilterSettings
    workers: Workers
    number: int  # of the windows before it
    now: int
    end: int
    fresh: Ints  # the observation terms that no earlier window has seen

    def seed(self, *parts: int) -> list[int]:
        """Of one part of the work, whichever worker does it."""
        return [self.number, len(parts), *parts, self.settings.seed]

    def cuts(self, lag: int, earliest: int, among: Container[int] | None = None) -> Iterator[int]:
        """The last times to hold fixed, each to be tried if the one before leaves too little free.

        The first is `lag` steps before the window, or earlier so that no observation is cut in two
        and every fresh one is in reach. The free steps double down to `earliest`. The last is -1.
        """
        first = self.timeline.begins[self.fresh].min(initial=self.end)
        t = min(self.now - lag, int(first) - 1)
        while t >= max(earliest, 0):
            if (among is None or t in among) and self.timeline.can_cut(t, self.end):
                yield t
                t = max(2 * t - self.end, earliest) if t > earliest else -1
            else:
                t -= 1
        yield -1


class Method(Protocol):
    """A filter's state between windows. It never changes, so an interrupt cannot tear it."""

    @property
    def fixed(self) -> int:
        """The last time at which the particles no longer move, or -1."""

    def too_late(self, timeline: Timeline, terms: Ints) -> Flags:
        """Which of these observation terms, so far unseen, it can no longer take."""

    def after(self, turn: Turn) -> tuple[Self, Estimate]:
        """Raises SearchError if the filter collapses."""

    def approximations(self, timeline: Timeline, settings: FilterSettings) -> list[str]:
        """What has been inexact so far, in whole sentences."""

    def arrays(self, timeline: Timeline) -> dict[str, np.ndarray]: ...

    @classmethod
    def of_arrays(cls, timeline: Timeline, arrays: Arrays) -> Self: ...


def draws_arrays(draws: Draws) -> dict[str, np.ndarray]:
    occupancy = {name: getattr(draws.occupancy, name) for name in ("data", "indices", "indptr")}
    agents = {} if draws.agents is None else {"agents": np.concatenate(list(draws.agents))}
    seeds = {} if draws.seeds is None else {"seeds": draws.seeds}
    return {"theta": draws.theta, "statistics": draws.statistics, **occupancy, **agents, **seeds}


def draws_of(arrays: Arrays, states: int) -> Draws:
    entries = arrays["data"], arrays["indices"], arrays["indptr"]
    occupancy = sparse.csr_array(entries, (len(arrays["theta"]), states))
    occupancy.check_format()
    ends = np.cumsum(occupancy.sum(axis=1))[:-1]
    agents = each_list(np.split(arrays["agents"], ends)) if "agents" in arrays else None
    return Draws(arrays["theta"], occupancy, arrays["statistics"], agents, arrays.get("seeds"))


def joined(parts: Sequence[Draws]) -> Draws:
    theta, occupancy, statistics, *others = zip(*parts, strict=True)
    rest = (None if each[0] is None else np.concatenate(each) for each in others)
    return Draws(np.vstack(theta), sparse.vstack(occupancy, "csr"), np.vstack(statistics), *rest)


def moments_of(occupancy: sparse.csr_array, weights: Floats | None = None) -> Moments:
    """Of one time."""
    if weights is None:
        weights = np.full(occupancy.shape[0], 1 / occupancy.shape[0])
    counts = occupancy.astype(float)
    mean, square = weights @ counts, weights @ counts.power(2)
    return Moments(mean[None], np.sqrt((square - mean**2).clip(0))[None])
