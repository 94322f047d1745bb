"""The tests that ship with SciPy, scikit-learn and statsmodels, with aasn in the place of L-BFGS-B.

A telling subset runs by default. WHOLE_SUITES=1 runs every module whole, in about five minutes.
"""

import os
import re
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path

import pytest

SUITES = {  # the modules of the subset, the choice within them, and the other modules
    "scipy": (
        "optimize.tests.test_optimize optimize.tests.test_lbfgsb_hessinv",
        "l_bfgs or l-bfgs or lbfgs",
        "optimize.tests.test__basinhopping optimize.tests.test__dual_annealing"
        " optimize.tests.test__differential_evolution optimize.tests.test_minimize_constrained",
    ),
    "sklearn": (
        "linear_model.tests.test_logistic linear_model.tests.test_huber linear_model._glm",
        "(lbfgs or huber or multiclass) and not (stacked or array_api or _cv)",
        "linear_model.tests.test_ridge gaussian_process.tests.test_gpr gaussian_process.tests.test_gpc"
        " neighbors.tests.test_nca neural_network.tests.test_mlp tests.test_calibration",
    ),
    "statsmodels": (
        "base.tests.test_optimize tsa.arima.tests.test_model tsa.statespace.tests.test_mlemodel",
        "",
        "base.tests.test_generic_methods discrete.tests.test_discrete regression.tests.test_lme"
        " tsa.statespace.tests.test_sarimax tsa.statespace.tests.test_structural tsa.tests.test_exponential_smoothing",
    ),
}
SUM_TO_ZERO = "of softmax's equally good answers, it wants the one whose weights sum to zero"
EXCUSED = {
    r"::test_l_bfgs_b$": "pins the number of calls",
    r"test_l_bfgs_b_maxiter": "pins the message",
    r"test_minimize_l_bfgs_maxls": "wants the line search to fail",
    r"test_respect_maxiter": "wants difference gradients counted in njev",
    r"test_initial_step_scaling": "takes the second call for the first step",
    r"test_callback_stopiteration": "needs more than five iterations",
    r"::test_1$": "wants L-BFGS-B's positive definite by-product, where the Hessian of x⁴ is singular",
    r"::test_3$": "reads L-BFGS-B's stored corrections",
    r"test_logistic_glmnet\[lbfgs": SUM_TO_ZERO,
    r"test_logistic_regression_solvers_multiclass": SUM_TO_ZERO,
    r"test_multinomial_identifiability_on_iris": SUM_TO_ZERO,
    r"test_logistic_regression_callback_support\[0": "wants one iteration under maxiter=0",
    r"test_glm_regression_unpenalized.*wide.*False-lbfgs": "of the exact fits, it wants the one of least norm",
    r"test_multi_class_n_jobs": "compares with worker processes, which still run L-BFGS-B",
    r"test_warning_bounds": "wants L-BFGS-B to stay at its start, on a slope",
    r"test_calibrated_classifier_cv_double_sample_weights": "wants two answers within gtol = 1e-4 to agree to 1e-7",
    r"::test_singular$": "wants a warning from L-BFGS-B's path, on which the gradient has the wrong sign",
    r"test_lltrend_cycle_seasonal_reg_ar1": "starts from NaN, which L-BFGS-B does not check",
}
IGNORED = "wants an error from `method`, `tr_solver` or `tr_options`, which are ignored"
ON_ZERO = "wants x = 0 to more digits than the cost resolves, because SciPy's first step lands there exactly"
EXCUSED_IN_LEAST_SQUARES = {
    r"test_exact_tr_solver|test_wrong_parameters|test_linear_operator|test_small_tolerances_for_lm": IGNORED,
    r"TestLM::test_(.*_not_supported|loss|callback_with_lm_method|rosenbrock_cropped)$": IGNORED,
    r"TestLM::test_full_result$": "wants MINPACK's missing njev",
    r"^[^T]*::test_basic$|::test_options$|test_x_scale_options": ON_ZERO,
    r"test_x_scale_jac_scale": "wants x_scale='jac' refused for an operator",
    r"test_infeasible": "wants a start outside the bounds refused, which is clipped",
    r"test_fp32_gh12991": "wants a linear fit to take more than two evaluations",
}
KNOWN_FAULT = "test_huber_sample_weights"


def printed_by(plugin, choice, *modules):
    command = [sys.executable, "-m", "pytest", "-p", plugin, "-q", "--tb=no", "-rfE", "-m", "not xslow", "-k", choice]
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parent), "OMP_NUM_THREADS": "1", "PYTEST_ADDOPTS": ""}
    with tempfile.TemporaryDirectory() as folder:
        run = subprocess.run(
            [*command, "--pyargs", *modules], cwd=folder, env=environment, capture_output=True, text=True
        )
    return run.stdout


def unexcused(printed, excused):
    failed = re.findall(r"^(?:FAILED|ERROR) (.*?)(?: - .*)?$", printed, re.MULTILINE)
    return [name for name in failed if not any(re.search(pattern, name) for pattern in excused)]


@cache
def failures_in(package):
    modules, choice, others = SUITES[package]
    if os.environ.get("WHOLE_SUITES"):
        modules, choice = f"{modules} {others}", ""
    printed = printed_by("reroute", choice, *(f"{package}.{module}" for module in modules.split()))
    assert int(re.search(r"(\d+) solves were rerouted", printed)[1]) >= 20
    return unexcused(printed, EXCUSED)


@pytest.mark.heavy
@pytest.mark.parametrize("package", SUITES)
def test_suite_of(package):
    assert not [name for name in failures_in(package) if KNOWN_FAULT not in name]


@pytest.mark.heavy
@pytest.mark.xfail(
    strict=True,
    reason="With fewer rows than columns, Huber's fitted scale goes to zero and the loss is no longer smooth. The run "
    "stops a few per cent above the minimum, as L-BFGS-B's does, but with status 2, on which scikit-learn raises.",
)
def test_huber_regression_that_fits_exactly():
    assert not [name for name in failures_in("sklearn") if KNOWN_FAULT in name]


@pytest.mark.heavy
def test_suite_of_least_squares():
    printed = printed_by("reroute_squares", "", "scipy.optimize.tests.test_least_squares")
    assert int(re.search(r"(\d+) passed", printed)[1]) >= 50
    assert not unexcused(printed, EXCUSED_IN_LEAST_SQUARES)
