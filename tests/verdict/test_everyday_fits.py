"""Ordinary likelihoods that tempt a solver into a false success or a false failure."""

import re

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.optimize import Bounds, least_squares, minimize, nnls
from scipy.special import expit, log_softmax
from support import Counter, solve

pytestmark = pytest.mark.filterwarnings("ignore:.*encountered in:RuntimeWarning:(?!aasn_scipy)")


def logistic(design, outcome):
    def fg(weights):
        z = design @ weights
        return np.logaddexp(0, (1 - 2 * outcome) * z).sum(), design.T @ (expit(z) - outcome)

    return fg


def poisson(design, counts):
    def fg(weights):
        z = design @ weights
        return (np.exp(z) - counts * z).sum(), design.T @ (np.exp(z) - counts)

    return fg


def run(fg, x0, has_gradient=True, **rest):
    return solve(fg, x0, jac=True, **rest) if has_gradient else solve(lambda x: fg(x)[0], x0, **rest)


def least_value(model, design, data):
    """By SciPy, on an orthonormal design."""
    fg = model(np.linalg.qr(design)[0], data)
    return minimize(fg, np.zeros(design.shape[1]), jac=True, method="BFGS", options={"gtol": 1e-9}).fun


@pytest.mark.parametrize("has_gradient", [True, False])
@pytest.mark.parametrize("penalty", [1e4, 1e10, 1e300])
@pytest.mark.parametrize("seed", range(4))
def test_penalty_constant_outside_the_domain_gives_no_false_success(has_gradient, penalty, seed):
    random = np.random.default_rng(seed)
    design = random.normal(size=(25, 4))
    data = design @ [1.5, -1, 0.7, 2] + 0.1 * random.normal(size=25)

    def fg(x):
        misfit = design @ x - data
        return (misfit @ misfit, 2 * misfit @ design) if x.min() >= 0 else (penalty, np.zeros(4))

    result = run(fg, np.ones(4), has_gradient, maxfun=5000)
    assert result.fun <= fg(np.ones(4))[0]
    assert not result.success or result.fun < nnls(design, data)[1] ** 2 + 1e-3


@pytest.mark.parametrize("has_gradient", [True, False])
def test_slope_that_ends_at_a_cliff_is_named(has_gradient):
    def fg(x):
        return ((x - 3) @ (x - 3), 2 * (x - 3)) if x @ [1, 2] < 4 else (1e10, np.zeros(2))

    result = run(fg, np.zeros(2), has_gradient)
    assert result.status == 2 and "edge of its domain" in result.message


@pytest.mark.parametrize("has_gradient", [True, False])
def test_rates_of_zero_counts_whose_likelihood_is_nan_on_the_bound(has_gradient):
    counts = np.array([0.0, 3, 0, 1])
    with np.errstate(all="ignore"):
        result = solve(
            lambda rates: (rates - counts * np.log(rates)).sum(),
            np.full(4, 2.0),
            [(0, None)] * 4,
            (lambda rates: 1 - counts / rates) if has_gradient else None,
        )
    assert result.success and result.nfev < (200 if has_gradient else 1000)
    assert np.abs(result.x - counts).max() < 1e-7


@pytest.mark.parametrize("has_gradient", [True, False])
@pytest.mark.parametrize(("origin", "span", "degree"), [(2000, 20, 1), (2015, 5, 1), (1990, 30, 2), (2_460_000, 80, 1)])
def test_poisson_trend_in_calendar_time(origin, span, degree, has_gradient):
    random = np.random.default_rng(1)
    share = random.random(150)
    counts, design = random.poisson(np.exp(1 + share)), np.vander(origin + span * share, degree + 1)
    result = run(poisson(design, counts), np.zeros(degree + 1), has_gradient, maxfun=5000)
    assert result.success and result.fun < least_value(poisson, design, counts) + 1e-3, result.message


@pytest.mark.compiled
@pytest.mark.parametrize("origin", [2015, 2_460_000])
def test_calendar_time_among_many_variables(origin):
    random = np.random.default_rng(0)
    time, dense = random.uniform(-5, 5, 2500), random.normal(size=(2500, 550)) / 24
    outcome = 1.0 * (random.random(2500) < expit(0.02 * time + dense.sum(1)))
    centred, raw = (logistic(np.c_[time**0, shift + time, dense], outcome) for shift in (0, origin))
    result = run(raw, np.zeros(552))
    assert result.success and result.fun < minimize(centred, np.zeros(552), jac=True, method="L-BFGS-B").fun + 1e-4


@pytest.mark.parametrize("has_gradient", [True, False])
@pytest.mark.parametrize(("origin", "width"), [(0, 1), (2_460_000, 0.04), (2_460_000, 2), (1.75e9, 4), (1.75e9, 300)])
def test_peak_at_a_date_or_a_timestamp(origin, width, has_gradient):
    offsets = width * np.linspace(-7, 7, 90)
    seen = 6 / (1 + (offsets / width) ** 2) + 2 + 0.2 * np.random.default_rng(2).normal(size=90)

    def parts(p, times):
        u = (times - p[1]) / p[2]
        shape = 1 / (1 + u * u)
        slope = 2 * p[0] * shape**2 * u / p[2]
        return p[0] * shape + p[3] - seen, np.c_[shape, slope, slope * u, u**0]

    def fg(p):
        misfit, jacobian = parts(p, origin + offsets)
        return misfit @ misfit / 2, misfit @ jacobian

    best = least_squares(lambda p: parts(p, offsets)[0], [6, 0, width, 2], x_scale="jac", ftol=1e-14)
    result = run(fg, [5, origin + 0.6 * width, 1.4 * width, 1], has_gradient)
    assert result.success and result.fun < best.cost + 1e-6, result.message


def softmax(seed, features, rows):
    random = np.random.default_rng(seed)
    design = np.c_[np.ones(rows), random.normal(size=(rows, features - 1)) / features**0.5]
    chosen = np.eye(3)[np.argmax(design @ random.normal(size=(features, 3)) + random.gumbel(size=(rows, 3)), 1)]

    def fg(weights):
        logs = log_softmax(design @ weights.reshape(-1, 3), axis=1)
        return -(chosen * logs).sum(), (design.T @ (np.exp(logs) - chosen)).ravel()

    def hess(weights):
        p = np.exp(log_softmax(design @ weights.reshape(-1, 3), axis=1))
        spread = p[:, :, None] * (np.eye(3) - p[:, None, :])
        return np.einsum("ri,rj,rab->iajb", design, design, spread).reshape(3 * features, -1)

    return fg, hess


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("features", [3, 25])
@pytest.mark.parametrize("route", ["gradient", "hess", "pattern", "tight"])
def test_softmax_does_not_drift_along_its_common_shift(seed, features, route):
    fg, hess = softmax(seed, features, 400)
    given = {"hess": {"hess": hess}, "pattern": {"hess_sparsity": np.ones((3 * features,) * 2)}, "tight": {"gtol": 0}}
    result = run(fg, np.zeros(3 * features), **given.get(route, {}))
    assert result.success and np.abs(result.x.reshape(-1, 3).mean(1)).max() < 0.5, result.message


@pytest.mark.parametrize("has_hessian", [True, False])
@pytest.mark.parametrize(("rows", "n"), [(5, 12), (30, 90)])
def test_underdetermined_fit_stays_near_the_start(rows, n, has_hessian):
    random = np.random.default_rng(0)
    design, counts = random.normal(size=(rows, n)), random.uniform(1, 4, rows)
    hess = (lambda w: design.T * np.exp(design @ w) @ design) if has_hessian else None
    result, nearest = run(poisson(design, counts), np.zeros(n), hess=hess), np.linalg.pinv(design) @ np.log(counts)
    assert result.success and np.linalg.norm(result.x) < 1.5 * np.linalg.norm(nearest)
    assert_allclose(np.exp(design @ result.x), counts, rtol=1e-6)


@pytest.mark.parametrize("seed", range(12))
def test_underflow_at_a_trial_point_is_not_unboundedness(seed):
    random = np.random.default_rng(seed)
    features = np.c_[np.ones(7), 3 * random.normal(size=(7, 2))]
    means = random.dirichlet(np.full(7, 4.0)) @ features

    def fg(weights):
        mass = np.exp(features @ weights)
        return np.log(mass.sum()) - means @ weights, mass @ features / mass.sum() - means

    result = run(fg, np.zeros(3))
    assert result.success and abs(result.x[0]) < 0.1 and result.optimality < 1e-8


def test_one_trial_at_minus_infinity_is_a_step_too_long():
    result = solve(lambda x: (x[0] - 0.4) ** 2 if x[0] < 0.9 else -np.inf, [0.0], jac=lambda x: 2 * (x - 0.4))
    assert result.success and result.x == pytest.approx(0.4)


def test_logarithm_at_its_bound_is_unbounded():
    result = solve(lambda x: np.log(x[0]), [1.0], [(0, 2)], lambda x: 1 / x)
    assert result.status == 4 and result.nfev < 300


def named(message):
    return {int(index) for index in re.findall(r"x\[(\d+)\]", message)}


@pytest.mark.parametrize("has_gradient", [True, False])
@pytest.mark.parametrize(("rows", "n", "seed"), [(15, 2, 0), (30, 3, 1), (100, 6, 2), (250, 12, 3)])
def test_complete_separation_is_named_soon(rows, n, seed, has_gradient):
    design = np.c_[np.ones(rows), np.random.default_rng(seed).normal(size=(rows, n - 1))]
    fg = logistic(design, 1.0 * (design[:, 1] > 0.1))
    result = run(fg, np.zeros(n), has_gradient)
    peer = minimize(fg if has_gradient else lambda x: fg(x)[0], np.zeros(n), jac=has_gradient, method="L-BFGS-B")
    assert result.status == 4 and "no minimiser" in result.message and 1 in named(result.message), result.message
    assert result.nfev <= 10 * peer.nfev


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("unit", [1, 80])
def test_level_with_only_successes_is_named_though_its_gradient_rounds_to_zero(seed, unit):
    random = np.random.default_rng(seed)
    level = np.arange(70) < 6
    design = np.c_[np.ones(70), random.normal(size=(70, 4)), unit * level]
    result = run(logistic(design, 1.0 * ((random.random(70) < 0.5) | level)), np.zeros(6), True)
    assert result.status == 4 and named(result.message) == {5}, result.message


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("power", [2, 3])
def test_hinge_loss_on_separable_data_has_minimisers(seed, power):
    random = np.random.default_rng(seed)
    points = random.normal(size=(40, 3))
    signed = points * np.sign(points @ random.normal(size=3))[:, None]

    def fg(weights):
        short = np.maximum(1 - signed @ weights, 0)
        return (short**power).sum(), -power * short ** (power - 1) @ signed

    result = run(fg, np.zeros(3), True)
    assert result.success and result.fun < 1e-12, result.message


@pytest.mark.parametrize("model", [logistic, poisson])
@pytest.mark.parametrize("groups", [4, 80, pytest.param(700, marks=pytest.mark.compiled)])
@pytest.mark.parametrize("ridge", [0, 1e-4])
def test_one_group_without_events_has_no_minimiser_unless_penalised(model, groups, ridge):
    random = np.random.default_rng(0)
    group = np.repeat(np.arange(groups), 12)
    outcome = np.tile(np.arange(12) % 3 == 0, groups) * (group != 2) * 1.0
    design = sp.csr_array(sp.hstack([sp.identity(groups, format="csr")[group], random.normal(size=(len(group), 1))]))
    plain = model(design, outcome)

    def fg(weights):
        value, gradient = plain(weights)
        return value + ridge * weights @ weights, gradient + 2 * ridge * weights

    result = run(fg, np.zeros(groups + 1))
    assert (result.status, named(result.message)) == ((0, set()) if ridge else (4, {2})), result.message


def test_plateau_of_minima_is_a_success():
    design = np.c_[np.ones(40), np.random.default_rng(0).normal(size=(40, 3))]
    signed = np.sign(design[:, [1]]) * design

    def fg(weights):
        shortfall = np.maximum(1 - signed @ weights, 0)
        return shortfall @ shortfall, -2 * shortfall @ signed

    result = run(fg, np.zeros(4))
    assert result.success and result.fun < 1e-16


@pytest.mark.parametrize("scatter", [0, 0.05])
@pytest.mark.parametrize("slip", [1, 1.5])
def test_gradient_from_an_ode_solver_is_inexact_but_a_slip_is_wrong(scatter, slip):
    times = np.linspace(0, 6, 15)

    def exact(p):
        return (4**-0.5 + p[0] * times / 2) ** -2 * p[1]

    def rates(_, u, k):
        return [-k * u[0] ** 1.5, -(u[0] ** 1.5) - 1.5 * k * u[0] ** 0.5 * u[1]]

    seen = exact([0.7, 2]) + scatter * np.random.default_rng(0).normal(size=15)

    def fg(p):
        level, sensitivity = solve_ivp(rates, (0, 6), [4, 0], t_eval=times, args=(p[0],)).y
        misfit = p[1] * level - seen
        return misfit @ misfit / 2, [p[1] * sensitivity @ misfit + slip - 1, level @ misfit]

    result = run(fg, [0.3, 1], bounds=Bounds(0.01, 9))
    assert result.status == (0 if slip == 1 else 5), result.message
    if slip == 1:
        assert_allclose(result.x, least_squares(lambda p: exact(p) - seen, [0.7, 2]).x, rtol=3e-3)


@pytest.mark.parametrize("seed", range(4))
def test_huber_loss_whose_fitted_scale_heads_for_its_bound(seed):
    random = np.random.default_rng(seed)
    design = random.normal(size=(6, 16))
    data = design @ random.uniform(0, 40, 16)

    def fg(v):
        z = (data - design @ v[1:]) / v[0]
        pull = np.clip(z, -1.35, 1.35)
        value = v[0] * (6 + pull @ (2 * z - pull)) + 1e-4 * v[1:] @ v[1:]
        return value, np.r_[6 - pull @ pull, 2e-4 * v[1:] - 2 * pull @ design]

    result = run(fg, np.eye(17)[0], bounds=Bounds(np.r_[1e-15, np.full(16, -np.inf)], np.inf))
    assert result.fun < 1.2e-4 * np.sum((np.linalg.pinv(design) @ data) ** 2)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_seasonal_smoothing_from_values_alone_ends_by_itself(seed):
    series = np.log(30 + np.arange(20) + np.tile([5, -6, 3, -2], 5) + np.random.default_rng(seed).normal(size=20))

    def squares(v):
        gains, (level, growth), season, total = v[:3].tolist(), v[3:5].tolist(), v[5:].tolist(), 0.0
        for t, seen in enumerate(series.tolist()):
            surprise = seen - level * growth - season[t % 4]
            total += surprise * surprise
            season[t % 4] += gains[2] * (1 - gains[0]) * surprise
            level, growth = level * growth + gains[0] * surprise, growth + gains[0] ** 2 * gains[1] * surprise / level
        return total

    start, bounds = np.r_[0.4, 0.2, 0.1, series[0], 1, np.zeros(4)], [(0, 1)] * 3 + [(None, None)] * 6
    result = solve(squares, start, bounds, maxfun=50_000)
    assert result.status != 1 and result.fun <= 1.001 * minimize(squares, start, bounds=bounds, method="L-BFGS-B").fun


def test_layout_with_a_lone_node_ends_by_itself():
    first, second = np.triu_indices(8, 1)
    wanted = np.where(first == 0, 1e6, 1.0)

    def fg(x):
        places = x[::2] + 1j * x[1::2]
        gaps = places[first] - places[second]
        strain, pulls = np.abs(gaps) / wanted - 1, np.full(8, 2e-3 * places.sum())
        np.add.at(pulls, first, along := 2 * strain / wanted * gaps / np.abs(gaps))
        np.add.at(pulls, second, -along)
        return strain @ strain + 1e-3 * abs(places.sum()) ** 2, pulls.view(float)

    assert run(fg, np.exp(np.arange(8) * 0.8j).view(float), maxfun=20_000).status != 1


@pytest.mark.slow
def test_run_that_creeps_says_so_and_how_to_go_on():
    def spiral(x):
        """A narrow trough that winds outwards and falls very gently."""
        radius, angle = np.hypot(*x), np.arctan2(x[1], x[0])
        wall, outwards = 1e3 * np.sin(radius - angle), x / radius
        across = outwards - np.array([-x[1], x[0]]) / radius**2
        return 1e3 * (1 - np.cos(radius - angle)) + 1 + 1e-3 / radius, wall * across - 1e-3 * outwards / radius**2

    result = run(counted := Counter(spiral), [3.0, 1.0])
    assert result.status == 2 and "creeps" in result.message and "start again" in result.message, result.message
    assert counted.calls < 6000


def test_result_is_never_above_the_start():
    for seed in range(20):
        noise = np.random.default_rng(seed)
        values = Counter(lambda x, noise=noise: 1 + x @ x + 1e-15 * noise.normal())
        first = 1 + 2e-18 + 1e-15 * np.random.default_rng(seed).normal()
        assert solve(values, [1e-9, 1e-9], jac=lambda x: 2 * x).fun <= first
