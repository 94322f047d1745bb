"""The arguments, options and result of `laplace`, and what it refuses."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp
from latent import fit, local_level, simulated
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import Bounds, OptimizeResult, OptimizeWarning, minimize
from support import Recorder

from aasn_scipy import aasn, laplace, profile_intervals, standard_errors
from aasn_scipy._linalg import memory
from benchmarks.mixed_models import dense_laplace

MODEL = simulated("poisson")
N, START = MODEL.n, MODEL.start()
BEST = fit(MODEL)


def call(random=MODEL.random, fun=MODEL.fg, x0=START, **keywords):
    return laplace(fun, x0, random, **{"jac": True, **keywords})


def assert_is_best(result):
    assert result.success and result.fun == pytest.approx(BEST.fun, abs=1e-6)
    assert_allclose(result.x, BEST.x, atol=2e-4)


@pytest.mark.parametrize("random", [np.arange(4, N), np.arange(N) >= 4, list(range(4 - N, 0)), range(N - 1, 3, -1)])
def test_ways_to_name_the_effects(random):
    assert_array_equal(call(random).x, BEST.x)


def test_separate_gradient_with_arguments_and_counts():
    fun, jac, x0 = Recorder(lambda x, model: model.fg(x)[0]), Recorder(lambda x, model: model.fg(x)[1]), START.copy()
    result = call(fun=fun, x0=x0, jac=jac, args=(MODEL,))
    assert_is_best(result)
    assert isinstance(result, OptimizeResult) and (result.nfev, result.njev) == (fun.calls, jac.calls)
    assert fun.calls < jac.calls / 2 and not x0.any()


def test_hessian_of_all_of_x_or_of_the_effects_in_their_given_order():
    order = np.random.default_rng(0).permutation(N - 4)

    def whole(x):  # only its random block is read
        return sp.block_diag([np.ones((4, 4)), MODEL.hess(x)]).toarray()

    def shuffled(x):
        return sp.csr_array(MODEL.hess(x))[order][:, order]

    for hess, random in ((whole, MODEL.random), (shuffled, 4 + order)):
        result = call(random, hess=hess)
        assert_is_best(result)
        assert result.nhev and result.nfev < BEST.nfev
        assert_is_best(call(random, hess_sparsity=hess(START)))


def test_wrong_hessian_or_pattern_gives_a_warning_and_the_right_answer():
    with pytest.warns(OptimizeWarning, match="hess misses"):
        assert_is_best(call(hess=lambda x: 1.001 * MODEL.hess(x)))
    with pytest.warns(OptimizeWarning, match="hess_sparsity lacks"):
        assert_is_best(call(hess_sparsity=sp.identity(N)))


@pytest.mark.parametrize("entry", [1, 2, 9])
def test_wrong_gradient_is_no_success(entry):
    def slipped(x):
        value, gradient = MODEL.fg(x)
        return value, gradient + (np.arange(N) == entry)

    assert call(fun=slipped).status == 5


def test_bounds_on_outer_parameters_are_kept():
    lower, upper = np.full(N, -np.inf), np.full(N, np.inf)
    lower[0], upper[:3] = 0.1, (0.1, 0.3, 3)
    fun = Recorder(MODEL.fg)
    result = call(fun=fun, bounds=Bounds(lower, upper))
    errors = standard_errors(result)

    def marginal(log_sds):
        return dense_laplace(MODEL.fg, MODEL.hess, np.r_[0.1, 0.3, log_sds, START[4:]], MODEL.random)[0]

    assert result.success and fun.stayed_within(lower, upper) and result.active_mask[1] == 1
    assert_allclose(result.x[:4], [0.1, 0.3, *minimize(marginal, [0, 0], tol=1e-6).x], atol=1e-4)
    assert np.isnan(errors[:2]).all() and np.isfinite(errors[2:]).all()


def test_callback_sees_all_of_x_and_may_stop_the_run():
    seen = []

    def watch(intermediate_result):
        seen.append(intermediate_result)
        if len(seen) == 2:
            raise StopIteration

    result = call(callback=watch)
    assert (result.status, result.nit, result.fun) == (99, 2, seen[1].fun) and seen[1].fun < seen[0].fun
    assert_array_equal(result.x, seen[1].x)
    points = []
    assert call(callback=points.append).nit == len(points) and points[0].shape == (N,)


@pytest.mark.parametrize("limit", [{"maxiter": 0}, {"maxiter": 2}, *({"maxfun": k} for k in range(200, 400, 37))])
def test_early_stop_returns_a_point_with_its_marginal_value(limit):
    result = call(options=limit)
    assert result.status == 1 and next(iter(limit)) in result.message
    assert result.nfev <= limit.get("maxfun", np.inf) and result.nit <= limit.get("maxiter", np.inf)
    value, x = dense_laplace(MODEL.fg, MODEL.hess, result.x, MODEL.random)
    assert result.fun == pytest.approx(value, abs=1e-6) and value <= call(options={"maxiter": 0}).fun
    assert_allclose(result.x, x, atol=1e-8)


@pytest.mark.parametrize("limit", [{"maxfun": 5}, {"maxfun": 45}, {"maxtime": 0}])
def test_stop_before_the_first_value(limit):
    result = call(options=limit)
    assert result.status == 1 and np.isnan(result.fun) and MODEL.fg(result.x)[0] <= MODEL.fg(START)[0]
    with pytest.warns(OptimizeWarning), pytest.raises(ValueError, match="ended before"):
        standard_errors(result)


def test_gtol_and_disp(capsys):
    result = call(options={"gtol": 1e-1, "disp": True})
    assert result.success and 0 < result.optimality <= 0.1 and result.nfev < BEST.nfev
    printed = capsys.readouterr().out
    assert "optimality" in printed and "colours" in printed and result.message in printed
    with pytest.warns(OptimizeWarning, match="maxitr .did you mean maxiter"):
        call(options={"maxitr": 1})


def test_workers_give_the_serial_bits():
    with ThreadPoolExecutor(2) as pool:
        assert_array_equal(call(options={"workers": pool.map}).x, BEST.x)


@pytest.mark.slow
def test_worker_processes():
    assert_is_best(call(options={"workers": 2}))


def test_result_pickles_with_its_errors():
    result = call()
    restored = pickle.loads(pickle.dumps(result))
    assert_array_equal(standard_errors(restored), standard_errors(result))
    assert_allclose(np.linalg.inv(restored.hess.toarray()).diagonal(), standard_errors(result) ** 2)
    with pytest.raises(ValueError, match="final_hess=False"):
        standard_errors(pickle.loads(pickle.dumps(call(options={"final_hess": False}))))


def test_changed_data_is_noticed():
    model = simulated("poisson")
    result = fit(model)
    model.response[0] += 1
    for ask in (standard_errors, lambda result: profile_intervals(result, [0])):
        with pytest.raises(ValueError, match="data has changed"):
            ask(result)


@pytest.mark.parametrize("is_pickled", [False, True])
def test_warm_start_saves_the_detection(is_pickled):
    models = [simulated("poisson", (150, 60), seed=0), simulated("poisson", (150, 60), seed=0)]
    models[1].response[::7] += 1
    first = fit(models[0])
    earlier = pickle.loads(pickle.dumps(first)) if is_pickled else first
    cold, warm = (
        call(models[1].random, models[1].fg, first.x, options={"warm_start": hint}) for hint in (None, earlier)
    )
    assert warm.success and warm.fun == pytest.approx(cold.fun, abs=1e-5) and warm.nfev < 0.9 * cold.nfev


def test_warm_start_from_another_problem_is_only_a_hint():
    other = laplace(local_level(N - 2)[0], np.zeros(N), slice(2, None), jac=True)
    assert_is_best(call(options={"warm_start": other}))
    assert_is_best(call(options={"warm_start": minimize(lambda x: x @ x, np.ones(N), method=aasn)}))
    assert minimize(lambda x: x @ x, np.ones(N), method=aasn, options={"warm_start": BEST}).fun < 1e-12
    with pytest.raises(ValueError, match="variables"):
        laplace(local_level(9)[0], np.zeros(11), slice(2, None), jac=True, options={"warm_start": BEST})


@pytest.mark.parametrize(
    ("keywords", "error", "words"),
    [
        ({"random": []}, ValueError, "empty"),
        ({"random": slice(N, None)}, ValueError, "empty"),
        ({"random": np.zeros(N, bool)}, ValueError, "empty"),
        ({"random": [4, 5, 4]}, ValueError, "index 4 is repeated"),
        ({"random": [N - 1, -1]}, ValueError, "repeated"),
        ({"random": [4, N]}, ValueError, "out of range"),
        ({"random": [True, False]}, ValueError, "mask"),
        ({"random": [4.5]}, TypeError, "indices"),
        ({"bounds": [(None, None)] * (N - 1) + [(0, None)]}, ValueError, rf"x\[{N - 1}\] has the finite bound"),
        ({"jac": None}, TypeError, "needs the gradient"),
        ({"jac": "2-point"}, TypeError, "needs the gradient"),
        ({"hess": "2-point"}, TypeError, "hess must be a function"),
        ({"hess": lambda x: np.eye(3)}, ValueError, "for all of x, or"),
        ({"hess_sparsity": np.eye(3)}, ValueError, "for all of x, or"),
    ],
)
def test_bad_input(keywords, error, words):
    with pytest.raises(error, match=words):
        call(**keywords)


def test_start_where_the_function_is_not_finite():
    assert call(fun=lambda x: (np.nan, x)).status == 3


INNER = {
    "no minimum": [
        lambda u: (u[0] + u[1] ** 2, [1, 2 * u[1]]),
        lambda u: (u[1] ** 2 - u[0] ** 2, [-2 * u[0], 2 * u[1]]),
        lambda u: (np.exp(-u[0]) + u[1] ** 2, [-np.exp(-u[0]), 2 * u[1]]),
    ],
    "singular": [
        lambda u: (u[1] ** 2, [0, 2 * u[1]]),
        lambda u: ((u[0] - 3 * u[1]) ** 2, (u[0] - 3 * u[1]) * np.array([2, -6])),
        lambda u: (np.cosh(u[0] + u[1] - 1), np.sinh(u[0] + u[1] - 1) * np.ones(2)),
        lambda u: (u[0] ** 4 + u[1] ** 2, [4 * u[0] ** 3, 2 * u[1]]),
    ],
}


@pytest.mark.parametrize(("words", "inner"), [(words, inner) for words in INNER for inner in INNER[words]])
@pytest.mark.parametrize("start", [0.0, 0.7])
def test_inner_problem_without_a_regular_minimum(words, inner, start):
    def fg(x):
        value, gradient = inner(x[1:])
        return value + x[0] ** 2, np.r_[2 * x[0], gradient]

    with np.errstate(all="ignore"), pytest.raises(ValueError, match=words):
        laplace(fg, [1.0, start, start], [1, 2], jac=True)


@pytest.mark.parametrize("family", ["poisson", "normal"])
@pytest.mark.parametrize("flaw", ["float32", "hidden float32", "noise"])
def test_coarse_gradient(flaw, family):
    model = simulated(family)

    def fg(x):
        value, gradient = model.fg(x.astype(np.float32).astype(float) if "32" in flaw else x)
        noise = 1e-5 * np.sin(1e12 * x) * (flaw == "noise")
        return value, (gradient + noise).astype(np.float32 if flaw == "float32" else float)

    with pytest.raises(ValueError, match="too coarse"):
        laplace(fg, model.start(), model.random, jac=True)


def test_dense_block_is_fitted_or_refused_with_its_size(monkeypatch):
    y = np.random.default_rng(0).normal(size=300) * 2

    def fg(x):
        u, weight = x[1:], np.exp(-2 * x[0])
        value = (weight * u @ u + u.sum() ** 2 + (u - y) @ (u - y)) / 2 + 300 * x[0]
        return value, np.r_[300 - weight * u @ u, weight * u + u.sum() + u - y]

    result = laplace(fg, np.zeros(301), slice(1, None), jac=True)
    wanted = dense_laplace(fg, lambda x: 1 + (1 + np.exp(-2 * x[0])) * np.eye(300), result.x, slice(1, None))[0]
    assert result.success and result.fun == pytest.approx(wanted, abs=1e-6)
    monkeypatch.setattr(memory, "memory_limit", lambda: 1e6)
    with pytest.raises(MemoryError, match="dense Hessian of 300 random effects .* GiB"):
        laplace(fg, np.zeros(301), slice(1, None), jac=True)
