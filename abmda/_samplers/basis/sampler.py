"""What the chains of the basis sampler share: the network, and its sparse basis."""

import numpy as np

from abmda._jit import Floats
from abmda._problem.problem import Problem
from abmda._samplers.basis.guides import Rates
from abmda._samplers.basis.network import build_network
from abmda._samplers.basis.walk import new_walk
from abmda._samplers.basis.walker import BasisWalker
from abmda._samplers.stream import new_stream


class BasisSampler:
    name = "basis"

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        columns, self._network, self._moves = build_network(problem)
        self._edges, self._rates = (columns.events, columns.sites), Rates(columns)

    def walker(self, theta: Floats, rng: np.random.Generator) -> BasisWalker:
        walk = new_walk(self._problem, self._network, self._moves, theta, new_stream(rng))
        return BasisWalker(self._problem, walk, *self._edges, self._rates)
