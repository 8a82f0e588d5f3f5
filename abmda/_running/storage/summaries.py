"""What is gathered of whole trajectories, in memory that does not grow with the number of draws.

Adding up two stretches of draws gives exactly the summaries of the whole, wherever the cut is.
"""

from dataclasses import dataclass, field
from itertools import pairwise
from typing import Self

import numpy as np

from abmda._jit import Floats, Ints, kernel
from abmda._problem.problem import Problem
from abmda._problem.sums import starts
from abmda._running.storage.archive import Arrays
from abmda._samplers.states import nested, part
from abmda._samplers.tries import Tries


def stride_for(draws: int, most: int) -> int:
    """The least power of two that thins `draws` to `most`. Later strides keep a subset."""
    return 1 << max(-(-draws // max(most, 1)) - 1, 0).bit_length()


@dataclass(frozen=True)
class Thinned:
    """Long rows, mostly zero, each kept as its non-zero places and values, by (chain, draw)."""

    rows: dict[tuple[int, int], tuple[Ints, Floats]] = field(default_factory=dict)

    def put(self, chain: int, draw: int, row: np.ndarray) -> None:
        places = np.flatnonzero(row)
        self.rows[chain, draw] = places.astype(np.uint32), row[places].astype(float)

    def joined(self, other: "Thinned", stride: int) -> "Thinned":
        both = self.rows | other.rows
        return Thinned({key: both[key] for key in sorted(both) if key[1] % stride == 0})

    def width(self, least: int) -> int:
        """That holds every row, where their lengths vary."""
        return max([least, *(int(places.max(initial=0)) + 1 for places, _ in self.rows.values())])

    def dense(self, width: int, most: int, dtype: type) -> np.ndarray:
        """[row, width]: at most `most` rows, evenly spread over the chains and along them."""
        rows, count = list(self.rows.values()), min(most, len(self.rows))
        result: np.ndarray = np.zeros((count, width), dtype)
        for i in range(count):
            places, values = rows[i * len(rows) // count]
            result[i, places] = values
        return result

    def by_chain(self, width: int, chains: int) -> tuple[Ints, Floats]:
        """The draws' numbers, which all chains share, and the rows as [chain, draw, width]."""
        draws = np.array([draw for chain, draw in self.rows if chain == 0], np.int64)
        return draws, self.dense(width, len(self.rows), float).reshape(chains, len(draws), width)

    def arrays(self) -> Arrays:
        rows = self.rows.values()
        return {
            "keys": np.array(list(self.rows), np.int64).reshape(-1, 2),
            "start": starts(np.array([len(places) for places, _ in rows], np.int64)),
            "places": np.concatenate([np.zeros(0, np.uint32), *(places for places, _ in rows)]),
            "values": np.concatenate([np.zeros(0), *(values for _, values in rows)]),
        }

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Self:
        places, values = arrays["places"], arrays["values"]
        rows = [(places[a:b].copy(), values[a:b].copy()) for a, b in pairwise(arrays["start"])]
        return cls(dict(zip(map(tuple, arrays["keys"].tolist()), rows, strict=True)))


@dataclass(frozen=True)
class Summaries:
    sums: Floats  # [2, T + 1, S]: of the occupancy and its square. Whole numbers add exactly
    sketches: Thinned = field(default_factory=Thinned)
    trajectories: Thinned = field(default_factory=Thinned)
    latest: Thinned = field(default_factory=Thinned)  # `Sketcher.observed`, a row for each chain
    records: Thinned = field(default_factory=Thinned)  # `Recorder.record`
    pasts: Thinned = field(default_factory=Thinned)  # `past_row`
    events: Thinned = field(default_factory=Thinned)  # `EventSeries.counts`, thinned as records are
    tries: Tries = field(default_factory=Tries)
    # Each chain's own sum of the occupancy, flattened, and last the number of draws in that sum.
    # A checkpoint of an earlier release has none.
    of_chains: dict[int, Floats] = field(default_factory=dict)

    @classmethod
    def empty(cls, problem: Problem) -> Self:
        return cls(np.zeros((2, problem.steps + 1, problem.states)))

    def count(self, occupancy: Ints) -> None:
        if occupancy.dtype.kind == "f":  # a simulator's real measures
            self.sums[:] += occupancy, occupancy**2
        else:
            _add_powers(np.ascontiguousarray(occupancy, np.int32), self.sums)

    def credit(self, chain: int, draws: int) -> None:
        """Say that all that has been counted were these draws of one chain."""
        self.of_chains[chain] = np.append(self.sums[0], draws)

    def chain_means(self, least: float) -> Floats:
        """[chain, cell], of the chains that have summed at least so many draws."""
        return np.array([x[:-1] / x[-1] for x in self.of_chains.values() if x[-1] >= least])

    def joined(self, other: "Summaries", strides: tuple[int, int, int, int]) -> "Summaries":
        added = {k: each + self.of_chains.get(k, 0) for k, each in other.of_chains.items()}
        return Summaries(
            self.sums + other.sums,
            self.sketches.joined(other.sketches, strides[0]),
            self.trajectories.joined(other.trajectories, strides[1]),
            self.latest.joined(other.latest, 1),
            self.records.joined(other.records, strides[2]),
            self.pasts.joined(other.pasts, strides[3]),
            self.events.joined(other.events, strides[2]),
            Tries.total([self.tries, other.tries]),
            self.of_chains | added,
        )

    def moments(self, draws: int) -> tuple[Floats, Floats]:
        """The occupancy's mean and sd, given the number of draws in all chains."""
        mean, square = self.sums / draws
        return mean, np.sqrt(np.maximum(square - mean**2, 0) * draws / max(draws - 1, 1))

    def arrays(self) -> Arrays:
        return {
            "sums": self.sums,
            **nested("sketches", self.sketches.arrays()),
            **nested("trajectories", self.trajectories.arrays()),
            **nested("latest", self.latest.arrays()),
            **nested("records", self.records.arrays()),
            **nested("pasts", self.pasts.arrays()),
            **nested("events", self.events.arrays()),
            **nested("tries", self.tries.arrays()),
            **nested("of_chains", {str(k): each for k, each in self.of_chains.items()}),
        }

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Self:
        names = ("sketches", "trajectories", "latest", "records", "pasts", "events")
        parts = {name: part(name, arrays) for name in names}
        thinned = {k: Thinned.from_arrays(v) for k, v in parts.items() if v}
        of_chains = {int(k): np.array(each) for k, each in part("of_chains", arrays).items()}
        tries = Tries.total([part("tries", arrays)])
        return cls(arrays["sums"], **thinned, tries=tries, of_chains=of_chains)


@kernel
def _add_powers(occupancy: Ints, sums: Floats) -> None:
    for t in range(occupancy.shape[0]):
        counts, first, second = occupancy[t], sums[0, t], sums[1, t]
        for state in range(len(counts)):
            count = float(counts[state])
            first[state] += count
            second[state] += count * count
