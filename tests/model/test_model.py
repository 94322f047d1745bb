import re
import tracemalloc
import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.optimize import Bounds, OptimizeWarning, nnls, rosen, rosen_der, rosen_hess
from support import assert_reaches, laplacian, solve, solve_problem

from benchmarks import problems


def test_easy_problem_ends_before_a_pattern_is_bought(capsys):
    target = np.linspace(-1, 2, 3000)
    result = solve(
        lambda x: (((x - target) ** 2).sum(), 2 * (x - target)),
        np.full(3000, 0.5),
        Bounds(0, 1),
        True,
        gtol=1e-8,
        disp=True,
    )
    assert_reaches(result, np.clip(target, 0, 1), atol=1e-8)
    assert result.njev < 25
    assert "detected" not in capsys.readouterr().out


@pytest.mark.compiled
def test_hard_problem_buys_its_pattern(capsys):
    result = solve_problem(problems.poisson_smoothing(2000), disp=True)
    assert result.success and result.njev < 250
    assert re.search("detected pattern.* 5 colours\n.* diagonal .*\n.* Newton ", capsys.readouterr().out)


def test_quadratic_needs_one_hessian():
    problem = problems.obstacle(400)
    assert solve_problem(problem, hess=problem.hess).nhev == 1


@pytest.mark.parametrize("spread", [0, 4])
def test_dense_least_squares_matches_nnls(spread):
    random = np.random.default_rng(0)
    design, data = random.normal(size=(300, 150)) * np.logspace(0, spread, 150), random.normal(size=300)
    result = solve(
        lambda x: (((design @ x - data) ** 2).sum(), 2 * design.T @ (design @ x - data)),
        np.zeros(150),
        Bounds(0, np.inf),
        True,
        gtol=1e-9,
    )
    assert_reaches(result, nnls(design, data)[0], atol=1e-12)


@pytest.mark.slow
@pytest.mark.compiled
@pytest.mark.parametrize("spread", [0, 6])
def test_large_dense_problem_stays_in_linear_memory(spread):
    n = 20_000
    unit, target = np.logspace(-spread, spread, n), 1 + np.random.default_rng(0).random(n)

    def fg(x):
        error = x / unit - target
        return (np.cosh(error) - 1).sum() + error.sum() ** 2 / n, (np.sinh(error) + 2 * error.sum() / n) / unit

    tracemalloc.start()
    result = solve(fg, unit, Bounds(0, 3 * unit), True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_reaches(result, unit * target, atol=0)
    assert peak < 200 * 8 * n


def test_unrepeatable_gradient_is_still_solved():
    random, matrix = np.random.default_rng(0), laplacian(150, 1)

    def fg(x):
        return x @ (matrix @ x) / 2 - x.sum(), (matrix @ x) * (1 + 1e-15 * random.normal(size=150)) - 1

    assert_reaches(solve(fg, np.zeros(150), jac=True, gtol=1e-9), np.linalg.solve(matrix.toarray(), np.ones(150)))


def test_incomplete_pattern_warns_once_with_true_entries_and_is_repaired():
    problem = problems.minimal_surface(400)
    with pytest.warns(OptimizeWarning, match="hess_sparsity lacks") as caught:
        result = solve_problem(problem, hess_sparsity=laplacian(400, 1), gtol=1e-10)
    named = [tuple(map(int, pair)) for pair in re.findall(r"\((\d+), (\d+)\)", str(caught[0].message))]
    assert len(caught) == 1 and named
    assert all(problem.pattern[i, j] and abs(i - j) > 1 for i, j in named)
    assert_reaches(result, solve_problem(problem, hess=problem.hess).x, atol=1e-7)


@pytest.mark.parametrize("name", problems.PROBLEMS)
def test_complete_pattern_draws_no_warning(name):
    problem = problems.PROBLEMS[name](150)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert solve_problem(problem, hess_sparsity=problem.pattern).success


@pytest.mark.slow
@pytest.mark.compiled
def test_couplings_that_switch_on_late_are_found(capsys):
    n = 600
    chain, pairs = laplacian(n, 1), sp.hstack([sp.identity(n // 2)] * 2, format="csr")

    def fg(x):
        excess = np.maximum(pairs @ x - 15_000, 0)
        return x @ (chain @ x / 2 - 1) + (excess**3).sum() / 3, chain @ x - 1 + pairs.T @ excess**2

    def hess(x):
        return chain + pairs.T @ sp.diags(2 * np.maximum(pairs @ x - 15_000, 0)) @ pairs

    result = solve(fg, np.zeros(n), jac=True, linear_solver="scipy", disp=True)
    assert "the pattern lacks" in capsys.readouterr().out
    assert_reaches(result, solve(fg, np.zeros(n), jac=True, hess=hess).x)
    assert_allclose(result.hess.toarray(), hess(result.x).toarray(), atol=1e-3)


def test_hessian_whose_stored_entries_change():
    counts = []

    def hess(x):
        matrix = sp.csr_array(rosen_hess(x))
        counts.append(matrix.nnz)
        return matrix

    assert_reaches(solve(rosen, np.zeros(40), Bounds(-2, 2), rosen_der, hess), 1)
    assert len(set(counts)) > 1


@pytest.mark.parametrize("n", [2, 100])
@pytest.mark.parametrize("given", [{"hess": lambda x: 1e20 * np.eye(len(x))}, {"hessp": lambda x, v: 1e20 * v}])
def test_grossly_large_hessian_cannot_fake_convergence(given, n):
    with pytest.warns(OptimizeWarning, match="hessp? misses"):
        result = solve(rosen, np.full(n, 1.2), jac=rosen_der, **given)
    assert_reaches(result, 1)


@pytest.mark.parametrize("hess", [lambda x: np.eye(2), lambda x: -rosen_hess(x)])
def test_hessian_that_keeps_failing_is_given_up(hess):
    with pytest.warns(OptimizeWarning, match="hess misses"):
        result = solve(rosen, [-1.2, 1], jac=rosen_der, hess=hess, maxiter=500)
    assert_reaches(result, 1)
