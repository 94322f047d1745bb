"""Problems and independent measures that several test files share."""

import numpy as np
import scipy.sparse as sp
from hypothesis import strategies
from numpy.testing import assert_allclose
from scipy.optimize import Bounds, minimize, rosen, rosen_der

from aasn_scipy import aasn
from aasn_scipy._linalg.matrix import Pattern, SymmetricMatrix
from aasn_scipy._model.prices import Account

seeds = strategies.integers(0, 2**32 - 1)
START, BOX = np.array([-1.2, 1.0]), [(-2, 2)] * 2


def solve(fun, x0, bounds=None, jac=None, hess=None, hessp=None, args=(), callback=None, **options):
    return minimize(
        fun,
        x0,
        args=args,
        jac=jac,
        hess=hess,
        hessp=hessp,
        bounds=bounds,
        callback=callback,
        method=aasn,
        options=options,
    )


def solve_problem(problem, **options):
    return solve(problem.fg, problem.x0, Bounds(problem.lb, problem.ub), jac=True, **options)


def assert_reaches(result, answer, rtol=1e-6, atol=1e-9):
    assert result.success, result.message
    assert_allclose(result.x, answer, rtol=rtol, atol=atol)


class Recorder:
    """A function that remembers where it was called."""

    def __init__(self, function):
        self.function, self.points = function, []

    def __call__(self, x, *args):
        self.points.append(np.array(x))
        return self.function(x, *args)

    @property
    def calls(self):
        return len(self.points)

    def stayed_within(self, lower, upper):
        return all(np.all((lower <= x) & (x <= upper)) for x in self.points)


class Counter:
    """For problems too large to remember the points of."""

    def __init__(self, function):
        self.function, self.calls = function, 0

    def __call__(self, *args):
        self.calls += 1
        return self.function(*args)


def laplacian(side, dim=2):
    matrix = line = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(side, side))
    for _ in range(dim - 1):
        matrix = sp.kronsum(matrix, line)
    matrix = sp.csr_array(matrix)
    matrix.eliminate_zeros()  # kron pads small factors
    return matrix


def random_symmetric(random, n, per_row=3, hubs=0):
    rows, columns = random.integers(n, size=(2, n * per_row // 2))
    matrix = sp.lil_array(sp.coo_array((random.uniform(0.5, 1, len(rows)), (rows, columns)), shape=(n, n)))
    for hub in random.integers(n, size=hubs):
        matrix[[hub], :] = random.uniform(0.5, 1, (1, n))
    return sp.csr_array(matrix + matrix.T + sp.identity(n))


def internal(matrix):
    """A symmetric matrix in the solver's format."""
    dense = matrix.toarray() if sp.issparse(matrix) else matrix
    stored = sp.csr_array(dense)
    pattern = Pattern(stored.indptr, stored.indices)
    return SymmetricMatrix(pattern, dense[np.repeat(np.arange(pattern.n), np.diff(pattern.indptr)), pattern.indices])


def pairwise_function(weights):
    """The gradient and Hessian of Σ w_ij sin(x_i) sin(x_j) / 2 + Σ exp(x_i), whose pattern is that of the weights."""

    def gradient(x):
        return np.cos(x) * (weights @ np.sin(x)) + np.exp(x)

    def hessian(x):
        outer = sp.diags(np.cos(x))
        return (outer @ weights @ outer + sp.diags(np.exp(x) - np.sin(x) * (weights @ np.sin(x)))).toarray()

    return gradient, hessian


def random_bounds(random, n):
    """Two-sided, one-sided, absent and equal bounds."""
    lower = random.uniform(-1, 0.3, n)
    upper = lower + random.choice([0, 0.01, 1, 2], n, p=[0.1, 0.1, 0.4, 0.4])
    return np.where(random.random(n) < 0.2, -np.inf, lower), np.where(random.random(n) < 0.2, np.inf, upper)


def rosen_pair(x):
    """Here, and not in a test file, so that worker processes can import it."""
    return rosen(x), rosen_der(x)


class StoredGradient:
    """Rosenbrock's function, whose `fun` does the work of its `jac`."""

    def __init__(self, habit):
        self.habit, self.store = habit, {}

    def _key(self, x):
        return x.tobytes() if self.habit == "looks up" else "last"

    def fun(self, x):
        self.store = {self._key(x): rosen_der(x)}
        return rosen(x)

    def jac(self, x):
        return self.store.pop("last") if self.habit == "consumes" else self.store[self._key(x)]


def account_with(**spending):
    account = Account()
    for name, amount in spending.items():
        setattr(account, name, amount)
    return account
