"""What a run keeps of some of its draws, for predictive checks and leave-one-out."""

from typing import cast

import numpy as np

from abmda._jit import Floats
from abmda._problem.problem import Problem
from abmda._results.checking.components import ObservedComponents
from abmda._results.checking.observed import ObservedRows
from abmda._samplers.chain import Chain
from abmda._samplers.interface import Sampler
from abmda._samplers.summed import SummingSampler, SummingWalker

_MOST_NUMBERS, _DRAWS = 300_000, (400, 1000)  # over all chains


class Recorder:
    """Cuts a draw down to one flat row: the chain's sweeps, θ, the observed sums, the evidence."""

    def __init__(self, problem: Problem, sampler: Sampler) -> None:
        of_state = sampler.independent_components() if isinstance(sampler, SummingSampler) else None
        self.rows, self.components = ObservedRows(problem), ObservedComponents(problem, of_state)
        parts = (1, len(problem.parameters), len(self.rows.terms), len(self.components.chosen))
        *self._cuts, self.width = np.cumsum(parts).tolist()
        self.most = int(np.clip(_MOST_NUMBERS // self.width, *_DRAWS))

    def record(self, chain: Chain) -> Floats:
        counts, evidence = self.rows.counts(chain.trajectory(), chain.occupancy()), np.zeros(0)
        if len(chosen := self.components.chosen):
            evidence = cast(SummingWalker, chain.walker).log_evidence_by_component()[chosen]
        return np.concatenate([[chain.sweeps], chain.theta, counts, evidence])

    def parts(self, records: Floats) -> list[Floats]:
        return np.split(records, self._cuts, axis=-1)
