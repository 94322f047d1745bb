import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose
from scipy.optimize import Bounds, lsq_linear, minimize
from support import seeds

from aasn_scipy import aasn
from aasn_scipy._core.box import Box, Point
from aasn_scipy._model import secant_qp
from aasn_scipy._model.secant_kernels import Pair


@given(seeds)
def test_solution_is_that_of_the_dense_model(seed):
    random, n = np.random.default_rng(seed), 25
    unit = 10 ** random.uniform(-3, 3, n)
    diagonal = random.uniform(0.5, 2, n) * unit**2
    model, pairs = np.diag(diagonal), []
    for _ in range(4):
        move, lean = random.normal(size=n), random.normal(size=n)
        move, change = move / unit, unit * (move * random.uniform(0.3, 3, n) + 3 * lean * (lean @ move))
        move, change = np.array((move, change)) / np.sqrt(move @ change)
        model += np.outer(change, change) - np.outer(model @ move, model @ move) / (move @ model @ move)
        pairs.append(Pair(move, change))
    box = Box(np.where(random.random(n) < 0.8, -random.random(n) / unit, -np.inf), random.random(n) / unit)
    point = Point(np.zeros(n), 0.0, 2 * unit * random.normal(size=n))
    root = np.linalg.cholesky(model / unit / unit[:, None]).T
    sides = box.lower * unit, box.upper * unit
    expected = lsq_linear(root, -np.linalg.solve(root.T, point.gradient / unit), sides, "bvls", tol=1e-14).x
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(secant_qp, "_TOLERANCE", 0.0)
        step = secant_qp.least_in_box(box, point, pairs, diagonal, np.ones(n, bool))
    assert_allclose(step * unit, expected, atol=1e-8)


@pytest.mark.compiled
@pytest.mark.parametrize("seed", range(3))
def test_stiff_budget_among_many_bounds_takes_few_calls(seed):
    """Weights on the simplex that mix 800 spectra: projection alone would break the budget at every step."""
    random = np.random.default_rng(seed)
    spectra, cost = random.normal(1, 0.3, (15, 800)), 0.02 * random.normal(size=800)

    def fg(w):
        miss, excess = spectra @ w - 0.8, w.sum() - 1
        return miss @ miss / 2 + w @ (w / 2 + cost) + 100 * excess**2, miss @ spectra + w + cost + 200 * excess

    problem = {"x0": np.full(800, 1 / 800), "jac": True, "bounds": Bounds(0, 0.02)}
    result = minimize(fg, method=aasn, **problem)
    peer_calls = 0
    for _ in range(10):  # L-BFGS-B may stop far from the minimum; it then goes on from there
        peer = minimize(fg, method="L-BFGS-B", options={"ftol": 1e-15, "gtol": 0}, **problem)
        peer_calls, problem["x0"] = peer_calls + peer.nfev, peer.x
        if peer.fun <= result.fun + 1e-6 * abs(result.fun):
            break
    assert result.success and result.fun <= peer.fun + 1e-8 * abs(peer.fun) and result.nfev <= peer_calls / 2
