"""The assimilation cycle: each window starts from a distribution fitted to an earlier one's end."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from abmda._jit import Flags, Ints
from abmda._polyhedron.reachability import action_function
from abmda._problem.births import parent_matrix
from abmda._running.storage.archive import Arrays
from abmda._samplers.states import nested, part
from abmda._sequential.chains.all_chains import move, refixed
from abmda._sequential.chains.extension import extended
from abmda._sequential.chains.one_chain import OutOfReachError
from abmda._sequential.chains.population import Population
from abmda._sequential.methods.families import FittedLaw, fit
from abmda._sequential.methods.interface import Draws, Estimate, Turn, draws_arrays, draws_of
from abmda._sequential.methods.losses import COMPARED, losses
from abmda._sequential.settings import FilterSettings
from abmda._sequential.windows.timeline import Timeline

_FAMILIES = {
    "poisson": "independent Poisson counts, which neither conserve agents nor keep correlations",
    "grouped": "counts that keep the spread of some groups' totals, and no other correlation",
}


@dataclass(frozen=True)
class Cycle:
    population: Population = field(default_factory=Population)
    fits: Mapping[int, FittedLaw] = field(
        default_factory=dict
    )  # given the observations up to each time
    # Some of the draws that the last few were fitted to, and their ESS.
    samples: Mapping[int, tuple[Draws, float]] = field(default_factory=dict)

    @property
    def fixed(self) -> int:
        return self.population.fixed

    def too_late(self, timeline: Timeline, terms: Ints) -> Flags:
        return timeline.due[terms] <= self.fixed

    def after(self, turn: Turn) -> tuple["Cycle", Estimate]:
        timeline, problem, before = turn.timeline, turn.timeline.problem, self.population
        unaware = timeline.due[turn.fresh].min(initial=turn.end)
        fits = {t: each for t, each in self.fits.items() if t < unaware}
        for fixed in turn.cuts(turn.settings.lag or 0, before.floor, among=fits):
            population = refixed(turn, before, fixed, tallied=False, kept_whole=False)
            if population.chains[0].particles:
                # A path jumps wherever a window began, so it is of use only up to the first jump.
                population = extended(
                    turn, population, fixed + 1 if fixed < before.fixed else turn.now
                )
            start = fits[fixed].start(problem) if fixed >= 0 else None
            try:
                moved = move(turn, population, start, fits[fixed][-2:] if start else None)
                break
            except OutOfReachError:
                continue
        draws, ess = moved.estimate.draws, moved.estimate.ess
        grouped = turn.settings.family == "grouped"
        fits[turn.end] = fit(problem, draws, self._reachable(turn), ess, grouped=grouped)
        kept = {t: each for t, each in fits.items() if t >= moved.population.floor}
        warnings = list(moved.estimate.warnings)
        if fixed in self.samples:
            warnings += losses(turn, fixed, fits[fixed], *self.samples[fixed])
        some = draws.take(np.arange(0, len(draws.theta), -(-len(draws.theta) // COMPARED)))
        samples = {t: each for t, each in self.samples.items() if t >= fixed and t in kept}
        samples[turn.end] = some, ess
        return Cycle(moved.population, kept, samples), moved.estimate._replace(warnings=warnings)

    def approximations(self, timeline: Timeline, settings: FilterSettings) -> list[str]:
        found = (
            "The cycle is approximate, however many particles it has: each window starts from "
            f"{_FAMILIES[str(settings.family)]}, fitted to an earlier window's draws."
        )
        theta = "The parameters start from a fitted Gaussian, independent of those counts."
        return [found, theta] if timeline.problem.parameters else [found]

    def arrays(self, timeline: Timeline) -> dict[str, np.ndarray]:
        arrays = nested("population", self.population.arrays())
        for t, each in self.fits.items():
            arrays |= nested(f"fit {t}", each._asdict())
        for t, (draws, ess) in self.samples.items():
            arrays |= nested(f"sample {t}", draws_arrays(draws) | {"ess": np.array(ess)})
        return arrays | {"times": np.array(list(self.fits))}

    @classmethod
    def of_arrays(cls, timeline: Timeline, arrays: Arrays) -> "Cycle":
        fits = {t: FittedLaw(**part(f"fit {t}", arrays)) for t in arrays["times"].tolist()}
        samples = {
            t: (draws_of(sample, timeline.problem.states), float(sample["ess"]))
            for t in fits
            if (sample := part(f"sample {t}", arrays))
        }
        return cls(Population.of_arrays(part("population", arrays)), fits, samples)

    def _reachable(self, turn: Turn) -> Flags:
        """The states that the model can reach at the window's end, whatever was observed."""
        problem = turn.timeline.problem
        dynamics, effect = problem.dynamics, action_function(problem)
        reached = self.fits[turn.now].rate > 0 if self.fits else np.zeros(problem.states, bool)
        for t in range(turn.now + 1, turn.end + 1):
            taken = dynamics.possible[dynamics.program[max(t - 1, 0)]] & reached[:, None]
            births = problem.births
            taken[births.heir, births.column] = parent_matrix(problem) @ reached > 0
            reached = taken.ravel() @ effect > 0
            injections = turn.timeline.injections(t - 1, t)
            sites = np.repeat(injections.high > 0, np.diff(injections.sums.member_start))
            reached[injections.sums.member[sites] % problem.states] = True
        return reached
