"""Standard errors of awkward likelihoods are right, or come with a warning or a refusal."""

import warnings
import zlib

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.linalg import LinAlgError
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.optimize import OptimizeWarning, curve_fit
from scipy.special import expit
from support import solve

from aasn_scipy import covariance, least_squares, standard_errors

pytestmark = pytest.mark.filterwarnings("ignore:.*encountered in:RuntimeWarning:(?!aasn_scipy)")
FAMILIES = {  # the cumulant function, and its two derivatives
    "logistic": (lambda z: np.logaddexp(0, z), expit, lambda z: expit(z) * expit(-z)),
    "poisson": (np.exp, np.exp, np.exp),
    "normal": (lambda z: z * z / 2, lambda z: z, np.ones_like),
}


def errors_or_flag(result):
    with warnings.catch_warnings():
        warnings.simplefilter("error", OptimizeWarning)
        try:
            return standard_errors(result)
        except (OptimizeWarning, LinAlgError):
            return None


def exact_errors(design, weights):
    return np.linalg.norm(np.linalg.inv(np.linalg.qr(design * np.sqrt(weights)[:, None], mode="r")), axis=1)


def fit(family, design, outcome, has_gradient=True, noise=0.0):
    cumulant, mean, _ = FAMILIES[family]

    def fun(b):
        jitter = noise and noise * np.random.default_rng(zlib.crc32(b.tobytes())).normal()
        return (cumulant(design @ b) - outcome * (design @ b)).sum() + jitter

    jac = (lambda b: design.T @ (mean(design @ b) - outcome)) if has_gradient else None
    return solve(fun, np.zeros(design.shape[1]), jac=jac)


def awkward_model(seed, has_gradient, noise=0.0):
    """The reported errors over the exact ones, or None if they are flagged."""
    random = np.random.default_rng(seed)
    family, k = random.choice(list(FAMILIES)), random.integers(1, 6)
    plain = random.normal(size=(300, k))
    plain += random.choice([0, 1, 20]) * random.normal(size=(300, 1))
    plain /= plain.std(0)
    mean = FAMILIES[family][1](0.3 + plain @ random.normal(size=k) / (2 * k))
    outcome = {"logistic": random.binomial(1, mean.clip(0, 1)), "poisson": random.poisson(abs(mean))}.get(
        family, mean + random.normal(size=300)
    )
    centres = random.choice([0, 1], k) * 10 ** random.uniform(0, 3.3, k)
    design = np.c_[np.ones(300), (plain + centres) * 10 ** random.uniform(-3, 3, k)]
    result = fit(family, design, outcome, has_gradient, noise)
    errors = errors_or_flag(result)
    return errors if errors is None else errors / exact_errors(design, FAMILIES[family][2](design @ result.x))


@pytest.mark.slow
@pytest.mark.parametrize("has_gradient", [True, False])
def test_uncentred_correlated_and_badly_scaled_covariates(has_gradient):
    ratios = [awkward_model(seed, has_gradient) for seed in range(60)]
    given = [ratio for ratio in ratios if ratio is not None]
    assert len(given) >= 0.95 * len(ratios) and np.abs(np.concatenate(given) - 1).max() <= 0.01


@pytest.mark.slow
@pytest.mark.parametrize("noise", [1e-8, 1e-3])
def test_noisy_objective(noise):
    given = [ratio for seed in range(10) if (ratio := awkward_model(seed, False, noise)) is not None]
    assert all(np.abs(ratio - 1).max() <= 0.01 for ratio in given) and (noise > 1e-6 or len(given) >= 8)


@pytest.mark.compiled
@pytest.mark.parametrize("origin", [2015, 60_000])
def test_calendar_time_in_a_large_mixed_model(origin):
    random, groups = np.random.default_rng(0), 400
    time, members = random.uniform(-3, 3, 4000), sp.identity(groups, format="csr")[random.integers(groups, size=4000)]
    outcome = random.random(4000) < expit(0.1 * time + members @ random.normal(size=groups))
    design, ridge = sp.csr_array(sp.hstack([np.c_[time**0, origin + time], members])), np.r_[0, 0, np.ones(groups)]

    def fg(b):
        z = design @ b
        return (np.logaddexp(0, z) - outcome * z).sum() + ridge @ b**2 / 2, design.T @ (expit(z) - outcome) + ridge * b

    result = solve(fg, np.zeros(groups + 2), jac=True)
    weights = np.r_[FAMILIES["logistic"][2](design @ result.x), ridge]
    assert_allclose(errors_or_flag(result), exact_errors(np.r_[design.toarray(), np.eye(groups + 2)], weights), 0.01)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("has_gradient", [True, False])
def test_dummy_variable_trap_leaves_the_slope_determined(has_gradient):
    random = np.random.default_rng(0)
    design = np.c_[np.ones(200), np.eye(3)[random.integers(3, size=200)], random.normal(size=(200, 2))]
    result = fit("poisson", design, random.poisson(np.exp(design[:, 4] / 3)), has_gradient)
    with pytest.raises(LinAlgError, match="undetermined='nan'"):
        standard_errors(result)
    expected = np.r_[np.full(4, np.nan), exact_errors(design[:, 1:], np.exp(design @ result.x))[-2:]]
    assert_allclose(standard_errors(result, undetermined="nan"), expected, rtol=1e-3)
    assert_allclose(np.diag(covariance(result, slice(None), undetermined="nan")), expected**2, rtol=1e-3)


@pytest.mark.compiled
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("solver", ["minimize", "least_squares"])
def test_ratings_with_a_free_offset_in_each_league(solver):
    random, teams = np.random.default_rng(0), 120
    home = random.integers(teams, size=3000)
    away = home // 20 * 20 + (home + random.integers(1, 20, 3000)) % 20
    design = np.c_[np.eye(teams + 1)[home] - np.eye(teams + 1)[away], np.ones(3000)]  # one team never plays
    margin, sparse = 0.4 + random.normal(size=3000), sp.csr_array(design)
    if solver == "minimize":
        errors = standard_errors(fit("normal", sparse, margin), undetermined="nan")
    else:
        result = least_squares(lambda b: sparse @ b - margin, np.zeros(teams + 2))
        errors = standard_errors(result, absolute_sigma=True, undetermined="nan")
    assert np.isnan(errors[:-1]).all()
    assert errors[-1] ** 2 == pytest.approx(np.linalg.pinv(design.T @ design, 1e-10)[-1, -1], rel=1e-5)


def test_refusal_of_a_quartic_makes_sense():
    result = solve(lambda x: (x[0] ** 4, 4 * x**3), [20.0], jac=True, gtol=1e-20)
    with pytest.raises(LinAlgError, match="singular.* no more than its own error of 1e-0"):
        standard_errors(result)
    with pytest.raises(ValueError, match="undetermined must be"):
        standard_errors(result, undetermined="zero")


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("tolerance", [1e-3, 1e-6])
def test_integrated_growth_of_which_only_a_ratio_is_determined(seed, tolerance):
    times = np.linspace(0.5, 8, 16)

    def exact(t, rate, limit):
        return limit / (1 + (limit - 1) * np.exp(-rate * t))

    def model(p):
        growth = solve_ivp(lambda _, y: p[0] / p[1] * y * (1 - y / p[2]), (0, 8), [1], t_eval=times, rtol=tolerance)
        return growth.y[0]

    seen = exact(times, 0.9, 12) + 0.2 * np.random.default_rng(seed).normal(size=16)
    result = least_squares(lambda p: model(p) - seen, [1, 1.5, 10], bounds=(0.1, 30))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        errors = standard_errors(result, undetermined="nan")
    right = curve_fit(exact, times, seen, [0.9, 12])[1][1, 1] ** 0.5
    assert caught or (np.isnan(errors[:2]).all() and errors[2] == pytest.approx(right, rel=0.06))
