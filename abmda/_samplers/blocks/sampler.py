"""The forward-backward sampler in its form for blocks that may read each other."""

import numpy as np

from abmda._jit import Floats, Ints
from abmda._problem.births import refuse_births
from abmda._problem.problem import Problem
from abmda._samplers.blocks.caps import Structures
from abmda._samplers.blocks.partition import Partition, partition
from abmda._samplers.blocks.search import suited_theta
from abmda._samplers.blocks.trellis import TooLargeError
from abmda._samplers.blocks.walker import BlockWalker
from abmda._samplers.components.components import refusal
from abmda._samplers.interface import Sampler


class BlockSampler(Sampler):
    name = "forward-backward"

    def __init__(self, problem: Problem, parts: Partition | None = None) -> None:
        refuse_births(problem, "forward-backward")
        if not (problem.steps and len(problem.sites)):
            raise refusal("it has no steps, or no agents")
        try:
            self.structures = Structures(problem, parts or partition(problem))
        except TooLargeError as error:
            raise refusal(str(error)) from None
        # Which individual meets an exact total, as an index case does, can change but seldom.
        self.has_slow_cells = self.structures.first.has_bounded_sums

    def walker(self, theta: Floats, rng: np.random.Generator) -> BlockWalker:
        return BlockWalker(self.structures, theta, rng, self.switches)

    def independent_components(self) -> Ints | None:
        first = self.structures.first
        return first.block if first.is_independent else None

    def suit_theta(self, theta: Floats, rng: np.random.Generator) -> Floats:
        return suited_theta(self.structures.first, theta, rng)
