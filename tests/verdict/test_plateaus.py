"""Sigmoids whose heights start far too low. The first steps then often throw the steepness onto a plateau."""

import numpy as np
import pytest
from scipy.optimize import Bounds
from scipy.special import expit
from support import solve


def succeeds_on_a_plateau(curves, seed):
    random = np.random.default_rng(seed)
    doses = np.linspace(-3, 3, random.integers(8, 25))
    heights = random.lognormal(0, 1, curves) * 10 ** random.uniform(0, 2)
    seen = 0.2 + np.outer(heights, expit(1.7 * (doses - 0.4))) + random.normal(0, 0.05, (curves, len(doses)))

    def fg(x):
        (floor, height), (midpoint, steepness) = x[:-2].reshape(2, -1), x[-2:]
        shape = expit(steepness * (doses - midpoint))
        misfit = floor[:, None] + np.outer(height, shape) - seen
        shared = (height @ misfit) * shape * (1 - shape)
        gradient = np.r_[misfit.sum(1), misfit @ shape, -steepness * shared.sum(), shared @ (doses - midpoint)]
        return np.square(misfit).sum() / 2, gradient

    start = np.r_[np.full(2 * curves, 0.5), random.uniform(0.3, 1.5, 2)]
    result = solve(fg, start, Bounds(0, np.inf), True, maxfun=1500)
    return result.success and result.fun > fg(np.r_[np.full(curves, 0.2), heights, 0.4, 1.7])[0]


@pytest.mark.compiled
def test_small_fits_leave_it():
    assert not [seed for seed in range(30, 60) if succeeds_on_a_plateau(10, seed)]


@pytest.mark.slow
@pytest.mark.xfail(
    strict=True,
    reason="Without a matrix, the latest steps do not always show that midpoint and steepness act alike. About 7% of "
    "these fits then succeed on the plateau, as 66% of L-BFGS-B's do.",
)
def test_large_fits_leave_it():
    assert not any(succeeds_on_a_plateau(300, seed) for seed in range(200))
