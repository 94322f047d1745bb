"""Steps from the user's `hess`: exact where a factor is cheap, and rare where the matrix is costly."""

import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from numpy.testing import assert_allclose
from scipy.optimize import minimize, rosen_der, rosen_hess
from scipy.sparse.linalg import LinearOperator, spsolve
from scipy.special import expit
from support import account_with, assert_reaches, laplacian, random_symmetric, seeds, solve

from aasn_scipy import SparseHessian, least_squares, standard_errors
from aasn_scipy._linalg import backends, envelope, superlu
from aasn_scipy._linalg.matrix import Pattern
from aasn_scipy._model import prices
from aasn_scipy._model.given import HessianReader
from benchmarks.graphs import Bearings, PoseGraph


def levenberg_marquardt(problem):
    x, damping = problem.x0, 1e-6
    value, gradient = problem.fg(x)
    for _ in range(60):
        matrix = problem.hess(x)
        trial = x - spsolve(sp.csc_matrix(matrix + sp.diags(damping * matrix.diagonal())), gradient)
        if (found := problem.fg(trial))[0] < value:
            x, (value, gradient), damping = trial, found, damping / 10
        else:
            damping *= 10
    return x, value


@pytest.mark.slow
@pytest.mark.compiled
@pytest.mark.parametrize("seed", range(3))
def test_pose_graph_from_odometry_ends_where_levenberg_marquardt_does(seed):
    problem = PoseGraph(500, seed)
    result = solve(problem.fg, problem.x0, jac=True, hess=problem.hess)
    assert result.success and result.fun <= levenberg_marquardt(problem)[1] * (1 + 1e-9)
    assert result.nhev <= 20


@pytest.mark.compiled
@pytest.mark.cholmod
@pytest.mark.filterwarnings("ignore:Without CHOLMOD")
def test_a_graph_gets_the_same_steps_without_cholmod(monkeypatch):
    problem, values = PoseGraph(3000), []
    for binding in (backends.CHOLMOD, None):
        monkeypatch.setattr(backends, "CHOLMOD", binding)
        values.append(solve(problem.fg, problem.x0, jac=True, hess=problem.hess, maxiter=4).fun)
    assert_allclose(*values, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.compiled
@pytest.mark.parametrize("seed", range(3))
def test_distant_landmarks_do_not_run_away(seed):
    problem = Bearings(400, seed)
    result, (best, value) = solve(problem.fg, problem.x0, jac=True, hess=problem.hess), levenberg_marquardt(problem)
    assert result.success and result.fun <= value * (1 + 1e-9)
    assert np.abs(result.x).max() <= 1.01 * np.abs(best).max()


@pytest.mark.compiled
@pytest.mark.parametrize("has_hessian", [True, False])
def test_many_concave_terms_do_not_creep(has_hessian):
    n = 600
    i = np.arange(n)
    sums = sp.csr_array((np.ones(3 * n), (np.tile(i, 3), np.r_[i, (2 * i + 1) % n, (3 * i + 2) % n])))

    def fg(x):
        z = sums @ x
        return z @ z + 4 * np.cos(z).sum(), sums.T @ (2 * z - 4 * np.sin(z))

    hess = (lambda x: sums.T @ sp.diags(2 - 4 * np.cos(sums @ x)) @ sums) if has_hessian else None
    result, peer = solve(fg, i + 1.0, jac=True, hess=hess), minimize(fg, i + 1.0, jac=True, method="L-BFGS-B")
    assert result.success and result.fun <= 1.02 * peer.fun and result.nfev <= 2 * peer.nfev and result.nhev <= 40


@pytest.mark.compiled
@pytest.mark.parametrize(("per_row", "most_calls"), [(5, 5), (25, 1)])
def test_hessian_with_many_entries_is_called_seldom(per_row, most_calls):
    random, n = np.random.default_rng(0), 2500
    rows = np.repeat(np.arange(n), per_row)
    design = sp.csr_array((random.normal(size=len(rows)) / 4, (rows, random.integers(n, size=len(rows)))), shape=(n, n))
    outcome = random.random(n) < 0.5

    def fg(w):
        z = design @ w
        return (np.logaddexp(0, z) - outcome * z).sum() + w @ w / 8, design.T @ (expit(z) - outcome) + w / 4

    def hess(w):
        return design.T @ sp.diags(expit(design @ w) * expit(-design @ w)) @ design + sp.identity(n) / 4

    result = solve(fg, np.zeros(n), jac=True, hess=hess)
    assert result.success and result.nhev <= most_calls and np.abs(result.jac).max() < 1e-8


def test_price_of_a_given_hessian():
    small, sparse, crowded, dense = (
        prices.offer_of_given(n, entries)
        for n, entries in [(99, 9801), (10**4, 5 * 10**4), (10**4, 10**6), (999, 998001)]
    )
    assert prices.buys(small, account_with()) and prices.buys(sparse, account_with())
    assert prices.is_renewed_every_step(small) and not prices.renews(sparse, account_with(since_estimate=1))
    assert prices.renews(sparse, account_with(has_missed=True))
    assert 0 < dense.wait < 100 < crowded.wait
    assert prices.buys(crowded, account_with(stepping=crowded.wait))
    assert not prices.buys(crowded, account_with(stepping=crowded.wait, to_come=10))


@given(seeds)
def test_repeated_structure_reads_like_a_new_one(seed):
    random, read = np.random.default_rng(seed), HessianReader()
    structure = sp.coo_array(random_symmetric(random, 12))
    kept = random.permutation(structure.nnz)[: random.choice([structure.nnz, structure.nnz // 2])]
    kept = np.r_[kept, kept[: random.choice([0, 3])]]
    kept = kept[np.argsort(structure.row[kept], kind="stable")]
    indptr = np.searchsorted(structure.row[kept], np.arange(13))
    for is_triangle in random.random(5) < 0.3:
        data = random.normal(size=len(kept)) * ((structure.row[kept] >= structure.col[kept]) | (not is_triangle))
        matrix = sp.csr_array((data, structure.col[kept], indptr), shape=(12, 12))
        assert_allclose(read(matrix, 12).to_scipy().toarray(), HessianReader()(matrix, 12).to_scipy().toarray())


@pytest.mark.compiled
def test_factor_that_runs_out_of_memory(monkeypatch):
    def fail(self, values):
        attempts.append(self)
        raise MemoryError

    attempts, matrix = [], laplacian(400, 1)
    problem = {"fun": lambda x: (x @ (matrix @ x / 2 - 1), matrix @ x - 1), "x0": np.zeros(400), "jac": True}
    monkeypatch.setattr(envelope.EnvelopeFactor, "_factorize", fail)
    monkeypatch.setattr(superlu.SuperLUFactor, "_factorize", fail)
    result = solve(**problem, hess=lambda x: matrix)
    assert result.success and 1 <= len(attempts) <= 2  # a smaller free block may be tried too
    assert_allclose(result.x, spsolve(sp.csc_matrix(matrix), np.ones(400)), rtol=1e-7)
    with pytest.raises(MemoryError, match="entries .* SuperLU could not allocate"):
        solve(**problem, hess=lambda x: matrix, linear_solver="scipy")


@pytest.mark.heavy
def test_fill_beyond_the_range_of_indices(each_binding):
    n = 160_000
    ends = np.random.default_rng(0).integers(n, size=(2, 4 * n))
    links = sp.csr_array((np.ones(4 * n), tuple(ends)), shape=(n, n))
    matrix = sp.csr_array(links + links.T + sp.diags((links + links.T).sum(1) + 0.1))
    problem = {"fun": lambda x: (x @ (matrix @ x / 2 - 1), matrix @ x - 1), "x0": np.zeros(n), "jac": True}
    result = solve(**problem, hess=lambda x: matrix)
    assert result.success and result.optimality < 1e-7
    with pytest.raises(MemoryError, match=r"[\d,]{13} entries"):
        solve(**problem, hess=lambda x: matrix, linear_solver="cholmod")


@pytest.mark.compiled
def test_minimum_degree_is_priced_by_the_width_of_the_graph():
    grid, scattered = laplacian(140), random_symmetric(np.random.default_rng(0), 140**2, per_row=4)
    prices = [backends.Backend("scipy").analysis_work(Pattern(m.indptr, m.indices)) for m in (grid, scattered)]
    assert prices[1] > 20 * prices[0]


@pytest.mark.parametrize("form", ["whole", "lower", "upper", "skewed"])
@pytest.mark.parametrize("variant", ["refined", "paper"])
def test_array_too_large_to_copy_follows_the_same_rules(monkeypatch, form, variant):
    monkeypatch.setattr("aasn_scipy._model.given._LARGEST_DENSE_COPY", 100)
    random = np.random.default_rng(0)
    root, b = random.random((80, 80)), random.normal(size=80)
    whole = root @ root.T + np.eye(80)
    array = {"whole": whole, "lower": np.tril(whole), "upper": np.triu(whole), "skewed": whole + root - root.T}[form]
    before = array.copy()
    assert_allclose(HessianReader()(array, 80) @ b, whole @ b)
    result = solve(
        lambda x: (x @ (whole @ x / 2 - b), whole @ x - b), 0 * b, None, True, lambda x: array, variant=variant
    )
    assert_reaches(result, np.linalg.solve(whole, b))
    assert_allclose(standard_errors(result) ** 2, np.diag(np.linalg.inv(whole)))
    assert np.array_equal(array, before)


def test_operator_that_is_too_large_for_a_matrix_is_not_told_to_give_hess():
    n = 2500
    operator = LinearOperator((n, n), lambda v: v + v.sum() / n)
    result = solve(lambda x: (x @ (operator @ x) / 2, operator @ x), np.ones(n), None, True, lambda x: operator)
    with pytest.raises(ValueError, match="Let `hess` return an array") as refusal:
        standard_errors(result)
    assert "Give `hess`" not in str(refusal.value)


def test_stored_zeros_of_a_dia_pattern_count():
    pattern = sp.dia_array((np.zeros((2, 50)), [0, 1]), shape=(50, 50))
    assert_allclose(SparseHessian(rosen_der, pattern)(np.ones(50)).toarray(), rosen_hess(np.ones(50)), rtol=1e-5)
    with warnings.catch_warnings(action="error"):
        result = least_squares(lambda x: x - np.r_[x[1:], 0] ** 2 / 4 - 1, np.zeros(50), jac_sparsity=pattern)
    assert result.success and result.jac.nnz == 99
