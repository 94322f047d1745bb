"""`laplace` against answers that were worked out in other ways."""

import numpy as np
import pytest
import scipy.sparse as sp
from latent import fit, local_level, local_trend, simulated
from numpy.testing import assert_allclose
from scipy.optimize import approx_fprime, minimize
from scipy.stats import multivariate_normal

from aasn_scipy import covariance, laplace, profile_intervals, standard_errors
from benchmarks import latent_rates
from benchmarks.mixed_models import LOG_2PI, SCALES, Mixed, dense_laplace, indicators


def curvature_of(function, x, step=1e-3):
    moves = step * np.eye(len(x))
    mixed = [
        [function(x + a + b) - function(x + a - b) - function(x - a + b) + function(x - a - b) for a in moves]
        for b in moves
    ]
    return np.array(mixed) / 4 / step**2


def covariance_of_the_data(model, log_sds):
    shared = sum(np.exp(2 * s) * (term @ term.T).toarray() for s, term in zip(log_sds, model.terms, strict=False))
    return shared + np.exp(2 * log_sds[-1]) * np.eye(len(model.response))


def test_linear_mixed_model_by_maximum_likelihood():
    model = simulated("normal")

    def closed_form(theta):
        return -multivariate_normal.logpdf(
            model.response, model.fixed @ theta[:2], covariance_of_the_data(model, theta[2:])
        )

    result = fit(model)
    theta = result.x[:5]
    assert result.success and result.fun == pytest.approx(closed_form(theta), abs=1e-8)
    assert_allclose(theta, minimize(closed_form, np.zeros(5), method="BFGS", tol=1e-7).x, atol=1e-4)
    assert_allclose(covariance(result, slice(5)), np.linalg.inv(curvature_of(closed_form, theta)), rtol=3e-3, atol=1e-4)


def test_naming_the_fixed_effects_gives_reml():
    model = simulated("normal")
    y, design = model.response, model.fixed

    def restricted(log_sds):
        inverse = np.linalg.inv(whole := covariance_of_the_data(model, log_sds))
        information = design.T @ inverse @ design
        residuals = y - design @ np.linalg.solve(information, design.T @ inverse @ y)
        determinants = np.linalg.slogdet(whole)[1] + np.linalg.slogdet(information)[1]
        return (residuals @ inverse @ residuals + determinants + (len(y) - 2) * LOG_2PI) / 2

    result = laplace(model.fg, model.start(), np.r_[0, 1, 5 : model.n], jac=True)
    wanted = minimize(restricted, np.zeros(3), method="BFGS", tol=1e-7)
    assert result.success and result.fun == pytest.approx(wanted.fun, abs=1e-7)
    assert_allclose(result.x[2:5], wanted.x, atol=1e-4)


def test_state_space_model_against_a_kalman_filter():
    fg, y = local_level(400)

    def kalman(theta):
        mean, variance, total = 0.0, np.exp(2 * theta[0]), 0.0
        for seen in y:
            spread = variance + np.exp(2 * theta[1])
            total += (np.log(spread) + (seen - mean) ** 2 / spread + LOG_2PI) / 2
            mean += variance / spread * (seen - mean)
            variance += np.exp(2 * theta[0]) - variance**2 / spread
        return total, mean

    result = laplace(fg, np.zeros(402), slice(2, None), jac=True)
    wanted = minimize(lambda theta: kalman(theta)[0], [0, 0], method="BFGS", tol=1e-7)
    assert result.success and result.fun == pytest.approx(wanted.fun, abs=1e-7)
    assert_allclose(result.x[[0, 1, -1]], [*wanted.x, kalman(wanted.x)[1]], atol=1e-4)


@pytest.mark.parametrize("given", ["nothing", "hess", "hess_sparsity"])
@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_errors_of_all_of_x_by_the_dense_formula(family, given, linear_solver):
    model = simulated(family)
    extra = {"hess": {"hess": model.hess}, "hess_sparsity": {"hess_sparsity": model.hess(model.start())}}.get(given, {})
    result = fit(model, options={"linear_solver": linear_solver}, **extra)

    def dense(theta):
        return dense_laplace(model.fg, model.hess, np.r_[theta, result.x[4:]], model.random)

    theta = result.x[:4]
    assert result.success and result.fun == pytest.approx(dense(theta)[0], abs=1e-6)
    assert_allclose(result.x, dense(theta)[1], atol=1e-8)
    outer = np.linalg.inv(curvature_of(lambda theta: dense(theta)[0], theta))
    tangents = np.array([dense(theta + move)[1] - dense(theta - move)[1] for move in 1e-4 * np.eye(4)]).T / 2e-4
    wanted = tangents @ outer @ tangents.T
    wanted[4:, 4:] += np.linalg.inv(model.hess(result.x).toarray())
    assert_allclose(standard_errors(result), np.sqrt(wanted.diagonal()), rtol=3e-3)
    assert_allclose(covariance(result, [0, 2, 7]), wanted[np.ix_([0, 2, 7], [0, 2, 7])], rtol=0.01, atol=1e-4)


@pytest.mark.parametrize(("levels", "has_hess"), [((12, 4), False), ((30, 25), False), ((30, 25), True)])
def test_gradient_against_differences(levels, has_hess):
    """With few colours, with many, and by `hess`. A loose gtol ends the run far from the answer."""
    model = simulated("poisson", levels)
    x0 = model.start(0.7) + 0.1
    result = laplace(model.fg, x0, model.random, jac=True, hess=model.hess if has_hess else None, options={"gtol": 1e9})

    def marginal(theta):
        return dense_laplace(model.fg, model.hess, np.r_[theta, x0[4:]], model.random)[0]

    central = sum(approx_fprime(result.x[:4], marginal, step) for step in (1e-5, -1e-5)) / 2
    assert result.optimality > 10 and not result.jac[4:].any()
    assert_allclose(result.jac[:4], central, rtol=1e-5, atol=1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_fit_in_other_units_and_origins(seed):
    model, random = simulated("poisson"), np.random.default_rng(seed)
    units = 10 ** random.uniform(-6, 6, model.n)
    origins = 100 * units * random.normal(size=model.n)

    def fg(x):
        value, gradient = model.fg((x - origins) / units)
        return value, gradient / units

    plain = fit(model)
    with np.errstate(over="ignore", invalid="ignore"):
        result = laplace(fg, origins, model.random, jac=True)
    assert result.success and result.fun + np.log(units[4:]).sum() == pytest.approx(plain.fun, abs=1e-6)
    assert_allclose((result.x - origins) / units, plain.x, atol=1e-4)
    assert_allclose(standard_errors(result) / units, standard_errors(plain), rtol=5e-3)


def test_profile_is_that_of_the_marginal_likelihood():
    model = simulated("binomial")
    result = fit(model)
    for index, ends in zip((1, 2), profile_intervals(result, [1, 2]), strict=True):
        for end in ends:

            def held(others, index=index, end=end):
                x = np.r_[np.insert(others, index, end), result.x[4:]]
                return dense_laplace(model.fg, model.hess, x, model.random)[0]

            lowest = minimize(held, np.delete(result.x[:4], index), method="BFGS").fun
            assert lowest - result.fun == pytest.approx(1.920729, abs=1e-3)
    with pytest.raises(ValueError, match=r"x\[7\] is a random effect"):
        profile_intervals(result, [7])


@pytest.mark.parametrize("scale", SCALES)
def test_variance_that_ends_at_zero(scale):
    random = np.random.default_rng(1)
    groups, design = np.arange(120) % 20, np.c_[np.ones(120), random.normal(size=120)]
    noise = random.normal(size=120)
    y = design @ [1, 2] + noise - 0.5 * np.bincount(groups, noise)[groups] / 6  # the groups differ less than by chance
    model = Mixed("normal", y, design, [indicators(groups)], scale=SCALES[scale])
    result = fit(model)
    slopes, [squares], *_ = np.linalg.lstsq(design, y, rcond=None)
    assert result.success and "x[2]" in result.message and "zero" in result.message
    assert result.fun == pytest.approx(60 * (np.log(squares / 120) + 1 + LOG_2PI), abs=1e-5)
    assert_allclose(result.x[:2], slopes, atol=1e-5)
    errors = standard_errors(result)
    assert_allclose(errors[:2] ** 2, squares / 120 * np.linalg.inv(design.T @ design).diagonal(), rtol=1e-3)
    assert np.isnan(errors[2]) and np.isfinite(np.delete(errors, 2)).all()
    with np.errstate(all="ignore"):
        sds = np.sort(np.exp(model.scale.log_sd(profile_intervals(result, [2])[0])))
    assert sds[0] == 0 and 0.1 < sds[1] < 0.5


@pytest.mark.parametrize(("scale", "bound"), [("sd", 1e-2), ("sd", 1e-8), ("log sd", -3.0), ("log sd", -15.0)])
def test_variance_that_ends_on_its_bound(scale, bound):
    y = np.tile([0.0, 1, 2, 3], 10)
    model = Mixed("poisson", y, np.ones((40, 1)), [indicators(np.arange(40) // 4)], scale=SCALES[scale])
    result = laplace(
        model.fg, model.start(), model.random, jac=True, bounds=[(None, None), (bound, 5)] + [(None, None)] * 10
    )
    assert result.success and result.x[1] == bound and result.active_mask[1] == -1 and "x[1]" in result.message
    assert result.x[0] == pytest.approx(np.log(1.5), abs=3e-3)


@pytest.mark.parametrize("sd", [1e-7, 1e-3, 1e3])
def test_start_on_a_plateau_is_left(sd):
    model = simulated("normal")
    x0 = model.start()
    x0[2:4] = np.log(sd)
    result = laplace(model.fg, x0, model.random, jac=True)
    assert result.success and result.fun == pytest.approx(fit(model).fun, abs=1e-6)


@pytest.mark.parametrize("seed", [0, 3, 4])
def test_variance_on_a_long_gentle_slope(seed):
    """With the first seed the slope ends in a shallow dip, and with the others at zero."""
    fg, marginal = local_trend(seed)
    result = laplace(fg, np.zeros(163), slice(3, None), jac=True)
    # There are several local minima. In the variances themselves, a slope at zero shows.
    nearby = minimize(
        lambda v: marginal(np.log(v) / 2), np.exp(2 * result.x[:3]), method="L-BFGS-B", bounds=[(1e-9, None)] * 3
    )
    assert result.success and marginal(result.x[:3]) <= nearby.fun + 1e-4 and result.nit < 30


def test_interval_of_a_weak_variance_reaches_zero():
    model = simulated("binomial", levels=(12, 4), sds=(1.0, 0.1))
    result = fit(model)
    low, high = profile_intervals(result, [3])[0]
    assert np.isfinite(standard_errors(result)[3]) and low == -np.inf and result.x[3] < high < 2


def test_outer_parameters_that_the_data_do_not_determine():
    model = simulated("poisson")

    def fg(x):  # the slope is a product
        value, gradient = model.fg(np.r_[x[0], x[1] * x[-1], x[2:-1]])
        return value, np.r_[gradient[0], gradient[1] * x[-1], gradient[2:], gradient[1] * x[1]]

    result = laplace(fg, np.r_[0, 1, model.start()[2:], 0.5], slice(4, -1), jac=True)
    with pytest.raises(np.linalg.LinAlgError, match="singular"):
        standard_errors(result)
    errors = standard_errors(result, undetermined="nan")
    assert np.isnan(errors[[1, -1]]).all()
    assert_allclose(errors[[0, 2, 3]], standard_errors(fit(model))[[0, 2, 3]], rtol=0.01)


def test_separation_is_no_success():
    model = simulated("binomial")
    separated = Mixed(
        "binomial", model.response, np.c_[model.fixed, (np.arange(300) < 40) * model.response], model.terms
    )
    result = fit(separated)
    assert result.status == 4 and "x[2]" in result.message


def test_without_outer_parameters_it_is_an_integral():
    result = laplace(lambda x: (x @ (x * [1, 4]) / 2, x * [1, 4]), [3.0, 1.0], [0, 1], jac=True)
    assert result.success and result.fun == pytest.approx(-np.log(np.pi), abs=1e-9)
    assert_allclose(standard_errors(result), [1, 0.5])


def test_start_of_zeros_hides_entries():
    """With a persistence of zero, the states are not coupled."""
    y = np.convolve(np.random.default_rng(0).normal(size=300), 0.8 ** np.arange(30))[:300]

    def shift(persistence):
        return sp.diags([1.0, -persistence], [0, -1], (300, 300))

    def fg(x):
        shocks, misses = shift(x[0]) @ x[1:], 2 * (x[1:] - y)
        return (shocks @ shocks + misses @ misses) / 2, np.r_[-shocks[1:] @ x[1:-1], shocks @ shift(x[0]) + 2 * misses]

    def hess(x):
        return shift(x[0]).T @ shift(x[0]) + 4 * sp.identity(300)

    for result in (laplace(fg, np.zeros(301), slice(1, None), jac=True, hess=given) for given in (None, hess)):
        assert result.success and result.x[0] > 0.6
        assert result.fun == pytest.approx(dense_laplace(fg, hess, result.x, slice(1, None))[0], abs=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [*range(12), 52, 55, 133, 152, 164])
def test_random_designs_from_poor_starts(seed):
    assert latent_rates.judge(seed)[0].startswith("right")


@pytest.mark.parametrize("form", ["log sd", "sd"])
@pytest.mark.parametrize("scatter", [0.0, 0.2])
def test_scale_of_standardised_effects_that_ends_at_zero(form, scatter):
    group = np.arange(120) // 4
    y = np.tile([-1.5, -0.5, 0.5, 1.5], 30) + scatter * np.random.default_rng(0).normal(size=30)[group]

    def fg(x):
        sd, slope = (np.exp(x[1]),) * 2 if form == "log sd" else (x[1], 1.0)
        sums = np.bincount(group, misses := x[0] + sd * x[2:][group] - y)
        return (misses @ misses + x[2:] @ x[2:]) / 2, np.r_[sums.sum(), slope * sums @ x[2:], sd * sums + x[2:]]

    result = laplace(fg, np.r_[1.0, 1.0, np.zeros(30)], slice(2, None), jac=True)
    assert result.success and result.fun == pytest.approx(60 * y.var() - 15 * LOG_2PI, abs=1e-5)
    assert standard_errors(result)[0] == pytest.approx(120**-0.5, rel=1e-3)
    assert "x[1]" in result.message if form == "log sd" else abs(result.x[1]) < 1e-3
