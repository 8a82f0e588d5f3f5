"""The chain: it keeps one run of the filter, and proposes another, at the same θ or a new one."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import ndtri

from abmda._jit import Floats, Ints
from abmda._problem.arrays import Trajectory
from abmda._problem.effects import LocalEffects
from abmda._problem.problem import Problem
from abmda._problem.trajectories import from_nonzeros, nonzeros
from abmda._samplers.interface import Sampler, State
from abmda._samplers.particle.filter import ParticleFilter
from abmda._samplers.particle.runs import FilterRuns
from abmda._samplers.particle.search import PosteriorSearch, enough_points
from abmda._samplers.states import Stateful, as_arrays, from_arrays
from abmda._samplers.theta.evidence import MeanWeight
from abmda._samplers.theta.importance import ImportanceSample, pooled
from abmda._samplers.theta.marginal import Marginal, Scored
from abmda._samplers.theta.prior import ThetaPrior
from abmda._samplers.tries import Tries

_FEWEST_REDRAWS = 12  # from which the noise is judged
_LONG_STAY, _LONG_SHARE = 60, 0.1  # sweeps, and share of all the sweeps, with no change
_EVALUATIONS, _PARTICLES = "walker.search.evaluations", "walker.runs.particles"


def filter_for(problem: Problem) -> ParticleFilter:
    if problem.simulator:
        from abmda._samplers.particle.simulated import SimulatorFilter

        return SimulatorFilter(problem)
    if problem.traits:
        from abmda._samplers.particle.traits import TraitsFilter

        return TraitsFilter(problem)
    from abmda._samplers.particle.counts.bootstrap import CountsFilter

    return CountsFilter(problem)


class ParticleSampler(Sampler):
    name = "particle"
    finds_own_start = True

    def __init__(self, problem: Problem, *, particles: int | None = None) -> None:
        """Unless `particles` fixes their number, warm-up sets it."""
        self._problem, self._particles = problem, particles
        self._filter: ParticleFilter | None = None

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_filter": None}

    def walker(self, theta: Floats, rng: np.random.Generator) -> "ParticleWalker":
        # Walkers share the filter's arrays, since none reads them after its own call has ended.
        self._filter = self._filter or filter_for(self._problem)
        runs = FilterRuns(self._problem, self._filter, int(rng.integers(2**62)), self._particles)
        return ParticleWalker(self._problem, runs, theta)

    def pooled(self, states: Sequence[State]) -> list[State]:
        """All chains propose from one fit to all their evaluations, with the same particles."""
        particles = np.array(round(np.median([each[_PARTICLES] for each in states])))
        multiple = 1 if self._problem.simulator else min(32, particles)
        shared = {_PARTICLES: -(-particles // multiple) * multiple}
        if self._problem.parameters:
            chains = [from_arrays(ImportanceSample, _EVALUATIONS, each) for each in states]
            size = chains[0].points.shape[1]
            fit = pooled(chains, enough_points(size))
            only_fit = ImportanceSample(np.zeros((0, size)), np.zeros(0), (fit,), np.zeros(1), 1.0)
            shared |= as_arrays(_EVALUATIONS, only_fit)
        return [
            {k: v for k, v in each.items() if not k.startswith(_EVALUATIONS)} | shared
            for each in states
        ]


class ParticleWalker(Stateful):
    runs: FilterRuns
    search: PosteriorSearch
    theta: Floats  # without any local effects, which the filter sums out
    effects: Floats  # their draws, which go with the trajectory
    kept_theta: Floats  # of the run that is kept
    kept: float = -math.inf  # its log evidence, which is never estimated again
    path: Ints  # the `nonzeros` of its trajectory
    redraws: Floats  # with these particles: how many were tried, and the sum of their chances
    stays: Ints  # sweeps since the last tuning: all, since the last change, and most without one
    mean_weight: MeanWeight  # of the redraws since the last tuning, if θ is fixed
    cut_off: str = ""

    def __init__(self, problem: Problem, runs: FilterRuns, theta: Floats) -> None:
        self._problem, self.runs, self.search = problem, runs, PosteriorSearch(runs)
        local = getattr(runs.filter, "effects", None)
        self.local: LocalEffects | None = local if local and len(local.places) else None
        self.effects = np.zeros(0)
        self.set_theta(np.array(theta, np.float64))
        self.kept_theta = self.theta
        self.redraws, self.stays, self._tries = np.zeros(2), np.zeros(3, np.int64), Tries()
        self.mean_weight = MeanWeight()
        self.load(problem.empty_trajectory())

    @property
    def work_done(self) -> int:
        return self.runs.work

    def find_start(self) -> bool:
        if (found := self.search.advance(self._rng())) > -math.inf:
            self.keep(self.search.centre, found)
        return found > -math.inf

    def load(self, trajectory: Trajectory) -> None:
        """It has no estimate to go with it, so the first run that finds any will replace it."""
        self.path, self.kept = nonzeros(trajectory), -math.inf
        self._drawn: tuple[Trajectory, Ints] | None = None

    def keep(self, theta: Floats, log_evidence: float) -> None:
        """Stand at the last run of the filter."""
        trajectory = self.runs.filter.path()
        self.load(trajectory)
        self.theta = self.kept_theta = theta
        if self.local:
            self.effects = self.runs.filter.drawn_effects()  # type: ignore[attr-defined]
        self.kept, self.stays[1] = log_evidence, 0
        self.cut_off = self.cut_off or "\n".join(self.runs.filter.warnings())
        self._drawn = trajectory, self._problem.occupancy(trajectory)

    def advance(self) -> bool:
        """If θ is free, its moves bring the new trajectories, and there is nothing to do here."""
        self.stays += 1, 1, self.stays[1] >= self.stays[2]
        if not np.array_equal(self.theta, self.kept_theta):  # the chain was placed elsewhere
            self.kept = -math.inf
        if not len(self.theta) or self.kept == -math.inf:
            self.redraw()
        return True

    def redraw(self) -> None:
        """Propose another run at the same θ. How often that is accepted shows the noise."""
        found = self.runs.run(self.theta)
        self.runs.note_strain(found)
        if not len(self.theta):
            self.mean_weight.note(found.log_evidence)
        if found.log_evidence == -math.inf:
            chance = 0.0
        else:
            chance = math.exp(min(found.log_evidence - self.kept, 0.0))
        self.redraws += 1, chance
        if is_accepted := self._rng().random() < chance:
            self.keep(self.theta, found.log_evidence)
        self._tries.note("particle-filter", is_accepted)

    @property
    def redraw_chance(self) -> float:
        """Of being accepted, with a little of the value that warm-up aims at."""
        return float((self.redraws[1] + 1.1) / (self.redraws[0] + 2))

    def set_theta(self, theta: Floats) -> None:
        self.theta = theta
        if self.local:
            self.theta, self.effects = theta[self.local.others], theta[self.local.places]

    def densities(self, prior: ThetaPrior, rng: np.random.Generator) -> list["EstimatedMarginal"]:
        if self.local:
            prior = ThetaPrior(self.local.problem_of_others())
        self.search.begin(prior, rng)
        return [EstimatedMarginal(prior, self)]

    def tune(self) -> None:
        # With a Gaussian log evidence, a redraw is accepted with the chance 2 Φ(-σ / √2).
        noise = -math.sqrt(2) * float(ndtri(self.redraw_chance / 2))
        if self.redraws[0] >= _FEWEST_REDRAWS and self.runs.resize(noise):
            self.redraws = np.zeros(2)
        self.stays[::2], self.cut_off = 0, ""
        self.mean_weight.clear()

    def tuning(self) -> State:
        return {}

    def adopt(self, tuned: State) -> None:
        pass

    def trajectory(self) -> Trajectory:
        return self._unpacked()[0]

    def occupancy(self) -> Ints:
        return self._unpacked()[1]

    def tries(self) -> Tries:
        return self._tries

    def is_cut_short(self) -> bool:
        return False

    def warnings(self) -> list[str]:
        found, (sweeps, _, longest) = self.cut_off.splitlines(), self.stays
        if longest >= max(_LONG_STAY, _LONG_SHARE * sweeps):
            found.append(
                "a chain of the particle sampler stood still for long stretches, because its "
                "filter is too noisy in some part of the posterior. The tails may be missing. "
                f"{self.runs.blame()} Run it for longer, or make those readings noisier"
            )
        return found

    def restore(self, state: State) -> None:
        super().restore(state)
        self._drawn = None

    def _unpacked(self) -> tuple[Trajectory, Ints]:
        if self._drawn is None:
            trajectory = from_nonzeros(self._problem, self.path)
            self._drawn = trajectory, self._problem.occupancy(trajectory)
        return self._drawn

    def _rng(self) -> np.random.Generator:
        """It differs after each run of the filter, and after each point of the search."""
        points = len(self.search.evaluations.heights) if self.search.evaluations else 0
        return np.random.default_rng([self.runs.seed, self.runs.runs, points, 1])


class EstimatedMarginal(Marginal):
    """θ's marginal posterior, by the filter's estimates."""

    is_noisy = is_unbiased = True

    def __init__(self, prior: ThetaPrior, walker: ParticleWalker) -> None:
        super().__init__(prior)
        self._walker, self._search = walker, walker.search
        self._last: tuple[Floats, float] = (walker.theta, -math.inf)

    def work_done(self) -> int:
        return self._walker.work_done

    def own(self, theta: Floats) -> Floats:
        return theta[local.others] if (local := self._walker.local) else theta

    def whole(self, theta: Floats) -> Floats:
        return local.whole(theta, self._walker.effects) if (local := self._walker.local) else theta

    def approach(self, theta: Floats, *, widely: bool) -> Floats | None:
        """The walker's search for a start has already found the posterior."""
        found = self._walker.kept_theta
        return found if widely and not np.array_equal(theta, found) else None

    def begin(self, theta: Floats) -> bool:
        assert self._search.evaluations
        self.approximation = self._search.evaluations.approximation
        if self.is_learning and self._walker.stays[0] % 2:
            self._walker.redraw()
        return super().begin(theta)

    def weigh(self, point: Floats) -> None:
        super().weigh(point)
        if self.is_learning and (found := self._search.evaluations):
            self._search.evaluations = found.including(point, self.scored_height)

    def log_evidence(self, theta: Floats, floor: float) -> float:
        self._last = (theta, self._walker.runs.run(theta).log_evidence)
        return self._last[1]

    def kept_log_evidence(self) -> float:
        return self._walker.kept

    def accept(self) -> None:
        self._walker.keep(*self._last)

    def occupancy(self) -> Ints:
        return self._walker.occupancy()

    def merit(self, proposal: Scored) -> float:
        return proposal.is_accepted / max(self._walker.redraw_chance, 0.2)

    def tune(self, theta: Floats, typical: Floats) -> Floats:
        assert self._search.evaluations
        self._search.evaluations = self._search.evaluations.refitted(enough_points(len(theta)))
        self.visited = self.visited[:0]
        return theta
