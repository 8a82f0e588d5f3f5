"""One chain's runs of its filter: how many particles they need, and which readings are to blame.

The *noise* is the standard deviation σ of the log evidence. Its square falls as one over the
particles. A chain needs about (1 + σ) exp(σ²) times the proposals that it would with no noise, so
its work is least at a σ a little below 1 (Pitt and others, 2012).
"""

import math

import numpy as np

from abmda._errors import CollapseError
from abmda._jit import Floats
from abmda._problem.problem import Problem
from abmda._samplers.particle.filter import FilterRun, ParticleFilter
from abmda._samplers.states import Stateful

_FIRST_PARTICLES, _FIRST_IF_DEAR = 32, 8  # the second is for a simulator in Python
_MOST_WORK = 1_500_000_000  # of one run, unless that allows fewer than `_ALWAYS_ALLOWED`
_ALWAYS_ALLOWED, _NEVER_ALLOWED = 512, 2**17
_MOST_GROWTH = 4  # at a time, since a filter that has collapsed says little of what it needs
_COLLAPSED = 3.0  # the noise that is taken for runs which nearly all give zero
_NAMED = 3


class FilterRuns(Stateful):
    particles: int
    seed: int
    runs: int = 0
    work_at: Floats  # [2, (particles, work)]: of the last run, and the last with other particles
    strain: Floats  # [observation factor]: as in a `FilterRun`, summed over recent runs

    def __init__(
        self, problem: Problem, filter_: ParticleFilter, seed: int, fixed: int | None = None
    ) -> None:
        self._problem, self.filter, self.seed = problem, filter_, seed
        is_dear = problem.simulator and not problem.simulator.loop
        first = min(_FIRST_IF_DEAR if is_dear else _FIRST_PARTICLES, filter_.most_particles)
        self.particles, self._is_fixed = fixed or first, bool(fixed)
        self.work_at, self.strain = np.zeros((2, 2)), np.zeros(len(problem.observations.low))
        self.work = 0

    def run(self, theta: Floats, price: float = math.inf) -> FilterRun:
        """With random numbers that no other run has had."""
        self.runs += 1
        seed = int(np.random.SeedSequence([self.seed, self.runs]).generate_state(1, np.uint64)[0])
        found = self.filter.estimate(theta, self.particles, seed >> 1, price)
        self.work += found.work
        # A run that collapses ends early, so its work counts only for want of a better measure.
        if found.log_evidence > -math.inf or self.work_at[0, 0] < self.particles:
            if self.work_at[0, 0] != self.particles:
                self.work_at[1] = self.work_at[0]
            self.work_at[0] = self.particles, found.work
        return found

    def note_strain(self, found: FilterRun) -> None:
        """Of a run at a θ that is near the posterior."""
        self.strain += found.strain.clip(max=1.0)

    def work_of(self, particles: Floats | int) -> Floats:
        """Of one run, as a fixed part and a part for each particle."""
        (count, work), (other_count, other_work) = self.work_at
        each = work / max(count, 1)
        if other_count:
            each = np.clip((work - other_work) / (count - other_count), each / 5, each)
        return np.maximum(work + each * (np.asarray(particles) - count), 1.0)

    @property
    def most_particles(self) -> int:
        each = float(self.work_of(self.particles)) / self.particles
        return min(
            max(int(_MOST_WORK / each), _ALWAYS_ALLOWED), _NEVER_ALLOWED, self.filter.most_particles
        )

    def best_particles(self, noise: float) -> tuple[int, float]:
        """If this is the noise now: the particles that make the chain's work least, and that work
        for each proposal that would have had no noise."""
        multiple, most = self.filter.particles_multiple, self.most_particles
        counts = (np.ceil(np.geomspace(2, most, 100) / multiple) * multiple).clip(max=most)
        squares = (noise**2 * self.particles / counts).clip(max=100)
        costs = self.work_of(counts) * (1 + np.sqrt(squares)) * np.exp(squares)
        return int(counts[costs.argmin()]), float(costs.min())

    def resize(self, noise: float) -> bool:
        """Move towards `best_particles`. False if the particles were near enough to it already."""
        best, now = self.best_particles(noise)[0], self.particles
        if self._is_fixed or now / 1.5 < best < now * 1.3:
            return False
        self.particles, self.strain = min(max(best, now // 2), now * _MOST_GROWTH), self.strain / 4
        return True

    def least_noise(self, noise: float) -> float:
        """What this noise would be with the most particles, at best."""
        return noise * math.sqrt(self.particles / self.most_particles)

    def collapse(self, noise: float) -> CollapseError:
        how = f"its log likelihood varies by {noise:.0f} from run to run, where 1 is good"
        if noise == _COLLAPSED:
            how = "nearly every run ends with no particle that fits"
        return CollapseError(
            f"the particle filter collapses: with {self.particles:,} particles {how}, and no more "
            f"than {self.most_particles:,} can be afforded. {self.blame()} A particle filter copes "
            "only with a few, noisy readings at each time. Make these readings noisier or add them "
            "up into totals, or use a sampler that follows the readings, as `auto` does for a "
            "model that is written as a timestep on counts"
        )

    def blame(self) -> str:
        """A sentence that names the readings which thinned the particles most."""
        worst = [k for k in np.argsort(-self.strain)[:_NAMED].tolist() if self.strain[k] > 0]
        if not worst:
            return "The particles fail in the model itself, before any reading."
        places = (self._problem.where(self._problem.observations.term_start[k]) for k in worst)
        return f"The readings that leave fewest particles are at {'; '.join(places)}."


def noise_of(log_evidences: Floats) -> float:
    """From runs at one θ. Those that gave zero count as much as they raise the variance."""
    finite = log_evidences[log_evidences > -math.inf]
    if len(finite) < 2:
        return _COLLAPSED
    return math.sqrt(finite.var(ddof=1) + 2 * math.log(len(log_evidences) / len(finite)))
