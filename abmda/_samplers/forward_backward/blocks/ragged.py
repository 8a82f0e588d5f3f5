"""Operations on ragged lists and sparse rows, for building the sampler's arrays with no loops."""

import numpy as np
from scipy import sparse

from abmda._jit import Ints
from abmda._problem.sums import owners, starts

_ODD = np.uint64(0xD1342543DE82EF95)


def spread(start: Ints, chosen: Ints) -> tuple[Ints, Ints]:
    """For each item of the chosen lists: its list's place in `chosen`, and its own index."""
    first = start[chosen]
    found = starts(start[chosen + 1] - first)
    owner = owners(found)
    return owner, np.arange(found[-1]) + (first - found[:-1])[owner]


def grouped(owner: Ints, count: int) -> tuple[Ints, Ints]:
    """The `start` of `count` lists, and the order that sorts these items into them."""
    return starts(np.bincount(owner, minlength=count)), np.argsort(owner, kind="stable")


def matrix(row: Ints, column: Ints, value: Ints | int, shape: tuple[int, int]) -> sparse.csr_array:
    """Of whole numbers. Entries in the same place add up."""
    values = np.broadcast_to(value, len(row)).astype(np.int64)
    return sparse.csr_array((values, (row, column)), shape)


def entries(rows: sparse.csr_array) -> tuple[Ints, Ints, Ints]:
    """The row, column and value of each."""
    return owners(rows.indptr), rows.indices.astype(np.int64), rows.data


def distinct(*keys: np.ndarray | sparse.csr_array) -> tuple[Ints, Ints]:
    """The first of each distinct row of these columns and matrices, and each row's place in those.

    Rows are told apart by 64 bits of hash, and keep the order of their first appearance.
    """
    hashed = np.zeros(keys[0].shape[0], np.uint64)
    for key in keys:
        if isinstance(key, sparse.csr_array):
            running = np.zeros(key.nnz + 1, np.uint64)
            np.cumsum(_mixed(key.indices) * key.data.astype(np.uint64), out=running[1:])
            key = np.diff(running[key.indptr])
        hashed *= _ODD  # or else two keys could trade places
        hashed = _mixed(hashed + _mixed(key.view(np.uint64) if key.dtype == float else key))
    _, first, place = np.unique(hashed, return_index=True, return_inverse=True)
    order = np.argsort(first)
    return first[order], np.argsort(order)[place]


def _mixed(values: np.ndarray) -> np.ndarray:
    """SplitMix64."""
    key = values.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    key = (key ^ key >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    key = (key ^ key >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return key ^ key >> np.uint64(31)


def indices(values: np.ndarray) -> Ints:
    """For a kernel, which need not test an unsigned index for counting from the end."""
    return np.ascontiguousarray(values, np.uint32)
