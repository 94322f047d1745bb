import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import OptimizeWarning
from support import internal, laplacian, random_symmetric, seeds, solve, solve_problem

from aasn_scipy._linalg import backends
from aasn_scipy._linalg.backends import Backend
from aasn_scipy._linalg.cholesky import ModifiedCholesky
from aasn_scipy._linalg.symbolic import Elimination
from benchmarks import problems


def factorised(dense, linear_solver, free=None):
    matrix = internal(dense)
    n = matrix.pattern.n
    cholesky = ModifiedCholesky(matrix.pattern, Backend(linear_solver))
    cholesky.factorize(
        matrix, np.maximum(matrix.stiffness(np.ones(n)), 1e-30), np.ones(n, bool) if free is None else free
    )
    return cholesky


@given(seeds)
def test_any_block_is_made_definite_and_solved(linear_solver, seed):
    random = np.random.default_rng(seed)
    n = random.integers(1, 130)
    units = 10 ** random.uniform(-4, 4, n)
    scaled = random_symmetric(random, n, random.choice([2, 5, 60])).toarray() + random.choice([-3, 0, 100]) * np.eye(n)
    free = random.random(n) < 0.7
    free[0] = True
    cholesky = factorised(units[:, None] * scaled * units, linear_solver, free)
    extra = np.zeros(n) if cholesky.modification is None else cholesky.modification / units**2
    block = np.ix_(free, free)
    if np.linalg.eigvalsh(scaled[block])[0] > 1e-6:
        assert cholesky.modification is None
    modified = (scaled + np.diag(extra))[block]
    assert extra.min() >= 0 and not extra[~free].any()
    root = np.sqrt(np.diag(modified))
    assert np.linalg.eigvalsh(modified / root / root[:, None])[0] > 0
    right_side = random.normal(size=n)
    solution = cholesky.solve(right_side * units) * units
    assert (
        np.abs(modified @ solution[free] - right_side[free]).max()
        <= 1e-10 * (np.abs(modified) @ np.abs(solution[free])).max()
    )
    assert not solution[~free].any()


def test_singular_block_gets_a_tiny_shift(linear_solver):
    grid = laplacian(12).toarray()
    cholesky = factorised(grid - np.diag(grid.sum(1)), linear_solver)
    assert 0 < cholesky.modification.max() < 1e-8


def test_one_bad_block_hardly_shifts_the_others(linear_solver):
    cholesky = factorised(sp.block_diag([[[1.0, 50], [50, 1]], laplacian(30, 1)]), linear_solver)
    assert cholesky.modification[:2].min() > 40
    assert cholesky.modification[2:].max() < 0.03


def test_analysis_is_reused_until_few_variables_are_free(linear_solver):
    matrix, stiffness = internal(laplacian(40)), np.full(1600, 4.0)
    cholesky = ModifiedCholesky(matrix.pattern, Backend(linear_solver))
    factors = []
    for count in (1600, 1400, 1500, 100, 110):
        cholesky.factorize(matrix, stiffness, np.arange(1600) < count)
        assert_allclose(laplacian(40)[:count, :count] @ cholesky.solve(np.ones(1600))[:count], 1)
        factors.append(cholesky.factor)
    assert factors[0] is factors[1] is factors[2] is not factors[3] is factors[4]


@given(seeds)
def test_predicted_structure_is_that_of_dense_elimination(seed):
    random = np.random.default_rng(seed)
    n = random.integers(1, 40)
    matrix, order = random_symmetric(random, n, 2), random.permutation(n).astype(np.int32)
    filled = matrix.toarray()[np.ix_(order, order)] != 0
    for k in range(n):
        filled[k + 1 :, k + 1 :] |= np.outer(filled[k + 1 :, k], filled[k + 1 :, k])
    expected = sp.csc_array(np.tril(filled))
    indptr, rows = Elimination(internal(matrix).pattern, order).structure()
    assert_array_equal(indptr, expected.indptr)
    assert_array_equal(rows, expected.indices)


@pytest.fixture
def without_cholmod(monkeypatch):
    monkeypatch.setattr(backends, "CHOLMOD", None)


def test_asking_for_missing_cholmod_says_how_to_install_it(without_cholmod):
    with pytest.raises(ImportError, match=r"extra \[fast\]"):
        solve(lambda x: x @ x, [1.0], linear_solver="cholmod")


@pytest.mark.compiled
def test_large_problem_without_cholmod_warns_once(without_cholmod):
    plate = laplacian(80) @ laplacian(80)
    with pytest.warns(OptimizeWarning, match=r"extra \[fast\]") as caught:
        result = solve(
            lambda x: (x @ (plate @ x / 2 - 1e-4), plate @ x - 1e-4),
            np.zeros(6400),
            [(None, 15)],
            True,
            lambda x: plate,
        )
    assert (len(caught), result.linear_solver, result.success) == (1, "scipy", True)


def test_named_solver_factorises_and_is_reported(linear_solver):
    problem = problems.obstacle(400)
    result = solve_problem(problem, hess=problem.hess, linear_solver=linear_solver)
    assert result.success
    assert linear_solver == "auto" or (result.linear_solver == linear_solver and result.nfact > 0)
