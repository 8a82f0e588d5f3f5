"""The one way in which states, or parameters, are split into parts that no link joins."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from abmda._jit import Ints


def label_components(vertices: int, *links: tuple[Ints, Ints]) -> Ints:
    """Each vertex's connected component, numbered in order of their first vertices.

    Each of `links` is two arrays of vertices, whose entries are joined in pairs.
    """
    tails, heads = np.hstack([np.array(each, np.int64).reshape(2, -1) for each in links])
    graph = sparse.coo_array((np.ones(len(tails)), (tails, heads)), (vertices, vertices))
    return connected_components(graph, directed=False)[1]
