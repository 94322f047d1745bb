"""A `jac` that uses what `fun` stored, as L-BFGS-B's order of calls allows."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.optimize import rosen, rosen_der, rosen_hess
from support import Counter, StoredGradient, assert_reaches, solve

from aasn_scipy import check_derivatives, standard_errors


@pytest.mark.parametrize("habit", ["reads", "looks up", "consumes"])
@pytest.mark.parametrize(("n", "pattern"), [(2, None), (100, None), (100, sp.eye(100, k=1))])
@pytest.mark.parametrize("start", [1.0, 1.2])
def test_every_probe_and_the_standard_errors(habit, n, pattern, start):
    model = StoredGradient(habit)
    result = solve(model.fun, np.full(n, start), jac=model.jac, hess_sparsity=pattern)
    assert_reaches(result, 1)
    model.fun(np.zeros(n))
    assert_allclose(standard_errors(result) ** 2, np.diag(np.linalg.inv(rosen_hess(np.ones(n)))), rtol=1e-3)


@pytest.mark.parametrize("kind", [pytest.param("processes", marks=pytest.mark.slow), "threads"])
def test_workers(kind):
    model, problem = StoredGradient("looks up"), {"x0": np.full(30, 1.2), "hess_sparsity": sp.eye(30, k=1)}
    with ThreadPoolExecutor(3) as threads:
        result = solve(model.fun, jac=model.jac, workers=2 if kind == "processes" else threads.map, **problem)
    assert result.success and np.array_equal(result.x, solve(model.fun, jac=model.jac, **problem).x)


def test_stored_mask_that_only_a_real_step_changes():
    stored, centre = {}, np.linspace(-2, 2, 40)

    def fun(x):
        stored["over"] = x > 1
        return ((x - centre) ** 2).sum() + ((x - 1) ** 2 @ stored["over"])

    result = solve(fun, np.zeros(40), jac=lambda x: 2 * (x - centre + (x - 1) * stored["over"]), linear_solver="scipy")
    assert_reaches(result, np.minimum(centre, (centre + 1) / 2))
    assert_allclose(result.hess.diagonal(), 2 + 2 * (centre > 1), rtol=1e-6)


def test_derivative_check():
    model = StoredGradient("reads")
    assert check_derivatives(model.fun, np.linspace(0, 1, 9), jac=model.jac, hess=rosen_hess).success


def test_pure_gradient_pays_for_no_needless_values():
    fun, problem = Counter(rosen), {"x0": np.full(100, 1.2), "hess_sparsity": sp.eye(100, k=1)}
    result = solve(fun, jac=rosen_der, **problem)
    assert result.success and fun.calls <= result.nit + 8 < result.njev / 2
    fun.calls = 0
    standard_errors(result)
    assert fun.calls <= 1
