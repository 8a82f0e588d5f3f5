"""Operations on ragged lists and sparse rows, for building the sampler's arrays with no loops."""

from itertools import count
from typing import TypeAlias

import numpy as np
from scipy import sparse

from abmda._jit import Ints
from abmda._problem.ragged import mixed
from abmda._problem.sums import owners, starts

_Key: TypeAlias = np.ndarray | sparse.csr_array


def grouped(owner: Ints, lists: int) -> tuple[Ints, Ints]:
    """The `start` of so many lists, and the order that sorts these items into them."""
    return starts(np.bincount(owner, minlength=lists)), np.argsort(owner, kind="stable")


def matrix(row: Ints, column: Ints, value: Ints | int, shape: tuple[int, int]) -> sparse.csr_array:
    """A sparse matrix of whole numbers. Entries in the same place add up."""
    values = np.broadcast_to(value, len(row)).astype(np.int64)
    return sparse.csr_array((values, (row, column)), shape)


def entries(rows: sparse.csr_array) -> tuple[Ints, Ints, Ints]:
    """The row, column and value of each."""
    return owners(rows.indptr), rows.indices.astype(np.int64), rows.data


def distinct(*keys: _Key) -> tuple[Ints, Ints]:
    """The first of each distinct row of these columns and matrices, and each row's place in those.

    Rows keep the order of their first appearance. They are grouped by a hash, which is drawn
    again if it has joined two that differ.
    """
    keys = tuple(key.view(np.uint64) if key.dtype == float else key for key in keys)
    for salt in count():
        hashed = mixed(np.full(keys[0].shape[0], salt), *(_column(key, salt) for key in keys))
        _, first, place = np.unique(hashed, return_index=True, return_inverse=True)
        twin = first[place]
        if len(first) == len(place) or all(_is_like_twin(key, twin) for key in keys):
            break
    order = np.argsort(first)
    return first[order], np.argsort(order)[place]


def _column(key: _Key, salt: int) -> np.ndarray:
    if not isinstance(key, sparse.csr_array):
        return key
    running = np.zeros(key.nnz + 1, np.uint64)
    weights = mixed(key.indices + np.int64(salt << 40))
    np.cumsum(weights * key.data.astype(np.uint64), out=running[1:])
    return np.diff(running[key.indptr])


def _is_like_twin(key: _Key, twin: Ints) -> bool:
    if isinstance(key, sparse.csr_array):
        return not (key.nnz and (key[twin] != key).nnz)
    return bool((key[twin] == key).all())


def indices(values: np.ndarray) -> Ints:
    """For a kernel, which need not test an unsigned index for counting from the end."""
    return np.ascontiguousarray(values, np.uint32)
