import pickle
import warnings

import numpy as np
import pytest
from numpy.linalg import LinAlgError
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.optimize import OptimizeWarning, curve_fit

from aasn_scipy import covariance, least_squares, log_determinant, profile_intervals, standard_errors

TIMES = np.linspace(0, 4, 120)


def robust_fit(seed, outliers, **loss):
    random = np.random.default_rng(seed)
    seen = 30 * np.exp(-0.6 * TIMES) + random.normal(size=120) * np.where(random.random(120) < outliers, 25, 1)
    return least_squares(
        lambda p: p[0] * np.exp(-p[1] * TIMES) - seen,
        [30, 0.6],
        lambda p: np.c_[TIMES**0, -p[0] * TIMES] * np.exp(-p[1] * TIMES)[:, None],
        **loss,
    )


@pytest.mark.slow
@pytest.mark.parametrize("outliers", [0, 0.15])
@pytest.mark.parametrize(("loss", "f_scale"), [("huber", 1.3), ("soft_l1", 0.4), ("cauchy", 2), ("arctan", 3)])
def test_robust_errors_match_the_scatter_of_repeated_fits(loss, f_scale, outliers):
    fits = [robust_fit(seed, outliers, loss=loss, f_scale=f_scale) for seed in range(150)]
    errors = np.array([standard_errors(fit) for fit in fits])
    assert_allclose(np.sqrt(np.mean(errors**2, 0)), np.std([fit.x for fit in fits], axis=0), rtol=0.15)


def test_robust_errors_agree_with_profiles_survive_a_pickle_and_ignore_absolute_sigma():
    fit = robust_fit(0, 0.1, loss="soft_l1", f_scale=0.5)
    errors = standard_errors(fit)
    assert_allclose(np.diff(profile_intervals(fit, [0, 1])).ravel() / 2 / 1.96, errors, rtol=0.1)
    assert_allclose(standard_errors(pickle.loads(pickle.dumps(fit)), absolute_sigma=True), errors)


@pytest.mark.heavy
def test_robust_covariance_is_statsmodels():
    import statsmodels.api as sm

    design = np.c_[np.ones(120), TIMES]
    seen = TIMES + np.random.default_rng(0).standard_t(2, 120)
    peer = sm.RLM(seen, design, sm.robust.norms.HuberT(1.345)).fit(cov="H2", tol=1e-14, maxiter=500)
    fit = least_squares(lambda p: design @ p - seen, [0, 0], loss="huber", f_scale=1.345 * peer.scale)
    assert_allclose(covariance(fit, [0, 1]), peer.bcov_scaled, rtol=1e-4)


def test_too_few_inliers_draw_a_warning():
    with pytest.warns(OptimizeWarning, match="Raise f_scale"):
        standard_errors(robust_fit(0, 0, loss="huber", f_scale=0.005))


@pytest.mark.parametrize("origin", [1e7, 1.7e9, 1e11])
def test_slope_against_a_far_origin_has_its_error(origin):
    seen = TIMES + np.random.default_rng(0).normal(size=120)
    design = np.c_[np.ones(120), origin + 100 * TIMES]
    fit = pickle.loads(pickle.dumps(least_squares(lambda p: design @ p - seen, [0, 0], lambda p: design)))
    centred = design - [0, origin]
    assert standard_errors(fit)[1] == pytest.approx(np.polyfit(centred[:, 1], seen, 1, cov=True)[1][0, 0] ** 0.5, 1e-4)
    assert log_determinant(fit) == pytest.approx(np.linalg.slogdet(centred.T @ centred)[1], abs=1e-4)


def test_dependent_columns_are_still_refused():
    design = np.c_[np.ones(120), TIMES, 0.3 - 7 * TIMES, TIMES**2]
    fit = least_squares(lambda p: design @ p - np.sin(TIMES), np.zeros(4), lambda p: design)
    with pytest.raises(LinAlgError, match="singular"):
        standard_errors(fit)
    right = np.linalg.inv(design[:, 1:].T @ design[:, 1:])[-1, -1] ** 0.5
    assert_allclose(standard_errors(fit, absolute_sigma=True, undetermined="nan"), [np.nan] * 3 + [right])


@pytest.mark.slow
@pytest.mark.parametrize("method", ["RK45", "LSODA", "BDF"])
def test_errors_through_an_integrator_are_right_or_flagged(method):
    t = np.linspace(0.5, 12, 20)

    def exact(t, rate, ceiling, start):
        return ceiling / (1 + (ceiling / start - 1) * np.exp(-rate * t))

    def integrated(p):
        return solve_ivp(lambda _, u: p[0] * u * (1 - u / p[1]), (0, 12), [p[2]], method, t).y[0]

    for seed in range(4):
        seen = exact(t, 0.8, 10, 0.3) + 0.2 * np.random.default_rng(seed).normal(size=20)
        right = np.sqrt(np.diag(curve_fit(exact, t, seen, [0.8, 10, 0.3])[1]))
        fit = least_squares(lambda p, seen=seen: integrated(p) - seen, [1, 8, 0.5], bounds=(0.01, 50))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            errors = standard_errors(fit)
        assert caught or np.allclose(errors, right, rtol=0.05)
