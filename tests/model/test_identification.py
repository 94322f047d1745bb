import math

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from aasn_scipy._core.box import Box, Point
from aasn_scipy._model import identification

BOX = Box(np.zeros(4), np.full(4, 3.0))
# On its lower bound and held; on it and pulled off; inside; on its upper bound and pulled off.
POINT = Point(np.array([0.0, 0.0, 1.0, 3.0]), 0.0, np.array([5.0, -0.03, 0.12, 0.04]))


def test_multipliers():
    assert_array_equal(identification.multipliers(BOX, POINT), [[5, -0.03, 0, 0], [0, 0, 0, -0.04]])


def test_sqrt_rule():
    # Φ has the entries 0.12, min(0, -0.03) and min(0, -0.04), so its norm is 0.13.
    assert_allclose(identification.sqrt_rule(BOX, POINT, 1.0, 0.0), math.sqrt(0.13))
    assert_allclose(identification.sqrt_rule(BOX, POINT, 0.1, 0.0), 0.1)


@pytest.mark.parametrize(("factor", "expected"), [(1, -1 / math.log(0.19)), (10, -1 / math.log(0.9)), (0, 0)])
def test_log_rule(factor, expected):
    # r = 0.12 + 0.03 + 0.04
    assert_allclose(identification.log_rule(BOX, Point(POINT.x, 0.0, factor * POINT.gradient), 100.0, 0.0), expected)


def test_gradient_rule():
    assert_allclose(
        identification.gradient_rule(BOX, POINT, 0.5, 0.0), [[2.5, -0.015, 0.06, 0.02], [-2.5, 0.015, -0.06, -0.02]]
    )


def test_multiplier_rule():
    # ζ c = 1. At x = 1, w = 4 / 5, so λ = 0.096 and μ = -0.024, with a = 2 and b = 3.
    with np.errstate(divide="ignore"):
        reach = identification.multiplier_rule(BOX, POINT, 0.5, 2.0)
    assert_allclose(reach, [[5, -0.03, 0.192, 0], [0, 0, -0.072, -0.04]])


def test_sets_and_a_narrow_box_that_does_not_narrow_the_others():
    box = Box(np.array([0, 0, 0, 0, 0, -np.inf, 2]), np.array([1, 1, 1, 1, 3e-9, np.inf, 2]))
    point = Point(np.array([0, 0.05, 0.05, 0.95, 1.5e-9, 0, 2]), 0.0, np.array([1.0, -1, 1, -1, 1, 1, -1]))
    sets = identification.identify(box, point, "sqrt", 0.1, 0.0)
    assert_array_equal(sets.free, [0, 0, 0, 0, 1, 1, 0])
    assert_allclose(sets.onto_bounds, [0, 0, -0.05, 0.05, 0, 0, 0])
