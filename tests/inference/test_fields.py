import copy
import gc
import json
import pickle
import weakref

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.optimize import Bounds, OptimizeWarning, rosen, rosen_der, rosen_hess
from scipy.sparse.linalg import LinearOperator
from support import START, Counter, solve, solve_problem

from aasn_scipy import covariance, log_determinant, standard_errors
from benchmarks import problems


def test_hessian_and_inverse_are_those_of_the_final_point(linear_solver):
    problem = problems.minimal_surface(150)
    result = solve_problem(problem, gtol=1e-3, linear_solver=linear_solver)
    exact, free = problem.hess(result.x).toarray(), result.active_mask == 0
    inverse = np.zeros(exact.shape)
    inverse[np.ix_(free, free)] = np.linalg.inv(exact[np.ix_(free, free)])
    assert sp.issparse(result.hess) and isinstance(result.hess_inv, LinearOperator)
    assert_allclose(result.hess.toarray(), exact, atol=1e-6)
    assert_allclose((2 * result.hess.T + result.hess)[:3].toarray(), 3 * exact[:3], atol=1e-6)
    assert_allclose(result.hess_inv.todense(), inverse, atol=1e-5)
    assert_allclose(result.hess_inv.T @ problem.x0, inverse @ problem.x0, atol=1e-5)


def test_hessian_is_not_modified():
    result = solve(rosen, [0.0, 1.0], jac=rosen_der, maxiter=0)
    assert_allclose(result.hess.toarray(), rosen_hess(result.x), atol=1e-5)


def test_no_work_until_asked_and_then_only_once():
    jac = Counter(rosen_der)
    result = solve(rosen, np.full(300, 1.1), jac=jac)
    assert len(repr(result).splitlines()) < 25 and len(str(result.hess)) < 80
    assert jac.calls == result.njev
    result.hess.toarray()
    after = jac.calls
    standard_errors(result), result.hess_inv @ result.x, pickle.dumps(result)
    assert result.njev < after == jac.calls


@pytest.mark.parametrize("change", [lambda data: data.__iadd__(1e-4), lambda data: data.__imul__(-1)])
@pytest.mark.parametrize("has_gradient", [True, False])
def test_changed_data_is_noticed_and_the_result_still_pickles(change, has_gradient):
    data = np.array([1.0, 2.0])
    result = solve(lambda x: ((x - data) ** 2).sum(), START, jac=(lambda x: 2 * (x - data)) if has_gradient else None)
    change(data)
    for held in (result, pickle.loads(pickle.dumps(result))):
        assert_allclose(held.x, [1, 2])
        for ask in (standard_errors, lambda res: res.hess.toarray()):
            with pytest.raises(ValueError, match="has changed"):
                ask(held)


@pytest.mark.parametrize("clone", [lambda result: pickle.loads(pickle.dumps(result)), copy.deepcopy])
def test_result_of_a_lambda_pickles_as_plain_data(clone, linear_solver):
    weights = np.arange(1.0, 31) ** 2
    result = solve(
        lambda x: weights @ x**2 / 2, np.ones(30), Bounds(-5, 5), lambda x: weights * x, linear_solver=linear_solver
    )
    standard_errors(result)
    assert b"sksparse" not in pickle.dumps(result)
    assert type(clone(result).hess) is sp.csr_array
    assert_allclose(clone(result).hess.diagonal(), weights)
    assert_allclose(standard_errors(clone(result)), weights**-0.5)


def test_result_of_a_failed_start_pickles():
    assert pickle.loads(pickle.dumps(solve(lambda x: np.nan, [1.0]))).status == 3


@pytest.mark.compiled
def test_large_dense_problem_iterates_and_refuses_the_rest():
    n = 3000
    weights = np.linspace(1, 5, n)
    result = solve(
        lambda x: (weights @ (x - 1) ** 2 / 2 + x.sum() ** 2 / n / 2, weights * (x - 1) + x.sum() / n),
        np.zeros(n),
        jac=True,
    )
    ends = weights[[0, -1]]
    sherman_morrison = np.diag(1 / ends) - np.outer(1 / ends, 1 / ends) / (n + (1 / weights).sum())
    assert_allclose(covariance(result, [0, -1]), sherman_morrison, atol=1e-7)
    restored = pickle.loads(pickle.dumps(result))
    for ask in (
        lambda: standard_errors(result),
        lambda: log_determinant(result),
        lambda: result.hess.nnz,
        lambda: covariance(restored, [0]),
    ):
        with pytest.raises(ValueError, match="dense.*2,000"):
            ask()


def test_looking_at_a_result_calls_nothing():
    jac = Counter(rosen_der)
    for result in (solve(rosen, np.full(5, 1.2), jac=jac), solve(lambda x: np.nan, [1.0], jac=jac)):
        before = jac.calls
        assert not any(hasattr(field, name) for field in (result.hess, result.hess_inv) for name in ("_typ", "tolist"))
        assert result.hess.shape == result.hess_inv.shape and result.hess.dtype == float
        text = json.dumps(result, default=lambda value: value.tolist() if hasattr(value, "tolist") else str(value))
        assert "sparse Hessian" in text and "sparse Hessian" in str(result) and jac.calls == before


@pytest.mark.heavy
def test_table_of_results_calls_nothing():
    import pandas

    result = solve(rosen, np.full(5, 1.2), jac=(jac := Counter(rosen_der)))
    assert "Hessian" in pandas.DataFrame([result, result]).to_string() + str(pandas.Series(result))
    assert jac.calls == result.njev


@pytest.mark.parametrize("maxfun", [300, None])
def test_pickling_keeps_the_limit_and_warns_once_of_its_cost(maxfun):
    fun = Counter(lambda x: np.linspace(1, 5, 40) @ (x - 1) ** 2)
    result = solve(fun, np.zeros(40), maxfun=maxfun, gtol=10)
    with pytest.warns(OptimizeWarning, match="final_hess=False") as caught:
        stored = pickle.loads(pickle.dumps(result))
        spent = fun.calls - result.nfev
        pickle.dumps(result)
    assert len(caught) == 1
    if maxfun:
        assert spent <= maxfun
        with pytest.raises(ValueError, match="maxfun"):
            stored.hess.toarray()
    assert_allclose((result if maxfun else stored).hess.diagonal(), np.linspace(2, 10, 40), rtol=1e-4)


def test_without_a_final_hessian_the_result_keeps_no_function():
    fun = Counter(rosen)
    result, alive = solve(fun, START, final_hess=False), weakref.ref(fun)
    stored = pickle.loads(pickle.dumps(result))
    assert fun.calls == result.nfev
    del fun
    gc.collect()
    assert alive() is None
    with pytest.raises(ValueError, match="final_hess=False"):
        standard_errors(stored)
