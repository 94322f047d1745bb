from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from numpy.linalg import LinAlgError
from numpy.testing import assert_allclose
from scipy.optimize import Bounds, OptimizeWarning, minimize, rosen, rosen_der, rosen_hess, rosen_hess_prod
from support import START, laplacian, random_symmetric, seeds, solve, solve_problem

from aasn_scipy import covariance, least_squares, log_determinant, profile_intervals, standard_errors
from aasn_scipy._linalg import memory
from benchmarks import problems


def assert_matches_dense_inverse(result, exact, rtol):
    free = result.active_mask == 0
    block = exact[np.ix_(free, free)]
    inverse = np.full(exact.shape, np.nan)
    inverse[np.ix_(free, free)] = np.linalg.inv(block)
    errors, chosen = np.sqrt(np.diag(inverse)), np.arange(len(free))[::-7]
    assert_allclose(standard_errors(result), errors, rtol=rtol)
    scale = np.outer(errors, errors)[np.ix_(chosen, chosen)]
    assert_allclose(covariance(result, chosen) / scale, inverse[np.ix_(chosen, chosen)] / scale, atol=2 * rtol)
    assert log_determinant(result) == pytest.approx(np.linalg.slogdet(block)[1], abs=rtol * len(free))


@pytest.mark.compiled
@pytest.mark.parametrize(
    "name",
    ["group_logistic", "minimal_surface", "poisson_smoothing", "obstacle_3d", "total_variation", "rosenbrock_chain"],
)
def test_from_the_gradient_alone(name, linear_solver):
    problem = problems.PROBLEMS[name](500)
    result = solve_problem(problem, linear_solver=linear_solver)
    assert_matches_dense_inverse(result, problem.hess(result.x).toarray(), 1e-4)


@given(seeds)
def test_selected_inversion_on_random_patterns(linear_solver, seed):
    random = np.random.default_rng(seed)
    n = random.integers(1, 120)
    matrix = random_symmetric(random, n, random.choice([1, 4, 50]), random.integers(2))
    matrix = sp.csr_array(matrix + sp.diags(matrix.sum(1)))
    pull = random.normal(size=n)
    result = solve(
        lambda x: (x @ (matrix @ x / 2 - pull), matrix @ x - pull),
        np.zeros(n),
        Bounds(-0.05, np.inf),
        True,
        lambda x: matrix,
        linear_solver=linear_solver,
    )
    assert_matches_dense_inverse(result, matrix.toarray(), 1e-9)


@pytest.mark.parametrize("given", [{}, {"jac": rosen_der}, {"jac": rosen_der, "hessp": rosen_hess_prod}])
def test_every_route_of_a_small_problem(given):
    result = solve(rosen, np.full(8, 0.5), Bounds(0, [2] * 7 + [0.5]), **given)
    assert_matches_dense_inverse(result, rosen_hess(result.x), 1e-4)


@pytest.mark.parametrize(("centre", "unit"), [(0, 1), (1e4, 1), (0, 1e-6), (3e6, 1e6)])
def test_location_and_unit_of_a_parameter(centre, unit):
    def fg(x):
        y = (x - centre) / unit
        return (np.exp(y) - y).sum(), (np.exp(y) - 1) / unit

    assert_allclose(standard_errors(solve(fg, centre + unit * np.array([1.0, -1.0]), jac=True)), unit, rtol=1e-5)


def test_nothing_free():
    result = solve(lambda x: x.sum(), [1, 1], Bounds(0, 2))
    assert np.isnan(standard_errors(result)).all() and log_determinant(result) == 0
    assert not result.hess_inv.todense().any()


@pytest.mark.parametrize("exact", [False, True])
def test_collinear_parameters_are_named(exact, linear_solver):
    random = np.random.default_rng(0)
    design, counts = random.normal(size=(200, 6)), random.poisson(2, 200)
    design[:, 4] = 30 * design[:, 1]
    result = solve(
        lambda b: (np.exp(design @ b) - counts * (design @ b)).sum(),
        np.zeros(6),
        jac=lambda b: design.T @ (np.exp(design @ b) - counts),
        linear_solver=linear_solver,
        hess=(lambda b: design.T * np.exp(design @ b) @ design) if exact else None,
    )
    assert result.success
    for ask in (standard_errors, log_determinant, lambda res: covariance(res, [0]), lambda res: res.hess_inv.todense()):
        with pytest.raises(LinAlgError, match=r"singular.*involved: (1, 4|4, 1)\."):
            ask(result)


@pytest.mark.parametrize("start", [[3.0, 0.1], [0.5, 9.0], [-1.0, -1.0]])
@pytest.mark.parametrize("options", [{}, {"gtol": 1e-6}])
def test_only_a_product_is_determined(start, options):
    result = solve(lambda x: (x[0] * x[1] - 2) ** 2, start, jac=lambda x: 2 * (x[0] * x[1] - 2) * x[::-1], **options)
    with pytest.raises(LinAlgError):
        standard_errors(result)


def test_unused_parameter_and_free_offset_are_singular():
    with pytest.raises(LinAlgError, match=r"singular.*involved: 2\."):
        standard_errors(solve(lambda x: rosen(x[:2]), np.zeros(3), jac=lambda x: np.r_[rosen_der(x[:2]), 0]))
    floating = laplacian(15) - sp.diags(laplacian(15).sum(1))
    with pytest.raises(LinAlgError, match="singular.*more"):
        standard_errors(solve(lambda x: x @ (floating @ x) / 2, np.arange(225.0), jac=floating.dot))


def test_unconverged_result_warns_and_indefinite_one_is_refused():
    with pytest.warns(OptimizeWarning, match="did not converge"):
        assert np.isfinite(standard_errors(solve(rosen, START, jac=rosen_der, maxiter=0))).all()
    with pytest.warns(OptimizeWarning), pytest.raises(LinAlgError, match="indefinite"):
        standard_errors(solve(rosen, [0.0, 1.0], jac=rosen_der, maxiter=0))


def test_bad_arguments():
    with pytest.raises(TypeError, match="method=aasn"):
        standard_errors(minimize(rosen, START, method="L-BFGS-B"))
    with pytest.raises(IndexError, match="indices"):
        covariance(solve(rosen, START, jac=rosen_der), [2])


@pytest.mark.compiled
def test_factor_with_a_dense_top(linear_solver):
    matrix = random_symmetric(np.random.default_rng(0), 900, per_row=7)
    matrix = sp.csr_array(matrix + sp.diags(matrix.sum(1)))
    problem = {"fun": lambda x: (x @ (matrix @ x / 2 - 1), matrix @ x - 1), "x0": np.zeros(900), "jac": True}
    assert_matches_dense_inverse(
        solve(**problem, hess=lambda x: matrix, linear_solver=linear_solver), matrix.toarray(), 1e-9
    )


def test_errordef_gives_a_chi_square_the_errors_of_its_likelihood():
    def chi_square(x):
        return ((x[0] - 1) / 0.3) ** 2 + ((x[1] - x[0]) / 0.4) ** 2

    chi_square.errordef = 1.0  # as on iminuit's costs; it must not be read
    result, wanted = solve(chi_square, [0, 0]), np.array([[0.09, 0.09], [0.09, 0.25]])
    assert_allclose(standard_errors(result), [0.3 / 2**0.5, 0.5 / 2**0.5], rtol=1e-5)
    assert_allclose(standard_errors(result, errordef=1), [0.3, 0.5], rtol=1e-5)
    assert_allclose(covariance(result, errordef=1), wanted, rtol=1e-5)
    assert_allclose(profile_intervals(result, [1], 0.6826895, errordef=1), [[0.5, 1.5]], rtol=1e-4)
    for errordef in (0, -1, np.nan, np.inf, None, "1"):
        for ask in (standard_errors, covariance, partial(profile_intervals, indices=[0])):
            with pytest.raises(ValueError, match="errordef must be a positive number"):
                ask(result, errordef=errordef)


@pytest.mark.parametrize("seen", [[1.0, 2.0, 6.0, 3.0], [3.0]])
def test_profile_with_known_sigma(seen):
    result = least_squares(lambda mean: (mean - seen) / 2, [0.0])
    half = 1.959964 * 2 / len(seen) ** 0.5
    assert_allclose(profile_intervals(result, [0], absolute_sigma=True), [[3 - half, 3 + half]], rtol=1e-4)


def test_whole_covariance_keeps_within_the_memory_limit(monkeypatch):
    result = solve(lambda x: (x @ x, 2 * x), np.ones(300), jac=True)
    assert_allclose(covariance(result), np.eye(300) / 2, atol=1e-8)
    monkeypatch.setattr(memory, "memory_limit", lambda: 1e6)
    with pytest.raises(MemoryError, match="covariance of 300 parameters .* GiB.*indices"):
        covariance(result)
    assert covariance(result, [0, 1]).shape == (2, 2)
