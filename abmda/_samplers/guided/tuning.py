"""How warm-up shares the work among the moves. Work is counted, never timed."""

import math
from enum import IntEnum

import numpy as np
from scipy.special import ndtri

from abmda._errors import InputError
from abmda._jit import Floats, Ints
from abmda._samplers.adapting import StepSize, adapted
from abmda._samplers.states import State, Stateful
from abmda._samplers.switches import Switches


class Sweep(IntEnum):
    TRANSPORT = 0
    PARTICLES = 1
    LOCAL = 2


SWEEP_NAMES = ("guided-transport", "guided-particles", "local-sweep")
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


class SweepSchedule(Stateful):
    """Each sweep is of one kind, chosen at random. It is judged by how far it takes slow numbers.

    The numbers are θ, on the unconstrained scale, and then some cells.
    """

    chances: Floats  # [kind]
    strides: StepSize  # [component]: of the innovations' steps
    particles: int = _FIRST_PARTICLES
    noise: float = math.nan  # the variance of a filter's log evidence, times its particles
    jumps: Floats  # [kind, number]: the sum of their squares
    sweeps: Ints  # [kind]: ever
    spent: Floats  # [sweeps or work, kind]
    moments: Floats  # [count, mean or sum of squares; number]
    stepped: Floats  # [tries or their chances of acceptance, component]: since the last tuning
    turns: int = 0  # sweeps since the last tuning

    def __init__(self, parameters: int, cells: int, components: int, switches: Switches) -> None:
        self._parameters, numbers = parameters, parameters + cells
        self._is_on = np.array([switches.allows(name) for name in SWEEP_NAMES])
        self._kinds = [kind for kind in Sweep if self._is_on[kind]]
        if not self._kinds:
            raise InputError(f"a crowd needs one of the moves {', '.join(SWEEP_NAMES)}")
        self.chances = self._is_on / len(self._kinds)
        self.strides = StepSize(1.0, _ACCEPTED, (_LEAST_STRIDE, 1.0), components)
        self.jumps, self.sweeps = np.zeros((len(Sweep), numbers)), np.zeros(len(Sweep), int)
        self.spent, self.moments = np.zeros((2, len(Sweep))), np.zeros((3, numbers))
        self.stepped = np.zeros((2, components))

    def choose(self, rng: np.random.Generator) -> Sweep:
        """After each tuning, every kind has a turn, so that one that was dropped can come back."""
        self.turns += 1
        if self.turns <= len(self._kinds):
            return self._kinds[self.turns - 1]
        below = self.chances.cumsum()
        return Sweep(int(np.searchsorted(below, below[-1] * rng.random(), "right")))

    def note(self, kind: Sweep, work: int, before: Floats, after: Floats) -> None:
        self.jumps[kind] += (after - before) ** 2
        self.sweeps[kind] += 1
        self.spent[:, kind] += 1, work + _SWEEP_WORK
        count, mean, squares = self.moments
        count += 1
        gap = after - mean
        mean += gap / count
        squares += gap * (after - mean)

    def adapt(self) -> None:
        for component, (tries, chances) in enumerate(self.stepped.T):
            self.strides.learn(chances, tries, component)
        if self.spent[:, self._is_on].all() and (gains := self._gains()).max() > 0:
            shares = np.where(gains > _FAR_BEHIND * gains.max(), gains / gains.max(), 0) ** 3
            is_untried = (self.sweeps < _FAIR_TRIAL) & (np.arange(len(Sweep)) != Sweep.LOCAL)
            shares = np.maximum(shares, _TRIAL_SHARE * is_untried) * self._is_on
            shares[Sweep.LOCAL] = max(shares[Sweep.LOCAL], _LEAST_LOCAL * shares.sum())
            chances = shares * self.spent[0] / self.spent[1].clip(1)
            self.chances = chances / chances.sum()
        self.jumps *= _MEMORY
        self.spent *= _MEMORY
        self.moments[::2] *= _MEMORY
        self.stepped[:], self.turns = 0, 0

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
        if not math.isnan(self.noise):
            noise = (noise + 2 * self.noise) / 3
        particles = noise / 2 + math.sqrt(noise**2 / 4 + noise * fit_work)
        self.noise = float(noise)
        self.particles = math.ceil(adapted(self.particles, particles, (3, max(most, 3))))

    def settings(self) -> State:
        numbers = np.array([self.noise, self.particles])
        return {
            "chances": self.chances.copy(),
            "strides": self.strides.values.copy(),
            "filter": numbers,
        }

    def adopt(self, settings: State) -> None:
        strides, own = settings["strides"], self.strides.values
        own[:] = strides if len(strides) == len(own) else np.median(strides)
        self.chances = np.array(settings["chances"])
        self.noise, self.particles = float(settings["filter"][0]), int(settings["filter"][1])

    def _gains(self) -> Floats:
        variance, size = self.moments[2] / self.moments[0], self._parameters
        jumps = self.jumps / np.where(variance > 0, variance, math.inf)
        slowest = [jumps[:, :size].min(axis=1)] if size else []
        if (varying := variance[size:] > _VARYING).any():
            slowest.append(np.quantile(jumps[:, size:][:, varying], _SLOW, axis=1))
        return np.min(slowest, axis=0) / self.spent[1].clip(1) if slowest else np.zeros(len(Sweep))
