import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_array_equal
from scipy.optimize import Bounds
from support import Recorder, random_bounds, random_symmetric, seeds, solve


class RandomProblem:
    """Coercive, often not convex, and in random units. `fg` and `hessian` are in the plain ones."""

    def __init__(self, seed, sizes):
        random = np.random.default_rng(seed)
        n = random.choice(sizes)
        self.coupling = (
            random.choice([-0.5, 0.1, 0.5]) * random_symmetric(random, n, random.choice([1, 3, n])).toarray()
        )
        self.pull = random.normal(size=n) * random.choice([0, 1], p=[0.1, 0.9])
        self.unit = 10 ** (random.choice([0, 1, 5]) * random.uniform(-1, 1, n))
        self.scale = 10 ** (random.choice([0, 8]) * random.uniform(-1, 1))
        self.lower, self.upper = (side * self.unit for side in random_bounds(random, n))
        self.x0 = random.choice([0, 1, 3]) * random.normal(size=n) * self.unit

    def fg(self, y):
        return y @ self.coupling @ y / 2 + (y**4).sum() / 4 - self.pull @ y, self.coupling @ y + y**3 - self.pull

    def hessian(self, y):
        return self.coupling + np.diag(3 * y * y)

    def arguments(self, given):
        scale, unit = self.scale, self.unit
        self.recorders = {
            "fun": Recorder(lambda x: scale * self.fg(x / unit)[0]),
            "jac": Recorder(lambda x: scale * self.fg(x / unit)[1] / unit),
            "hess": Recorder(lambda x: scale * self.hessian(x / unit) / unit / unit[:, None]),
            "hessp": Recorder(lambda x, v: scale * self.hessian(x / unit) @ (v / unit) / unit),
        }
        return {name: self.recorders.get(name, self.coupling != 0) for name in ("fun", *given)}


@pytest.mark.slow
@pytest.mark.parametrize(
    "given_names",
    [(), ("jac",), ("jac", "hess"), ("jac", "hessp"), ("jac", "hess_sparsity")],
    ids=lambda names: "+".join(names) or "values",
)
@given(seeds)
def test_random_problems(given_names, seed):
    problem = RandomProblem(seed, [1, 2, 5, 15, 70] if given_names else [1, 2, 5, 15])
    arrays = (problem.x0, problem.lower, problem.upper)
    copies = [array.copy() for array in arrays]
    first, result = (
        solve(x0=problem.x0, bounds=Bounds(problem.lower, problem.upper), **problem.arguments(given_names))
        for _ in range(2)
    )

    assert all(recorder.stayed_within(problem.lower, problem.upper) for recorder in problem.recorders.values())
    assert_array_equal(arrays, copies)
    assert (first.x.tobytes(), first.nfev, first.message) == (result.x.tobytes(), result.nfev, result.message)

    assert result.success, result.message
    y = result.x / problem.unit
    gradient = problem.fg(y)[1]
    residual = np.clip(y - gradient, problem.lower / problem.unit, problem.upper / problem.unit) - y
    assert np.abs(residual).max() <= (1e-6 if given_names else 1e-5) * (1 + np.abs(y).max() ** 3)
    free = (problem.lower < result.x) & (result.x < problem.upper)
    if free.any():
        assert np.linalg.eigvalsh(problem.hessian(y)[np.ix_(free, free)])[0] > -1e-3
