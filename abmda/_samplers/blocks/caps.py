"""The cap on the agents in a block, which matters only where arrivals or births have no bound."""

import numpy as np

from abmda._problem.problem import Problem
from abmda._samplers.blocks.partition import Partition, known_agents
from abmda._samplers.blocks.structure import Structure
from abmda._samplers.blocks.trellis import TooLargeError, unroll
from abmda._samplers.components.components import check_one_sum_each

_MOST_AGENTS = 60
_MARGIN = 3  # a first cap, over what is known to be there


class Structures:
    """A problem's structure under each cap that a chain has needed. Each raises TooLargeError."""

    def __init__(self, problem: Problem, parts: Partition) -> None:
        check_one_sum_each(problem)
        self.problem, self._parts = problem, parts
        self._made: dict[int, Structure | TooLargeError] = {}
        self.first = self.under(known_agents(problem, parts) + _MARGIN)
        if self.first.layout.is_cut.any():  # better refused now than cut short later
            self.first = self.under(2 * self.first.cap)
        while self.first.layout.is_cut[self.first.edges == 0].any():
            self.first = self.wider(self.first)

    def under(self, cap: int) -> Structure:
        if cap > _MOST_AGENTS:
            raise TooLargeError(f"a block may hold over {_MOST_AGENTS} agents")
        if cap not in self._made:
            try:
                trellis = unroll(self.problem, self._parts, cap)
                self._made[cap] = Structure(self.problem, self._parts, trellis, cap)
            except TooLargeError as error:
                self._made[cap] = error
        if isinstance(made := self._made[cap], TooLargeError):
            raise TooLargeError(*made.args)
        return made

    def wider(self, structure: Structure) -> Structure:
        return self.under(structure.cap + 1 + structure.cap // 3)

    def refutation(self) -> str:
        """Why no trajectory fits, if some block has no history under any cap. Otherwise nothing."""
        refuted = np.flatnonzero(self.first.edges == 0)
        if not len(refuted):
            return ""
        from abmda._samplers.blocks.contradiction import explanation

        return explanation(self.problem, self._parts, self.first.cap, refuted[0])
