"""A gradient entry of 1e-16 may be rounding, or a real slope in a huge unit."""

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from support import solve

from aasn_scipy import least_squares


@pytest.mark.parametrize(("n", "has_gradient"), [(3, True), (3, False), (100, True)])
@pytest.mark.parametrize("seed", range(8))
def test_intercept_that_cancels_stays_where_it_is(n, has_gradient, seed):
    random = np.random.default_rng(seed)
    features = np.c_[np.ones(2 * n + 1), random.normal(size=(2 * n + 1, n - 1)) * 5 / np.sqrt(n)]
    means = random.dirichlet(np.full(2 * n + 1, 4.0)) @ features

    def fg(weights):
        scores = features @ weights
        mass = np.exp(scores - scores.max())
        return scores.max() + np.log(mass.sum()) - means @ weights, mass @ features / mass.sum() - means

    result = solve(fg, np.zeros(n), jac=True) if has_gradient else solve(lambda x: fg(x)[0], np.zeros(n), jac=None)
    assert result.success and abs(result.x[0]) < 1
    assert_allclose(fg(result.x)[1], 0, atol=1e-5)


@pytest.mark.compiled
@pytest.mark.parametrize("groups", [3, 80])
@pytest.mark.parametrize("seed", range(4))
def test_straight_slope_in_a_huge_unit_is_followed(groups, seed):
    random = np.random.default_rng(seed)
    design = np.c_[random.normal(size=(10 * groups, 2)), np.tile(np.eye(groups), (10, 1))]
    seen = design @ np.r_[1, -1, random.normal(0, 10, groups)] + random.normal(size=10 * groups)
    units = 10 ** random.uniform(-18, 18, groups + 2)

    def huber(z):
        slopes = np.clip(misfit := design @ z - seen, -1, 1)
        return slopes @ (misfit - slopes / 2), slopes @ design

    result = solve(lambda x: huber(x / units)[0], 0 * units, jac=lambda x: huber(x / units)[1] / units)
    peer = scipy.optimize.minimize(huber, 0 * units, jac=True, method="L-BFGS-B")
    assert result.success and result.fun <= peer.fun + 1e-5


@pytest.mark.parametrize("seed", range(4))
def test_offset_that_centring_removes_stays_where_it_is(seed):
    times = np.linspace(0, 4, 40)
    seen = 2 * np.exp(-times) + 0.03 * np.random.default_rng(seed).normal(size=40)

    def misfit(x):
        model = x[0] * np.exp(-x[1] * times) + x[2]
        return model - model.mean() - seen + seen.mean()

    result, peer = least_squares(misfit, [1, 0.5, 1]), scipy.optimize.least_squares(lambda x: misfit([*x, 0]), [1, 0.5])
    assert result.success and abs(result.x[2] - 1) < 1
    assert_allclose(result.x[:2], peer.x, rtol=1e-5)


@pytest.mark.parametrize("seed", [0, 6, 7, 10])
def test_product_that_alone_is_determined_succeeds_from_values(seed):
    random = np.random.default_rng(seed)
    table = 2 * np.outer(*random.normal(size=(2, 3))) + 0.3 * random.normal(size=(3, 3))
    result = solve(lambda x: np.square(np.outer(x[:3], x[3:]) - table).sum() / 2, random.normal(size=6), jac=None)
    assert result.success and result.fun == pytest.approx(np.square(np.linalg.svd(table)[1][1:]).sum() / 2, rel=1e-7)
