import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import Bounds, rosen, rosen_der, rosen_hess
from support import BOX, START, assert_reaches, laplacian, solve, solve_problem

from benchmarks import problems


@pytest.mark.parametrize("n", [2, 30, 100])
@pytest.mark.parametrize(("factor", "offset"), [(1e-10, 0), (1e10, 0), (1, 1e10), (1, -1e17), (1e-200, 0), (1e200, 0)])
def test_scale_and_offset_of_the_objective(n, factor, offset):
    assert_reaches(
        solve(lambda x: factor * rosen(x) + offset, np.full(n, 0.5), Bounds(-2, 2), lambda x: factor * rosen_der(x)), 1
    )


@pytest.mark.parametrize("factor", [1e-10, 1, 1e10])
def test_scale_without_a_gradient(factor):
    assert_reaches(solve(lambda x: factor * rosen(x), START, BOX), 1)


def test_offset_without_a_gradient_gives_the_digits_that_are_left():
    assert_reaches(solve(lambda x: rosen(x) + 1e10, START, BOX), 1, rtol=0.02)


@pytest.mark.parametrize("n", [2, 20, 100])
@pytest.mark.parametrize("start", [0.0, 0.5])
@pytest.mark.parametrize("bounded", [False, True])
def test_variables_twelve_orders_apart(n, start, bounded):
    unit = np.resize([1e6, 1e-6], n)
    result = solve(
        lambda x: rosen(x / unit),
        start * unit,
        Bounds(-2 * unit, 2 * unit) if bounded else None,
        lambda x: rosen_der(x / unit) / unit,
    )
    assert_reaches(result, unit, atol=0)


def test_variables_twelve_orders_apart_without_a_gradient():
    unit = np.array([1e6, 1e-6])
    assert_reaches(solve(lambda x: rosen(x / unit), START * unit), unit, rtol=1e-5, atol=0)


@pytest.mark.parametrize("shift", [1e3, 1e6])
def test_solution_far_from_the_origin(shift):
    result = solve(lambda x: rosen(x - shift), START + shift, jac=lambda x: rosen_der(x - shift))
    assert_reaches(result, shift + 1, rtol=0, atol=1e-4)


@pytest.mark.parametrize("start", [1e-30, 1e-12, 1e8])
@pytest.mark.parametrize("jac", [lambda x: 2 * (x - 1) + 4 * (x - 1) ** 3, None])
def test_start_of_another_magnitude(start, jac):
    assert_reaches(solve(lambda x: ((x - 1) ** 2 + (x - 1) ** 4).sum(), [start] * 2, Bounds(0, np.inf), jac), 1)


@pytest.mark.parametrize("hess", [lambda x: np.diag(1 / x), None])
@pytest.mark.parametrize("start", [1e-20, 4.0], ids=["start there", "land there"])
def test_tiny_step_beside_a_singularity_is_no_solution(hess, start):
    result = solve(lambda x: x @ np.log(x), [start, 1.0], Bounds(1e-200, 5), lambda x: np.log(x) + 1, hess)
    assert_reaches(result, np.exp(-1))


def test_singular_minimum_at_zero():
    assert_reaches(solve(lambda x: (x**4).sum(), [1.0, -2.0], jac=lambda x: 4 * x**3), 0, atol=1e-6)


def test_line_of_minima():
    result = solve(lambda x: (x[0] * x[1] - 2) ** 2, [3.0, 0.1], jac=lambda x: 2 * (x[0] * x[1] - 2) * x[::-1])
    assert result.success and result.x.prod() == pytest.approx(2)


def test_box_narrower_than_any_tolerance():
    result = solve(lambda x: 1e12 * x[0], [2e-12], [(1e-12, 3e-12)], lambda x: [1e12], gtol=1e-5)
    assert_reaches(result, 1e-12, rtol=0, atol=0)


@pytest.mark.compiled
def test_fine_grid_with_tiny_gradients():
    n, h = 1999, 1 / 2000
    matrix = laplacian(n, 1)
    result = solve(
        lambda u: (u @ (matrix @ u / 2 + 8 * h * h), matrix @ u + 8 * h * h), np.zeros(n), Bounds(-0.25, np.inf), True
    )
    assert_reaches(result, -0.25 + 4 * np.maximum(0, abs(h * np.arange(1, n + 1) - 0.5) - 0.25) ** 2, atol=1e-6)


@pytest.mark.parametrize("n", [2, 30, 300])
@pytest.mark.parametrize("first", [0.0, 1.0], ids=["start on it", "converge to it"])
@pytest.mark.parametrize("options", [{}, {"gtol": 1e-8}, {"variant": "paper"}])
def test_leaves_a_saddle_point(n, first, options):
    sign = np.r_[np.ones(n - 1), -1]
    result = solve(
        lambda x: sign @ x**2 + (x**4).sum(), first * (sign > 0), jac=lambda x: 2 * sign * x + 4 * x**3, **options
    )
    assert result.success and result.fun == pytest.approx(-0.25)


@pytest.mark.parametrize("jac", [lambda x: -2 * x, None])
def test_leaves_a_maximum_on_the_bounds(jac):
    assert_reaches(solve(lambda x: -x @ x, [0.0, 0.0], [(0, 1), (-2, 0)], jac), [1, -2])


def test_negative_curvature_that_the_bounds_forbid_is_a_minimum():
    result = solve(lambda x: x @ x + 4 * x.prod(), [0.0, 0.0], Bounds(0, 1), lambda x: 2 * x + 4 * x[::-1])
    assert result.success and result.nit == 0


@pytest.mark.compiled
def test_slight_negative_curvature_in_an_ill_conditioned_problem():
    matrix = laplacian(500, 1)  # its least eigenvalue is 3.9e-5
    result = solve(
        lambda x: (x @ (matrix @ x) / 2 - 5e-5 * x @ x + (x**4).sum(), matrix @ x - 1e-4 * x + 4 * x**3),
        np.zeros(500),
        jac=True,
        hess_sparsity=matrix,
    )
    assert result.success and result.fun < -1e-8


@pytest.mark.parametrize("option", ["gtol", "tol"])
def test_gradient_tolerance_stops_early(option):
    loose = solve(rosen, START, BOX, rosen_der, **{option: 1.0})
    assert loose.success and loose.optimality == np.abs(rosen_der(loose.x)).max() <= 1.0
    assert loose.nit < solve(rosen, START, BOX, rosen_der).nit


@pytest.mark.parametrize("option", ["xtol", "ftol"])
def test_other_tolerances_stop_early(option):
    loose = solve(rosen, START, BOX, rosen_der, **{option: 1e-2})
    assert loose.success and option in loose.message
    assert loose.nfev < solve(rosen, START, BOX, rosen_der).nfev


def test_unreachable_gtol_ends_at_the_limit_of_rounding():
    result = solve(
        lambda x: np.exp(x).sum() - 0.3 * x.sum() + np.sin(x.sum()) / 9,
        [0.0, 1.0, 2.0],
        jac=lambda x: np.exp(x) - 0.3 + np.cos(x.sum()) / 9 + 1e-15 * np.sin(1e17 * x),
        gtol=0,
    )
    assert result.success and "rounding" in result.message and result.optimality < 1e-13


@pytest.mark.parametrize("noise", [1e-10, 1e-6])
def test_noisy_objective_with_an_exact_gradient(noise):
    assert_reaches(solve(lambda x: rosen(x) + noise * np.sin(1e13 * x).sum(), START, BOX, rosen_der, rosen_hess), 1)


def test_noisy_objective_without_a_gradient():
    result = solve(lambda x: ((x - 0.3) ** 2).sum() + 1e-8 * np.sin(1e13 * x).sum(), [1.0, 2.0])
    assert_reaches(result, 0.3, rtol=5e-3)


@pytest.mark.parametrize("returned", [np.float32, float])
def test_single_precision_objective_without_a_gradient(returned):
    assert_reaches(solve(lambda x: returned(1 + rosen(x.astype(np.float32))), START, BOX), 1, rtol=2e-2)


@pytest.mark.parametrize("n", [5, 100])
@pytest.mark.parametrize(
    "finish", [np.asarray, np.float64, lambda single: single * np.float64(np.pi)], ids=["float32", "cast", "hidden"]
)
def test_single_precision_gradient(n, finish):
    result = solve(
        lambda x: finish(np.float32(rosen(x.astype(np.float32) - 0.123))),
        np.full(n, 0.6),
        Bounds(-2, 2),
        lambda x: finish(rosen_der(x.astype(np.float32) - 0.123)),
    )
    assert result.success, result.message
    assert_allclose(result.x, 1.123, rtol=1e-4)


@pytest.mark.parametrize("seed", range(6))
def test_more_parameters_than_residuals(seed):
    random = np.random.default_rng(seed)
    weights, data = random.normal(size=(8, 20)), random.uniform(1, 2, 8)
    result = solve(
        lambda x: ((np.exp(weights @ x) - data) ** 2).sum(),
        0.1 * random.normal(size=20),
        jac=lambda x: 2 * ((np.exp(weights @ x) - data) * np.exp(weights @ x)) @ weights,
    )
    assert result.success and result.fun < 1e-15, result.message


def test_curvature_slighter_than_the_error_of_forward_differences():
    times = np.linspace(0, 1, 12)
    data = np.exp(-times) + np.exp(-1.3 * times)

    def fg(x):
        decay = np.exp(-np.outer(x[2:], times))
        residual = x[:2] @ decay - data
        return residual @ residual, 2 * np.r_[decay, -x[:2, None] * times * decay] @ residual

    assert_reaches(solve(fg, [1.1, 0.9, 0.9, 1.5], jac=True), [1, 1, 1, 1.3], rtol=1e-4)


def test_long_sum_whose_rounding_is_many_times_epsilon():
    matrix = laplacian(600, 1)
    result = solve(
        lambda x: (sum((x * (matrix @ x / 2 - 1) + np.cos(x / 999)).tolist()), matrix @ x - 1 - np.sin(x / 999) / 999),
        np.zeros(600),
        jac=True,
        hess_sparsity=matrix,
        gtol=1e-9,
    )
    assert result.success and result.optimality <= 1e-9


def test_start_on_a_wall_near_overflow():
    assert_reaches(solve(lambda x: np.exp(x[0]) - x[0], [600.0], jac=np.expm1), 0)


def test_ftol_is_not_fooled_by_a_constant():
    assert_reaches(solve(lambda x: rosen(x) + 1e10, START, jac=rosen_der, ftol=2.2e-9), 1, rtol=1e-3)


def test_kink_is_not_taken_for_a_wrong_gradient():
    assert_reaches(solve(lambda x: np.abs(x - 0.3).sum(), [1.0, 2.0], jac=lambda x: np.sign(x - 0.3)), 0.3)


@pytest.mark.compiled
@pytest.mark.parametrize("has_hessian", [True, False])
def test_problem_too_ill_conditioned_for_a_newton_step(has_hessian):
    beam = problems.degenerate_beam(10_000)
    result = solve_problem(beam, hess=beam.hess if has_hessian else None, maxiter=20)
    assert result.success and result.optimality < 1e-10 and result.fun == pytest.approx(-2, abs=1e-10)


def test_step_cut_by_the_radius_does_not_pass_for_a_short_one():
    result = solve(lambda x: (1e-3 * x[0] - 1) ** 2, [1.0], jac=lambda x: 2e-3 * (1e-3 * x - 1), xtol=50)
    assert_reaches(result, 1000, rtol=0.05)


@pytest.mark.parametrize("n", [20, 2000])
@pytest.mark.parametrize(("loss", "slope"), [(lambda e: np.cosh(e) - 1, np.sinh), (lambda e: 1 - np.cos(e), np.sin)])
def test_term_that_rounds_to_zero_near_the_answer_is_noise(loss, slope, n):
    for seed in range(6):
        answer = np.random.default_rng(seed).random(n)

        def fg(x, answer=answer):
            error = x - 1 - answer
            return loss(error).sum() + error.sum() ** 2 / n, slope(error) + 2 * error.sum() / n

        result = solve(fg, np.ones(n), jac=True, maxfun=2000)
        assert_reaches(result, 1 + answer)
        assert result.nfev <= 250


@pytest.mark.slow
def test_flat_valley_is_followed_while_steps_gain_a_share_of_what_is_left():
    powers, roots = np.arange(1, 11)[:, None], np.array([1.0, 2, 3, 2])
    sums = (roots**powers).sum(1)

    def fg(x):
        misfit = (x**powers).sum(1) - sums
        return misfit @ misfit, 2 * misfit @ (powers * x ** (powers - 1))

    # The last bits decide where the curvature sinks below the differences' error, so there are several starts.
    starts = (np.full(10, 2 + 1e-13 * k) for k in range(4))
    assert any(solve(fg, start, Bounds(0, 4), True, maxfun=10_000).fun < 1e-9 for start in starts)
