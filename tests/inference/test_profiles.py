import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import Bounds, brentq
from scipy.stats import chi2
from support import solve

from aasn_scipy import least_squares, profile_intervals, standard_errors
from benchmarks.graphs import Decays

pytestmark = pytest.mark.filterwarnings("ignore:.*encountered in:RuntimeWarning:(?!aasn_scipy)")
RISE = chi2.ppf(0.95, 1) / 2
SAMPLE = np.random.default_rng(0).normal(3, 2, 7)


def normal(p):
    return len(SAMPLE) * np.log(p[1]) + ((SAMPLE - p[0]) ** 2).sum() / (2 * p[1] ** 2)


def assert_same(intervals, expected):
    assert (np.abs(intervals - expected) <= 1e-3 * np.diff(expected)).all(), intervals


@pytest.mark.parametrize("level", [0.68, 0.999])
@pytest.mark.parametrize("lower", [1e-9, -np.inf])
def test_mean_and_skewed_deviation_of_a_small_sample(level, lower):
    result, rise = solve(normal, [0, 1], Bounds([-np.inf, lower], np.inf)), chi2.ppf(level, 1) / 2
    reach = SAMPLE.std() * np.sqrt(np.expm1(2 * rise / 7))
    ratios = [brentq(lambda r: 7 * (np.log(r) + (r**-2 - 1) / 2) - rise, *ends) for ends in ((0.01, 1), (1, 100))]
    expected = [SAMPLE.mean() + reach * np.array([-1, 1]), SAMPLE.std() * np.array(ratios)]
    assert_same(profile_intervals(result, [0, 1], level), np.array(expected))


@pytest.mark.parametrize("centre", [-1.0, 0.0, 0.5])
def test_on_or_near_a_bound(centre):
    def fg(x):
        return (x[0] - centre) ** 2 / 2 + (x[1] - x[0]) ** 2, [x[0] - centre - 2 * (x[1] - x[0]), 2 * (x[1] - x[0])]

    high = centre + np.sqrt(2 * RISE + min(centre, 0) ** 2)
    assert_same(profile_intervals(solve(fg, [2, 2], [(0, None), (None, None)], True), [0]), np.array([[0, high]]))


@pytest.mark.slow
def test_ends_that_are_never_reached():
    result = solve(
        lambda x: 1 - np.exp(-(x[0] ** 2)) + np.tanh(x[1]) ** 2, [0.3, 0.3, 1], [(None, 5), (None, None), (1, 1)]
    )
    assert profile_intervals(result, slice(None)).tolist() == [[-np.inf, 5], [-np.inf, np.inf], [1, 1]]


def test_linear_least_squares_gives_the_usual_interval():
    design = np.vander(np.linspace(5, 6, 7), 3)
    result = least_squares(lambda b: design @ b - SAMPLE, np.zeros(3))
    reach = np.sqrt(2 * RISE) * standard_errors(result)
    assert_same(profile_intervals(result, [0, 1, 2]), np.c_[result.x - reach, result.x + reach])


@pytest.mark.compiled
@pytest.mark.parametrize("solver", ["minimize", "least_squares"])
def test_large_fit_reuses_its_pattern(solver):
    problem, calls = Decays(400), []
    if solver == "minimize":
        result = solve(lambda x: calls.append(0) or tuple(2500 * v for v in problem.fg(x)), problem.x0, jac=True)
    else:
        result = least_squares(lambda x: calls.append(0) or problem.residuals(x), problem.x0)
    reach = np.sqrt(2 * RISE) * standard_errors(result)[-1]
    calls.clear()
    assert_allclose(profile_intervals(result, [-1])[0] - result.x[-1], [-reach, reach], rtol=0.03)
    assert len(calls) < 250


def test_result_without_its_function_or_with_changed_data_says_so():
    data = np.array([1.0])
    result = solve(lambda x: (x[0] - data[0]) ** 2, [0.0])
    for bare in (pickle.loads(pickle.dumps(result)), solve(normal, [0, 1], final_hess=False)):
        with pytest.raises(ValueError, match="no longer has"):
            profile_intervals(bare, [0])
    with pytest.raises(ValueError, match="level"):
        profile_intervals(result, [0], level=95)
    data += 1
    with pytest.raises(ValueError, match="has changed"):
        profile_intervals(result, [0])


@pytest.mark.heavy
def test_matches_minos():
    from iminuit import Minuit

    times = np.linspace(0, 4, 15)
    counts = np.random.default_rng(1).poisson(30 * np.exp(-times) + 4)

    def fun(p):
        mean = p[0] * np.exp(-p[1] * times) + p[2]
        return (mean - counts * np.log(mean)).sum()

    peer = Minuit(fun, [20, 1, 3])
    peer.errordef, peer.tol, peer.strategy = Minuit.LIKELIHOOD, 1e-5, 2
    peer.migrad().minos(cl=0.9)
    expected = [
        value + np.array([e.lower, e.upper]) for value, e in zip(peer.values, peer.merrors.values(), strict=True)
    ]
    assert_same(profile_intervals(solve(fun, [20, 1, 3]), slice(None), 0.9), np.array(expected))


def test_start_outside_the_domain_is_not_its_edge():
    """The support ends at a sum of both parameters, so raising one leaves the other's last value outside it."""
    first, count = 2.0, 25

    def nll(p):
        gap = first - p[0] - np.exp(3 * p[1])
        return count * gap - np.log(gap) + p[1] ** 2 / 2 if gap > 0 else np.inf

    result = solve(nll, [0.0, 0.0])
    assert_allclose(profile_intervals(result, [1]), [[-1.959964, 1.959964]], rtol=1e-3)
