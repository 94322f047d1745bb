import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from scipy.optimize import Bounds
from support import Counter, Recorder, laplacian, pairwise_function, random_bounds, random_symmetric, seeds

from aasn_scipy import detect_sparsity
from benchmarks import problems


def assert_same_pattern(found, truth):
    assert (sp.csr_array(found != 0) != sp.csr_array(truth != 0)).nnz == 0


@given(seeds)
def test_random_sparse_functions(seed):
    random = np.random.default_rng(seed)
    n = random.choice([5, 101, 257, 600])
    weights = random_symmetric(random, n, random.integers(1, 9), random.integers(3))
    lower, upper = random_bounds(random, n)
    gradient, movable = Recorder(pairwise_function(weights)[0]), sp.diags(1.0 * (lower < upper))
    assert_same_pattern(detect_sparsity(gradient, np.zeros(n), Bounds(lower, upper)), movable @ weights @ movable)
    assert gradient.stayed_within(lower, upper)


def nested_groups(groups, size):
    """Many hubs of moderate degree, chained to each other."""
    members = sp.kron(sp.identity(groups), np.ones((size, 1)))
    return sp.bmat([[sp.identity(groups * size), members], [members.T, laplacian(groups, 1)]], format="csr")


@pytest.mark.compiled
@pytest.mark.parametrize("shuffled", [False, True])
@pytest.mark.parametrize(
    "weights",
    [
        laplacian(40),
        sp.block_diag([np.ones((25, 25))] * 60, format="csr"),
        nested_groups(150, 40),
        sp.diags([1.0] * 21, range(-10, 11), shape=(2000, 2000), format="csr"),
        sp.block_diag([sp.identity(3000), np.ones((150, 150))], format="csr"),
    ],
    ids=["grid", "blocks", "nested", "band", "one dense block"],
)
def test_structures_in_any_order(weights, shuffled):
    n = weights.shape[0]
    order = np.random.default_rng(0).permutation(n) if shuffled else np.arange(n)
    weights = weights[order][:, order]
    assert_same_pattern(detect_sparsity(pairwise_function(weights)[0], np.ones(n)), weights)


@pytest.mark.compiled
@pytest.mark.parametrize("name", ["poisson_smoothing", "minimal_surface", "obstacle_3d", "group_logistic"])
def test_few_calls_on_the_benchmark_problems(name):
    problem = problems.PROBLEMS[name](5000)
    gradient = Counter(lambda x: problem.fg(x)[1])
    assert_same_pattern(detect_sparsity(gradient, problem.x0, Bounds(problem.lb, problem.ub)), problem.pattern)
    assert gradient.calls <= 250


def test_entries_that_vanish_at_the_start_and_args():
    def gradient(x, power):  # of Σ (x_i x_i+1)^power / power
        return np.r_[x[:-1] ** (power - 1) * x[1:] ** power, 0] + np.r_[0, x[1:] ** (power - 1) * x[:-1] ** power]

    assert_same_pattern(detect_sparsity(gradient, np.zeros(300), args=(2,)), laplacian(300, 1))


@pytest.mark.parametrize("returned", [np.float32, np.float64])
def test_single_precision_gradient(returned):
    gradient = pairwise_function(laplacian(20).astype(np.float32))[0]
    found = detect_sparsity(lambda x: gradient(x.astype(np.float32)).astype(returned), np.full(400, 0.5))
    assert_same_pattern(found, laplacian(20))


def test_dense_hessian_is_recognised_early():
    gradient = Counter(lambda x: x + x.sum())
    with pytest.raises(ValueError, match="dense"):
        detect_sparsity(gradient, np.ones(100_000))
    assert gradient.calls < 15


def test_unrepeatable_gradient_is_recognised_early():
    random = np.random.default_rng(0)
    gradient = Counter(lambda x: x + 1e-12 * random.normal(size=len(x)))
    with pytest.raises(ValueError, match="not repeatable"):
        detect_sparsity(gradient, np.ones(5000))
    assert gradient.calls < 15
