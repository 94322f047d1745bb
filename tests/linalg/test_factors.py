"""One suite for every way of factorising, against dense linear algebra."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from support import internal, laplacian, random_symmetric

from aasn_scipy._inference.selected_inversion import inverse_diagonal
from aasn_scipy._linalg import memory
from aasn_scipy._linalg.backends import Backend


def dominant(matrix):
    return matrix + sp.diags(abs(matrix).sum(1))


MATRICES = {
    "one": lambda: np.array([[0.7]]),
    "diagonal": lambda: sp.diags(np.linspace(0.5, 2, 30)),
    "chain": lambda: laplacian(60, 1),
    "cube": lambda: laplacian(9, 3),
    "hubs": lambda: dominant(random_symmetric(np.random.default_rng(0), 300, 2, hubs=3)),
    "random": lambda: dominant(random_symmetric(np.random.default_rng(1), 400, 8)),
    "full": lambda: np.eye(120) + 0.3,
}


@pytest.fixture(params=MATRICES)
def matrix(request):
    return internal(MATRICES[request.param]())


def test_factor_serves_every_use_in_any_order(linear_solver, matrix):
    factor, right_side = Backend(linear_solver).analyse(matrix.pattern), np.cos(np.arange(matrix.pattern.n))
    for multiple in (1.0, 3.0):
        dense = multiple * matrix.to_scipy().toarray()
        assert factor.factorize(multiple * matrix.values)
        assert_allclose(inverse_diagonal(matrix.pattern, factor), np.diag(np.linalg.inv(dense)))
        lower = factor.lower().toarray()
        assert_allclose(lower, np.linalg.cholesky(dense[np.ix_(factor.order, factor.order)]), atol=1e-12)
        assert np.count_nonzero(lower) <= factor.entries
        assert_allclose(factor.log_determinant(), np.linalg.slogdet(dense)[1])
        assert_allclose(dense @ factor.solve(right_side.copy()), right_side, atol=1e-10)


@pytest.mark.parametrize("pivot", [-1.0, 0.0, np.nan])
def test_factor_declines_a_bad_pivot_and_recovers(linear_solver, matrix, pivot):
    factor, spoilt = Backend(linear_solver).analyse(matrix.pattern), matrix.values.copy()
    spoilt[matrix.pattern.diagonal[matrix.pattern.n // 2]] = pivot
    assert not factor.factorize(spoilt)
    assert factor.factorize(matrix.values)
    assert_allclose(matrix.dot(factor.solve(np.ones(matrix.pattern.n))), 1)


def test_factor_beyond_the_limit_is_refused_with_its_size(linear_solver, matrix, monkeypatch):
    monkeypatch.setattr(memory, "memory_limit", lambda: 1)
    factor = Backend(linear_solver).analyse(matrix.pattern)
    with pytest.raises(MemoryError, match=f"{factor.entries:,} entries"):
        factor.factorize(matrix.values)
