"""A problem's layout under one cap on a block's agents, and what follows from it for the moves."""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from abmda._jit import Floats, Ints, kernel
from abmda._problem.arrays import UNBOUNDED, Kinds, Tables, Tape
from abmda._problem.graphs import label_components
from abmda._problem.problem import Problem
from abmda._problem.tables import log_term
from abmda._samplers.blocks.layout import lay_out
from abmda._samplers.blocks.partition import Partition
from abmda._samplers.blocks.tally import BlockTallier
from abmda._samplers.blocks.trades import Partners, partners_of
from abmda._samplers.blocks.trellis import Trellis
from abmda._samplers.blocks.weights import Formulas
from abmda._tracing.instructions import Op

_MOST_VARIANTS = 64
_NEAR_CAP = 0.7
_RARE = 1e-4


class Structure:
    def __init__(self, problem: Problem, parts: Partition, trellis: Trellis, cap: int) -> None:
        self.problem, self.block, self.cap = problem, parts.block, cap
        self._occupancy = trellis.occupancy
        self.layout = layout = lay_out(problem, parts, trellis)
        graph, varying, links = layout.graph, layout.varying, layout.links
        self.edges = np.diff(graph.edge_start[graph.level_start[:: problem.steps + 2]].astype(int))
        self.movable: Ints = np.flatnonzero(self.edges > problem.steps + 1)

        free = np.zeros(len(layout.factors.low), bool)  # can its sum change?
        free[varying.stake_factor[np.diff(varying.share_start) > 1]] = True
        is_bounded = (layout.factors.low > 0) | (layout.factors.high < UNBOUNDED)
        self.has_bounded_sums = bool((free & is_bounded).any())
        self.is_independent = not (len(varying.stake_factor) or links.in_doubt.any())

        # About the nanoseconds that a scan takes, and a θ's density with its weights and without.
        self.score_work = 100_000 + 5 * layout.reading.law.size + 300 * len(layout.laws.program)
        self.weights_work = 6 * len(links.term_effect) + 30 * len(problem.tape.weights.data)
        doubts = np.bitwise_count(links.in_doubt.view(np.uint64)).sum(axis=1)
        reading = np.diff(links.start) * np.diff(links.signal_start) * (doubts > 0) * (10 + doubts)
        self.work = int((10 * self.edges + reading + 400)[self.movable].sum())

        self.formulas = Formulas(problem.tape)
        by_formula = self.formulas.parameters
        by_law = _parameters(layout.laws.tape, np.arange(len(layout.laws.program)))
        by_kind = _parameters(problem.tape, problem.kinds.program)
        self.read_by_weights = frozenset().union(*by_formula.values())
        self.read_by_laws = frozenset().union(*by_law.values())
        self.read_by_terms = frozenset().union(*by_kind.values())
        self.read_by_checks = frozenset().union(
            *_parameters(problem.tape, problem.tape.checks).values()
        )
        entry = layout.laws.tape.entry
        self.law_reads = np.zeros((len(problem.parameters), len(entry)), bool)
        for first, parameters in by_law.items():
            self.law_reads[np.ix_(list(parameters), entry == first)] = True
        together = [*by_kind.values()]
        for law in np.unique(entry, return_index=True)[1]:
            weighed = (by_formula.get(each, ()) for each in layout.reading.formula[law].tolist())
            together.append(by_law[entry[law]].union(*weighed))
        # Given the histories, the parameters of different groups are independent.
        self.groups = _groups(together, len(problem.parameters))

    @property
    def is_tabled(self) -> bool:
        """Has every reader's law a table, under any wider cap too?"""
        reading = self.layout.reading
        is_tabled = reading.first_row[reading.law[reading.law >= 0]] >= 0
        return bool(is_tabled.all()) and not self.layout.is_cut.any()

    @cached_property
    def tallier(self) -> BlockTallier:
        return BlockTallier(self.problem, self.layout)

    @cached_property
    def partners(self) -> Partners:
        return partners_of(self.layout, self.movable)

    def variants(self, occupancy: Ints, block: int, t: int) -> Iterator[Ints]:
        """One time's `occupancy` [S], with the block's at each of its first few nodes in turn."""
        first, end = self.layout.graph.level_start[block * (self.problem.steps + 2) + t + 1 :][:2]
        for node in range(first, min(end, first + _MOST_VARIANTS)):
            yield occupancy * (self.block != block) + self._occupancy[[node]].toarray()[0]

    def presses_on_cap(self, paths: Ints, theta: Floats) -> bool:
        """Does a block come near the cap, or may the arrivals alone pass it?"""
        problem, layout, cut = self.problem, self.layout, np.flatnonzero(self.layout.is_cut)
        if not len(cut):
            return False
        root = layout.graph.level_start[cut * (problem.steps + 2), None]
        most = layout.agents[root + layout.graph.target[paths[cut]]]
        litter = np.diff(problem.dynamics.result_start).max()
        if most.max() > _NEAR_CAP * self.cap or most[:, :-1].max() * litter > self.cap:
            return True
        kinds = problem.injections.term_kind[problem.injections.high > self.cap]
        tables = problem.tables(theta)
        return _most_beyond(problem.tape, problem.kinds, tables, np.unique(kinds), self.cap) > _RARE


@kernel
def _most_beyond(tape: Tape, kinds: Kinds, tables: Tables, chosen: Ints, cap: int) -> float:
    """The greatest probability that any of these kinds gives to more than `cap`."""
    most = 0.0
    for kind in chosen:
        left = 1.0
        for n in range(cap + 1):
            left -= math.exp(log_term(tape, kinds, tables, kind, n))
        most = max(most, left)
    return most


def _parameters(tape: Tape, programs: Ints) -> dict[int, frozenset[int]]:
    """Those that the code at each of these programs' entries reads."""
    stops, found = np.flatnonzero(tape.code[:, 0] == Op.STOP), {}
    for entry in np.unique(tape.entry[programs]).tolist():
        lines = tape.code[entry : stops[stops >= entry][0]]
        found[entry] = frozenset(lines[lines[:, 0] == Op.PARAMETER, 2].tolist())
    return found


def _groups(together: list[frozenset[int]], count: int) -> list[Ints]:
    """The sets of parameters that no chain of these sets joins."""
    pairs = np.array([(min(some), each) for some in together for each in some], int).reshape(-1, 2)
    label = label_components(count, (pairs[:, 0], pairs[:, 1]))
    return [np.flatnonzero(label == group) for group in np.unique(label)]
