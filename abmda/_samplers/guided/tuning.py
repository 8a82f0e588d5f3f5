"""How warm-up shares the work among the moves. Work is counted, never timed."""

import math
from enum import IntEnum

import numpy as np
from scipy.special import ndtri

from abmda._jit import Floats
from abmda._samplers.adapting import adapted
from abmda._samplers.interface import State


class Move(IntEnum):
    TRANSPORT = 0
    PARTICLES = 1
    LOCAL = 2


_SWEEP_WORK = 300_000  # Python's part
_LEAST_LOCAL = 0.03  # of the work. Only the local moves reach the tails that the guide leaves out
_FAR_BEHIND = 0.3  # of the best move's gain for its work, below which a move is dropped
_FAIR_TRIAL = 12  # sweeps before a guided move may be dropped
_TRIAL_SHARE = 0.3  # its share till then
_MEMORY = 0.8  # of what was measured before the last tuning
_SLOW = 0.1  # the quantile of the cells by whose jumps a move is judged
_VARYING = 0.05  # the least variance of a cell that is judged
_ACCEPTED, _LEAST_STRIDE = 0.35, 0.01
_FIRST_PARTICLES = 8
_CAUTION = 2.0  # a few filters seldom show how heavy the tail of their noise is
_SETTINGS = ("chances", "strides", "noise")
_MEASURES = ("jumps", "sweeps", "spent", "moments", "shaken", "turns")


class MoveSchedule:
    """A sweep is one move, chosen at random. It is judged by how far it takes the slow numbers.

    The numbers are θ, on the unconstrained scale, and then some cells.
    """

    def __init__(self, parameters: int, cells: int, components: int) -> None:
        self._parameters, numbers = parameters, parameters + cells
        self.chances = np.full(len(Move), 1 / len(Move))
        self.strides = np.ones(components)
        self.noise = np.array([math.nan, _FIRST_PARTICLES])  # a filter's, and so its particles
        self.jumps = np.zeros((len(Move), numbers))  # their squares
        self.sweeps = np.zeros(len(Move), int)  # ever
        self.spent = np.zeros((2, len(Move)))  # sweeps, and work
        self.moments = np.zeros((3, numbers))  # the count, the mean and the sum of squares
        self.shaken = np.zeros((2, components))  # tries, and their chances of acceptance
        self.turns = np.zeros(1, int)  # sweeps since the last tuning

    @property
    def particles(self) -> int:
        return int(self.noise[1])

    def choose(self, rng: np.random.Generator) -> Move:
        """After each tuning, every move has a turn, so that one that was dropped can come back."""
        self.turns += 1
        if self.turns[0] <= len(Move):
            return Move(self.turns[0] - 1)
        return Move(int(np.searchsorted(self.chances.cumsum()[:-1], rng.random(), "right")))

    def note(self, move: Move, work: int, before: Floats, after: Floats) -> None:
        self.jumps[move] += (after - before) ** 2
        self.sweeps[move] += 1
        self.spent[:, move] += 1, work + _SWEEP_WORK
        count, mean, squares = self.moments
        count += 1
        gap = after - mean
        mean += gap / count
        squares += gap * (after - mean)

    def adapt(self) -> None:
        tries, chances = self.shaken
        factor = np.exp(2 * (chances - _ACCEPTED * tries) / (tries + 2))
        self.strides = (self.strides * factor).clip(_LEAST_STRIDE, 1.0)
        if self.spent.all() and (gains := self._gains()).max() > 0:
            shares = np.where(gains > _FAR_BEHIND * gains.max(), gains / gains.max(), 0) ** 3
            is_untried = self.sweeps < _FAIR_TRIAL
            shares = np.maximum(
                shares, _TRIAL_SHARE * (is_untried & (np.arange(len(Move)) != Move.LOCAL))
            )
            shares[Move.LOCAL] = max(shares[Move.LOCAL], _LEAST_LOCAL * shares.sum())
            chances = shares * self.spent[0] / self.spent[1]
            self.chances = chances / chances.sum()
        self.jumps *= _MEMORY
        self.spent *= _MEMORY
        self.moments[::2] *= _MEMORY
        self.shaken[:], self.turns[:] = 0, 0

    def adapt_particles(self, evidence: Floats, fit_work: float, most: int) -> None:
        """`evidence` [filter, part] is the log of some filters' estimates, in independent parts.

        With N particles its variance is about noise / N, which slows a chain by its exponential.
        That is weighed against the work of the particles beside `fit_work`, in particles too.
        """
        filters, top = len(evidence), evidence.max(axis=0).clip(-1e300)
        weights = np.exp(evidence - top)
        pairs = np.minimum(weights[:, None], weights).sum(axis=(0, 1)) - weights.sum(axis=0)
        accepted = (pairs / (filters - 1) / weights.sum(axis=0).clip(1)).mean().clip(0.05, 0.99)
        noise = _CAUTION * self.particles * 2 * ndtri(accepted / 2) ** 2
        if not math.isnan(self.noise[0]):
            noise = (noise + 2 * self.noise[0]) / 3
        particles = noise / 2 + math.sqrt(noise**2 / 4 + noise * fit_work)
        self.noise[:] = noise, math.ceil(adapted(self.particles, particles, (3, max(most, 3))))

    def settings(self) -> State:
        return {name: getattr(self, name).copy() for name in _SETTINGS}

    def adopt(self, settings: State) -> None:
        self.chances, strides, self.noise = (np.array(settings[name]) for name in _SETTINGS)
        self.strides[:] = strides if len(strides) == len(self.strides) else np.median(strides)

    def state(self) -> State:
        return {name: getattr(self, name).copy() for name in _SETTINGS + _MEASURES}

    def restore(self, state: State) -> None:
        for name in _SETTINGS + _MEASURES:
            setattr(self, name, np.array(state[name]))

    def _gains(self) -> Floats:
        variance, size = self.moments[2] / self.moments[0], self._parameters
        jumps = self.jumps / np.where(variance > 0, variance, math.inf)
        slowest = [jumps[:, :size].min(axis=1)] if size else []
        if (varying := variance[size:] > _VARYING).any():
            slowest.append(np.quantile(jumps[:, size:][:, varying], _SLOW, axis=1))
        return np.min(slowest, axis=0) / self.spent[1] if slowest else np.zeros(len(Move))
