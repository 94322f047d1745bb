import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import Bounds, minimize, rosen, rosen_der, rosen_hess
from support import Recorder, pairwise_function, random_bounds, random_symmetric, seeds

from aasn_scipy import SparseHessian


@given(seeds)
def test_matches_the_exact_hessian_from_inside_the_box(seed):
    random = np.random.default_rng(seed)
    n = random.integers(1, 50)
    weights, (lower, upper) = random_symmetric(random, n, hubs=random.integers(3)), random_bounds(random, n)
    gradient, hessian = pairwise_function(weights)
    x, recorder, movable = np.clip(random.normal(size=n), lower, upper), Recorder(gradient), lower < upper
    estimator = SparseHessian(recorder, weights, Bounds(lower, upper))
    estimate = estimator(x).toarray()
    assert_allclose(estimate, hessian(x) * np.outer(movable, movable), atol=2e-4)
    assert_array_equal(estimate, estimate.T)
    assert recorder.calls == estimator.n_colors + 1
    assert recorder.stayed_within(lower, upper)


TRIDIAGONAL = rosen_hess(np.ones(8)) != 0


@pytest.mark.parametrize("part", [np.copy, np.tril, lambda whole: np.triu(whole, 1)])
@pytest.mark.parametrize(
    "form",
    [
        np.asarray,
        np.ndarray.tolist,
        sp.csr_array,
        sp.csc_matrix,
        sp.coo_array,
        sp.lil_matrix,
        sp.dok_array,
        sp.dia_matrix,
        sp.bsr_array,
    ],
)
def test_spellings_of_the_pattern(form, part):
    x = np.linspace(0.5, 1.5, 8)
    estimate = SparseHessian(rosen_der, form(part(TRIDIAGONAL)))(x)
    assert sp.issparse(estimate)
    assert_allclose(estimate.toarray(), rosen_hess(x), rtol=1e-5)


def test_single_precision_gradient_with_args():
    x = np.linspace(0.5, 1.5, 8)
    estimate = SparseHessian(lambda x, c: c * rosen_der(x.astype(np.float32)), TRIDIAGONAL)(x, 2)
    assert_allclose(estimate.toarray(), 2 * rosen_hess(x), rtol=0.02)


def test_serves_another_solver():
    result = minimize(
        rosen, np.full(8, 0.5), jac=rosen_der, hess=SparseHessian(rosen_der, TRIDIAGONAL), method="trust-constr"
    )
    assert_allclose(result.x, 1, rtol=1e-5)


def test_wrong_shapes_are_named():
    with pytest.raises(ValueError, match=r"sparsity.*\(3, 4\)"):
        SparseHessian(rosen_der, np.ones((3, 4)))
    with pytest.raises(ValueError, match=r"x must have shape \(8,\)"):
        SparseHessian(rosen_der, TRIDIAGONAL)(np.ones(9))
