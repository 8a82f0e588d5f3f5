"""A move of θ, and the two ways to put moves together.

Every move is reversible with respect to the density that it is given. So is a mixture of moves, and
so is a list of them that is taken in a random order.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from abmda._jit import Floats
from abmda._samplers.adapting import adapted
from abmda._samplers.states import Stateful
from abmda._samplers.theta.density import StepResult, ThetaDensity

_STEP_WORK = 150_000  # Python's part of a step, in nanoseconds
_LONGEST_JUMP = 6.0  # an independent draw gains 2, and a change of mode must not swamp the rest
_MEMORY = 0.5  # of what was measured before the last tuning
_TRIAL_SHARE = 0.05  # of the steps, which every move gets in warm-up
_FAIR_TRIAL = 12  # steps before a move may be dropped
_FAR_BEHIND = 0.1  # of the best move's gain for its work, below which a move is dropped


class Move(Stateful, ABC):
    """A subclass sets its `name`, annotates what it must remember, and writes `step`."""

    name = ""  # of its row in `switches.MOVES`, by which it is switched off and counted
    times = 1.0  # how many steps it takes after a sweep, on average, in a `Shuffled`
    changes_hyperparameters = changes_the_rest = True

    @abstractmethod
    def step(self, density: ThetaDensity, rng: np.random.Generator) -> StepResult:
        """Take one step from `density.point`. It may learn from it if `density.is_learning`."""

    def adapt(self, density: ThetaDensity, typical: Floats) -> None:
        """After each window of warm-up. `typical` is the mean of the recent points."""

    def is_ready(self, density: ThetaDensity) -> bool:
        """False while it lacks something, such as an approximation, and so must not step."""
        return True

    def least_share(self, density: ThetaDensity) -> float:
        """The share of a `Mixture`'s steps that it needs, if it does what jumps cannot show."""
        return 0.0

    def parts(self) -> list["Move"]:
        """The named moves that this one is made of."""
        return [self]

    def attempt(self, density: ThetaDensity, rng: np.random.Generator) -> StepResult:
        """`step`, counted among the density's tries."""
        outcome = self.step(density, rng)
        if self.name:
            density.tries.note(self.name, outcome.is_accepted)
        return outcome


class Proposal(Move):
    """A Metropolis-Hastings move. It suits every density, even a noisy one."""

    is_wild = False  # as in `ThetaDensity.metropolis`

    @abstractmethod
    def propose(self, density: ThetaDensity, rng: np.random.Generator) -> tuple[Floats, float]:
        """A new point, and log q(here | point) - log q(point | here), or -inf to give up."""

    def learn(self, merit: float) -> None:
        """In warm-up, from the outcome of the last proposal."""

    def step(self, density: ThetaDensity, rng: np.random.Generator) -> StepResult:
        outcome = density.metropolis(*self.propose(density, rng), rng, is_wild=self.is_wild)
        if density.is_learning:
            self.learn(outcome.merit)
        return outcome


class _Composite(Move):
    moves: list[Move]

    def __init__(self, moves: Sequence[Move]) -> None:
        self.moves = list(moves)

    def adapt(self, density: ThetaDensity, typical: Floats) -> None:
        for move in self.moves:
            move.adapt(density, typical)

    def is_ready(self, density: ThetaDensity) -> bool:
        return any(move.is_ready(density) for move in self.moves)

    def parts(self) -> list[Move]:
        return [part for move in self.moves for part in move.parts()]


class Shuffled(_Composite):
    """A step takes each move its number of `times`, all in a random order."""

    def step(self, density: ThetaDensity, rng: np.random.Generator) -> StepResult:
        start, turns = density.point, []
        for move in self.moves:
            if move.is_ready(density):
                turns += [move] * int(move.times + (rng.random() if move.times % 1 else 0))
        if len(turns) > 1:
            rng.shuffle(turns)  # type: ignore[arg-type]
        for move in turns:
            move.attempt(density, rng)
        has_moved = density.point is not start
        return StepResult(density.point, has_moved, has_moved)


class Mixture(_Composite):
    """A step is that of one move, chosen by the square of what it has gained for its work.

    A move's *gain* is its mean squared jump, in the approximation's standard deviations. One that
    falls far behind the best is dropped when warm-up ends, unless it has a `least_share`.
    """

    merits: Floats  # [move]: in proportion to its gain for each unit of work
    measured: Floats  # [steps, gain or work; move]: the last window's, and ever less of the earlier
    steps: Floats  # [move]: in all of warm-up

    def __init__(self, weighted: Sequence[tuple[float, Move]], times: float = 1.0) -> None:
        """Each move comes with a first guess at its share."""
        super().__init__([move for _, move in weighted])
        self.merits, self.times = np.array([weight for weight, _ in weighted], float), times
        self.measured, self.steps = np.zeros((3, len(weighted))), np.zeros(len(weighted))
        self._chances: tuple[object, bool, Floats] | None = None

    def chances(self, density: ThetaDensity) -> Floats:
        """The chance of choosing each move."""
        is_ready = np.array([move.is_ready(density) for move in self.moves])
        least = np.array([move.least_share(density) for move in self.moves]) * is_ready
        merits = self.merits * is_ready
        if density.is_learning:
            least = least.clip(_TRIAL_SHARE) * is_ready
        else:
            merits *= (merits >= _FAR_BEHIND * merits.max()) | (self.steps < _FAIR_TRIAL)
        return least + (1 - least.sum()) * merits**2 / (merits @ merits)

    def step(self, density: ThetaDensity, rng: np.random.Generator) -> StepResult:
        key = density.approximation, density.is_learning
        if not (self._chances and self._chances[:2] == key):
            self._chances = (*key, self.chances(density).cumsum())
        below = self._chances[2]
        index = int(np.searchsorted(below, below[-1] * rng.random(), "right"))
        start, work = density.point, density.work_done()
        outcome = self.moves[index].attempt(density, rng)
        if density.is_learning and density.approximation.modes:
            jump = 0.0
            if outcome.merit:
                jump = density.approximation.nearest(start).square(outcome.point - start)
            gain = outcome.merit * adapted(0.0, jump / len(start), (0.0, _LONGEST_JUMP))
            self.measured[:, index] += 1, gain, density.work_done() - work + _STEP_WORK
            self.steps[index] += 1
        return outcome

    def adapt(self, density: ThetaDensity, typical: Floats) -> None:
        super().adapt(density, typical)
        steps, gain, work = self.measured
        if steps.any():
            # Each move is credited with a little of its old merit, so few steps decide little.
            mean_gain = (gain + self.merits / self.merits.sum()) / (steps + 2)
            mean_work = (work + work.sum() / steps.sum()) / (steps + 1)
            self.merits = (mean_gain / mean_work).clip(1e-100)
        self.measured *= _MEMORY
        self._chances = None
