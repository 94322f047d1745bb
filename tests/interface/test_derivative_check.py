import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import Bounds, rosen, rosen_der, rosen_hess
from scipy.sparse.linalg import aslinearoperator
from support import Recorder

from aasn_scipy import check_derivatives
from benchmarks import problems


@pytest.mark.parametrize("name", problems.PROBLEMS)
def test_right_derivatives_pass_in_few_calls(name):
    problem = problems.PROBLEMS[name](400)
    report = check_derivatives(problem.fg, problem.x0, True, problem.hess, Bounds(problem.lb, problem.ub))
    assert report.success, report.message
    assert report.nfev < 200


@pytest.mark.compiled
def test_few_wrong_entries_among_100_000():
    x, slips = np.random.default_rng(0).uniform(0.5, 1.5, 100_000), np.zeros(100_000)
    slips[[17, 50_000, 99_999]] = 1, -1, 0.5
    report = check_derivatives(rosen, x, lambda x: rosen_der(x) + slips)
    assert [i for i, _, _ in report.jac_errors] == [17, 50_000, 99_999]
    assert [given - estimated for _, given, estimated in report.jac_errors] == pytest.approx([1, -1, 0.5], abs=0.01)
    assert report.nfev < 500 and not report.success and "jac[17]" in report.message


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, aslinearoperator])
def test_wrong_and_missing_entries_of_a_hessian(form):
    def hess(x):
        matrix = rosen_hess(x)
        matrix[3, 4], matrix[70, 70] = 0, 1.01 * matrix[70, 70]
        return form(matrix)

    report = check_derivatives(rosen, np.linspace(0.5, 1.5, 100), rosen_der, hess)
    assert [error[:2] for error in report.hess_errors] == [(3, 4), (70, 70)]
    assert not report.jac_errors


def test_stays_inside_the_box():
    lower, upper = np.array([0, 1, 0.5, 2]), np.array([1, 1, 0.5 + 1e-6, 3])
    both = Recorder(lambda x, c: (c * rosen(x), rosen_der(x)))
    report = check_derivatives(both, [0, 1, 0.5, 7], True, bounds=Bounds(lower, upper), args=(2,))
    assert [i for i, _, _ in report.jac_errors] == [0, 2, 3]
    assert both.stayed_within(lower, upper)


def test_wholly_wrong_gradient_is_reported_in_part():
    report = check_derivatives(rosen, np.full(2000, 0.4), lambda x: -rosen_der(x))
    assert len(report.jac_errors) == 20 and "may be more" in report.message and report.nfev < 400


def test_single_precision_raises_no_false_alarm():
    x = np.linspace(0.5, 1.5, 30)
    assert check_derivatives(
        lambda x: rosen(x.astype(np.float32)), x, lambda x: rosen_der(x.astype(np.float32))
    ).success


def test_entry_that_is_not_a_number():
    with pytest.raises(ValueError, match="entry 1 is nan"):
        check_derivatives(rosen, [0.5, 0.5], lambda x: [0, np.nan])
