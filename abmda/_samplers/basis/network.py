"""A problem as a network of counts, each with a factor of its own.

An *edge* is an event or a site. A *node* is a cell, or a *source*: an injection factor, or one
step's brood. Edges leave a node by its out *port* and enter the nodes of their results by the in
port, and a node's count is the agents that pass through it. The *counts* are the edges, the nodes,
the observed sums of several members, and the polyhedron's other rows. Each is linear in the edges.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from abmda._jit import Flags, Ints
from abmda._polyhedron.basis import sparse_basis
from abmda._polyhedron.constraints import Columns, ConstraintKind, Polyhedron, build_polyhedron
from abmda._polyhedron.supports import ragged_items
from abmda._problem.arrays import UNBOUNDED
from abmda._problem.chances import member_kinds
from abmda._problem.joint import Joint
from abmda._problem.problem import Problem
from abmda._problem.sums import owners, starts

IN, OUT = 0, 1  # a port is `2 * node + side`


class FlowNetwork(NamedTuple):
    """All integer arrays are int32. The count of a node is number `edges + node`."""

    events: int  # the edges that are events come first
    edges: int
    cells: int  # and so do the nodes that are cells
    first_brood: int  # the last nodes are the broods, as [t, brood]
    nodes: int
    states: int
    action: Ints  # [event]
    end_start: Ints  # [edge + 1]: the port that it leaves, then those that it enters
    end_port: Ints
    port_start: Ints  # [port + 1]: its edges; one that has two results here comes twice
    port_edge: Ints
    sum_start: Ints  # [edges + nodes + 1]: the observed sums that a count is in
    sum_count: Ints
    # A count's factor is `exp(slope * n) * n! ** factorial`, times its terms, within its bounds.
    low: Ints
    high: Ints
    factorial: Ints
    term_start: Ints
    term_kind: Ints
    is_plain: Flags  # [count]: it may go from 0 to 1, and has no terms
    reads_itself: Flags  # [state]: its timestep counts the agent that takes it
    joint: Joint  # with counts in place of factors


class Moves(NamedTuple):
    """The basis, by column and by count: `counts = offset + matrix @ counts[free]`."""

    free: Ints
    offset: Ints  # int64
    column_start: Ints
    column_count: Ints
    column_value: Ints
    row_start: Ints
    row_column: Ints
    row_value: Ints


def build_network(problem: Problem) -> tuple[Columns, FlowNetwork, Moves]:
    polyhedron = build_polyhedron(problem, within=~_seen_empty(problem))
    columns = polyhedron.columns
    observed, sums, membership = _observed_counts(columns)
    rows = np.isin(polyhedron.kind, (ConstraintKind.CONTINUITY, ConstraintKind.SUPPORT))
    identity = sparse.eye_array(columns.size, dtype=np.int64, format="csr")
    arriving = sparse.vstack([columns.arriving, columns.injected(), columns.born()], "csr")
    matrix = sparse.vstack([identity, arriving, sums, polyhedron.matrix[rows]], "csr", np.int64)

    events, edges, cells = len(columns.events), columns.size, columns.arriving.shape[0]
    nodes, size = arriving.shape[0], matrix.shape[0]
    first_brood = cells + len(problem.injections.low)
    sources = np.arange(edges + cells, edges + first_brood)
    factorial = np.zeros(size, np.int32)
    factorial[:edges], factorial[edges : edges + cells - problem.states] = -1, 1
    factorial[sources] = 1
    low, high = _bounds(polyhedron, rows, membership, observed, sources, size)
    is_plain = high > 0
    is_plain[edges + first_brood : edges + nodes] = False
    high[edges + first_brood : edges + nodes] *= np.diff(arriving.indptr)[first_brood:] > 0
    end_start, end_port = _ends(columns)
    ports = sparse.csr_array((np.ones_like(end_port), end_port, end_start), (edges, 2 * nodes))
    ports = ports.tocsc()
    term_start, term_kind = _terms(columns, observed, sources, size)
    network = FlowNetwork(
        events,
        edges,
        cells,
        first_brood,
        nodes,
        problem.states,
        action=_int32(columns.events % problem.actions),
        end_start=_int32(end_start),
        end_port=_int32(end_port),
        port_start=_int32(ports.indptr),
        port_edge=_int32(ports.indices),
        sum_start=_int32(membership.indptr),
        sum_count=_int32(membership.indices),
        low=_int32(low),
        high=_int32(high),
        factorial=factorial,
        term_start=_int32(term_start),
        term_kind=_int32(term_kind),
        is_plain=(np.diff(term_start) == 0) & is_plain,
        reads_itself=_reads_itself(problem),
        joint=problem.joint.renumbered(observed, size),
    )

    free, offset, by_column = sparse_basis(matrix, low, high)
    ragged = [(each.indptr, each.indices, each.data) for each in (by_column, by_column.tocsr())]
    return columns, network, Moves(_int32(free), offset, *map(_int32, (*ragged[0], *ragged[1])))


def _seen_empty(problem: Problem) -> Flags:
    observations, empty = problem.observations, np.zeros((problem.steps + 1, problem.states), bool)
    chosen = (observations.high == 0) & ~observations.sums.of_events
    empty.flat[observations.sums.member[chosen[owners(observations.sums.member_start)]]] = True
    return empty


def _observed_counts(columns: Columns) -> tuple[Ints, sparse.csr_array, sparse.csr_array]:
    """Each observation factor's count, the rows of those that are new, and what these sum."""
    sums, edges = columns.problem.observations.sums, columns.size
    first = edges + columns.arriving.shape[0] + len(columns.problem.injections.low)
    first += columns.problem.births.program.size
    factor = owners(sums.member_start)
    of_events = sums.of_events[factor]
    reached = ~of_events | np.isin(sums.member, columns.events)
    member = np.where(of_events, np.searchsorted(columns.events, sums.member), edges + sums.member)

    # A factor of one cell or one event belongs to that count, where the guides can see it.
    is_new = (np.diff(sums.member_start) > 1) | ~reached[sums.member_start[:-1]]
    count = np.where(is_new, first + np.cumsum(is_new) - 1, member[sums.member_start[:-1]])
    summed = reached & is_new[factor]
    entries = np.ones(summed.sum(), np.int64), (member[summed], count[factor[summed]])
    membership = sparse.csr_array(entries, (first, first + is_new.sum()))
    by_sum = membership[:, first:].T.tocsr()
    rows = by_sum[:, :edges] + by_sum[:, edges:][:, : columns.arriving.shape[0]] @ columns.arriving
    return count, rows, membership


def _bounds(
    polyhedron: Polyhedron,
    rows: Flags,
    membership: sparse.csr_array,
    observed: Ints,
    sources: Ints,
    size: int,
) -> tuple[Ints, Ints]:
    """Only the bounds that the posterior itself sets: none is chosen, so none can cut it."""
    columns = polyhedron.columns
    problem, first_row = columns.problem, size - rows.sum()
    low, high = np.zeros(size, np.int64), np.full(size, UNBOUNDED)
    for counts, factors in ((observed, problem.observations), (sources, problem.injections)):
        low[counts], high[counts] = factors.low, factors.high
    if problem.fermionic:
        high[: len(columns.events)] = high[: len(columns.events)].clip(max=1)
    high[owners(membership.indptr)[high[membership.indices] == 0]] = 0
    low[first_row:] = polyhedron.lower[rows].clip(-UNBOUNDED)
    high[first_row:] = polyhedron.upper[rows]
    return low, high


def _terms(columns: Columns, observed: Ints, sources: Ints, size: int) -> tuple[Ints, Ints]:
    injections, observations = columns.problem.injections, columns.problem.observations
    of_sites = member_kinds(injections)[columns.sites]
    sites = len(columns.events) + np.flatnonzero(of_sites >= 0)
    count = np.concatenate(
        [sources[owners(injections.term_start)], observed[owners(observations.term_start)], sites]
    )
    kind = np.concatenate([injections.term_kind, observations.term_kind, of_sites[of_sites >= 0]])
    return starts(np.bincount(count, minlength=size)), kind[np.argsort(count, kind="stable")]


def _ends(columns: Columns) -> tuple[Ints, Ints]:
    problem, cells = columns.problem, columns.arriving.shape[0]
    t, choice = np.divmod(columns.events, problem.states * problem.actions)
    event, item = ragged_items(problem.dynamics.result_start, choice)
    source = cells + owners(problem.injections.sums.member_start)[columns.sites]
    tails = np.concatenate([columns.events // problem.actions, source])
    tails[np.flatnonzero(columns.is_birth)] = cells + len(problem.injections.low) + columns.broods()
    results = (t[event] + 1) * problem.states + problem.dynamics.result[item]
    heads = np.concatenate([results, problem.sites[columns.sites]])
    edges = np.arange(columns.size)
    edge = np.concatenate([edges, event, edges[len(columns.events) :]])
    port = np.concatenate([2 * tails + OUT, 2 * heads + IN])
    return starts(np.bincount(edge)), port[np.argsort(edge, kind="stable")]


def _reads_itself(problem: Problem) -> Flags:
    dynamics, states = problem.dynamics, problem.states
    reads = owners(dynamics.reader_start) * states + dynamics.reader
    is_in = owners(dynamics.feature_start) * states + dynamics.feature_state
    return np.isin(np.arange(states), np.intersect1d(reads, is_in) % states)


def _int32(array: Ints) -> Ints:
    return np.array(array, np.int32)
