"""The objective's noise, measured where it seems to matter. ε|f| misses cancellation and inner solvers."""

import math

import numpy as np

from aasn_scipy._arrays import Floats
from aasn_scipy._problem.box import Point
from aasn_scipy._problem.box_kernels import largest_ratio
from aasn_scipy._problem.objective import Objective

_SAMPLES = 8
_ORDER = 4  # differences of this order leave nothing of a smooth function at these spacings
_WIDEST_SPACING = 1e-3  # of the sizes


def measure_noise(objective: Objective, point: Point, direction: Floats) -> float:
    """The standard deviation of f's errors near the point, from a table of differences along `direction`."""
    relative = largest_ratio(direction, objective.sizes.typical)
    if not relative:
        return 0.0
    spacing = min(1e-6, max(relative / 64, 1e-15))
    while spacing <= _WIDEST_SPACING:
        span = objective.box.offset(point.x, direction * (_SAMPLES * spacing / relative)) - point.x
        values = objective.calls.values([objective.box.along(point.x, k / _SAMPLES, span) for k in range(1, _SAMPLES + 1)])
        if not np.isfinite(values).all():
            break
        if len(set(values.tolist())) > 2:  # otherwise rounding is coarser than this spacing shows
            return math.sqrt(np.square(np.diff(values, _ORDER)).mean() / math.comb(2 * _ORDER, _ORDER))
        spacing *= 30
    return 0.0
