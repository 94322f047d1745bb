import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import gaussian_filter
from scipy.optimize import Bounds, minimize, rosen, rosen_der
from support import Counter, assert_reaches, laplacian, rosen_pair, solve


def dense_quadratic(n, condition):
    """f with its gradient, and the minimiser. Its Hessian is dense, and its diagonal is no help."""
    random = np.random.default_rng(0)
    mirrors, centre = np.linalg.qr(random.normal(size=(n, 4)))[0], 1 + random.random(n)
    spectrum = np.geomspace(1, condition, n // 2 + 1)

    def reflected(vector):
        return vector - 2 * mirrors @ (vector @ mirrors)

    def fg(x):
        gradient = reflected(np.fft.irfft(spectrum * np.fft.rfft(reflected(x - centre))))
        return (x - centre) @ gradient / 2, gradient

    return fg, centre


@pytest.mark.parametrize("n", [6, 200])
@pytest.mark.parametrize("maxiter", [0, 1, 2, 7])
def test_nothing_is_spent_after_the_last_iteration(n, maxiter):
    fun, seen = Counter(rosen_pair), []
    result = solve(fun, np.full(n, -0.7), jac=True, maxiter=maxiter, callback=lambda x: seen.append((x, fun.calls)))
    assert (result.status, result.nit, len(seen)) == (1, maxiter, maxiter)
    assert_array_equal(result.x, seen[-1][0] if seen else -0.7)
    assert result.nfev == (seen[-1][1] if seen else 1)


def test_maxiter_is_a_budget_of_calls_where_f_is_not_quadratic():
    random = np.random.default_rng(0)
    inputs, outputs = random.normal(size=(200, 8)), random.normal(size=200)

    def network(weights):
        hidden = inputs @ weights.reshape(8, 20)
        misfit = np.maximum(hidden, 0) @ np.resize([1, -1], 20) - outputs
        return misfit @ misfit / 2, (inputs.T @ (np.outer(misfit, np.resize([1, -1], 20)) * (hidden > 0))).ravel()

    result = solve(network, 0.3 * random.normal(size=160), jac=True, maxiter=40)
    assert result.nit == 40 and 5 * 40 <= result.nfev <= 7 * 40


def test_quadratic_takes_few_iterations_of_many_steps():
    fg, centre = dense_quadratic(2000, 1e3)
    result = solve(fg, np.zeros(2000), jac=True)
    assert_reaches(result, centre, rtol=1e-3)
    assert result.nit <= 10 and result.nfev > 100


@pytest.mark.compiled
def test_small_budget_gains_as_much_as_lbfgsb():
    def blurred(image):
        return gaussian_filter(image.reshape(70, 70), 1.5, mode="constant").ravel()

    seen = blurred(np.random.default_rng(1).random(4900))

    def fg(image):
        misfit = blurred(image) - seen
        return misfit @ misfit * 1e4, 2e4 * blurred(misfit)

    problem = {"fun": fg, "x0": np.full(4900, 0.2), "jac": True, "bounds": Bounds(0, 1)}
    peer = minimize(**problem, method="L-BFGS-B", options={"maxfun": 40})
    assert solve(**problem, maxfun=40).fun <= 1.5 * peer.fun


@pytest.mark.compiled
def test_many_variables_without_a_gradient_end_soon_after_the_answer():
    centre = np.sin(np.arange(2000))
    problem = {"fun": lambda x: (x - centre) @ (x - centre), "x0": np.full(2000, 0.4), "bounds": Bounds(0, np.inf)}
    result = solve(**problem)
    assert_reaches(result, np.maximum(centre, 0), atol=1e-7)
    assert result.nfev <= 4 * minimize(**problem, method="L-BFGS-B").nfev


@pytest.mark.slow
@pytest.mark.compiled
def test_hinge_penalty_is_no_harder_than_for_lbfgsb():
    wanted = np.repeat([1.0, 7, 0, 5], 250)

    def fg(x):
        jumps = np.diff(x)
        excess = np.sign(jumps) * np.maximum(np.abs(jumps) - 0.04, 0)
        pull = np.diff(excess, prepend=0, append=0)
        return (x - wanted) @ (x - wanted) + 1e4 * excess @ excess, 2 * (x - wanted - 1e4 * pull)

    peer = minimize(fg, np.zeros(1000), jac=True, method="L-BFGS-B", options={"ftol": 1e-13})
    result = solve(fg, np.zeros(1000), jac=True)
    assert result.success and result.fun <= peer.fun * (1 + 1e-8) and result.nfev <= 2 * peer.nfev


@pytest.mark.slow
@pytest.mark.compiled
@pytest.mark.parametrize("seed", [1, 2, 7])
def test_newton_steps_that_keep_meeting_a_hinge_give_way(seed):
    seen = np.linspace(-2, 2, 500) ** 2 + 0.3 * np.random.default_rng(seed).normal(size=500)
    bends = sp.csr_matrix(np.diff(np.eye(500), 2, axis=0))

    def fg(x):
        concave = np.minimum(bends @ x, 0)
        return ((x - seen) @ (x - seen) + 1e4 * concave @ concave) / 2, x - seen + 1e4 * (bends.T @ concave)

    def hess(x):
        return sp.eye(500) + 1e4 * bends.T @ sp.diags(1.0 * (bends @ x < 0)) @ bends

    peer = minimize(fg, seen, jac=True, method="L-BFGS-B", options={"ftol": 1e-13})
    result = solve(fg, seen, jac=True, hess=hess)
    assert result.success and result.fun <= peer.fun * (1 + 1e-8) and result.nfev <= 3 * peer.nfev


@pytest.mark.compiled
@pytest.mark.parametrize(("spread", "factor"), [(0, 1), (0, 1e-12), (0, 1e12), (3, 1), (6, 1)])
def test_large_problem_gets_its_digits_in_any_units(spread, factor):
    fg, centre = dense_quadratic(3000, 10)
    unit = 10 ** np.random.default_rng(1).uniform(-spread, spread, 3000)

    def scaled(x):
        value, gradient = fg(x / unit)
        return factor * value, factor * gradient / unit

    result = solve(scaled, 0.5 * unit, jac=True)
    assert result.success and np.linalg.norm(result.x / unit - centre) <= 3e-6 * np.linalg.norm(centre)


@pytest.mark.compiled
def test_gtol_asks_for_more_digits():
    fg, centre = dense_quadratic(3000, 100)
    assert_reaches(solve(fg, np.zeros(3000), jac=True, gtol=1e-11), centre, rtol=1e-10, atol=0)


@pytest.mark.compiled
def test_checks_cost_a_tenth_of_a_large_run():
    fun, ends = Counter(dense_quadratic(3000, 1e3)[0]), []

    def logged(x):
        ends.append(value := fun(x))
        return value

    result = solve(logged, np.zeros(3000), jac=True)
    last_step = [value for value, _ in ends].index(result.fun) + 1
    assert result.success and result.nfev - last_step <= 0.1 * result.nfev


@pytest.mark.compiled
def test_maxcor_sets_the_memory():
    fg, peaks = dense_quadratic(20_000, 1e3)[0], []
    for maxcor in (3, 23):
        tracemalloc.start()
        solve(fg, np.zeros(20_000), jac=True, maxcor=maxcor, maxfun=40)
        peaks.append(tracemalloc.get_traced_memory()[1] / (8 * 20_000))
        tracemalloc.stop()
    assert peaks[1] - peaks[0] == pytest.approx(40, abs=2)


@pytest.mark.parametrize("maxcor", [0, 1, 10**9, np.inf])
def test_any_memory_serves(maxcor):
    assert_reaches(solve(rosen, np.full(12, 0.3), jac=rosen_der, maxcor=maxcor), 1)


def test_linear_objective_crosses_a_wide_box_in_few_calls():
    slopes = np.geomspace(1e-2, 1e2, 30)
    result = solve(lambda x: (slopes @ x, slopes), np.full(30, 1e4), Bounds(0, np.inf), True)
    assert_reaches(result, 0, atol=0)
    assert result.nfev < 100


@pytest.mark.compiled
def test_costly_pattern_is_bridged_by_corrections_and_ends_with_all_digits(capsys):
    stencil = laplacian(30) @ laplacian(30)
    load = np.random.default_rng(0).normal(size=900)

    def fg(x):
        return x @ (stencil @ x / 2 - load) + np.exp(x).sum() / 50, stencil @ x - load + np.exp(x) / 50

    result = solve(fg, np.zeros(900), jac=True, hess_sparsity=stencil, disp=True)
    layers = [line.split()[4] for line in capsys.readouterr().out.splitlines() if line.split()[0].isdigit()]
    assert layers[1] == "diagonal" and {"Newton", "corrected"} < set(layers)
    newton_step = np.linalg.solve(stencil.toarray() + np.diag(np.exp(result.x) / 50), result.jac)
    assert_allclose(result.x - newton_step, result.x, rtol=1e-7, atol=1e-8)


@pytest.mark.compiled
def test_stiff_budget_penalty_with_many_bounds_is_no_harder_than_for_lbfgsb():
    random = np.random.default_rng(0)
    returns, risks = random.normal(size=1500), random.uniform(0.5, 2, 1500)

    def fg(x):
        excess = x.sum() - 150
        return x @ (risks * x / 2 - returns) + 5 * excess**2, risks * x - returns + 10 * excess

    problem = {"fun": fg, "x0": np.full(1500, 0.1), "jac": True, "bounds": Bounds(0, 1)}
    peer, result = minimize(**problem, method="L-BFGS-B", options={"ftol": 1e-13}), solve(**problem)
    assert result.success and result.fun == pytest.approx(peer.fun, rel=1e-8) and result.nfev <= 1.5 * peer.nfev


@pytest.mark.compiled
@pytest.mark.parametrize("odd_unit", [1e-6, 1e6])
def test_few_variables_in_an_odd_unit_cannot_hide_behind_a_stiff_coupling(odd_unit):
    random = np.random.default_rng(0)
    centre, stiff = random.normal(size=2000), np.linalg.qr(random.normal(size=(2000, 5)))[0]
    unit = np.where(np.arange(2000) % 400, 1, odd_unit)

    def fg(x):
        error = x / unit - centre
        gradient = error + 1e5 * stiff @ (error @ stiff)
        return 1 + error @ gradient / 2, gradient / unit

    result = solve(fg, np.zeros(2000), jac=True)
    assert result.success and np.abs(result.x / unit - centre).max() < 1e-3
