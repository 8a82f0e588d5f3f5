"""The chains whose draws are a filter's particles, as they stand between windows."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from abmda._jit import Floats, Ints
from abmda._problem.sums import starts
from abmda._problem.trajectories import Path
from abmda._running.storage.archive import Arrays
from abmda._samplers.interface import State
from abmda._samplers.theta.tally import Tally

RESERVE = 64  # steps of the fixed past that are kept, so that a window can widen into them
TUNING = "tuning/"  # begins the names of the arrays that only the release that stored them can use


class Past(NamedTuple):
    """What one chain holds fixed."""

    path: Path  # later than the population's floor
    statistics: Ints
    ancestor: int  # the chain that it came from, at the last time that nothing was fixed
    tally: Tally | None = None  # what all of it says of θ. It is not stored, but made again


class Particle(NamedTuple):
    theta: Floats
    path: Path  # later than the fixed past


class StoredChain(NamedTuple):
    past: Past
    particles: Sequence[Particle]  # some of its draws, ending with the last
    tuning: State

    @property
    def last(self) -> Particle | None:
        return self.particles[-1] if self.particles else None


@dataclass(frozen=True)
class Population:
    chains: Sequence[StoredChain] = field(default_factory=list)
    fixed: int = -1  # the last time that is fixed
    floor: int = -1  # the pasts hold the times later than this
    thinning: float = 1.0  # sweeps between draws
    sampler: str = ""

    @property
    def distinct_pasts(self) -> float:
        """Effectively: resampling makes chains share the older part of their pasts."""
        shares = np.bincount([chain.past.ancestor for chain in self.chains]) / len(self.chains)
        return float(1 / (shares @ shares))

    def arrays(self) -> dict[str, np.ndarray]:
        pasts = [chain.past for chain in self.chains]
        particles = [each for chain in self.chains for each in chain.particles]
        arrays = {
            **{k: np.array(getattr(self, k)) for k in ("fixed", "floor", "thinning", "sampler")},
            **_ragged("past", [past.path for past in pasts]),
            **_ragged("recent", [each.path for each in particles]),
            **_ragged("theta", [np.array([p.theta for p in c.particles]) for c in self.chains]),
            "ancestors": np.array([past.ancestor for past in pasts]),
            "statistics": np.array([past.statistics for past in pasts]),
        }
        for i, chain in enumerate(self.chains):
            arrays |= {f"{TUNING}{i}/{name}": each for name, each in chain.tuning.items()}
        return arrays

    @classmethod
    def of_arrays(cls, arrays: Arrays) -> "Population":
        tunings: list[dict[str, np.ndarray]] = [{} for _ in arrays["statistics"]]
        for name in (each for each in arrays if each.startswith(TUNING)):
            _, chain, key = name.split("/", 2)
            tunings[int(chain)][key] = arrays[name]
        ancestors = arrays.get("ancestors", np.arange(len(tunings))).tolist()  # not in format 1
        pasts = map(Past, _parts("past", arrays), arrays["statistics"], ancestors)
        recent = iter(_parts("recent", arrays))
        particles = [[Particle(t, next(recent)) for t in some] for some in _parts("theta", arrays)]
        numbers = (arrays[name].item() for name in ("fixed", "floor", "thinning", "sampler"))
        return cls(list(map(StoredChain, pasts, particles, tunings)), *numbers)


def _ragged(name: str, parts: Sequence[np.ndarray]) -> dict[str, np.ndarray]:
    return {name: np.concatenate(parts), f"{name}_start": starts(np.array([*map(len, parts)]))}


def _parts(name: str, arrays: Arrays) -> list[np.ndarray]:
    return np.split(arrays[name], arrays[f"{name}_start"][1:-1])
