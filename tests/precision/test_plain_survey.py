import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose
from support import seeds

from aasn_scipy._calls.calls import Calls
from aasn_scipy._core.box import Box, Point
from aasn_scipy._interface.inputs import read_functions
from aasn_scipy._precision.objective import Objective


def surveyed(hessian, x, spoil=lambda x: x):
    box = Box(np.zeros(len(x)), np.full(len(x), np.inf))
    calls = Calls(*read_functions(lambda x: (x @ hessian @ x / 2, hessian @ spoil(x)), True, ()), box)
    objective, point = Objective(calls, box, x), Point(x, np.nan, x)
    objective.start(point)
    objective.precision.learn_diagonal(guess := 3 * hessian.diagonal())
    return objective.plain_survey(point, guess)


@given(seeds)
def test_free_block_is_the_hessians_in_any_units(seed):
    random = np.random.default_rng(seed)
    unit, root = 10 ** random.uniform(-6, 6, 7), random.normal(size=(30, 7))
    x = random.uniform(1, 2, 7) / unit * (np.arange(7) != 2)
    found = surveyed((root * unit).T @ (root * unit), x).hessian.to_scipy().toarray() / unit / unit[:, None]
    assert_allclose(found[x > 0][:, x > 0], (root.T @ root)[x > 0][:, x > 0], atol=1e-5)


@pytest.mark.parametrize(
    ("coupling", "spoil"),
    [
        (1 - 1e-9, lambda x: x),
        (1.5, lambda x: x),
        (0, lambda x: x.astype(np.float32).astype(float)),
        (0, lambda x: x + 1e-8 * np.sin(1e12 * x)),
    ],
    ids=["collinear", "saddle", "single", "noisy"],
)
def test_anything_amiss_is_left_to_the_full_survey(coupling, spoil):
    assert surveyed(np.array([[1, coupling], [coupling, 1.0]]), np.array([1.3, 0.7]), spoil) is None
