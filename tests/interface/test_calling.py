import __future__

import re
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import BFGS, Bounds, OptimizeWarning, minimize, rosen, rosen_der, rosen_hess, rosen_hess_prod
from scipy.sparse.linalg import aslinearoperator
from support import BOX, START, Counter, Recorder, assert_reaches, rosen_pair, solve, solve_problem

from aasn_scipy import aasn
from benchmarks import problems


@pytest.mark.parametrize(
    "bounds",
    [
        Bounds(0, 1),
        Bounds([0, -np.inf], 1, keep_feasible=True),
        Bounds(ub=1),
        Bounds([0, None], [1, 1]),
        [(0, 1)],
        [(0, 1), (None, 1)],
        np.array([[0, 1], [-np.inf, 1]]),
        np.array([[None, 1], [0, 1]]),
        ((0, np.array([1])), [0, 1]),
    ],
)
def test_spellings_of_bounds_and_a_start_outside_them(bounds):
    assert_reaches(solve(lambda x: ((x - 2) ** 2).sum(), [7, -3], bounds, lambda x: 2 * (x - 2)), 1, rtol=0, atol=0)


@pytest.mark.parametrize("bounds", [None, [], [(None, None)] * 2, Bounds()])
def test_no_bounds(bounds):
    assert_reaches(solve(rosen, START, bounds, rosen_der), 1)


@pytest.mark.parametrize("x0", [0.5, [1], np.ones(1, np.float32), np.ones(1, np.uint8), np.ones(4)[::4]])
def test_spellings_of_the_start(x0):
    result = solve(lambda x: (x[0] + 3) ** 2, x0)
    assert_reaches(result, -3)
    assert result.x.dtype == float


@pytest.mark.parametrize("jac", [None, False, "2-point", "3-point", "cs"])
def test_differences_stay_in_the_box(jac):
    fun = Recorder(lambda x: (1 - x[0]) ** 1.5 - x[0] + (x[1] - x[2]) ** 2)
    assert_reaches(solve(fun, [0.5, 0, 0], [(0, 1), (-5, 5), (1, 1)], jac), 1)
    assert fun.stayed_within([0, -5, 1], [1, 5, 1])


def duplicated(x):
    half = sp.coo_array(rosen_hess(x) / 2)
    rows = np.argsort(np.tile(half.row, 2), kind="stable")
    return sp.csr_array((np.tile(half.data, 2)[rows], np.tile(half.col, 2)[rows], 2 * half.tocsr().indptr), half.shape)


@pytest.mark.parametrize("n", [5, 70])
@pytest.mark.parametrize(
    "given",
    [
        {"hess": rosen_hess},
        {"hess": lambda x: rosen_hess(x).tolist()},
        {"hess": duplicated},
        {"hess": lambda x: np.asfortranarray(rosen_hess(x), np.float32)},
        {"hess": lambda x: sp.tril(rosen_hess(x))},
        *(
            {"hess": lambda x, form=form: form(rosen_hess(x))}
            for form in (sp.csc_array, sp.coo_matrix, sp.lil_array, sp.dia_matrix, sp.bsr_array, aslinearoperator)
        ),
        {"hess": "2-point"},
        {"hess": "3-point"},
        {"hess": "cs"},
        {"hessp": rosen_hess_prod},
    ],
)
def test_spellings_of_the_hessian(given, n):
    result = solve(rosen, np.full(n, 1.1), Bounds(-2, 2), rosen_der, **given)
    assert_reaches(result, 1)
    assert result.nit < 30
    assert (result.nhev > 0) == callable(*given.values())


def test_hessian_without_a_gradient():
    assert_reaches(solve(rosen, START, BOX, hess=rosen_hess), 1)


def test_pattern_without_a_gradient():
    assert_reaches(solve(rosen, np.full(70, 1.1), hess_sparsity=np.eye(70, k=1)), 1)


def test_the_hessian_that_is_returned_is_not_changed():
    matrix = duplicated(np.ones(40))
    before = [array.copy() for array in (matrix.data, matrix.indices, matrix.indptr)]
    solve(lambda x: x @ (matrix @ x) / 2, np.ones(40), jac=matrix.dot, hess=lambda x: matrix, hess_sparsity=matrix)
    for now, then in zip((matrix.data, matrix.indices, matrix.indptr), before, strict=True):
        assert_array_equal(now, then)


def test_update_strategy_is_not_needed():
    with pytest.warns(OptimizeWarning, match="not needed"):
        assert_reaches(solve(rosen, START, BOX, rosen_der, BFGS()), 1)


@pytest.mark.parametrize("given", [{"hess": lambda x, c: 2 * np.eye(2)}, {"hessp": lambda x, v, c: 2 * v}])
def test_args_reach_every_callable(given):
    assert_reaches(solve(lambda x, c: ((x - c) ** 2).sum(), [0, 0], jac=lambda x, c: 2 * (x - c), args=3, **given), 3)


def test_functions_that_overwrite_their_argument_and_reuse_a_buffer():
    buffer, x0 = np.empty(2), START.copy()

    def both(x):
        value, buffer[:] = rosen(x), rosen_der(x)
        x[:] = np.nan
        return value, buffer

    assert_reaches(solve(both, x0, BOX, True), 1)
    assert_reaches(solve(lambda x: both(x)[0], x0, BOX), 1)
    assert_reaches(solve(lambda x: both(x)[0], x0, BOX, lambda x: both(x)[1], callback=both), 1)
    assert_array_equal(x0, START)


@pytest.mark.parametrize("wrap", [lambda a: np.atleast_1d(a).tolist(), lambda a: np.reshape(a, (-1, 1)), np.longdouble])
def test_spellings_of_results(wrap):
    assert_reaches(solve(lambda x: wrap(rosen(x)), START, BOX, lambda x: wrap(rosen_der(x))), 1)


def test_numpy_error_settings_of_the_caller_apply_to_the_caller_alone():
    with np.errstate(all="raise"):
        assert_reaches(solve(rosen, START, jac=rosen_der), 1)
        with pytest.raises(FloatingPointError):
            solve(lambda x: np.log(x[0]), [-1.0])


def test_callback_with_the_point():
    seen = []
    result = solve(rosen, START, BOX, rosen_der, callback=seen.append)
    assert len({tuple(x) for x in seen}) == result.nit
    assert_array_equal(seen[-1], result.x)


def test_callback_with_a_result_can_stop():
    def callback(intermediate_result):
        assert intermediate_result.fun == rosen(intermediate_result.x)
        if intermediate_result.nit == 3:
            raise StopIteration

    result = solve(rosen, START, BOX, rosen_der, callback=callback)
    assert (result.status, result.success, result.nit) == (99, False, 3)


def test_options_of_lbfgsb_are_accepted_in_silence(capsys):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = solve(
            rosen,
            START,
            BOX,
            maxcor=20,
            iprint=-1,
            disp=None,
            eps=1e-8,
            maxls=20,
            maxfun=15000,
            maxiter=1.5e4,
            ftol=2.2e-9,
            gtol=1e-5,
            finite_diff_rel_step=None,
            workers=None,
        )
    assert_reaches(result, 1, rtol=1e-4)
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize(("option", "step"), [("eps", 1e-3), ("finite_diff_rel_step", 2e-3)])
def test_difference_steps_are_honoured(option, step):
    fun = Recorder(lambda x: np.exp(x[0]))
    solve(fun, [2.0], maxfun=2, **{option: 1e-3})
    assert_allclose(fun.points[1] - 2, step)


def test_unknown_option_names_the_nearest():
    with pytest.warns(OptimizeWarning, match="Unknown solver options: max_iter.*maxiter") as caught:
        minimize(rosen, START, method=aasn, options={"max_iter": 5})
    assert caught[0].filename == __file__


def test_result_has_every_field_of_lbfgsb():
    ours, theirs = (minimize(rosen, START, jac=rosen_der, bounds=BOX, method=method) for method in (aasn, "L-BFGS-B"))
    assert set(ours) == set(theirs) | {"nhev", "nfact", "hess", "optimality", "active_mask", "linear_solver"}
    assert (type(ours.status), type(ours.success), type(ours.fun)) == (int, bool, float)


def test_progress_is_aligned_and_ends_with_the_time_spent(capsys):
    result = solve(rosen, START, BOX, rosen_der, disp=True)
    printed = capsys.readouterr().out
    table = re.findall(r"^ +(?:iter|\d+) .*$", printed, re.MULTILINE)
    assert len(table) == result.nit + 2 and len(set(map(len, table))) == 1
    assert result.message in printed and "objective and gradient" in printed


def test_nested_solves():
    def outer(x):
        return solve(lambda y: (y[0] - x[0]) ** 2 + (y[0] - 1) ** 2, [0.0], jac=lambda y: 4 * y - 2 * x - 2).fun

    assert_reaches(solve(outer, [3.0]), 1, rtol=1e-5)


def test_solves_in_threads_give_the_serial_bits(linear_solver):
    def run(name):
        return solve_problem(problems.PROBLEMS[name](200), linear_solver=linear_solver).x.tobytes()

    names = ["obstacle", "minimal_surface", "poisson_smoothing", "rosenbrock_pairs"]
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(run, names)) == [run(name) for name in names]


def test_pair_is_taken_from_minimize_whatever_its_cache_is_called():
    class Renamed:
        __module__ = "scipy.optimize.elsewhere"

        def __init__(self, function):
            self.parts = (function, None, None)

        def pair(self, x):
            if not np.array_equal(x, self.parts[1]):
                self.parts = (self.parts[0], x.copy(), self.parts[0](x))
            return self.parts[2]

        def __call__(self, x):
            return self.pair(x)[0]

        def slope(self, x):
            return self.pair(x)[1]

    counted = Counter(rosen_pair)
    cache = Renamed(counted)
    result, direct = aasn(cache, START, jac=cache.slope), aasn(rosen_pair, START, jac=True)
    assert result.nfev == result.njev == counted.calls == direct.nfev
    assert np.array_equal(result.x, direct.x)


def test_callback_with_annotations_that_do_not_resolve():
    seen = []
    source = "def callback(intermediate_result: OnlyForTypeCheckers): seen.append(intermediate_result.fun)"
    lazily = 0 if sys.version_info >= (3, 14) else __future__.annotations.compiler_flag
    exec(compile(source, "", "exec", lazily), names := {"seen": seen})
    assert solve(rosen, START, jac=rosen_der, callback=names["callback"]).fun == seen[-1]
