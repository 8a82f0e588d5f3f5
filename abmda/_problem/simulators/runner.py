"""`Runner`: a simulator with its parameters in place, as a Problem holds it."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from abmda._errors import InputError
from abmda._jit import Floats, Ints, kernel
from abmda._problem.arrays import Trajectory
from abmda._problem.limits import MOST_AGENTS
from abmda._problem.simulators import mesa_tables
from abmda._problem.simulators.compiled import CompiledEnsemble, Loop
from abmda._problem.simulators.methods import Methods
from abmda._problem.simulators.plain import PlainEnsemble
from abmda._problem.simulators.streams import new_seeds

_PLAIN_BATCH, _COMPILED_BATCH = (
    10,
    500,
)  # simulations that are alive at once, where they need not be
_SIMULATIONS_A_DRAW = (50, 1000)  # for each effective one, in easy problems and in hard ones
COLLAPSE_ADVICE = (
    "A simulator can be fitted only by a particle filter, which takes few readings at a time. "
    "Observe totals in place of single cells, or give the operators more noise. A timestep on "
    "counts, an abmda.Model, takes thousands of readings: see docs/simulators.md"
)
NOT_REPEATED = (
    "Draw only from `rng`, from generators that it seeds, or from `random` and `np.random`. Pass a "
    "seed to any model or generator that `start` makes, and loop over no set of objects or of "
    "text, whose order changes"
)


class Ensemble(Protocol):
    def advance(self, t: int, parents: Ints, values: Floats, seeds: Ints) -> Floats:
        """Replace the live states, which are of t - 1, by one of t for each row.

        A row's state steps on from the live one that `parents` names, with `seeds[row, t]`. Where
        that is -1 it is replayed from t = 0. Returns the measures [2, row, S] at t - 1 and at t.
        The first are NaN unless the row was replayed.
        """


@dataclass(frozen=True, eq=False)
class Runner:
    methods: Methods
    fixed: Floats  # a row of values, as in `Methods`, in which the free ones are to be filled
    source: Ints  # for each of those values, its place in θ or -1
    loop: Loop | None = None
    copy_after: float = math.inf  # as in `PlainEnsemble`
    is_real: bool = True  # and otherwise it measures counts
    copies_part: bool = True  # false if the steps seem to draw nothing
    work: tuple[int, int] = (0, 0)  # of a start and of a step, in about nanoseconds, counted
    seconds: tuple[float, float] = (0.0, 0.0)  # the same by the clock, on which no draw depends
    size: int = 0  # about the bytes of a state
    digest: bytes = b""  # of its trial

    def __getstate__(self) -> dict[str, Any]:
        return {name: each for name, each in vars(self).items() if name != "kept"}

    @cached_property
    def kept(self) -> list[Any]:
        """Where a filter leaves its live states between windows. They stay in this process."""
        return []

    @property
    def name(self) -> str:
        return type(self.methods.simulator).__name__

    @property
    def resampled_below(self) -> float:
        """The share of effective particles. It is lower where a state is dear to duplicate."""
        return 0.8 if self.loop else 0.5

    def simulation_seconds(self, steps: int) -> float:
        return self.seconds[0] + steps * self.seconds[1]

    def speed(self, steps: int) -> str:
        how = "in compiled code" if self.loop else "in Python"
        return f"One simulation takes about {1000 * self.simulation_seconds(steps):.3g} ms, {how}"

    def outlook(self, steps: int, effective_draws: float, cores: int) -> str:
        """How long a run will take, as far as can be told before any filter has run."""
        seconds = self.simulation_seconds(steps) * effective_draws / cores
        least, most = (_duration(seconds * each) for each in _SIMULATIONS_A_DRAW)
        return (
            f"{self.speed(steps)}. Expect the run to take from {least}, if the readings are few "
            f"and vague, to {most} or more."
        )

    def ensemble(self) -> Ensemble:
        if self.loop:
            return CompiledEnsemble(self.methods, self.loop)
        return PlainEnsemble(self.methods, self.copy_after)

    def values(self, theta: Floats) -> Floats:
        """[row, value] from θ [row, parameter], whose shares must already sum to 1."""
        found = np.tile(self.fixed, (len(theta), 1))
        found[:, self.source >= 0] = theta[:, self.source[self.source >= 0]]
        return found

    def advance(
        self,
        ensemble: Ensemble,
        t: int,
        parents: Ints,
        values: Floats,
        seeds: Ints,
        expected: np.ndarray | None = None,
    ) -> Floats:
        """The measures [row, S] at t. A replayed row must repeat the `expected` of t - 1."""
        before, found = ensemble.advance(t, parents, values, seeds)
        row, state = _first_bad(found, self.is_real)
        if row >= 0:
            why = "which is not a finite number"
            if np.isfinite(found[row, state]):
                why = "but at first it gave only counts. Have it return floats at all times"
            cause = f"gives {found[row, state]:.6g} for {self.methods.axes.describe(state)}, {why}"
            raise self.methods.bad_measure(cause, t, values[row])
        if expected is not None and (replayed := ~np.isnan(before[:, 0])).any():
            self.check_repeats(before[replayed], expected[replayed], t - 1)
        return found

    def check_repeats(self, found: np.ndarray, expected: np.ndarray, t: int) -> None:
        if not np.allclose(found, expected, rtol=1e-9, atol=1e-9 * np.abs(expected).max()):
            raise InputError(
                f"{self.name} gave other measures at t = {t} when it was run again from the same "
                "seeds. If neither it nor its parameters have been changed, then its states share "
                f"something, such as a class attribute, or a seed does not repeat. {NOT_REPEATED}"
            )

    def simulations(self, values: Sequence[Floats], seeds: Ints) -> Iterator[Floats]:
        """Measures [row, t, S], a few rows at a time. `values[t]` are those in the step to t."""
        size = _COMPILED_BATCH if self.loop else _PLAIN_BATCH
        for first in range(0, len(seeds), size):
            ensemble, rows = self.ensemble(), slice(first, first + size)
            own, found = np.arange(len(seeds[rows])), []
            for t, each in enumerate(values):
                found.append(
                    self.advance(ensemble, t, own if t else own * 0 - 1, each[rows], seeds[rows])
                )
            mesa_tables.forget_neighbourhoods()
            yield np.stack(found, axis=1)

    def replay(self, theta: Floats, seeds: Ints) -> Floats:
        """The measures [t, S] of one simulation."""
        return next(self.simulations([self.values(theta[None])] * len(seeds), seeds[None]))[0]

    def simulate(self, theta: Floats, steps: int, rng: np.random.Generator) -> Trajectory:
        seeds = new_seeds(rng, steps + 1)
        return self.trajectory(self.replay(theta, seeds), seeds)

    def trajectory(self, measures: Floats, seeds: Ints) -> Trajectory:
        """It has no events. In place of arrivals it holds the bits of its seeds and measures."""
        words = np.concatenate([seeds.astype(np.int64), measures.ravel().view(np.int64)])
        events = np.zeros((len(seeds) - 1, self.methods.axes.size, 1), np.int32)
        return Trajectory(events, words.view(np.int32))

    def words(self, steps: int) -> int:
        """The length of such a trajectory's `injected`."""
        return 2 * (steps + 1) * (1 + self.methods.axes.size)

    def seeds(self, trajectory: Trajectory) -> Ints:
        return _wide(trajectory)[: len(trajectory.events) + 1]

    def measures(self, trajectory: Trajectory) -> Any:
        """[t, S], as int32 if they are counts."""
        times = len(trajectory.events) + 1
        return self.typed(_wide(trajectory)[times:].view(float).reshape(times, -1))

    def typed(self, measures: np.ndarray) -> np.ndarray:
        return measures.astype(float if self.is_real else np.int32)


@kernel
def _first_bad(measures: Floats, is_real: bool) -> tuple[int, int]:
    """The row and state of one that is not finite, or not the count that it should be; or -1."""
    for row in range(len(measures)):
        for state, x in enumerate(measures[row]):
            if not (math.isfinite(x) if is_real else 0 <= x <= MOST_AGENTS and x == np.floor(x)):
                return row, state
    return -1, -1


def _duration(seconds: float) -> str:
    size, unit = next((x for x in ((3600, "h"), (60, "min")) if seconds > 2 * x[0]), (1, "s"))
    return f"{math.ceil(seconds / size):,} {unit}"


def _wide(trajectory: Trajectory) -> Ints:
    return np.array(trajectory.injected, np.int32).view(np.int64)
