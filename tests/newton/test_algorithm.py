import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import lsq_linear
from support import assert_reaches, solve_problem

from benchmarks import known_solutions, problems
from benchmarks.solvers import run_scipy

RULES = ["sqrt", "log", "gradient", "multiplier"]


def algorithm_3_2(problem, band, iterations):
    """The paper's steps, densely, for a convex problem with finite bounds. Yields each iterate and the sets' sizes."""
    x, low, up = problem.x0, problem.lb, problem.ub
    for _ in range(iterations):
        f, g = problem.fg(x)
        lam, mu = np.where(x == low, g, 0), np.where(x == up, -g, 0)
        rho = np.linalg.norm(np.r_[g - lam + mu, np.minimum(x - low, lam), np.minimum(up - x, mu)]) ** 0.5
        active = (x <= low + min(rho, band)) | (x >= up - min(rho, band))
        outward, on_bound = (low + up - 2 * x) * g >= 0, (x == low) | (x == up)
        a1, a2, a3 = active & outward & on_bound, active & ~outward, active & outward & ~on_bound
        d = np.where(a2 | a3, np.clip(x - g, low, up) - x, 0)
        free = ~active
        root = np.linalg.cholesky(problem.hess(x).toarray()[np.ix_(free, free)])
        d[free] = lsq_linear(
            root.T, -np.linalg.solve(root, g[free]), ((low - x)[free], (up - x)[free]), method="bvls", tol=1e-15
        ).x
        alpha = 1.0
        while problem.fg(x + alpha * d)[0] > f + 0.1 * alpha * g @ d:
            alpha /= 2
        x = x + alpha * d
        x = np.where(x - low < 1e-15, low, np.where(up - x < 1e-15, up, x))
        yield x, [a1.sum(), a2.sum(), a3.sum(), alpha < 1]


@pytest.mark.parametrize("seed", range(3))
def test_paper_variant_takes_the_steps_of_algorithm_3_2(linear_solver, seed):
    problem, iterates = known_solutions.strongly_convex(40, seed).problem, []
    solve_problem(
        problem,
        hess=problem.hess,
        variant="paper",
        band=0.6,
        maxiter=8,
        callback=iterates.append,
        linear_solver=linear_solver,
    )
    expected, cases = zip(*algorithm_3_2(problem, 0.6, 8), strict=True)
    assert np.all(np.sum(cases, 0) > 0), "A1, A2, A3 and backtracking must all occur"
    assert_allclose(iterates, expected, rtol=0, atol=1e-10)


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("variant", ["refined", "paper"])
@pytest.mark.parametrize("name", ["quadratic grid", "exponential band", "hyperbolic chain"])
def test_known_solutions_with_the_exact_active_set(name, variant, rule):
    build, _, power = known_solutions.TEN[name]
    known = known_solutions.with_bounds(build(100), 0.0, power)
    result = solve_problem(known.problem, hess_sparsity=known.problem.pattern, variant=variant, identification=rule)
    assert_reaches(result, known.solution, atol=1e-7)
    assert_array_equal(result.active_mask, known.active)
    assert_array_equal(result.x[known.active != 0], known.solution[known.active != 0])


def test_paper_variant_on_a_nonconvex_problem(linear_solver):
    known = known_solutions.with_bounds(known_solutions.TEN["Rosenbrock pairs"][0](20), 0.0, 0)
    result = solve_problem(known.problem, hess=known.problem.hess, variant="paper", linear_solver=linear_solver)
    assert_reaches(result, known.solution)


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("given", ["hess", "hess_sparsity"])
@pytest.mark.parametrize("seed", range(3))
def test_superlinear_without_strict_complementarity(rule, given, seed):
    known, errors = known_solutions.strongly_convex(500, seed), []
    solve_problem(
        known.problem,
        identification=rule,
        gtol=1e-13,
        callback=lambda x: errors.append(np.abs(x - known.solution).max()),
        **{given: known.problem.hess if given == "hess" else known.problem.pattern},
    )
    near = next(k for k, error in enumerate(errors) if error <= 1e-2)
    assert min(errors[near : near + 5]) <= 1e-10


@pytest.mark.compiled
@pytest.mark.parametrize("name", problems.PROBLEMS)
@pytest.mark.parametrize("given", ["hess", "alone"])
def test_benchmark_problems_end_where_lbfgsb_finds_nothing_more(name, given, linear_solver):
    problem = problems.PROBLEMS[name](300)
    result = solve_problem(problem, hess=problem.hess if given == "hess" else None, linear_solver=linear_solver)
    assert result.success, result.message
    start = problem.residual(problem.x0, problem.fg(problem.x0)[1])
    if given == "alone" and linear_solver == "auto":  # without a matrix, all digits need a gtol
        exact = solve_problem(problem, gtol=1e-8 * start)
        assert exact.success and result.fun <= exact.fun + 2e-9 * abs(exact.fun) + 1e-14
        result = exact
    assert problem.residual(result.x, problem.fg(result.x)[1]) <= 1e-7 * start
    problem.x0 = result.x
    assert run_scipy(problem, "L-BFGS-B", 0, maxfun=100).fun >= result.fun - 1e-10 * abs(result.fun)
