"""Starts that are many orders of magnitude from the answer, or from zero."""

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from scipy.special import expit
from support import Counter, solve

from aasn_scipy import least_squares


@pytest.mark.parametrize("seed", [13, 45, 96, 317])
def test_variable_in_a_huge_unit_is_not_taken_for_one_without_effect(seed):
    random = np.random.default_rng(seed)
    design, units = random.normal(size=(40, 6)), 10 ** random.uniform(-18, 18, 6)
    seen = design @ random.normal(size=6) + random.normal(size=40)

    def fg(x):
        misfit = design @ (x / units) - seen
        return misfit @ misfit / 2, misfit @ design / units

    result = solve(fg, np.ones(6), jac=True)
    assert result.success
    assert_allclose(result.x / units, np.linalg.lstsq(design, seen, rcond=None)[0], atol=1e-6)


@pytest.mark.parametrize("seed", [3, 12, 16, 17])
def test_loss_comes_back_from_where_it_is_all_kinks(seed):
    random = np.random.default_rng(seed)
    design, units = random.normal(size=(200, 6)), 10 ** random.uniform(-18, 18, 6)
    seen = random.random(200) < expit(design @ random.normal(0, 0.5, 6))

    def fg(x):
        scores = design @ (x / units)
        return np.logaddexp(0, scores).sum() - seen @ scores, (expit(scores) - seen) @ design / units

    result = solve(fg, np.ones(6), jac=True, maxfun=1500)
    assert result.success
    assert_allclose(fg(result.x)[1] * units, 0, atol=1e-5)


@pytest.mark.parametrize("seed", [9, 25, 92, 131])
def test_rounding_of_a_far_origin_is_not_taken_for_noise(seed):
    random, times = np.random.default_rng(seed), np.linspace(0, 5, 40)
    seen, origin = 3 * np.exp(-times) + 0.5 + 0.05 * random.normal(size=40), 10 ** random.uniform(2, 9, 3)
    start = np.array([2.5, 0.7, 0.5])

    def misfit(z):
        return z[0] * np.exp(-z[1] * times) + z[2] - seen

    result = least_squares(fun := Counter(lambda x: misfit(x - origin)), origin + start)
    assert result.success and fun.calls < 80
    assert_allclose(result.x - origin, scipy.optimize.least_squares(misfit, start).x, atol=1e-4)
