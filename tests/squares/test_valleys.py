from functools import partial

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from support import Counter

from aasn_scipy import aasn, least_squares
from benchmarks import mgh
from benchmarks.graphs import PoseGraph
from benchmarks.mgh_problems import PROBLEMS

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


@pytest.mark.parametrize("name", PROBLEMS)
def test_published_minimum_from_the_standard_start(name):
    problem = PROBLEMS[name]
    result = least_squares(problem.residuals, np.array(problem.start, float))
    local = 2.79506e-5 * (name == "trigonometric")  # where SciPy ends too
    assert result.success and 2 * result.cost <= max(problem.least, local) * (1 + 1e-5) + 1e-14


@pytest.mark.slow
def test_far_starts_give_no_false_success_in_fewer_calls_than_scipys():
    solvers = least_squares, scipy.optimize.least_squares
    runs = [[mgh.run(solver, residuals, start) for solver in solvers] for _, residuals, start in mgh.cases([], None)]
    assert not [ours for ours, _ in runs if ours.verdict == "false"]
    ratios = [ours.calls / theirs.calls for ours, theirs in runs if mgh.share_a_minimum(ours, theirs)]
    assert len(ratios) > 80 and np.log(ratios).mean() <= 0


def test_amplitude_climbs_back_from_a_collapse():
    ours = theirs = 0
    for span, rate in ((30, 0.1), (40, 0.02), (45, 0.07), (55, 0.04)):
        t = np.linspace(0, span, 25)
        fits = [Counter(lambda p, t=t, rate=rate: p[0] * np.exp(p[1] * t) - 8 * np.exp(rate * t)) for _ in range(2)]
        assert_allclose(least_squares(fits[0], [1, 1]).x, [8, rate], rtol=1e-6)
        scipy.optimize.least_squares(fits[1], [1, 1])
        ours, theirs = ours + fits[0].calls, theirs + fits[1].calls
    assert ours <= 3 * theirs


def test_parameter_comes_back_from_a_plateau():
    result = least_squares(PROBLEMS["jennrich_sampson"].residuals, [3, 4])
    assert result.success and 2 * result.cost == pytest.approx(124.362, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "factor"), [("jennrich_sampson", 8), ("osborne_1", 100), ("biggs", 100), ("meyer", 100)]
)
def test_wild_starts_on_plateaus_and_endless_valleys_give_no_false_success(name, factor):
    problem, solver = PROBLEMS[name], partial(least_squares, max_nfev=400)
    for seed in range(6):
        start = factor * np.array(problem.start) * np.random.default_rng(seed).lognormal(0, 0.5, len(problem.start))
        assert mgh.run(solver, problem.residuals, start).verdict != "false"


@pytest.mark.compiled
@pytest.mark.parametrize("seed", [0, 1])
def test_pose_graph_in_a_curved_valley_takes_few_matrices(seed):
    graph, costs = PoseGraph(3000, seed), []

    def jacobian(x):
        costs.append(graph.fg(x)[0])
        return graph.jacobian(x)

    fitted = least_squares(graph.residuals, graph.x0, jacobian)
    assert fitted.success and fitted.njev <= 15
    assert (np.diff(costs) <= 1e-9 * fitted.cost).all()  # so each was made at an accepted point
    minimised = minimize(graph.fg, graph.x0, jac=True, hess=graph.hess, method=aasn)
    assert minimised.success and minimised.nhev <= 15 and minimised.fun == pytest.approx(fitted.cost, rel=1e-9)


@pytest.mark.parametrize("diff_step", [0.01, 0.05, 0.1])
@pytest.mark.parametrize("seed", range(4))
def test_long_difference_step_ends_at_the_minimum(diff_step, seed):
    t = np.linspace(0.1, 8, 25)
    seen = 4 * t**2 / (9 + t**2) + 0.1 * np.random.default_rng(seed).normal(size=25)

    def residuals(p):
        return p[0] * t ** p[1] / (p[2] ** p[1] + t ** p[1]) - seen

    result = least_squares(residuals, [3, 1, 2], diff_step=diff_step)
    assert result.success
    assert result.cost == pytest.approx(scipy.optimize.least_squares(residuals, [4, 2, 3]).cost, rel=1e-5)


def test_scipys_default_tolerances_passed_by_value_do_not_stop_at_the_start():
    t = np.linspace(0, 5, 20)
    result = least_squares(
        lambda p: 1e-6 * (p[0] * np.exp(-p[1] * t) - 2 * np.exp(-t / 2)), [1, 1], ftol=1e-8, xtol=1e-8, gtol=1e-8
    )
    assert_allclose(result.x, [2, 0.5], rtol=1e-8)


@pytest.mark.parametrize("max_nfev", range(1, 15))
def test_limit_in_the_middle_of_a_search_loses_nothing(max_nfev):
    costs, residuals = [], PROBLEMS["wood"].residuals

    def watched(x):
        costs.append(np.square(residuals(x)).sum() / 2)
        return residuals(x)

    def jacobian(x):
        return np.transpose([residuals(x + 1e-30j * unit).imag * 1e30 for unit in np.eye(4)])

    result = least_squares(watched, [-3, -1, -3, -1], jacobian, max_nfev=max_nfev)
    assert result.status == 0 and result.nfev == max_nfev and result.cost == pytest.approx(min(costs), rel=1e-14)


@pytest.mark.parametrize(
    ("residuals", "bounds", "cost"),
    [
        (lambda x: np.ones(2), (-np.inf, np.inf), 1),
        (lambda x: np.array([x @ x - 1]), (-np.inf, np.inf), 0),
        (lambda x: x + 1, (2, 3), 13.5),
    ],
    ids=["constant", "underdetermined", "all held"],
)
def test_degenerate_small_fits(residuals, bounds, cost):
    result = least_squares(residuals, [2, 2, 2], bounds=bounds)
    assert result.success and result.cost == pytest.approx(cost, abs=1e-20)


def test_overflowing_cost_is_named():
    with pytest.raises(ValueError, match="cost overflows at the start, where residual 1 is 1e\\+200"):
        least_squares(lambda p: p * [1, 1e200], [1, 1])
