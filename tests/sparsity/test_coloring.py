import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from support import internal, laplacian, random_symmetric, seeds

from aasn_scipy import SparseHessian
from aasn_scipy._sparsity.coloring import Coloring


def is_recoverable(structure, colors):
    """Every entry (i, j) is alone in its colour in row i, or its transpose is in row j."""

    def alone(i, j):
        return np.count_nonzero(structure[i] & (colors == colors[j])) == 1

    return all(alone(i, j) or alone(j, i) for i, j in zip(*np.nonzero(structure), strict=True))


def test_the_checker_rejects_a_bad_colouring():
    path = laplacian(6, 1).toarray() != 0
    assert is_recoverable(path, np.arange(6) % 3)
    assert not is_recoverable(path, np.arange(6) % 2)


@given(seeds)
def test_random_patterns_are_recoverable(seed):
    random = np.random.default_rng(seed)
    n = random.integers(1, 60)
    matrix, fixed = random_symmetric(random, n, random.integers(8), random.integers(3)), random.random(n) < 0.15
    coloring = Coloring(internal(matrix).pattern, fixed)
    assert (coloring.colors[fixed] < 0).all() and (coloring.colors[~fixed] >= 0).all()
    assert is_recoverable(matrix.toarray()[np.ix_(~fixed, ~fixed)] != 0, coloring.colors[~fixed])


@pytest.mark.parametrize(("dim", "sides", "most"), [(1, (3, 4, 101), 3), (2, (3, 7, 30), 7), (3, (3, 4, 7, 12), 12)])
def test_grids(dim, sides, most):
    assert max(SparseHessian(np.sin, laplacian(side, dim)).n_colors for side in sides) <= most


@pytest.mark.parametrize(("n", "k"), [(10, 1), (10, 6), (500, 3), (500, 40)])
def test_dense_rows_cost_one_colour_each(n, k):
    pattern = np.zeros((n, n), bool)
    pattern[np.random.default_rng(0).choice(n, k, replace=False)] = True
    assert SparseHessian(np.sin, pattern).n_colors == k + 1


@pytest.mark.compiled
def test_dense_row_among_half_a_million():
    n = 500_000
    last_row = sp.coo_array((np.ones(n), (np.full(n, n - 1), np.arange(n))), shape=(n, n))
    assert SparseHessian(np.sin, last_row).n_colors == 2
