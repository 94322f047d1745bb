import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize
from scipy.sparse.linalg import spsolve
from support import Counter, laplacian

from aasn_scipy import aasn, least_squares, standard_errors
from aasn_scipy._linalg.backends import CHOLMOD
from benchmarks.graphs import Decays, PoseGraph

pytestmark = pytest.mark.compiled


def quadratic(matrix, seed=0, offset=0.0):
    """A counted objective, and its minimiser."""
    force = np.random.default_rng(seed).normal(size=matrix.shape[0])
    return Counter(lambda x: (x @ (matrix @ x / 2 - force) + offset, matrix @ x - force)), spsolve(
        matrix.tocsc(), force
    )


def solve(fg, n, **options):
    return minimize(fg, np.zeros(n), jac=True, method=aasn, options=options)


def graph(n, seed, unit=1.0):
    """A chain with a few far links, in the given units."""
    links = sp.csr_array(laplacian(n, 1))[(order := np.random.default_rng(seed).permutation(n))][:, order]
    units = sp.diags(unit * np.ones(n))
    return sp.csr_array(units @ (sp.csr_array(laplacian(n, 1)) + 1e-4 * links) @ units)


@pytest.mark.parametrize("is_pickled", [False, True])
@pytest.mark.parametrize("n", [30, 1500])
def test_refit_takes_fewer_calls(n, is_pickled):
    first = solve(quadratic(graph(n, 0))[0], n)
    first = pickle.loads(pickle.dumps(first)) if is_pickled else first
    fg, answer = quadratic(graph(n, 0), seed=1)
    warm, cold = solve(fg, n, warm_start=first), solve(fg, n)
    assert warm.success and warm.nfev <= 0.65 * cold.nfev
    assert_allclose(warm.x, answer, atol=1e-6 * np.abs(answer).max())


@pytest.mark.parametrize("offset", [0, 1e6])
@pytest.mark.parametrize("unit", [1e-8, 1, 1e8])
@pytest.mark.parametrize("n", [8, 40, 600])
def test_result_from_other_data_gives_the_right_answer_in_silence(n, unit, offset):
    other = solve(quadratic(graph(n, 1, unit ** np.random.default_rng(0).uniform(-1, 1, n)))[0], n)
    fg, answer = quadratic(graph(n, 2), seed=3, offset=offset)
    with warnings.catch_warnings(action="error"):
        result = solve(fg, n, warm_start=other)
    assert result.success
    assert_allclose(result.x, answer, atol=1e-4 * np.abs(answer).max())


def test_earlier_result_is_neither_called_nor_changed_even_from_threads():
    fg, _ = quadratic(graph(1500, 0))
    first = solve(fg, 1500)
    calls, x = fg.calls, first.x.copy()
    with ThreadPoolExecutor(2) as threads:
        again = list(threads.map(lambda _: solve(quadratic(graph(1500, 0), 1)[0], 1500, warm_start=first), range(4)))
    assert fg.calls == calls and len({each.x.tobytes() for each in again}) == 1
    assert_array_equal(first.x, x)
    assert_array_equal(standard_errors(first), standard_errors(solve(fg, 1500)))


def test_run_resumes_after_a_limit_and_without_a_final_hessian():
    fg, answer = quadratic(graph(300, 0))
    first = solve(fg, 300, maxfun=30, final_hess=False)
    result = minimize(fg, first.x, jac=True, method=aasn, options={"warm_start": first})
    assert result.success and not first.success
    assert_allclose(result.x, answer, atol=1e-4 * np.abs(answer).max())


@pytest.mark.parametrize("is_pickled", [False, True])
def test_least_squares_keeps_its_pattern_and_drops_a_wrong_one(is_pickled):
    first = least_squares(Decays(500).residuals, Decays(500).x0)
    first = pickle.loads(pickle.dumps(first)) if is_pickled else first
    fits = [Counter(Decays(500, seed=1).residuals) for _ in range(2)]
    warm, cold = least_squares(fits[0], Decays(500).x0, warm_start=first), least_squares(fits[1], Decays(500).x0)
    assert fits[0].calls <= 0.65 * fits[1].calls and warm.cost == pytest.approx(cold.cost, rel=1e-9)
    for rows in (slice(None, None, -1), slice(1, None)):
        with warnings.catch_warnings(action="error"):
            other = least_squares(lambda x, rows=rows: fits[0](x)[rows], Decays(500).x0, warm_start=first)
        assert other.success and other.jac.nnz <= cold.jac.nnz
        assert other.cost == pytest.approx(least_squares(lambda x, rows=rows: fits[0](x)[rows], cold.x).cost, rel=1e-9)


@pytest.mark.cholmod
def test_analysis_is_not_repeated(monkeypatch):
    problem, analyses, analyse = PoseGraph(3000, 1), [], CHOLMOD._minimum_degree
    monkeypatch.setattr(CHOLMOD, "_minimum_degree", lambda self: analyses.append(1) or analyse(self))
    first = least_squares(problem.residuals, problem.x0, problem.jacobian)
    again = least_squares(problem.residuals, problem.x0, problem.jacobian, warm_start=first)
    assert len(analyses) == 1 and again.cost == pytest.approx(first.cost, rel=1e-10)


def test_wrong_kinds_of_result_are_named():
    first = solve(quadratic(graph(5, 0))[0], 5)
    with pytest.raises(ValueError, match="5 variables, but x0 has 6"):
        solve(quadratic(graph(6, 0))[0], 6, warm_start=first)
    with pytest.raises(ValueError, match="5 variables, but x0 has 2"):
        least_squares(lambda x: x, [1, 2], warm_start=first)
    for wrong in (first.x, True, scipy.optimize.least_squares(lambda x: x, np.ones(5))):
        with pytest.raises(TypeError, match="warm_start must be a result"):
            solve(quadratic(graph(5, 0))[0], 5, warm_start=wrong)
