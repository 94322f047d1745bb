import _thread
import signal
import threading

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.optimize import Bounds, rosen, rosen_der
from support import BOX, START, Counter, Recorder, assert_reaches, laplacian, solve, solve_problem

from aasn_scipy._calls import calls
from aasn_scipy._linalg import memory
from benchmarks import problems

pytestmark = pytest.mark.filterwarnings("ignore:.*encountered in:RuntimeWarning:(?!aasn_scipy)")


def assert_ends(result, status, *words):
    assert (result.status, result.success) == (status, False), result.message
    assert all(word in result.message for word in words), result.message


def test_all_variables_fixed():
    result = solve(lambda x: x @ x, [0, 0], [(2, 2), (1, 1)], lambda x: 2 * x)
    assert (result.fun, result.status, result.nit, result.x.tolist()) == (5, 0, 0, [2, 1])


@pytest.mark.parametrize("maxiter", [0, 3])
def test_iteration_limit(maxiter):
    result = solve(rosen, START, BOX, rosen_der, maxiter=maxiter)
    assert_ends(result, 1, f"maxiter = {maxiter}")
    assert result.nit == maxiter


@pytest.mark.parametrize("n", [10, 200])
@pytest.mark.parametrize("maxfun", [1, 2, 7, 23, 45])
def test_evaluation_limit_is_exact_and_returns_the_best_point(n, maxfun):
    both = Recorder(lambda x: (rosen(x), rosen_der(x)))
    result = solve(both, np.full(n, -0.5), Bounds(-2, 2), True, maxfun=maxfun)
    assert_ends(result, 1, f"maxfun = {maxfun}")
    assert result.nfev == result.njev == both.calls == maxfun
    assert result.fun == rosen(result.x) == min(map(rosen, both.points))
    assert_array_equal(result.jac, rosen_der(result.x))


@pytest.mark.parametrize("jac", [None, rosen_der])
@pytest.mark.parametrize("maxfun", [1, 4, 10, 31])
def test_evaluation_limit_with_separate_functions(jac, maxfun):
    fun = Counter(rosen)
    result = solve(fun, np.full(5, -0.5), jac=jac, maxfun=maxfun)
    assert_ends(result, 1, "maxfun")
    assert result.nfev == fun.calls and max(result.nfev, result.njev) == maxfun
    assert result.fun == rosen(result.x) <= rosen(np.full(5, -0.5))


def test_time_limit_inside_a_hessian_estimate(monkeypatch):
    both = Counter(lambda x: (rosen(x), rosen_der(x)))
    monkeypatch.setattr(calls, "perf_counter", lambda: float(both.calls))  # each call takes a second
    result = solve(both, np.full(40, -0.4), jac=True, maxtime=10.5)
    assert_ends(result, 1, "maxtime = 10.5")
    assert both.calls == 11


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_objective_not_finite_at_the_start(value):
    assert_ends(solve(lambda x: value, [0.5], jac=np.zeros_like), 3, "finite")


def test_gradient_not_finite_at_the_start():
    assert_ends(solve(rosen, START, jac=lambda x: [1, np.nan]), 3, "entry 1", "finite")


def test_objective_not_finite_where_the_gradient_leads():
    result = solve(lambda x: x[0] if x[0] >= 1 else np.nan, [3.0], jac=np.ones_like)
    assert_ends(result, 3, "not finite", "bounds")
    assert result.fun == pytest.approx(1)


@pytest.mark.parametrize("jac", [lambda x: 10 - 1 / x, None])
def test_steps_back_from_an_infinite_bound(jac):
    assert_reaches(solve(lambda x: 10 * x[0] - np.log(x[0]), [1.0], [(0, 5)], jac), 0.1)


def test_infinite_slope_that_holds_a_variable():
    result = solve(
        lambda x: np.sqrt(x[0]) + (x[1] - 1) ** 2,
        [0.5, 0.0],
        Bounds(0, 2),
        lambda x: [0.5 / np.sqrt(x[0]), 2 * (x[1] - 1)],
    )
    assert_reaches(result, [0, 1], atol=0)
    assert result.jac[0] == np.inf


@pytest.mark.parametrize(
    ("fun", "jac"),
    [
        (lambda x: -x.sum(), lambda x: -np.ones(len(x))),
        (lambda x: -x.sum(), None),
        (lambda x: -x @ x, lambda x: -2 * x),
        (lambda x: -np.log(x).sum(), lambda x: -1 / x),
        (lambda x: -np.exp(x).sum(), lambda x: -np.exp(x)),
        (lambda x: (x[0] - x[1]) ** 2 - x.sum(), lambda x: np.r_[2 * (x[0] - x[1]), 2 * (x[1] - x[0]), 0 * x[2:]] - 1),
    ],
    ids=["linear", "no gradient", "concave", "logarithm", "exponential", "valley"],
)
@pytest.mark.parametrize("n", [2, 70])
def test_unbounded(fun, jac, n):
    assert_ends(solve(fun, np.linspace(1, 2, n), Bounds(1, np.inf), jac), 4, "unbounded")


def test_largest_float_as_a_bound():
    assert_reaches(solve(lambda x: x[0] + 4 / x[0], [1e4], [(1e-10, np.finfo(float).max)], lambda x: 1 - 4 / x**2), 2)


@pytest.mark.parametrize("n", [1, 10, 200])
@pytest.mark.parametrize("options", [{}, {"gtol": 1e-5}])
@pytest.mark.parametrize(
    "jac",
    [
        lambda x: -2 * (x - 1),
        lambda x: 2 * (x - 2),
        lambda x: 2 * x,
        np.zeros_like,
        lambda x: 2 * (x - 1) - (np.arange(len(x)) == 0),
    ],
    ids=["sign", "stops short", "overshoots", "zero", "one entry"],
)
def test_wrong_gradient(jac, n, options):
    result = solve(lambda x: ((x - 1) ** 2).sum(), np.full(n, 3.0), Bounds(-5, 5), jac, **options)
    assert_ends(result, 5, "gradient disagrees", "check_derivatives")


def test_wrong_gradient_that_holds_the_start_on_its_bound():
    assert_ends(solve(lambda x: (x[0] - 1) ** 2, [0.0], [(0, 5)], lambda x: 2 * (1 - x)), 5, "gradient")


def test_no_progress_at_a_jump():
    result = solve(lambda x: x[0] + 10 * (x[0] < 1), [3.0], [(0, 5)], np.ones_like)
    assert_ends(result, 2, "No further progress", "smooth")
    assert result.x == pytest.approx(1)


@pytest.mark.parametrize("error", [ZeroDivisionError, KeyboardInterrupt, StopIteration, ValueError])
@pytest.mark.parametrize("n", [5, 200])
@pytest.mark.parametrize("at_call", [1, 4, 20, 45])
def test_exceptions_of_the_user_pass_through(error, n, at_call):
    def gradient(x):
        if counted.calls == at_call:
            raise error("mine")
        return rosen_der(x)

    counted = Counter(gradient)
    with pytest.raises(error, match="mine"):
        solve(rosen, np.full(n, -0.5), jac=counted)


@pytest.fixture
def interruptible():
    """A shell's background job starts with Ctrl-C ignored."""
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, earlier)


@pytest.mark.compiled
def test_interrupt_reaches_a_compiled_loop(monkeypatch, interruptible):
    monkeypatch.setattr(memory, "memory_limit", lambda: 0)  # leaves hours of iteration
    matrix, iterates = laplacian(300_000, 1), []

    def hess(x):
        threading.Timer(0.3, _thread.interrupt_main).start()
        return matrix

    with pytest.raises(KeyboardInterrupt):
        solve(
            lambda x: (x @ (matrix @ x / 2 - 1e-12), matrix @ x - 1e-12),
            np.zeros(300_000),
            jac=True,
            hess=hess,
            callback=iterates.append,
        )
    assert not iterates


def test_counts_are_of_real_calls():
    problem = problems.minimal_surface(100)
    fun, jac, hess = Counter(lambda x: problem.fg(x)[0]), Counter(lambda x: problem.fg(x)[1]), Counter(problem.hess)
    result = solve(fun, problem.x0, Bounds(problem.lb, problem.ub), jac, hess)
    assert (result.nfev, result.njev, result.nhev) == (fun.calls, jac.calls, hess.calls)
    assert result.fun == solve_problem(problem, hess=problem.hess).fun
