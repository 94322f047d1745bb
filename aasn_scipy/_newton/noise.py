"""The objective's noise, measured where it seems to matter. ε|f| misses cancellation and inner solvers."""

import math

import numpy as np

from aasn_scipy._arrays import Floats
from aasn_scipy._problem.box import Point
from aasn_scipy._problem.box_kernels import largest_ratio
from aasn_scipy._problem.objective import Objective
from aasn_scipy._problem.randomness import generic_weights

_SAMPLES = 8
_ORDER = 4  # differences of this order leave nothing of a smooth function at these spacings
_FINEST_SPACING, _WIDEST_SPACING = 1e-11, 1e-3  # of the sizes


def measure_noise(objective: Objective, point: Point, direction: Floats) -> float:
    """The standard deviation of f's errors near the point, from a table of differences.

    The table follows a generic direction in the variables that `direction` moves, so that every rounding error changes
    from sample to sample. Its spacing stays well within that step, where f is known to be smooth.
    """
    size = objective.sizes.typical
    spacing = min(1e-6, max(largest_ratio(direction, size) / 64, _FINEST_SPACING))
    direction = size * generic_weights(len(size), seed=9) * (direction != 0)
    while spacing <= _WIDEST_SPACING:
        span = objective.box.offset(point.x, direction * (_SAMPLES * spacing)) - point.x
        values = objective.calls.values([objective.box.along(point.x, k / _SAMPLES, span) for k in range(1, _SAMPLES + 1)])
        if not np.isfinite(values).all():
            break
        if len(set(values.tolist())) > 2:  # otherwise rounding is coarser than this spacing shows
            return math.sqrt(np.square(np.diff(values, _ORDER)).mean() / math.comb(2 * _ORDER, _ORDER))
        spacing *= 30
    return 0.0
