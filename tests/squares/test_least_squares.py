import inspect
import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from hypothesis import given
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import OptimizeWarning, curve_fit, lsq_linear
from scipy.sparse.linalg import aslinearoperator
from support import Counter, Recorder, seeds

from aasn_scipy import covariance, least_squares, log_determinant, standard_errors
from aasn_scipy._linalg.gram import Gram
from benchmarks.graphs import Decays, PoseGraph

TIMES = np.linspace(0, 5, 30)
SEEN = 3 * np.exp(-0.8 * TIMES) + 0.4 + 0.05 * np.random.default_rng(0).normal(size=30)
TIGHT = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15}


def decay(p, seen=SEEN):
    return p[0] * np.exp(-p[1] * TIMES) + p[2] - seen


def decay_jacobian(p, seen=SEEN):
    return np.c_[np.exp(-p[1] * TIMES), -p[0] * TIMES * np.exp(-p[1] * TIMES), TIMES**0]


JACOBIANS = {
    "dense": decay_jacobian,
    "csc": lambda p: sp.csc_matrix(decay_jacobian(p)),
    "operator": lambda p: aslinearoperator(decay_jacobian(p)),
} | {scheme: scheme for scheme in ("2-point", "3-point", "cs")}


def test_signature_is_scipys():
    ours, theirs = (list(inspect.signature(f).parameters) for f in (least_squares, scipy.optimize.least_squares))
    assert ours[: len(theirs)] == theirs


@pytest.mark.parametrize("jac", JACOBIANS)
@pytest.mark.parametrize("loss", ["linear", "huber", "soft_l1", "cauchy", "arctan"])
@pytest.mark.parametrize("upper", [np.inf, 0.7])
def test_matches_scipy(jac, loss, upper):
    problem = {"x0": [1, 0.5, 0.1], "bounds": (0, [np.inf, upper, np.inf]), "loss": loss, "f_scale": 0.06}
    result = least_squares(fun := Recorder(decay), jac=JACOBIANS[jac], **problem)
    start = {"x0": result.x} if loss == "arctan" else {}  # that loss has several minima here
    peer = scipy.optimize.least_squares(decay, jac=decay_jacobian, **problem | start, **TIGHT)
    assert result.success and result.status > 0 and result.cost <= peer.cost * (1 + 1e-10)
    assert all(0 <= x.real.min() and x.real[1] <= upper for x in fun.points)
    assert_allclose(result.x, peer.x, rtol=1e-5)
    assert_allclose(result.jac @ np.eye(3), peer.jac, rtol=1e-2, atol=1e-3)
    assert_array_equal(result.fun, decay(result.x))
    assert result.active_mask.tolist() == [0, upper < 1, 0]


@pytest.mark.parametrize("absolute_sigma", [False, True])
@pytest.mark.parametrize("jac", ["2-point", "operator"])
def test_covariance_follows_curve_fit_and_pickles(absolute_sigma, jac):
    expected = curve_fit(lambda t, *p: decay(p, 0), TIMES, SEEN, [1, 1, 1], absolute_sigma=absolute_sigma)[1]
    result = pickle.loads(pickle.dumps(least_squares(lambda p: decay(p), [1, 1, 1], JACOBIANS[jac])))
    assert_allclose(covariance(result, slice(None), absolute_sigma=absolute_sigma), expected, rtol=1e-4)
    assert_allclose(standard_errors(result, absolute_sigma=absolute_sigma) ** 2, np.diag(expected), rtol=1e-4)


def test_small_fit_takes_about_scipys_calls():
    ours, theirs = Counter(decay), Counter(decay)
    least_squares(ours, [1, 1, 1]), scipy.optimize.least_squares(theirs, [1, 1, 1])
    assert ours.calls <= 1.5 * theirs.calls


@pytest.mark.parametrize(("tolerance", "status"), [("gtol", 1), ("ftol", 2), ("xtol", 3)])
def test_tolerances_stop_early_with_scipys_status(tolerance, status):
    result = least_squares(decay, [1, 1, 1], decay_jacobian, **{tolerance: 0.03})
    assert result.status == status and result.nfev < least_squares(decay, [1, 1, 1], decay_jacobian).nfev


def test_limit_callback_and_arguments():
    def stop(intermediate_result):
        assert intermediate_result.cost == pytest.approx(intermediate_result.fun @ intermediate_result.fun / 2)
        raise StopIteration

    limited = least_squares(decay, [1, 1, 1], max_nfev=2, kwargs={"seen": 2 * SEEN})
    assert (limited.status, limited.success, limited.nfev) == (0, False, 2)
    assert_array_equal(limited.fun, decay(limited.x, 2 * SEEN))
    assert least_squares(decay, [1, 1, 1], callback=stop, args=(SEEN,)).status == -2


def test_start_is_clipped_and_equal_bounds_fix_a_parameter():
    result = least_squares(decay, [-5, 1, 9], bounds=([0, 0, 0.4], [9, 9, 0.4]))
    assert result.x[2] == 0.4 and np.isnan(standard_errors(result)[2])
    assert_allclose(result.x[:2], scipy.optimize.least_squares(lambda p: decay([*p, 0.4]), [1, 1]).x, rtol=1e-5)


def test_wrong_jacobian_is_no_success():
    result = least_squares(decay, [1, 1, 1], lambda p: decay_jacobian(p) + np.outer(TIMES, [0, 0.3, 0]))
    assert (result.status, result.success) == (-1, False) and "disagrees" in result.message


@pytest.mark.parametrize("start", [1, 1.001, 1.1, 3])
def test_large_residuals_converge_in_few_steps(start):
    t = np.arange(1, 21) / 5  # Brown and Dennis's function
    result = least_squares(
        lambda x: (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2,
        start * np.array([25, 5, -5, -1]),
    )
    assert result.success and result.njev < 36 and 2 * result.cost == pytest.approx(85822.2, abs=0.01)


def test_ill_conditioned_fit_is_solved_on_the_jacobian_itself():
    design = np.vander(np.linspace(0, 1, 60), 14)  # the condition number of its square is about 1e19
    seen = np.sin(9 * design[:, -2]) + 1e-3 * np.random.default_rng(0).normal(size=60)
    result = least_squares(lambda p: design @ p - seen, np.zeros(14), lambda p: design)
    assert result.success and 2 * result.cost == pytest.approx(np.linalg.lstsq(design, seen, rcond=0)[1][0], rel=1e-6)


def test_peak_at_a_timestamp():
    offsets = np.linspace(-20, 20, 80)
    seen = 5 * np.exp(-(offsets**2) / 32) + 0.1 * np.random.default_rng(0).normal(size=80)
    near, far = (
        least_squares(
            lambda p, t=origin + offsets: p[0] * np.exp(-(((t - p[1]) / p[2]) ** 2)) - seen, [4, origin + 2, 7]
        )
        for origin in (0, 1.7e9)
    )
    assert far.success and far.cost == pytest.approx(near.cost, rel=1e-6)
    assert_allclose(standard_errors(far), standard_errors(near), rtol=1e-2)


@pytest.mark.compiled
@pytest.mark.parametrize("scheme", ["2-point", "3-point", "cs"])
def test_pattern_is_found_from_the_residuals(scheme):
    problem = Decays(1500)
    result = least_squares(fun := Counter(problem.residuals), problem.x0, scheme, bounds=(0, np.inf))
    given = least_squares(problem.residuals, problem.x0, problem.jacobian, bounds=(0, np.inf))
    assert result.success and fun.calls < 300 and result.jac.nnz == np.count_nonzero(given.jac.data)
    assert_allclose(result.x, given.x, atol=1e-5)
    assert_allclose(standard_errors(result), standard_errors(given), rtol=1e-4)


@pytest.mark.compiled
def test_pose_graph_from_its_residuals_on_workers():
    problem = PoseGraph(300)
    with ThreadPoolExecutor(2) as threads:
        serial, shared = (least_squares(problem.residuals, problem.x0, workers=w) for w in (None, threads.map))
    assert serial.success and np.array_equal(serial.x, shared.x)
    peer = scipy.optimize.least_squares(problem.residuals, serial.x, problem.jacobian, max_nfev=3)
    assert serial.cost <= peer.cost * (1 + 1e-9) and serial.njev < 15


@pytest.mark.compiled
def test_wrong_sparsity_is_noticed_and_mended():
    problem = Decays(200)
    pattern = sp.lil_array(problem.jacobian(problem.x0))
    pattern[:, [5]] = 0
    with pytest.warns(OptimizeWarning, match="jac_sparsity lacks"):
        result = least_squares(problem.residuals, problem.x0, jac_sparsity=pattern)
    assert result.cost == pytest.approx(least_squares(problem.residuals, problem.x0, problem.jacobian).cost, rel=1e-9)


@pytest.mark.compiled
def test_coupling_that_switches_on_late():
    target = np.linspace(0, 4, 150)
    result = least_squares(lambda x: np.r_[x - target, np.maximum(x + x[::-1] - 3, 0)], np.zeros(150))
    assert result.success
    assert_allclose(result.x, target - 0.4, atol=1e-6)


@pytest.mark.slow
@pytest.mark.compiled
@pytest.mark.parametrize("fault", ["dense", "unrepeatable"])
def test_plain_differences_with_one_warning_if_slow(fault):
    random = np.random.default_rng(0)

    def residuals(x):
        return x - 1 + (x.mean() if fault == "dense" else 1e-15 * random.normal(size=len(x)))

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert least_squares(residuals, np.zeros(150)).cost < 1e-20
    with pytest.warns(OptimizeWarning, match="2,000 calls") as caught:
        least_squares(residuals, np.zeros(2000), max_nfev=1)
    assert len(caught) == 1


@pytest.mark.slow
@pytest.mark.compiled
@pytest.mark.parametrize("lower", [-np.inf, -0.5])
@pytest.mark.parametrize("ridge", [0, 0.1])
def test_dense_row_does_not_fill_the_matrix(lower, ridge):
    n, random = 300, np.random.default_rng(0)
    design = sp.vstack([sp.eye(n - 1, n) - sp.eye(n - 1, n, 1), np.ones((1, n)), ridge * sp.identity(n)], "csr")
    seen = 0.2 * random.normal(size=2 * n)
    result = least_squares(lambda x: design @ x - seen, np.zeros(n), lambda x: design, (lower, np.inf))
    assert Gram()(sp.csr_array(design), np.ones(2 * n)).pattern.nnz < 4 * n
    assert result.cost == pytest.approx(lsq_linear(design.toarray(), seen, (lower, np.inf), "bvls").cost, rel=1e-9)
    free, stored = design.toarray()[:, result.active_mask == 0], pickle.loads(pickle.dumps(result))
    errors = standard_errors(stored, absolute_sigma=True)[result.active_mask == 0]
    assert_allclose(errors**2, np.diag(np.linalg.inv(free.T @ free)), rtol=1e-3)
    assert log_determinant(stored) == pytest.approx(np.linalg.slogdet(free.T @ free)[1], abs=1e-2)


@pytest.mark.compiled
@given(seeds)
def test_gram_matrix_as_the_structure_changes(seed):
    random, gram = np.random.default_rng(seed), Gram()
    for _ in range(3):
        dense, weights = random.normal(size=(90, 120)) * (random.random((90, 120)) < 0.03), random.random(90)
        assert_allclose(gram(sp.csr_array(dense), weights).to_scipy().toarray(), dense.T * weights @ dense, atol=1e-13)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"fun": lambda p: np.r_[p, np.nan]}, "residual 3 is nan"),
        ({"fun": lambda p: np.ones(3 + (p[0] != 1))}, "3 and then 4"),
        ({"fun": lambda p: np.ones((2, 2))}, r"shape \(2, 2\)"),
        ({"jac": lambda p: np.ones((3, 30))}, r"must have shape \(30, 3\)"),
        ({"jac": lambda p: np.full((30, 3), np.nan)}, "Jacobian must be finite"),
        ({"jac": "5-point"}, "jac must be"),
        ({"jac_sparsity": sp.identity(3)}, r"jac_sparsity must have shape \(30, 3\)"),
        ({"bounds": (2, [3, 1, 3])}, "variable 1 are crossed"),
        ({"bounds": [(0, 1)] * 3}, "the pair"),
        ({"loss": "hinge"}, "loss must be"),
        ({"loss": lambda z: z}, r"shape \(3, 30\)"),
        ({"f_scale": 0}, "f_scale"),
        ({"x_scale": -1}, "x_scale"),
        ({"max_nfev": 0}, "max_nfev"),
        ({"ftol": -1}, "ftol"),
    ],
)
def test_bad_input_names_its_cause(arguments, words):
    with pytest.raises(ValueError, match=words):
        least_squares(**{"fun": decay, "x0": [1, 1, 1]} | arguments)
