"""The chains whose draws are a filter's particles, as they stand between windows."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from abmda._jit import Floats, Ints
from abmda._problem.problem import Problem
from abmda._problem.sums import starts
from abmda._problem.trajectories import Path
from abmda._running.store import Arrays
from abmda._samplers.interface import State
from abmda._samplers.parameters.tally import Tally

RESERVE = 64  # steps of the fixed past that are kept, so that a window can widen into them


class Past(NamedTuple):
    """What one chain holds fixed."""

    path: Path  # its last steps only
    statistics: Ints
    tally: Tally | None  # what it says of θ


class Particle(NamedTuple):
    theta: Floats
    path: Path  # later than the fixed past


class Chain(NamedTuple):
    past: Past
    particles: Sequence[Particle]  # some of its draws, ending with the last
    tuning: State

    @property
    def last(self) -> Particle | None:
        return self.particles[-1] if self.particles else None


@dataclass(frozen=True)
class Population:
    chains: Sequence[Chain] = field(default_factory=list)
    fixed: int = -1  # the last time that is fixed
    floor: int = -1  # the pasts hold the times later than this
    thinning: float = 1.0  # sweeps between draws
    sampler: str = ""

    def arrays(self, problem: Problem) -> dict[str, np.ndarray]:
        pasts = [chain.past for chain in self.chains]
        particles = [each for chain in self.chains for each in chain.particles]
        arrays = {
            **{k: np.array(getattr(self, k)) for k in ("fixed", "floor", "thinning", "sampler")},
            **_ragged("past", [past.path for past in pasts]),
            **_ragged("recent", [each.path for each in particles]),
            **_ragged("theta", [np.array([p.theta for p in c.particles]) for c in self.chains]),
            "statistics": np.array([past.statistics for past in pasts]),
        }
        for i, chain in enumerate(self.chains):
            arrays |= {f"tuning/{i}/{name}": each for name, each in chain.tuning.items()}
        if tallies := [past.tally for past in pasts if past.tally]:
            names = _program_names(problem)
            arrays |= _ragged("program", [names[tally.program] for tally in tallies])
            arrays |= _ragged("inputs", [tally.inputs for tally in tallies])
            arrays |= _ragged("counts", [tally.counts for tally in tallies])
        return arrays

    @classmethod
    def of_arrays(cls, problem: Problem, arrays: Arrays) -> "Population":
        tunings: list[dict[str, np.ndarray]] = [{} for _ in arrays["statistics"]]
        for name in (each for each in arrays if each.startswith("tuning/")):
            _, chain, key = name.split("/", 2)
            tunings[int(chain)][key] = arrays[name]
        tallies: Sequence[Tally | None] = [None] * len(tunings)
        if "program" in arrays:
            parts = zip(*(_parts(name, arrays) for name in Tally._fields), strict=True)
            tallies = [Tally(_programs(problem, names), *rest) for names, *rest in parts]
        pasts = map(Past, _parts("past", arrays), arrays["statistics"], tallies)
        recent = iter(_parts("recent", arrays))
        particles = [[Particle(t, next(recent)) for t in some] for some in _parts("theta", arrays)]
        numbers = (arrays[name].item() for name in ("fixed", "floor", "thinning", "sampler"))
        return cls(list(map(Chain, pasts, particles, tunings)), *numbers)


def _ragged(name: str, parts: Sequence[np.ndarray]) -> dict[str, np.ndarray]:
    return {name: np.concatenate(parts), f"{name}_start": starts(np.array([*map(len, parts)]))}


def _parts(name: str, arrays: Arrays) -> list[np.ndarray]:
    return np.split(arrays[name], arrays[f"{name}_start"][1:-1])


def _program_names(problem: Problem) -> Ints:
    """More steps may add timesteps' programs and so renumber all. These names stay as they are.

    A timestep's is the first cell that runs it, and the others count down from -1.
    """
    timesteps = len(problem.dynamics.possible)
    names = timesteps - 1 - np.arange(len(problem.tape.entry))
    used, first_cell = np.unique(problem.dynamics.program, return_index=True)
    names[used] = first_cell
    return names


def _programs(problem: Problem, names: Ints) -> Ints:
    programs = len(problem.dynamics.possible) - 1 - names
    programs[names >= 0] = problem.dynamics.program.ravel()[names[names >= 0]]
    return np.arange(len(problem.tape.entry), dtype=np.int32)[programs]
