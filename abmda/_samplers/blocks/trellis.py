"""Every history that a block's own readings allow, as the paths of a layered graph.

A *node* is what the block's future depends on at one time: its occupancy, and the running sum of
each observation that is under way. An *edge* into time t is one choice of the actions at t - 1
and of the arrivals at t. Each block has a root, so time t's nodes are its *level* t + 1.

All blocks are unrolled together, a time at a time, as rows of sparse matrices.
"""

import math
from functools import cache
from itertools import combinations, combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import gammaln

from abmda._jit import Flags, Floats, Ints
from abmda._problem.problem import Problem
from abmda._problem.ragged import spread
from abmda._problem.sums import owners, starts
from abmda._samplers.blocks.partition import Partition
from abmda._samplers.blocks.ragged import distinct, entries, grouped, matrix

_MOST_IN_A_LAYER = 30_000  # edges of one block
_MOST_EDGES = 30_000_000


class TooLargeError(Exception):
    """The trellis would pass its limits. The message is a clause that says which."""


class Trellis(NamedTuple):
    """Nodes are in order of block and level, and edges in order of their source."""

    level_start: Ints  # [block * (T + 2) + level]: its first node
    occupancy: sparse.csr_array  # [node, state]
    source: Ints  # [edge]
    target: Ints
    content: sparse.csr_array  # [edge, state * A + action, and after those each site]
    closing: sparse.csr_array  # [edge, part]: one more than the sum of each part that ends here
    log_ways: Floats  # [edge]: the multinomial coefficients
    is_cut: Flags  # [block]: did the cap on its agents leave out any edge?


class _Edges(NamedTuple):
    """Some of one layer's, perhaps with choices still to make."""

    source: Ints
    content: sparse.csr_array
    agents: Ints  # that they leave
    log_ways: Floats

    def take(self, rows: Ints) -> "_Edges":
        return _Edges._make(field[rows] for field in self)


class _Layer(NamedTuple):
    edges: _Edges
    closing: sparse.csr_array
    target: Ints
    block: Ints  # [target node]
    occupancy: sparse.csr_array


def unroll(problem: Problem, parts: Partition, cap: int, only: int | None = None) -> Trellis:
    """With at most `cap` agents in a block. A block that no history fits has a bare root.

    So have all but one, if `only` names it.
    """
    return _Unrolling(problem, parts, cap).trellis(only)


class _Unrolling:
    def __init__(self, problem: Problem, parts: Partition, cap: int) -> None:
        self._problem, self._parts, self._cap, self._budget = problem, parts, cap, _MOST_EDGES
        dynamics, states, sites = problem.dynamics, problem.states, problem.sites
        self._events = states * problem.actions
        self._litter = np.diff(dynamics.result_start).reshape(states, problem.actions)
        item = np.append(owners(dynamics.result_start), self._events + np.arange(len(sites)))
        result = np.append(dynamics.result, sites % states)
        self._effect = matrix(item, result, 1, (self._events + len(sites), states))
        self._site_factor = owners(problem.injections.sums.member_start)
        self._pattern = distinct(*dynamics.possible.T)[1]  # of each program's possible actions
        self._is_cut = np.zeros(parts.blocks, bool)
        # Others may make up what one block's part of a shared sum lacks.
        is_whole = np.bincount(parts.part_factor)[parts.part_factor] == 1
        self._low = parts.factors.low[parts.part_factor] * is_whole
        self._high = parts.factors.high[parts.part_factor]
        # The nodes that the next layer leaves from.
        self._block = np.arange(parts.blocks)
        self._occupancy = sparse.csr_array((parts.blocks, states), dtype=np.int64)
        self._sums = sparse.csr_array((parts.blocks, len(self._low)), dtype=np.int64)

    def trellis(self, only: int | None) -> Trellis:
        layers = []
        for t in range(self._problem.steps + 1):
            count = len(self._block)
            nothing = sparse.csr_array((count, self._effect.shape[0]), dtype=np.int64)
            edges = _Edges(np.arange(count), nothing, np.zeros(count, np.int64), np.zeros(count))
            if only is not None and not t:
                edges = edges.take(np.array([only]))
            layers.append(self._observe(self._arrive(self._act(edges, t - 1), t), t))
            self._budget -= len(layers[-1].target)
        return self._joined(_without_dead_ends(layers, self._parts.blocks))

    def _act(self, edges: _Edges, t: int) -> _Edges:
        """Share out the agents of each node's first occupied state, then of its second..."""
        problem, start = self._problem, self._occupancy.indptr
        for k in range(np.diff(start).max(initial=0)):
            place = start[edges.source] + k
            has = place < start[edges.source + 1]
            place = place * has
            state, n = self._occupancy.indices[place], self._occupancy.data[place] * has
            program = problem.dynamics.program[t, state]
            first, sort = distinct(n, self._pattern[program])
            allowed = problem.dynamics.possible[program[first]]
            options = [
                _sharings(int(agents), tuple(row), problem.fermionic)
                for agents, row in zip(n[first], allowed.tolist(), strict=True)
            ]
            option_start = starts(np.array([len(each) for each in options], np.int64))
            parent, option = self._spread(edges, option_start, sort)
            taken, state = np.concatenate(options)[option], state[parent].astype(np.int64)
            row, action = np.nonzero(taken)
            edges = self._extended(
                edges.take(parent),
                (row, state[row] * problem.actions + action, taken[row, action]),
                (taken * self._litter[state]).sum(axis=1),
                gammaln(n[parent] + 1) - gammaln(taken + 1).sum(axis=1),
            )
        return self._within_cap(edges)

    def _arrive(self, edges: _Edges, t: int) -> _Edges:
        """Choose the arrivals at each block's first site of time t, then at its second..."""
        problem, injections = self._problem, self._problem.injections
        sites = np.flatnonzero(problem.sites // problem.states == t)
        block = self._parts.block[problem.sites[sites] % problem.states]
        start, order = grouped(block, self._parts.blocks)
        sites, is_lone = sites[order], np.diff(injections.sums.member_start) == 1
        last_factor, so_far = np.full(len(edges.source), -1), np.zeros(len(edges.source), np.int64)
        for k in range(np.diff(start).max()):
            block = self._block[edges.source]
            has = start[block] + k < start[block + 1]
            site = sites[(start[block] + k) * has]
            factor = self._site_factor[site]
            so_far *= factor == last_factor
            least = injections.low[factor] * is_lone[factor] * has
            most = (injections.high[factor] - so_far) * has
            room = self._cap - edges.agents
            self._is_cut[block[most > room]] = True
            choices = starts((np.minimum(most, room) - least + 1).clip(0))
            parent, option = self._spread(edges, choices, np.arange(len(block)))
            n = least[parent] + option - choices[parent]
            row = np.flatnonzero(n)
            arrivals = (row, self._events + site[parent[row]], n[row])
            edges = self._extended(edges.take(parent), arrivals, n, -gammaln(n + 1))
            last_factor, so_far = factor[parent], so_far[parent] + n
        return edges

    def _observe(self, edges: _Edges, t: int) -> _Layer:
        """Add to the sums, keep the edges that fit their bounds, and find where they lead."""
        parts, states, events = self._parts, self._problem.states, self._events
        occupancy = edges.content @ self._effect
        by_event = parts.event_parts[max(t - 1, 0) * events : max(t, 1) * events]
        by_cell = parts.cell_parts[t * states : (t + 1) * states]
        sums = self._sums[edges.source] + occupancy @ by_cell
        sums += edges.content @ sparse.vstack([by_event, parts.site_parts], format="csr")

        ending = np.flatnonzero(parts.part_layer == t)
        start, order = grouped(parts.part_block[ending], parts.blocks)
        row, place = spread(start, self._block[edges.source])
        closing = matrix(row, ending[order][place], 1, sums.shape)
        row, part, value = entries(sums + closing)
        ends = parts.part_layer[part] == t
        fits = np.ones(len(edges.source), bool)
        fits[row[(value - ends > self._high[part]) | (ends & (value <= self._low[part]))]] = False
        kept = np.flatnonzero(fits)
        closing = matrix(row[ends], part[ends], value[ends], sums.shape)[kept]
        sums = matrix(row[~ends], part[~ends], value[~ends], sums.shape)[kept]

        edges, occupancy = edges.take(kept), occupancy[kept]
        block = self._block[edges.source]
        first, target = distinct(block, occupancy, sums)
        self._block, self._occupancy, self._sums = block[first], occupancy[first], sums[first]
        return _Layer(edges, closing, target, self._block, self._occupancy)

    def _spread(self, edges: _Edges, start: Ints, chosen: Ints) -> tuple[Ints, Ints]:
        sizes = np.diff(start)[chosen]
        if np.bincount(self._block[edges.source], sizes).max(initial=0) > _MOST_IN_A_LAYER:
            raise TooLargeError(_TOO_MANY_WAYS)
        if sizes.sum() > self._budget:
            raise TooLargeError("its blocks' histories would take too much memory")
        return spread(start, chosen)

    def _extended(
        self, edges: _Edges, added: tuple[Ints, Ints, Ints], agents: Ints, log_ways: Floats
    ) -> _Edges:
        content = edges.content + matrix(*added, edges.content.shape)
        return _Edges(edges.source, content, edges.agents + agents, edges.log_ways + log_ways)

    def _within_cap(self, edges: _Edges) -> _Edges:
        over = edges.agents > self._cap
        self._is_cut[self._block[edges.source[over]]] = True
        return edges.take(np.flatnonzero(~over)) if over.any() else edges

    def _joined(self, layers: list[_Layer]) -> Trellis:
        blocks, levels = self._parts.blocks, len(layers) + 1
        sizes = np.array([blocks, *(len(each.block) for each in layers)])
        first = starts(sizes)
        block = np.concatenate([np.arange(blocks), *(each.block for each in layers)])
        level_start, order = grouped(block * levels + owners(first), blocks * levels)
        number = np.argsort(order)
        source = number[np.concatenate([e.edges.source + first[t] for t, e in enumerate(layers)])]
        target = number[np.concatenate([e.target + first[t + 1] for t, e in enumerate(layers)])]
        by_source = np.argsort(source, kind="stable")
        roots = sparse.csr_array((blocks, self._problem.states), dtype=np.int64)
        return Trellis(
            level_start=level_start,
            occupancy=sparse.vstack([roots, *(e.occupancy for e in layers)], format="csr")[order],
            source=source[by_source],
            target=target[by_source],
            content=sparse.vstack([e.edges.content for e in layers], format="csr")[by_source],
            closing=sparse.vstack([e.closing for e in layers], format="csr")[by_source],
            log_ways=np.concatenate([e.edges.log_ways for e in layers])[by_source],
            is_cut=self._is_cut,
        )


_TOO_MANY_WAYS = (
    f"the agents of one block can act and arrive in over {_MOST_IN_A_LAYER:,} ways at one time"
)


def _without_dead_ends(layers: list[_Layer], roots: int) -> list[_Layer]:
    alive, found = np.ones(len(layers[-1].block), bool), []
    for t, layer in reversed(list(enumerate(layers))):
        kept, nodes = np.flatnonzero(alive[layer.target]), np.flatnonzero(alive)
        target, edges = (alive.cumsum() - 1)[layer.target[kept]], layer.edges.take(kept)
        alive = np.full(len(layers[t - 1].block) if t else roots, t == 0)
        alive[edges.source] = True
        edges = edges._replace(source=(alive.cumsum() - 1)[edges.source])
        found.append(
            _Layer(edges, layer.closing[kept], target, layer.block[nodes], layer.occupancy[nodes])
        )
    return found[::-1]


@cache
def _sharings(agents: int, allowed: tuple[bool, ...], fermionic: bool) -> Ints:
    """[way, action]: how many of the agents take each."""
    actions = np.flatnonzero(allowed).tolist()
    if math.comb(agents + len(actions), agents) > _MOST_IN_A_LAYER * (agents + 1):
        raise TooLargeError(_TOO_MANY_WAYS)
    ways = (combinations if fermionic else combinations_with_replacement)(actions, agents)
    counted = [np.bincount(np.array(each, int), minlength=len(allowed)) for each in ways]
    return np.array(counted, np.int64).reshape(-1, len(allowed))
