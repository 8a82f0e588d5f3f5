"""What the chains of the basis sampler share: the network, and its sparse basis."""

import numpy as np

from abmda._errors import InputError
from abmda._jit import Floats
from abmda._memory import memory
from abmda._polyhedron.reachability import reach
from abmda._problem.problem import Problem
from abmda._samplers.basis.guides import Rates
from abmda._samplers.basis.network import build_network
from abmda._samplers.basis.walk import new_walk
from abmda._samplers.basis.walker import BasisWalker
from abmda._samplers.crowding import may_be_crowded
from abmda._samplers.interface import Sampler, Walker
from abmda._samplers.stream import new_stream

_EVENT_BYTES = 900  # at the peak of set-up


class BasisSampler(Sampler):
    name = "basis"

    def __init__(self, problem: Problem, *, guided: bool | None = None) -> None:
        """Unless `guided` says, it adds the guided moves if there are births or a crowd."""
        _check_size(problem)
        columns, self._network, self._moves = build_network(problem)
        self._layout = None
        if guided is None:  # where the readings leave one trajectory, there is nothing to guide
            guided = len(self._moves.free) > 0 and (problem.has_births or may_be_crowded(problem))
        self._wants_guide = guided
        if self._wants_guide:
            from abmda._samplers.guided.stages import lay_out

            self._layout = lay_out(problem)
        self.starts_by_solver = self._layout is None
        self._problem = problem
        self._edges, self._rates = (columns.events, columns.sites), Rates(columns)

    def warnings(self) -> list[str]:
        unguided = (
            "the basis sampler went without its guide for crowds, since too many states interact "
            "or too many events are possible. The chains may mix very slowly, most of all in the "
            "parameters: use fewer states or longer steps, or try --sampler particle"
        )
        return super().warnings() + [unguided] * bool(self._wants_guide and not self._layout)

    def walker(self, theta: Floats, rng: np.random.Generator) -> Walker:
        walk = new_walk(self._problem, self._network, self._moves, theta, new_stream(rng))
        local = BasisWalker(self._problem, walk, *self._edges, self._rates, self.switches)
        if self._layout is None:
            return local
        from abmda._samplers.guided.walker import GuidedWalker

        return GuidedWalker(self._problem, self._layout, local, theta, rng, self.switches)


def _check_size(problem: Problem) -> None:
    if problem.steps * problem.states * problem.actions * _EVENT_BYTES <= memory():
        return
    events = np.count_nonzero(reach(problem).events)
    if events * _EVENT_BYTES > memory():
        raise InputError(
            f"the problem is too large for the basis sampler: {events:,} possible events need "
            f"about {events * _EVENT_BYTES / 1e9:,.1f} GB, but this machine has "
            f"{memory() / 1e9:,.1f} GB. Use the lineage sampler, fewer steps or smaller axes"
        )
