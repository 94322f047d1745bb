import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from numpy.testing import assert_allclose
from scipy.optimize import lsq_linear
from support import internal, random_bounds, seeds

from aasn_scipy._core.box import Box
from aasn_scipy._linalg.backends import Backend
from aasn_scipy._linalg.cholesky import ModifiedCholesky
from aasn_scipy._linalg.curvature import Curvature
from aasn_scipy._linalg.multilevel_kernels import coarsen
from aasn_scipy._qp.active_set import ActiveSetSteps
from aasn_scipy._qp.interior_point import guess_faces
from aasn_scipy._qp.problem import BoxQP
from aasn_scipy._qp.solver import QPSolver
from benchmarks import problems


@pytest.fixture(autouse=True)
def solver_arithmetic():
    with np.errstate(all="ignore"):
        yield


def no_limit():
    pass


def as_qp(hessian, gradient, lower, upper, accuracy=1e-13):
    matrix = internal(hessian)
    qp = BoxQP(Curvature(matrix.dot, np.abs(matrix.diagonal()), matrix), gradient, Box(lower, upper))
    start = qp.candidate(qp.box.clip(np.zeros(len(gradient))))
    qp.target = accuracy * qp.residual(start.step, start.gradient)
    return qp, start


def least_squares_case(seed, condition, degenerate=False):
    """A QP, and its solution by SciPy's bounded-variable least squares."""
    random = np.random.default_rng(seed)
    n = random.integers(2, 40)
    design = np.logspace(0, -np.log10(condition) / 2, n)[:, None] * np.linalg.qr(random.normal(size=(n, n)))[0]
    lower, upper = random_bounds(random, n)
    upper[lower == upper] += 1e-3
    centre = random.normal(size=n)
    data = design @ (np.clip(centre, lower, upper) if degenerate else centre)
    answer = lsq_linear(design, data, (lower, upper), method="bvls", tol=1e-15, max_iter=10_000).x
    return *as_qp(design.T @ design, -design.T @ data, lower, upper), answer


@pytest.mark.parametrize(("condition", "degenerate"), [(10, False), (10, True), (1e8, False), (1e8, True)])
@given(seeds)
def test_against_bounded_least_squares(linear_solver, condition, degenerate, seed):
    qp, start, answer = least_squares_case(seed, condition, degenerate)
    solution = QPSolver(Backend(linear_solver), no_limit).solve(qp, start)
    assert np.all((qp.box.lower <= solution.step) & (solution.step <= qp.box.upper))
    assert qp.candidate(solution.step).value <= qp.candidate(answer).value + 1e-13
    assert_allclose(solution.step, answer, atol=1e-11 * condition)


@given(seeds)
def test_iteration_alone(seed):
    qp, start, answer = least_squares_case(seed, 100)
    solution = QPSolver(Backend("auto"), no_limit).iterate(qp, start, 2000)
    assert solution.solved
    assert_allclose(solution.step, answer, atol=1e-9)


@given(seeds)
def test_iteration_on_a_stencil(seed):
    random = np.random.default_rng(seed)
    n = 40
    offsets = random.choice(np.arange(1, n // 4), 3, replace=False)
    upper_half = sum(np.diag(random.normal(size=n - k) * (random.random(n - k) < 0.9), k) for k in offsets)
    hessian = upper_half + upper_half.T
    hessian += np.diag(np.abs(hessian).sum(axis=1) + 0.1)
    root, centre = np.linalg.cholesky(hessian).T, random.normal(size=n)
    answer = lsq_linear(root, root @ centre, (-0.5, 1), method="bvls", tol=1e-15).x
    qp, start = as_qp(hessian, -hessian @ centre, np.full(n, -0.5), np.ones(n))
    assert sorted(qp.curvature.matrix.by_diagonals()[0]) == sorted([0, *offsets])
    assert_allclose(QPSolver(Backend("auto"), no_limit).iterate(qp, start, 2000).step, answer, atol=1e-9)


def test_scattered_entries_are_not_stored_by_diagonals():
    arrowhead = np.eye(30)
    arrowhead[0] = arrowhead[:, 0] = 1
    assert internal(arrowhead).by_diagonals() is None


@given(seeds)
def test_the_matrix_of_the_groups_is_the_galerkin_product(seed):
    random = np.random.default_rng(seed)
    n, count = 30, 6
    half = random.normal(size=(n, n)) * (random.random((n, n)) < 0.1)
    dense = half + half.T + np.eye(n)
    group = random.permutation(np.arange(n) % (count + 1) - 1).astype(np.int32)  # -1 is in no group
    matrix, spread = internal(dense), (group[:, None] == np.arange(count)).astype(float)
    indptr, indices = np.empty(count + 1, np.int32), np.empty_like(matrix.pattern.indices)
    values, diagonal = np.empty_like(matrix.values), np.empty(count)
    fine = matrix.pattern.indptr, matrix.pattern.indices, matrix.values
    entries = coarsen(*fine, group, indptr, indices, values, diagonal)
    coarse = sp.csr_array((values[:entries], indices[:entries], indptr), shape=(count, count)).toarray()
    assert_allclose(coarse, spread.T @ dense @ spread, atol=1e-13)
    assert_allclose(diagonal, np.diag(coarse), atol=0)


@given(seeds)
def test_active_set_steps_alone(seed):
    qp, start, answer = least_squares_case(seed, 3)
    steps = ActiveSetSteps(qp, ModifiedCholesky(qp.curvature.matrix.pattern, Backend("auto")), start, no_limit)
    steps.run(start.step, *np.zeros((2, qp.box.n), bool))
    assert_allclose(steps.best.step, answer, atol=1e-10)


@given(seeds)
def test_interior_point_alone(seed):
    qp, start, answer = least_squares_case(seed, 1e4)
    guesses = list(guess_faces(qp, ModifiedCholesky(qp.curvature.matrix.pattern, Backend("auto")), start, no_limit))
    if np.isfinite([qp.box.lower, qp.box.upper]).any():
        assert_allclose(guesses[-1][0], answer, atol=1e-7)


@given(seeds)
def test_indefinite_model_is_lowered_within_the_box(linear_solver, seed):
    random = np.random.default_rng(seed)
    half = random.normal(size=(20, 20))
    qp, start = as_qp(half + half.T, random.normal(size=20), np.full(20, -1.0), np.ones(20))
    solution = QPSolver(Backend(linear_solver), no_limit).solve(qp, start)
    assert np.abs(solution.step).max() <= 1
    assert qp.candidate(solution.step).value == pytest.approx(solution.value) and solution.value < 0


@pytest.mark.compiled
def test_cycling_working_set_is_rescued_in_few_factorisations(linear_solver):
    beam = problems.degenerate_beam(1000)
    qp, start = as_qp(beam.hess(beam.x0), beam.fg(beam.x0)[1], beam.lb - beam.x0, beam.ub - beam.x0, 1e-10)
    solver = QPSolver(Backend(linear_solver), no_limit)
    x = beam.x0 + solver.solve(qp, start).step
    assert beam.fg(x)[0] == pytest.approx(-2, abs=1e-9)
    assert solver.factorisations < 60


def test_a_rough_model_gets_one_factorisation_even_if_that_step_overshoots():
    n, random = 100, np.random.default_rng(0)
    design = np.logspace(0, -4, n)[:, None] * np.linalg.qr(random.normal(size=(n, n)))[0]
    qp, start = as_qp(design.T @ design, design.T @ random.normal(size=n) / 100, -np.ones(n), np.ones(n))
    qp.is_rough, solver = True, QPSolver(Backend("scipy"), no_limit)
    assert solver.solve(qp, start).value < 0
    assert solver.factorisations == 1
