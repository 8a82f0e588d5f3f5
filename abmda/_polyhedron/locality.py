"""Which cells are near which: for restrictions that find starts and relaxations that prove."""

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.csgraph import dijkstra

from abmda._jit import Flags, Floats, Ints
from abmda._polyhedron.program import entries
from abmda._problem.problem import Problem
from abmda._problem.sums import owners


class Locality:
    """Distance in the graph of states, in which an action is one step and a feature a few."""

    def __init__(self, problem: Problem) -> None:
        self._shape = problem.steps + 1, problem.states
        dynamics, states = problem.dynamics, problem.states
        shape = (states + problem.features,) * 2
        feature = owners(dynamics.feature_start)
        # A feature of the whole world must not make every state the neighbour of every other.
        spread = np.sqrt(np.diff(dynamics.feature_start))[feature] / 2
        steps = entries(1, owners(dynamics.result_start) // problem.actions, dynamics.result, shape)
        reads = entries(1, owners(dynamics.slot_start), states + dynamics.slot_feature, shape)
        heirs = problem.births.heir[owners(problem.births.slot_start)]
        reads += entries(1, heirs, states + problem.births.slot_feature, shape)
        sums = entries(spread, states + feature, dynamics.feature_state, shape)
        graph = (steps + reads).sign() + sums
        indices = graph.indices.astype(np.int32), graph.indptr.astype(np.int32)
        self._graph = sparse.csr_array((graph.data, *indices), shape)

        childless = (np.diff(dynamics.result_start) == 0).reshape(states, -1)
        self._mortal = (dynamics.possible[dynamics.program] & childless).any(axis=2).all(axis=0)

    def distances(self, cells: Ints) -> Floats:
        """[T + 1, S]: each state's distance from the nearest of the cells that is at that time."""
        found = np.full(self._shape, np.inf)
        times, states = np.divmod(cells, self._shape[1])
        for t in np.unique(times):
            sources = np.unique(states[times == t])
            to_all = dijkstra(self._graph, directed=False, indices=sources, min_only=True)
            found[t] = to_all[: self._shape[1]]
        return found

    def around(self, cells: Ints, radius: int) -> Flags:
        """The cells within `radius` of these, both in distance and in time."""
        return ndimage.maximum_filter1d(self.distances(cells) <= radius, 2 * radius + 1, axis=0)

    def leading_to(self, cells: Ints, radius: int) -> Flags:
        """Those cells and all earlier ones of their states; later ones too, where none can die."""
        earlier = np.logical_or.accumulate(self.around(cells, radius)[::-1])[::-1]
        return earlier | (earlier[0] & ~self._mortal)
