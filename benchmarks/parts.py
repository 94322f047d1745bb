"""Measurements beside the race: python -m benchmarks.parts [--quick] [PART ...]"""

import argparse
import multiprocessing
import time
import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import scipy.optimize
import scipy.sparse as sp
from scipy.optimize import Bounds, minimize, rosen, rosen_der

from aasn_scipy import SparseHessian, aasn, detect_sparsity, least_squares, standard_errors
from aasn_scipy._core.box import Box
from aasn_scipy._linalg import backends
from aasn_scipy._linalg.backends import Backend
from aasn_scipy._linalg.cholesky import ModifiedCholesky
from aasn_scipy._linalg.curvature import Curvature
from aasn_scipy._linalg.matrix import Pattern, SymmetricMatrix
from aasn_scipy._qp.problem import BoxQP
from aasn_scipy._qp.solver import QPSolver
from benchmarks import problems
from benchmarks.graphs import Bearings, Decays, PoseGraph
from benchmarks.problems import Problem, Vector
from benchmarks.solvers import run_aasn, run_scipy
from benchmarks.timing import environment, fastest, seconds


def _small_cases(n: int) -> Iterator[tuple[Callable, Callable, Vector, tuple[float, float]]]:
    random = np.random.default_rng(n)
    design, data, labels = random.normal(size=(2 * n, n)), random.normal(size=2 * n), random.random(2 * n) < 0.5
    yield rosen, rosen_der, np.resize([-1.2, 1.0], n), (-2, 2)
    yield lambda x: ((x - data[:n]) ** 2).sum(), lambda x: 2 * (x - data[:n]), np.full(n, 0.5), (0, 2)
    yield (
        lambda x: ((design @ x - data) ** 2).sum(),
        lambda x: 2 * design.T @ (design @ x - data),
        np.ones(n),
        (0, np.inf),
    )
    yield (
        lambda x: (np.logaddexp(0, design @ x) - labels * (design @ x)).sum() + 0.1 * x @ x,
        lambda x: design.T @ (1 / (1 + np.exp(-design @ x)) - labels) + 0.2 * x,
        np.zeros(n),
        (-1, 1),
    )
    yield (
        lambda x: (x * x - 10 * np.cos(2 * np.pi * x)).sum(),
        lambda x: 2 * x + 20 * np.pi * np.sin(2 * np.pi * x),
        random.uniform(-5, 5, n),
        (-5.12, 5.12),
    )


def small(shrink: int) -> None:
    """Time over L-BFGS-B's, both by default, on Rosenbrock, sphere, least squares, logistic and Rastrigin."""
    for has_gradient in (True, False):
        for n in (2, 5, 10, 20, 50)[: 5 if shrink == 1 else 1]:
            ratios = []
            for fun, jac, x0, bound in _small_cases(n):
                run = partial(minimize, fun, x0, jac=jac if has_gradient else None, bounds=[bound] * n)
                ours, theirs = fastest(partial(run, method=aasn), partial(run, method="L-BFGS-B"), repeats=9)
                ratios.append(ours / theirs)
            print(
                f"  n = {n:2}, {'with' if has_gradient else 'no  '} gradient: " + " ".join(f"{r:4.1f}" for r in ratios)
            )


def _least_squares(rows: int, n: int) -> Problem:
    random = np.random.default_rng(0)
    design = random.normal(size=(rows, n))
    data = design @ np.maximum(random.normal(size=n), 0) + random.normal(size=rows)

    def fg(x: Vector) -> tuple[float, Vector]:
        residual = design @ x - data
        return residual @ residual / 2, residual @ design

    return Problem(fg, NotImplemented, None, np.zeros(n), np.zeros(n), np.full(n, np.inf))


def _deconvolution(side: int) -> Problem:
    frequency = np.add.outer(np.fft.fftfreq(side) ** 2, np.fft.rfftfreq(side) ** 2)
    transfer = np.exp(-2 * (2 * np.pi) ** 2 * frequency)  # a Gaussian blur, two pixels wide

    def blur(image: Vector) -> Vector:
        return np.fft.irfft2(transfer * np.fft.rfft2(image.reshape(side, side))).ravel()

    wave = np.sin(np.linspace(0, 20, side))
    data = blur(np.clip(3 * np.outer(wave, wave), 0, 1)) + 0.02 * np.random.default_rng(0).normal(size=side**2)

    def fg(x: Vector) -> tuple[float, Vector]:
        residual = blur(x) - data
        return (residual @ residual + 1e-3 * x @ x) / 2, blur(residual) + 1e-3 * x

    return Problem(fg, NotImplemented, None, np.full(side**2, 0.5), np.zeros(side**2), np.ones(side**2))


def dense(shrink: int) -> None:
    """Problems without a sparse Hessian, from the gradient alone, to the race's accuracy."""
    for name, problem in (
        ("least squares", _least_squares(4000 // shrink, 3000 // shrink)),
        ("deconvolution", _deconvolution(256 // shrink // 2 * 2)),
    ):
        gtol = problem.tolerance(1e-6)
        runs = (partial(run_aasn, problem, "alone", gtol=gtol), partial(run_scipy, problem, "L-BFGS-B", gtol))
        for solver, run, least in zip(("aasn", "L-BFGS-B"), runs, fastest(*runs), strict=True):
            result = run()
            print(
                f"  {name}, {solver}: {least:.2f} s, {result.nfev} calls, "
                f"residual {problem.residual(result.x, result.jac):.1e} of {gtol:.1e} asked"
            )


def _own_cost(method: Any, n: int, bounds: Bounds | None, steps: int) -> tuple[float, float]:
    """Seconds a call outside the objective, and the solver's peak memory in vectors."""
    centre, inside = np.random.default_rng(0).normal(size=n), 0.0

    def fg(x: Vector) -> tuple[float, Vector]:
        nonlocal inside
        began, error = time.perf_counter(), x - centre
        gradient = 1e-6 * error - np.diff(error, 2, prepend=0, append=0) + error.mean()  # the mean makes it dense
        value = error @ gradient / 2
        inside += time.perf_counter() - began
        return value, gradient

    options = {"maxfun": steps, "gtol": 0, "ftol": 0}
    run = partial(minimize, fg, np.zeros(n), jac=True, bounds=bounds, method=method, options=options)
    began = time.perf_counter()
    calls = run().nfev
    own = (time.perf_counter() - began - inside) / calls
    tracemalloc.start()
    run(options=options | {"maxfun": 25})
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return own, peak / (8 * n)


def step(shrink: int) -> None:
    """A quasi-Newton step's own time, and the memory in vectors of n floats, beside L-BFGS-B's."""
    for n, steps, repeats in ((10**4 // shrink, 300, 7), (10**6 // shrink**2, 60, 2)):
        for label, bounds in (("no bounds", None), ("bounds", Bounds(-1, np.inf))):
            rounds = [[_own_cost(method, n, bounds, steps) for method in (aasn, "L-BFGS-B")] for _ in range(repeats)]
            (ours, our_peak), (theirs, their_peak) = np.min(rounds, axis=0)
            print(
                f"  n = {n:,}, {label}: {ours * 1e3:.2f} ms against {theirs * 1e3:.2f}, {ours / theirs:.2f}x; "
                f"{our_peak:.0f} vectors against {their_peak:.0f}"
            )


def _costly_gradient(x: Vector, cost: float) -> Vector:
    until = time.process_time() + cost
    while time.process_time() < until:
        pass
    return rosen_der(x)


def workers(shrink: int) -> None:
    """A Hessian estimate of 20 colours from a gradient that burns 50 ms, timed from its first call to its last."""
    n, pattern = 20, np.ones((20, 20), bool)
    options = {"hess_sparsity": pattern, "linear_solver": "scipy"}  # a named solver estimates from the start
    task = partial(_costly_gradient, cost=0.05 / shrink)
    spans: dict[int, list[float]] = {1: [], 2: []}
    with ProcessPoolExecutor(2) as pool:
        for count, run in ((1, map), (2, pool.map)):

            def timed(function: Callable, points: list[Vector], count: int = count, run: Callable = run) -> list:
                start = time.perf_counter()
                results = list(run(function, points))
                if len(points) >= 8:
                    spans[count].append(time.perf_counter() - start)
                return results

            minimize(
                rosen,
                np.full(n, 1.2),
                jac=task,
                method=aasn,
                options=options | {"maxiter": 3, "workers": timed},
            )
    print(
        f"  estimate: {min(spans[1]):.3f} s serial, {min(spans[2]):.3f} s on two, {min(spans[1]) / min(spans[2]):.2f}x"
    )
    one, two = fastest(
        *(
            partial(
                minimize,
                rosen,
                np.full(n, 1.2),
                jac=task,
                method=aasn,
                options=options | {"workers": count},
            )
            for count in (1, 2)
        ),
        repeats=1,
    )
    print(f"  whole solve with workers=2: {one / two:.2f}x")


def _detect(problem: Problem, order: Vector) -> tuple[int, int]:
    calls, back = 0, np.argsort(order)

    def gradient(x: Vector) -> Vector:
        nonlocal calls
        calls += 1
        return problem.fg(x[back])[1][order]

    found = detect_sparsity(gradient, problem.x0[order], Bounds(problem.lb[order], problem.ub[order]))
    return calls, (found != sp.csr_array(problem.pattern[order][:, order] != 0)).nnz


def structure(shrink: int) -> None:
    """Colouring, and the gradient calls of detect_sparsity."""
    grid = problems.obstacle(10**6 // shrink**2).pattern
    print(
        f"  colouring a grid of {grid.shape[0]:,}: {seconds(lambda: SparseHessian(np.sin, grid)):.2f} s, "
        f"{SparseHessian(np.sin, grid).n_colors} colours"
    )
    for name in ("poisson_smoothing", "minimal_surface", "obstacle_3d", "group_logistic"):
        problem = problems.PROBLEMS[name](10**5 // shrink**2)
        n = len(problem.x0)
        for label, order in (("in order", np.arange(n)), ("shuffled", np.random.default_rng(0).permutation(n))):
            calls, wrong = _detect(problem, order)
            print(f"  {name}, {label}: {calls} calls, {wrong} wrong entries")


def _bare_cholmod(matrix: sp.csr_matrix) -> Callable[[], object] | None:
    try:
        from sksparse import cholmod
    except ImportError:
        return None
    columns = sp.csc_array(matrix)
    if hasattr(cholmod, "analyze"):
        return partial(cholmod.analyze(columns).cholesky_inplace, columns)
    return partial(cholmod.CholeskyFactor(columns, order="default").factorize, columns)


def _grid_factorisation(grid: sp.csr_matrix) -> Callable[[], object]:
    pattern, ones = Pattern(grid.indptr, grid.indices), np.ones(grid.shape[0])
    cholesky = ModifiedCholesky(pattern, Backend("auto"))
    return lambda: cholesky.factorize(SymmetricMatrix(pattern, grid.data), 4 * ones, ones > 0)


def kernels(shrink: int) -> None:
    """A sweep of the model iteration beside a bare sparse product, and our factorisation beside a bare CHOLMOD's."""
    for n in (10**4 // shrink, 10**5 // shrink):
        problem = problems.obstacle(n)
        grid = problem.hess(problem.x0)
        matrix = SymmetricMatrix(Pattern(grid.indptr, grid.indices), grid.data)
        qp = BoxQP(
            Curvature(matrix.dot, matrix.diagonal(), matrix),
            problem.fg(problem.x0)[1],
            Box(problem.lb - problem.x0, problem.ub - problem.x0),
        )
        sweeps = partial(QPSolver(Backend("auto"), lambda: None).iterate, qp, qp.candidate(0 * problem.x0), 100)
        hundred, product = fastest(sweeps, partial(grid.dot, problem.x0), repeats=7)
        print(f"  n = {n:,}: sweep {hundred * 10:.3f} ms, {hundred / 100 / product:.1f} products", end="")
        if bare := _bare_cholmod(grid):
            ours, theirs = fastest(_grid_factorisation(grid), bare, repeats=7)
            print(f"; factorisation {ours * 1e3:.1f} ms, {ours / theirs:.2f} of bare CHOLMOD's", end="")
        print()


def errors(shrink: int) -> None:
    """All standard errors, the Hessian's estimate included."""
    grid = problems.obstacle(10**5 // shrink)
    grid.lb, grid.ub = grid.lb - np.inf, grid.ub + np.inf
    results = [run_aasn(grid, "pattern") for _ in range(3)]
    total, one = fastest(lambda: standard_errors(results.pop()), _grid_factorisation(grid.hess(grid.x0)))
    print(f"  grid of {len(grid.x0):,}, all free: {total:.2f} s, {total / one:.1f} factorisations")
    groups = problems.group_logistic(10**6 // shrink**2, per_group=3)
    result = run_aasn(groups, "pattern")
    print(
        f"  arrowhead of {len(groups.x0):,}: {seconds(lambda: standard_errors(result)):.2f} s, a gradient "
        f"{seconds(lambda: groups.fg(result.x)):.2f} s"
    )


def factors(shrink: int) -> None:
    """Fits with a Gauss-Newton `hess`, where the factor carries the step: with CHOLMOD, and as if without."""
    for problem in (*(PoseGraph(poses // shrink) for poses in (3000, 10_000, 30_000)), Bearings(20_000 // shrink)):
        for binding in (backends.CHOLMOD, None):
            options, start = {"maxtime": 60 / shrink}, time.perf_counter()
            with mock.patch.object(backends, "CHOLMOD", binding), warnings.catch_warnings(action="ignore"):
                result = minimize(problem.fg, problem.x0, jac=True, hess=problem.hess, method=aasn, options=options)
            print(
                f"  {type(problem).__name__}, {len(problem.x0):,} variables, {result.linear_solver}: "
                f"{time.perf_counter() - start:.2f} s, {result.nhev} Hessians, status {result.status}, "
                f"f = {result.fun:.9g}"
            )


def _global_fit(n: int) -> tuple[float, int, float]:
    """Seconds, calls and the peak of memory in Jacobians, from the residuals alone."""
    problem = Decays(n // 2)
    calls: list[None] = []

    def residuals(x: Vector) -> Vector:
        calls.append(None)
        return problem.residuals(x)

    least = seconds(lambda: least_squares(residuals, problem.x0, bounds=(0, np.inf)))
    tracemalloc.start()
    result = least_squares(problem.residuals, problem.x0, bounds=(0, np.inf))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.success
    return least, len(calls), peak / (12 * result.jac.nnz)


def squares(shrink: int) -> None:
    """`least_squares` from the residuals alone, beside SciPy's with the pattern; both with their default tests."""
    for problem in (PoseGraph(1000 // shrink), Bearings(5000 // shrink), Decays(10_000 // shrink)):
        pattern = problem.jacobian(problem.x0 + 0.1)
        peer = partial(scipy.optimize.least_squares, jac_sparsity=pattern, x_scale="jac", max_nfev=100)
        for name, fit in (("aasn", least_squares), ("SciPy", peer)):
            start = time.perf_counter()
            result = fit(problem.residuals, problem.x0)
            print(
                f"  {type(problem).__name__}, {len(problem.x0):,} parameters, {name}: "
                f"{time.perf_counter() - start:.2f} s, status {result.status}, cost {result.cost:.9g}"
            )
    for n in (100_000 // shrink**2, 1_000_000 // shrink**2):
        print("  {:,} parameters: {:.2f} s, {} calls, {:.1f} times the Jacobian's memory".format(n, *_global_fit(n)))


def _obstacle_run(n: int, repeats: int) -> tuple[float, float]:
    problem = problems.obstacle(n)
    run = partial(run_aasn, problem, "pattern", gtol=problem.tolerance(1e-6))
    results = []
    [least] = fastest(lambda: results.append(run().optimality), repeats=repeats)
    assert max(results) <= problem.tolerance(1e-6)
    # Linux only. getrusage would report the peak of the parent process.
    return least, int(Path("/proc/self/status").read_text("utf-8").split("VmHWM:")[1].split()[0]) / 2**20


def million(shrink: int) -> None:
    """The obstacle problem with its pattern, and the peak memory of the whole process."""
    times = []
    for n in (10**5 // shrink**2, 10**6 // shrink**2):
        with multiprocessing.get_context("spawn").Pool(1) as fresh:
            least, memory = fresh.apply(_obstacle_run, (n, 2))
        times.append(least)
        print(f"  n = {n:,}: {least:.2f} s, {least / times[0]:.1f} times the first, {memory:.2f} GiB")


PARTS = {
    part.__name__: part for part in (small, step, dense, workers, structure, kernels, factors, squares, errors, million)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--quick", action="store_true", help="small sizes, to see that everything runs")
    arguments = parser.parse_args()
    print(environment())
    for name in arguments.parts or PARTS:
        print(f"{name}: {PARTS[name].__doc__}", flush=True)
        PARTS[name](10 if arguments.quick else 1)


if __name__ == "__main__":
    main()
