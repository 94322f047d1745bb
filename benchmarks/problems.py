"""Fourteen sparse bound-constrained problems of any size, each hard in its own way."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

Vector = np.ndarray


@dataclass
class Problem:
    fg: Callable  # x -> (value, gradient)
    hess: Callable  # x -> sparse Hessian
    pattern: sp.csr_matrix
    x0: Vector
    lb: Vector
    ub: Vector

    def tolerance(self, accuracy: float) -> float:
        """The residual that counts as solved: this share of the starting one, and at most ten times the share."""
        return accuracy * min(10.0, self.residual(self.x0, self.fg(self.x0)[1]))

    def residual(self, x: Vector, gradient: Vector) -> float:
        """The projected gradient's infinity norm: the one measure of accuracy for every solver."""
        return float(np.abs(np.clip(-gradient, self.lb - x, self.ub - x)).max())


def _problem(fg: Callable, hess: Callable, x0: Vector, lb: Any, ub: Any) -> Problem:
    n = len(x0)
    lb, ub = (np.broadcast_to(b, n).astype(float) for b in (lb, ub))
    generic = np.clip(x0, lb, ub) + 0.01 * np.random.default_rng(0).random(n)
    return Problem(fg, hess, sp.csr_matrix(hess(generic) != 0, dtype=float), np.clip(x0, lb, ub), lb, ub)


def _quadratic(Q: Any, c: Vector, x0: Vector, lb: Any, ub: Any) -> Problem:
    Q = sp.csr_matrix(Q)

    def fg(x: Vector) -> tuple[float, Vector]:
        Qx = Q @ x
        return x @ (0.5 * Qx + c), Qx + c

    return _problem(fg, lambda x: Q, x0, lb, ub)


def _difference(n: int) -> Any:
    """First differences of n values with a zero at either end."""
    return sp.diags([-1.0, 1.0], [-1, 0], shape=(n + 1, n), format="csr")


def _grid(n: int, dim: int = 2) -> tuple[int, float, Vector, Any]:
    """Side, spacing, coordinates along one axis and the unscaled Laplacian of about n points."""
    side = round(n ** (1 / dim))
    line = laplacian = _difference(side).T @ _difference(side)
    for _ in range(dim - 1):
        laplacian = sp.kronsum(laplacian, line)
    h = 1 / (side + 1)
    return side, h, h * np.arange(1, side + 1), laplacian


def torsion(n: int, from_bound: bool) -> Problem:
    """Elastic-plastic torsion: the free region's edge has to travel across the grid."""
    side, h, t, laplacian = _grid(n)
    edge = np.minimum(t, 1 - t)
    reach = np.minimum.outer(edge, edge).ravel()
    return _quadratic(laplacian, np.full(side**2, -5 * h * h), reach * from_bound, -reach, reach)


def obstacle(n: int) -> Problem:
    """A membrane between two obstacles."""
    side, h, t, laplacian = _grid(n)
    s = np.outer(np.sin(9.2 * t), np.sin(9.3 * t)).ravel()
    return _quadratic(laplacian, np.full(side**2, -h * h), s**3, s**3, s**2 + 0.02)


def obstacle_3d(n: int) -> Problem:
    """Well conditioned with heavy fill-in: factorising costs more than it saves."""
    side, h, t, laplacian = _grid(n, 3)
    s = np.sin(3.2 * t)
    lb = np.einsum("i,j,k", s, s, s).ravel()
    return _quadratic(h * laplacian, np.full(side**3, -(h**3)), np.maximum(lb, 1), lb, np.inf)


def minimal_surface(n: int) -> Problem:
    """A soap film over a block."""
    side, h, t, _ = _grid(n)
    inside = abs(t - 0.5) < 0.25
    lb = 0.5 * np.outer(inside, inside).ravel()
    pad = sp.eye(side + 1, side, k=-1)
    Dx, Dy = sp.kron(_difference(side), pad, "csr") / h, sp.kron(pad, _difference(side), "csr") / h
    Dxt, Dyt = Dx.T.tocsr(), Dy.T.tocsr()

    def fg(x: Vector) -> tuple[float, Vector]:
        a, b = Dx @ x, Dy @ x
        s = np.sqrt(1 + a * a + b * b)
        return h * h * s.sum(), h * h * (Dxt @ (a / s) + Dyt @ (b / s))

    def hess(x: Vector) -> Any:
        a, b = Dx @ x, Dy @ x
        w = h * h / (1 + a * a + b * b) ** 1.5
        cross = Dxt @ sp.diags(-a * b * w) @ Dy
        return Dxt @ sp.diags((1 + b * b) * w) @ Dx + Dyt @ sp.diags((1 + a * a) * w) @ Dy + cross + cross.T

    return _problem(fg, hess, lb, lb, np.inf)


def rosenbrock(n: int, chained: bool) -> Problem:
    """Nonconvex curved valleys, with every seventh variable capped."""
    i = np.arange(0, n - 1, 1 if chained else 2)

    def fg(x: Vector) -> tuple[float, Vector]:
        r = x[i + 1] - x[i] ** 2
        g = np.zeros(n)
        g[i] = -400 * x[i] * r - 2 * (1 - x[i])
        g[i + 1] += 200 * r
        return (100 * r * r + (1 - x[i]) ** 2).sum(), g

    def hess(x: Vector) -> Any:
        diagonal, beside = np.zeros(n), np.zeros(n - 1)
        diagonal[i] = 1200 * x[i] ** 2 - 400 * x[i + 1] + 2
        diagonal[i + 1] += 200
        beside[i] = -400 * x[i]
        return sp.diags([beside, diagonal, beside], [-1, 0, 1], format="csr")

    return _problem(fg, hess, np.resize([-1.2, 1.0], n), -5, np.where(np.arange(n) % 7, 5, 0.8))


def poisson_smoothing(n: int, stiffness: float = 1e6, background: float = 0.1) -> Problem:
    """A smooth non-negative rate fitted to counts: very ill conditioned."""
    y = np.random.default_rng(0).poisson(20 * np.maximum(0, np.sin(np.linspace(0, 40, n))) ** 2)
    D = sp.diags([1.0, -2.0, 1.0], [0, 1, 2], shape=(n - 2, n), format="csr")
    Dt = D.T.tocsr()
    Q = stiffness * Dt @ D

    def fg(x: Vector) -> tuple[float, Vector]:
        rate, bend = x + background, D @ x
        value = (rate - y * np.log(rate)).sum() + 0.5 * stiffness * bend @ bend
        return value, 1 - y / rate + stiffness * (Dt @ bend)

    return _problem(fg, lambda x: Q + sp.diags(y / (x + background) ** 2), np.full(n, y.mean()), 0, np.inf)


def total_variation(n: int, weight: float = 0.2, smoothing: float = 1e-3) -> Problem:
    """Image denoising in [0, 1]: nearly nonsmooth, so the quadratic model holds only briefly."""
    side, _, t, _ = _grid(n)
    disc = np.add.outer((t - 0.5) ** 2, (t - 0.5) ** 2) < 0.1
    y = (disc + 0.2 * np.random.default_rng(0).normal(size=disc.shape)).ravel()
    D, eye = _difference(side)[1:-1], sp.identity(side)
    G = sp.vstack([sp.kron(D, eye), sp.kron(eye, D)], "csr")
    Gt = G.T.tocsr()

    def fg(x: Vector) -> tuple[float, Vector]:
        a = G @ x
        s = np.sqrt(a * a + smoothing**2)
        return 0.5 * ((x - y) ** 2).sum() + weight * s.sum(), x - y + weight * (Gt @ (a / s))

    def hess(x: Vector) -> Any:
        w = weight * smoothing**2 / ((G @ x) ** 2 + smoothing**2) ** 1.5
        return sp.identity(len(x)) + Gt @ sp.diags(w) @ G

    return _problem(fg, hess, y, 0, 1)


def group_logistic(n: int, shared: int = 6, per_group: int = 10) -> Problem:
    """Logistic regression, one effect a group plus unscaled shared ones: an arrowhead Hessian."""
    rng, rows, units = np.random.default_rng(0), n * per_group, np.logspace(-1, 2, shared)
    membership = sp.kron(sp.identity(n), np.ones((per_group, 1)))
    A = sp.hstack([membership, sp.csr_matrix(rng.normal(size=(rows, shared)) * units)], "csr")
    At = A.T.tocsr()
    truth = np.r_[np.maximum(0, rng.normal(size=n)), 0.4 * rng.normal(size=shared) / units]
    y = rng.random(rows) < 0.5 + 0.5 * np.tanh(A @ truth / 2)
    ridge = np.r_[np.ones(n), np.zeros(shared)]

    def fg(x: Vector) -> tuple[float, Vector]:
        z = A @ x
        value = (np.logaddexp(0, z) - y * z).sum() + 0.5 * ridge @ (x * x)
        return value, At @ (0.5 + 0.5 * np.tanh(z / 2) - y) + ridge * x

    def hess(x: Vector) -> Any:
        return At @ sp.diags(0.25 * (1 - np.tanh(A @ x / 2) ** 2)) @ A + sp.diags(ridge)

    return _problem(fg, hess, np.zeros(n + shared), np.where(ridge, 0, -np.inf), np.inf)


def indefinite(n: int, convex_share: float) -> Problem:
    """An indefinite quadratic with scattered couplings, heavy fill-in and many local minima."""
    i = np.arange(1, n + 1)
    A = sp.csr_matrix((np.ones(3 * n), (np.tile(i - 1, 3), np.r_[i - 1, (2 * i - 1) % n, (3 * i - 1) % n])))
    weights = np.where(i <= convex_share * n, i, -i).astype(float)
    return _quadratic(A.T @ sp.diags(weights) @ A, np.zeros(n), np.full(n, 0.5), 0.1, 10)


def degenerate_chain(n: int) -> Problem:
    """Nearly every bound is active with a zero multiplier."""
    c, lb, ub = np.zeros(n), np.zeros(n), np.full(n, 0.9)
    c[[0, -1]], lb[-1], ub[-1] = -2, -np.inf, np.inf
    return _quadratic(2 * _difference(n).T @ _difference(n), c, np.zeros(n), lb, ub)


def degenerate_beam(n: int) -> Problem:
    """Fourth differences; half the variables free, a fifth degenerate: active-set guesses cycle."""
    D = sp.diags([1.0, -2.0, 1.0], [-2, -1, 0], shape=(n + 2, n))
    Q, place = D.T @ D, np.arange(n) / n
    return _quadratic(Q, (place >= 0.7) - Q @ (place < 0.5), np.full(n, 0.5), 0, np.inf)


PROBLEMS: dict[str, Callable[[int], Problem]] = {
    "torsion_from_bound": partial(torsion, from_bound=True),
    "torsion_from_inside": partial(torsion, from_bound=False),
    "obstacle": obstacle,
    "obstacle_3d": obstacle_3d,
    "minimal_surface": minimal_surface,
    "rosenbrock_pairs": partial(rosenbrock, chained=False),
    "rosenbrock_chain": partial(rosenbrock, chained=True),
    "poisson_smoothing": poisson_smoothing,
    "total_variation": total_variation,
    "group_logistic": group_logistic,
    "mostly_concave": partial(indefinite, convex_share=0.25),
    "mostly_convex": partial(indefinite, convex_share=0.75),
    "degenerate_chain": degenerate_chain,
    "degenerate_beam": degenerate_beam,
}
