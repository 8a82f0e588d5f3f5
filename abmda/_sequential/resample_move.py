"""Resample-move with a fixed lag, in the waste-free form: every draw of a chain is a particle.

A window resamples one particle for each chain from forecasts of them all, which is exact as the
particles grow many. Where the weights are too thin for that, or say nothing of the pasts, each
chain goes on from a forecast of its own, and the new observations leave the fixed past as it was:
that is the paper's assumption about the lag.
"""

from dataclasses import dataclass, field

import numpy as np

from abmda._jit import Flags, Ints
from abmda._results.text import counted
from abmda._running.store import Arrays
from abmda._samplers.states import nested, part
from abmda._sequential.chains import Population
from abmda._sequential.extension import extended, weighed
from abmda._sequential.lag import LONGEST, Revisions
from abmda._sequential.method import Estimate, Turn
from abmda._sequential.moving import chain_count, move, refixed
from abmda._sequential.settings import Settings
from abmda._sequential.timeline import Timeline
from abmda._sequential.walk import OutOfReachError


@dataclass(frozen=True)
class ResampleMove:
    population: Population = field(default_factory=Population)
    revisions: Revisions = field(default_factory=Revisions.none)
    unweighed: int = 0  # windows that held a past fixed and did not weigh it

    @property
    def fixed(self) -> int:
        return self.population.fixed

    def too_late(self, timeline: Timeline, terms: Ints) -> Flags:
        return timeline.due[terms] <= self.fixed

    def after(self, turn: Turn) -> tuple["ResampleMove", Estimate]:
        population, across = self.population, False
        if population.chains:
            drawn = weighed(turn, population)
            population, across = drawn or (extended(turn, population, turn.now), False)
        lag = self._lag(turn.timeline, turn.settings)
        # Format 1 kept too little of a long past for it to be tallied again.
        is_lost = population.floor >= 0 and turn.timeline.problem.parameters
        for fixed in [-1] if is_lost else turn.cuts(lag, earliest=population.floor):
            try:
                moved = move(turn, refixed(turn, population, fixed, tallied=True))
                break
            except OutOfReachError:
                continue
        revisions = self.revisions.after(
            moved.estimate.moments, moved.noise, turn.end - turn.now, observed=len(turn.fresh) > 0
        )
        unweighed = self.unweighed + (fixed >= 0 and len(turn.fresh) > 0 and not across)
        measures = {**moved.estimate.measures, "resampled": float(across)}
        estimate = moved.estimate._replace(measures=measures)
        return ResampleMove(moved.population, revisions, unweighed), estimate

    def approximations(self, timeline: Timeline, settings: Settings) -> list[str]:
        fixed, chains = self.population.fixed, chain_count(settings.particles)
        if fixed < 0:
            return ["Nothing is held fixed, so the only error is that of finitely many draws."]
        found = [
            f"The lag is {self._lag(timeline, settings)} steps. The times up to t = {fixed} are "
            f"fixed, so their statistics rest on at most {chains} trajectories."
        ]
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
            "unweighed": np.array(self.unweighed),
        }

    @classmethod
    def of_arrays(cls, timeline: Timeline, arrays: Arrays) -> "ResampleMove":
        population = Population.of_arrays(part("population", arrays))
        return cls(population, Revisions(**part("revisions", arrays)), int(arrays["unweighed"]))

    def _lag(self, timeline: Timeline, settings: Settings) -> int:
        if settings.lag is not None:
            return settings.lag
        # Through θ an observation bears on all the past, however soon the agents forget it.
        return LONGEST if timeline.problem.parameters else self.revisions.lag()
