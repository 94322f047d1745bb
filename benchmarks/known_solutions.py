"""Bounded problems with a known solution, built as in Facchinei, Júdice and Soares (ACM TOMS 23, 1997).

Take g with the minimiser x* and disjoint sets L and U. With l = x* on L and u = x* on U, x* also minimises
f = g + Σ_L h_i - Σ_U h_i within the bounds, where h_i(t) has the slope β_i ≥ 0 at t = x_i - x*_i = 0 and rises
from there. β_i is the bound's multiplier, so β_i = 0 makes it degenerate.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from benchmarks import problems
from benchmarks.problems import Problem, Vector

Smooth = tuple[Callable[[Vector], tuple[float, Vector]], Callable[[Vector], Any], Vector]  # fg, hess, minimiser


@dataclass
class Known:
    problem: Problem
    solution: Vector
    active: Vector  # -1 on L, 1 on U, 0 elsewhere


def _composite(matrix: Any, shape: Callable[[Vector], tuple[Vector, Vector, Vector]]) -> Smooth:
    """g = Σ φ(M (x - x*)), where `shape` gives φ, φ' and φ'', and φ is least at zero."""
    matrix = sp.csr_matrix(matrix)
    solution = np.sin(np.arange(matrix.shape[1]))

    def fg(x: Vector) -> tuple[float, Vector]:
        values, slopes, _ = shape(matrix @ (x - solution))
        return values.sum(), matrix.T @ slopes

    return fg, lambda x: matrix.T @ sp.diags(shape(matrix @ (x - solution))[2]) @ matrix, solution


def _quadratic(t: Vector) -> tuple[Vector, Vector, Vector]:
    return t * t / 2, t, np.ones_like(t)


def _quartic(t: Vector) -> tuple[Vector, Vector, Vector]:
    return t * t / 2 + t**4, t + 4 * t**3, 1 + 12 * t * t


def _exponential(t: Vector) -> tuple[Vector, Vector, Vector]:
    return np.expm1(t) - t, np.expm1(t), np.exp(t)


def _hyperbolic(t: Vector) -> tuple[Vector, Vector, Vector]:
    root = np.sqrt(1 + t * t)
    return t * t / (root + 1), t / root, root**-3


def _chain(n: int) -> Any:
    return sp.vstack([sp.diags([-1.0, 1.0], [0, 1], shape=(n - 1, n)), 0.5 * sp.identity(n)])


def _grid(n: int) -> Any:
    side = round(n**0.5)
    line, eye = sp.diags([-1.0, 1.0], [0, 1], shape=(side - 1, side)), sp.identity(side)
    return sp.vstack([sp.kron(line, eye), sp.kron(eye, line), 0.3 * sp.identity(side * side)])


def _band(n: int) -> Any:
    return sp.diags([-0.3, -0.5, 2.0, -0.5, 0.2], range(-2, 3), shape=(n, n))


def _rosenbrock(n: int) -> Smooth:
    """Of x / 2, so that the bounds shut out the valley's negative arm, where they would make other local minima."""
    pairs = problems.rosenbrock(n, chained=False)

    def fg(x: Vector) -> tuple[float, Vector]:
        value, gradient = pairs.fg(x / 2)
        return value, gradient / 2

    return fg, lambda x: pairs.hess(x / 2) / 4, np.full(n, 2.0)


def with_bounds(smooth: Smooth, degenerate_share: float, power: float, seed: int = 0) -> Known:
    """A quarter of the variables go in L and a quarter in U. h(t) = β t + t |t|^(power - 1), or β t if power is 0."""
    inner_fg, inner_hess, solution = smooth
    n, random = len(solution), np.random.default_rng(seed)
    active = random.choice([-1, 0, 1], n, p=[0.25, 0.5, 0.25])
    beta = (random.random(n) >= degenerate_share) * random.uniform(0.5, 1.5, n)
    bend, exponent = float(power > 0), max(power, 2)

    def fg(x: Vector) -> tuple[float, Vector]:
        value, gradient = inner_fg(x)
        inside = np.abs(active * (x - solution))
        slope = beta + bend * exponent * inside ** (exponent - 1)
        return value + (beta * inside + bend * inside**exponent).sum(), gradient - active * slope

    def hess(x: Vector) -> Any:
        inside = np.abs(active * (x - solution))
        return inner_hess(x) + sp.diags(bend * exponent * (exponent - 1) * inside ** (exponent - 2))

    lower, upper = solution - 2.0 * (active >= 0), solution + 2.0 * (active <= 0)
    x0 = lower + (upper - lower) * random.uniform(0.2, 0.8, n)
    return Known(Problem(fg, hess, sp.csr_matrix(hess(x0) != 0, dtype=float), x0, lower, upper), solution, active)


def strongly_convex(n: int, seed: int = 0) -> Known:
    """Smooth and not quadratic, with half of its active bounds degenerate."""
    return with_bounds(_composite(_chain(n), _exponential), 0.5, 3, seed)


# name: the function without bounds, its size, and the power of h
TEN: dict[str, tuple[Callable[[int], Smooth], int, float]] = {
    "quadratic chain": (lambda n: _composite(_chain(n), _quadratic), 10_000, 0),
    "quartic chain": (lambda n: _composite(_chain(n), _quartic), 20_000, 3),
    "exponential chain": (lambda n: _composite(_chain(n), _exponential), 10_000, 7 / 3),
    "hyperbolic chain": (lambda n: _composite(_chain(n), _hyperbolic), 10_000, 0),
    "quadratic grid": (lambda n: _composite(_grid(n), _quadratic), 19_600, 3),
    "quartic grid": (lambda n: _composite(_grid(n), _quartic), 5041, 7 / 3),
    "hyperbolic grid": (lambda n: _composite(_grid(n), _hyperbolic), 10_000, 0),
    "quartic band": (lambda n: _composite(_band(n), _quartic), 5000, 3),
    "exponential band": (lambda n: _composite(_band(n), _exponential), 10_000, 7 / 3),
    "Rosenbrock pairs": (_rosenbrock, 5000, 0),
}
