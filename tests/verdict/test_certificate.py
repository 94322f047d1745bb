"""A success is a measurement at the last point, so neither a disguise nor the run's past can fake one."""

import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose
from scipy.optimize import curve_fit, nnls
from support import seeds, solve

from aasn_scipy import least_squares
from benchmarks import disguises

pytestmark = pytest.mark.filterwarnings("ignore:.*encountered in:RuntimeWarning:(?!aasn_scipy)")
SMALL = [family for family in disguises.FAMILIES if family != "crossed"]


def faults(runs):
    assert runs
    return [run for run in runs if run.fault]


@pytest.mark.parametrize("family", SMALL)
def test_one_seed_of_each_small_family(family):
    assert not faults(disguises.runs([1], [family]))


@pytest.mark.slow
@pytest.mark.compiled
def test_rates_over_further_seeds():
    runs = disguises.runs(range(2, 5))
    assert not [run for run in faults(runs) if run.fault in ("false", "silent")]
    assert len(faults(runs)) <= len(runs) / 100


@pytest.mark.parametrize("families", [SMALL, pytest.param(["crossed"], marks=[pytest.mark.slow, pytest.mark.compiled])])
@given(seeds)
def test_a_restart_from_a_success_gains_nothing(families, seed):
    random = np.random.default_rng(seed)
    routes = list(disguises.cases([seed], [random.choice(families)]))
    _, route, _, fit, answer, known = routes[random.integers(len(routes))]
    disguise = known[random.choice(list(known))]
    first, _ = disguises.solve(fit, answer, route, disguise)
    disguise.start = first.x
    second, _ = disguises.solve(fit, answer, route, disguise)
    before, after = (fit.value(disguise.natural(result.x)) for result in (first, second))
    assert not first.success or (second.success and before - after <= 1e-3)


@pytest.mark.parametrize("has_jacobian", [True, False])
@pytest.mark.parametrize("height", [1e-15, 1e10, 1e15])
def test_straight_line_through_large_or_small_numbers(height, has_jacobian):
    design = np.vander(np.linspace(0, 1, 12), 2)
    seen = height * (design @ [2, 3] + 0.1 * np.random.default_rng(0).normal(size=12))
    result = least_squares(lambda p: design @ p - seen, [1, 1], (lambda p: design) if has_jacobian else "2-point")
    assert result.success
    assert_allclose(result.x, np.linalg.lstsq(design, seen, rcond=None)[0], rtol=1e-6)


def test_cubic_in_calendar_years_with_its_jacobian():
    years = np.arange(1995.0, 2025)
    seen = 1e-3 * (years - 2008) ** 3 + 0.2 * np.random.default_rng(0).normal(size=30)
    least = np.linalg.lstsq(np.vander(years - 2010, 4), seen, rcond=None)[1][0] / 2
    design = np.vander(years, 4)
    result = least_squares(lambda p: design @ p - seen, np.zeros(4), lambda p: design)
    assert result.success and result.cost == pytest.approx(least, rel=1e-5)


def test_model_that_computes_in_single_precision():
    times = np.linspace(0, 3, 40)
    seen = 4 / (1 + 1.5 * times) + 0.03 * np.random.default_rng(0).normal(size=40)

    def model(t, height, rate):
        return height / (1 + rate * t)

    result = least_squares(lambda p: model(times.astype(np.float32), *p.tolist()) - seen, [1, 1])
    assert result.success
    assert_allclose(result.x, curve_fit(model, times, seen)[0], rtol=1e-4)


def test_flux_far_below_its_start():
    shape = np.exp(-np.linspace(0, 3, 20))
    seen = 1e-19 * (3 * shape + 0.1 * np.random.default_rng(0).normal(size=20))
    result = solve(lambda p: np.square((p[0] * shape - seen) / 1e-20).sum(), [1.0])
    assert result.success and result.x[0] == pytest.approx(shape @ seen / (shape @ shape), rel=1e-6, abs=0)


def test_parameter_that_has_lost_its_effect_is_no_success():
    def fg(x):
        """The first step is long, and lands on a plateau that lies above the dip that it has crossed."""
        bump = np.exp(-np.square(40 * x[0]))
        return 1 + (x[1] - 1) ** 2 + (0.4 - 40 * x[0]) * bump, np.r_[
            -40 * bump * (1 + 80 * x[0] * (0.4 - 40 * x[0])), 2 * (x[1] - 1)
        ]

    result = solve(fg, [0.0, 1.0], jac=True)
    assert result.fun < 0.9 or (not result.success and "x[0]" in result.message)


@pytest.mark.compiled
def test_large_problem_with_a_few_huge_units_and_a_cheap_pattern():
    unit, answer = np.where(np.arange(900) % 300, 1, 1e17), np.random.default_rng(0).normal(size=900)
    result = solve(
        lambda x: (1 + np.cosh(x / unit - answer).sum(), np.sinh(x / unit - answer) / unit),
        np.zeros(900),
        jac=True,
        hess_sparsity=np.eye(900),
    )
    assert result.success and np.abs(result.x / unit - answer).max() < 1e-4


@pytest.mark.parametrize("seed", [52, 175, 181, 198, 295])
def test_repeated_columns_beside_a_bound_promise_no_gain(seed):
    random = np.random.default_rng(seed)
    design = random.normal(size=(150, 100)) * random.uniform(0.1, 1, 100)
    design[:, :30] = np.repeat(design[:, :10], 3, 1) * 3
    data = design @ random.random(100) + random.normal(size=150)
    result = solve(lambda x: ((r := design @ x - data) @ r / 2, r @ design), np.zeros(100), [(0, None)], jac=True)
    assert result.success
    assert_allclose(result.fun, nnls(design, data)[1] ** 2 / 2, rtol=1e-8)


def test_slopes_that_cancel_at_the_start_are_no_odd_units():
    """Centred covariates under Huber's loss: far out, f is straight and most slopes are rounding error."""
    random = np.random.default_rng(0)
    design = random.normal(size=(400, 10))
    design = np.c_[np.ones(400), design - design.mean(0)]
    data = 150 + design @ random.normal(size=11) + random.normal(size=400)

    def both(x):
        slopes = np.clip(r := design @ x - data, -1, 1)
        return slopes @ (r - slopes / 2), slopes @ design

    result = solve(both, np.zeros(11), jac=True)
    assert result.success and result.nfev < 100
