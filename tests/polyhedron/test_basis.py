import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import sparse

from abmda._polyhedron.basis import echelon_basis, sparse_basis


def basis_of(equalities, targets):
    """Its first rows are the variables themselves, which have no equality."""
    size = equalities.shape[1]
    matrix = sparse.vstack([sparse.eye_array(size, dtype=int), sparse.csr_array(equalities)])
    low, high = np.r_[np.zeros(size, int), targets], np.r_[np.full(size, 99), targets]
    return matrix, sparse_basis(matrix, low, high)


def whole_numbers(shape):
    return arrays(np.int64, shape, elements=st.integers(-3, 3), fill=st.just(0))


@given(whole_numbers((5, 8)), whole_numbers(8), whole_numbers(8))
def test_the_basis_spans_the_solutions_and_keeps_rows_consistent(equalities, solution, other):
    targets = equalities @ solution
    matrix, (free, offset, moves) = basis_of(equalities, targets)
    assert (offset + moves @ solution[free] == matrix @ solution).all()
    values = offset + moves @ other[free]
    assert (values[free] == other[free]).all()
    assert (matrix @ values[:8] == values).all()
    reduced = np.diff(moves.tocsr().indptr)[8:] == 0
    assert (values[8:] == targets)[reduced].all()
    for row, rest in zip(moves.toarray()[8:], targets - offset[8:], strict=True):
        assert not any(each and not (np.r_[row, rest] % each).any() for each in row)


@pytest.mark.parametrize(("row", "target"), [([2, 3], 5), ([2, 4], 3)])
def test_an_equality_with_no_valid_pivot_stays(row, target):
    _, basis = basis_of(np.array([row]), [target])
    assert basis.free.tolist() == [0, 1]
    assert basis.matrix.toarray()[2].tolist() == row


def test_a_pivot_need_only_divide_its_row():
    _, basis = basis_of(np.array([[2, 4]]), [6])
    assert basis.free.tolist() == [1]
    assert basis.offset[:2].tolist() == [3, 0]
    assert basis.matrix.toarray()[:, 0].tolist() == [-2, 1, 0]


def test_pivots_keep_the_basis_sparse():
    # Each of 50 times: survivors[t - 1] = survivors[t] + deaths[t]. Deaths make the sparse pivots.
    survivors = np.eye(50, k=-1, dtype=int) - np.eye(50, dtype=int)
    _, basis = basis_of(np.hstack([survivors, -np.eye(50, dtype=int)]), np.zeros(50, int))
    assert len(basis.free) == 50
    assert basis.matrix.nnz <= 3 * 50


@given(whole_numbers((4, 5)), st.permutations(range(9)), st.sampled_from([3, 10**6]))
def test_an_echelon_basis_spans_the_same_lattice(rows, order, work):
    matrix = np.vstack([np.eye(5, dtype=int), rows])
    found = echelon_basis(sparse.csc_array(matrix), np.array(order), work).toarray()
    assert (matrix @ found[:5] == found).all()
    assert abs(np.linalg.det(found[:5])) == pytest.approx(1)
    if work > 3:
        assert np.count_nonzero(found[order[0]]) <= 1
