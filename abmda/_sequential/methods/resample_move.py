"""Resample-move with a fixed lag, in the waste-free form: every draw of a chain is a particle.

A window resamples one particle for each chain from forecasts of them all, which is exact as the
particles grow many. Where the weights are too thin for that, or say nothing of the pasts, each
chain goes on from a forecast of its own, and the new observations leave the fixed past as it was:
that is the paper's assumption about the lag. Where it does not hold, `rejuvenation.py` frees the
past now and then.
"""

from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from abmda._errors import InputError, SearchError
from abmda._jit import Flags, Ints
from abmda._results.text import counted
from abmda._running.storage.archive import Arrays
from abmda._samplers.states import nested, part
from abmda._sequential.chains.all_chains import Moved, chain_count, move, refixed
from abmda._sequential.chains.extension import extended, memory, weighed
from abmda._sequential.chains.one_chain import OutOfReachError
from abmda._sequential.chains.population import Population
from abmda._sequential.methods.interface import Estimate, Turn
from abmda._sequential.methods.lag import LONGEST, Revisions
from abmda._sequential.methods.rejuvenation import Rejuvenation
from abmda._sequential.settings import FilterSettings
from abmda._sequential.windows.timeline import Timeline

_EARLY_WINDOWS = 32  # in which all the past is kept, in case the agents turn out to remember it
_FEW_PASTS = 0.5  # of the chains
_STALE = (
    "The present depends on the fixed past, and the whole history could not be moved again, so the "
    "results lean on the early observations: {cause}"
)


@dataclass(frozen=True)
class ResampleMove:
    population: Population = field(default_factory=Population)
    revisions: Revisions = field(default_factory=Revisions.none)
    whole: Rejuvenation = field(default_factory=Rejuvenation)
    unweighed: int = 0  # windows that held a past fixed and did not weigh it
    closed: int = -1  # the last time that takes no more rows. A whole move does not change it

    @property
    def fixed(self) -> int:
        return self.population.fixed

    def too_late(self, timeline: Timeline, terms: Ints) -> Flags:
        return timeline.due[terms] <= self.closed

    def after(self, turn: Turn) -> tuple["ResampleMove", Estimate]:
        population, across, is_thin = self.population, False, False
        if population.chains:
            drawn = weighed(turn, population)
            population, across = drawn or (extended(turn, population, turn.now), False)
            is_thin = drawn is None and len(turn.fresh) > 0
        lag = self._lag(turn.timeline, turn.settings)
        cuts = list(turn.cuts(lag, earliest=population.floor))
        whole = self.whole._replace(new_rows=self.whole.new_rows + len(turn.fresh))
        if self.fixed < 0 <= cuts[0] and turn.now > 0 and not _past_matters(turn.timeline, whole):
            whole = whole.with_evidence(memory(turn, self.population, turn.end - cuts[0]))
        moved, whole, closed = _moved(turn, population, cuts, whole, is_thin=is_thin)

        estimate, is_fixed = moved.estimate, moved.population.fixed >= 0
        if is_fixed and _past_matters(turn.timeline, whole):
            # Chains that share a past agree, and seem to be worth more than they are.
            shared = 1 / moved.population.distinct_pasts - 1 / len(moved.population.chains)
            estimate = estimate._replace(ess=1 / (1 / estimate.ess + shared))
        revisions = self.revisions.after(
            estimate.moments, moved.mixing.noise, turn.end - turn.now, observed=len(turn.fresh) > 0
        )
        unweighed = self.unweighed + (is_fixed and len(turn.fresh) > 0 and not across)
        estimate = estimate._replace(measures={**estimate.measures, "resampled": float(across)})
        return ResampleMove(moved.population, revisions, whole, unweighed, closed), estimate

    def approximations(self, timeline: Timeline, settings: FilterSettings) -> list[str]:
        fixed, chains = self.population.fixed, chain_count(settings.particles)
        if fixed < 0:
            return ["Nothing is held fixed, so the only error is that of finitely many draws."]
        found = [
            f"The lag is {self._lag(timeline, settings)} steps. The times up to t = {fixed} are "
            f"fixed, so their statistics rest on at most {chains} trajectories."
        ]
        if _past_matters(timeline, self.whole):
            found.append(
                "The chains disagree as far as their fixed pasts do, of which about "
                f"{self.population.distinct_pasts:.0f} are distinct. The whole history was last "
                f"moved at t = {self.whole.last}, and moves again each time it grows by a tenth."
            )
        if self.unweighed:
            found.append(
                f"In {counted(self.unweighed, 'window')} the weights were too thin or too even to "
                "resample by, so those observations did not revise the fixed past. A longer lag "
                "makes that error smaller."
            )
        return found

    def arrays(self, timeline: Timeline) -> dict[str, np.ndarray]:
        return {
            **nested("population", self.population.arrays()),
            **nested("revisions", self.revisions._asdict()),
            **nested("whole", {k: np.array(each) for k, each in self.whole._asdict().items()}),
            "unweighed": np.array(self.unweighed),
            "closed": np.array(self.closed),
        }

    @classmethod
    def of_arrays(cls, timeline: Timeline, arrays: Arrays) -> "ResampleMove":
        population = Population.of_arrays(part("population", arrays))
        return cls(
            population,
            Revisions(**part("revisions", arrays)),
            Rejuvenation(**{name: each.item() for name, each in part("whole", arrays).items()}),
            int(arrays["unweighed"]),
            int(arrays.get("closed", population.fixed)),  # format 1 has neither this nor `whole`
        )

    def _lag(self, timeline: Timeline, settings: FilterSettings) -> int:
        if settings.lag is not None:
            return settings.lag
        # Through θ an observation bears on all the past, however soon the agents forget it.
        return LONGEST if timeline.problem.parameters else self.revisions.lag()


def _past_matters(timeline: Timeline, whole: Rejuvenation) -> bool:
    return bool(timeline.problem.parameters) or whole.agents_remember


def _moved(
    turn: Turn, population: Population, cuts: list[int], whole: Rejuvenation, *, is_thin: bool
) -> tuple[Moved, Rejuvenation, int]:
    """Over the window or over the whole history. Also the last time that takes no more rows."""
    if cuts[0] < 0:
        return _within(turn, population, -1, whole), whole.after_whole(turn.end), -1
    is_worn = is_thin or population.distinct_pasts < _FEW_PASTS * len(population.chains)

    def wants_whole() -> bool:
        is_wanted = whole.is_due(turn.end) or (is_worn and whole.can_spare(turn.end))
        return is_wanted and _past_matters(turn.timeline, whole)

    if turn.timeline.problem.parameters and population.floor >= 0:  # format 1 lost the early past
        return *_throughout(turn, population, whole), cuts[0]
    if not wants_whole():
        if (moved := _first_within(turn, population, cuts, whole)) is None:
            return *_throughout(turn, population, whole), -1
        whole = whole.with_evidence(moved.mixing.disagreement)
        if not wants_whole():
            return moved, whole, moved.population.fixed
    if not whole.is_due(turn.end):
        whole = whole._replace(spent=whole.spent + turn.end)
    try:
        return *_throughout(turn, population, whole), cuts[0]
    except (InputError, SearchError) as error:  # it may be too large, or have no start
        failure = error
    if (moved := _first_within(turn, population, cuts, whole)) is None:
        raise failure
    warnings = [*moved.estimate.warnings, _STALE.format(cause=failure)]
    moved = moved._replace(estimate=moved.estimate._replace(warnings=warnings, is_sound=False))
    return moved, whole.after_whole(turn.end), moved.population.fixed


def _first_within(
    turn: Turn, population: Population, cuts: list[int], whole: Rejuvenation
) -> Moved | None:
    """After the first cut that leaves the observations in reach, if any fixed past does."""
    for fixed in cuts[:-1]:
        with suppress(OutOfReachError):
            return _within(turn, population, fixed, whole)
    return None


def _within(turn: Turn, population: Population, fixed: int, whole: Rejuvenation) -> Moved:
    tallied = bool(turn.timeline.problem.parameters)
    kept_whole = _past_matters(turn.timeline, whole) or turn.number < _EARLY_WINDOWS
    return move(turn, refixed(turn, population, fixed, tallied=tallied, kept_whole=kept_whole))


def _throughout(
    turn: Turn, population: Population, whole: Rejuvenation
) -> tuple[Moved, Rejuvenation]:
    """The whole history needs a sampler, a tuning and a thinning of its own, unlike a window's."""
    untuned = [chain._replace(tuning={}) for chain in population.chains]
    thinning = whole.thinning or population.thinning
    start = replace(population, chains=untuned, thinning=thinning, sampler="")
    moved = _within(turn, start, -1, whole)
    whole = whole.after_whole(turn.end)._replace(thinning=moved.population.thinning)
    pairs = zip(moved.population.chains, population.chains, strict=True)
    chains = [chain._replace(tuning=before.tuning) for chain, before in pairs]
    return moved._replace(population=replace(population, chains=chains, fixed=-1, floor=-1)), whole
