"""What the chains of the basis sampler share: the network, and its sparse basis."""

import numpy as np
import psutil

from abmda._errors import InputError
from abmda._jit import Floats
from abmda._polyhedron.reachability import reach
from abmda._problem.problem import Problem
from abmda._samplers.basis.guides import Rates
from abmda._samplers.basis.network import build_network
from abmda._samplers.basis.walk import new_walk
from abmda._samplers.basis.walker import BasisWalker
from abmda._samplers.stream import new_stream

_EVENT_BYTES = 900  # at the peak of set-up


class BasisSampler:
    name = "basis"
    starts_by_solver = True
    draws_afresh = False
    suit_theta = None
    has_slow_cells = False

    def __init__(self, problem: Problem) -> None:
        _check_size(problem)
        self._problem = problem
        columns, self._network, self._moves = build_network(problem)
        self._edges, self._rates = (columns.events, columns.sites), Rates(columns)

    def walker(self, theta: Floats, rng: np.random.Generator) -> BasisWalker:
        walk = new_walk(self._problem, self._network, self._moves, theta, new_stream(rng))
        return BasisWalker(self._problem, walk, *self._edges, self._rates)


def _check_size(problem: Problem) -> None:
    memory = psutil.virtual_memory().total
    if problem.steps * problem.states * problem.actions * _EVENT_BYTES <= memory:
        return
    events = np.count_nonzero(reach(problem).events)
    if events * _EVENT_BYTES > memory:
        raise InputError(
            f"the problem is too large for the basis sampler: {events:,} possible events need "
            f"about {events * _EVENT_BYTES / 1e9:,.1f} GB, but this machine has "
            f"{memory / 1e9:,.1f} GB. Use the lineage sampler, fewer steps or smaller axes"
        )
