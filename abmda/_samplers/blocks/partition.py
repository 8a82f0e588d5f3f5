"""A problem's blocks, and each block's part of each sum that has a probability."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from abmda._jit import Floats, Ints
from abmda._problem.arrays import UNBOUNDED
from abmda._problem.chances import equal_sites
from abmda._problem.graphs import label_components
from abmda._problem.problem import Problem
from abmda._problem.sums import owners, starts
from abmda._samplers.blocks.ragged import distinct, matrix


class AllFactors(NamedTuple):
    """The observations, then the injections, then the sites that have a chance of their own."""

    term_start: Ints  # [factor + 1]
    term_kind: Ints
    low: Ints  # [factor]
    high: Ints
    log_sites: Floats  # an injection's n agents fall in n! / sites ** n ways. NaN for the others


class Partition(NamedTuple):
    """Time t's *layer* holds the events that end at t, the arrivals at t, and then its cells."""

    block: Ints  # [state], or -1 if no agent can get there
    blocks: int
    factors: AllFactors
    part_factor: Ints  # [part]: one block's share of one factor's sum
    part_block: Ints
    part_layer: Ints  # the last that adds to it
    cell_parts: sparse.csr_array  # [cell, part]
    event_parts: sparse.csr_array  # [event, part]
    site_parts: sparse.csr_array  # [site, part]


def partition(problem: Problem) -> Partition:
    block, factors = _blocks(problem), _all_factors(problem)
    states, actions, steps = problem.states, problem.actions, problem.steps
    sums, observed = problem.observations.sums, len(problem.observations.low)
    chancy, sites = _sites_with_chances(problem), np.arange(len(problem.sites))
    observation = owners(sums.member_start)
    is_event = sums.of_events[observation]
    factor = np.concatenate(
        [
            observation,
            observed + owners(problem.injections.sums.member_start),
            len(factors.low) - len(chancy) + np.arange(len(chancy)),
        ]
    )
    member = np.concatenate([sums.member, sites, chancy])
    sort = np.concatenate([is_event, np.full(len(sites) + len(chancy), 2)])  # cell, event or site
    cell = np.where(sort == 1, member // actions, member)
    cell[sort == 2] = problem.sites[member[sort == 2]]
    kept = block[cell % states] >= 0
    factor, member, sort, cell = factor[kept], member[kept], sort[kept], cell[kept]

    first, part = distinct(factor, block[cell % states])
    last = np.zeros(len(first), np.int64)
    np.maximum.at(last, part, cell // states + (sort == 1))
    sizes = ((steps + 1) * states, steps * states * actions, len(sites))
    members = (
        matrix(member[sort == i], part[sort == i], 1, (size, len(first)))
        for i, size in enumerate(sizes)
    )
    part_block = block[cell[first] % states]
    return Partition(block, block.max() + 1, factors, factor[first], part_block, last, *members)


def known_agents(problem: Problem, parts: Partition) -> int:
    """The most who are sure to come to one block, or whom any one bounded injection may bring."""
    injections, start = problem.injections, problem.injections.sums.member_start
    block = parts.block[problem.sites[start[:-1]] % problem.states]
    sure = np.bincount(block, injections.low * (np.diff(start) == 1))
    return int(max(sure.max(), injections.high[injections.high < UNBOUNDED].max(initial=0)))


def _blocks(problem: Problem) -> Ints:
    dynamics, states = problem.dynamics, problem.states
    happens = np.zeros((states, problem.actions), bool)
    for programs in dynamics.program:
        happens |= dynamics.possible[programs]
    event = owners(dynamics.result_start)
    kept = happens.ravel()[event]
    tail, head = event[kept] // problem.actions, dynamics.result[kept]

    injected = np.unique(problem.sites % states)  # from one further vertex, the outside world
    tails, heads = np.append(tail, np.full(len(injected), states)), np.append(head, injected)
    graph = matrix(tails, heads, 1, (states + 1, states + 1))
    reached = np.zeros(states + 1, bool)
    reached[breadth_first_order(graph, states, return_predecessors=False)] = True

    label = label_components(states, (tail[reached[tail]], head[reached[tail]]))
    block = np.full(states, -1)
    block[reached[:-1]] = distinct(label[reached[:-1]])[1]
    return block


def _sites_with_chances(problem: Problem) -> Ints:
    return np.flatnonzero(problem.injections.member_kind >= 0)


def _all_factors(problem: Problem) -> AllFactors:
    observations, injections = problem.observations, problem.injections
    chancy, log_sites = _sites_with_chances(problem), np.log(equal_sites(injections))
    sizes = [np.diff(observations.term_start), np.diff(injections.term_start), np.ones(len(chancy))]
    kinds = injections.member_kind[chancy]
    observed, sites = np.full(len(observations.low), np.nan), np.full(len(chancy), np.nan)
    return AllFactors(
        term_start=starts(np.concatenate(sizes)),
        term_kind=np.r_[observations.term_kind, injections.term_kind, kinds].astype(np.int32),
        low=np.r_[observations.low, injections.low, chancy * 0].astype(np.int32),
        high=np.r_[observations.high, injections.high, chancy * 0 + UNBOUNDED].astype(np.int32),
        log_sites=np.r_[observed, log_sites, sites],
    )
