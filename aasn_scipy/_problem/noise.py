"""The objective's noise, measured where it seems to matter. ε|f| misses cancellation and inner solvers."""

import math

import numpy as np

from aasn_scipy._arrays import EPSILON, Floats
from aasn_scipy._problem.box import Point
from aasn_scipy._problem.box_kernels import largest_ratio
from aasn_scipy._problem.objective import Objective
from aasn_scipy._problem.randomness import generic_weights

_SAMPLES = 8  # four differences: enough for a factor of two
_ORDER = 4  # differences of this order leave nothing of a smooth function at these spacings
_RESPACING = 30  # a coarse ladder, since each table costs calls
_FINEST_SPACING, _WIDEST_SPACING = 1e-11, 1e-3  # of the sizes


def measure_noise(objective: Objective, point: Point, direction: Floats) -> float:
    """The standard deviation of f's errors near the point, from a table of differences.

    The table follows a generic direction in the variables that `direction` moves, so that every rounding error changes
    from sample to sample. Its spacing stays well within that step, where f is known to be smooth.
    """
    size = objective.sizes.typical
    spacing = min(1e-6, max(largest_ratio(direction, size) / 64, _FINEST_SPACING))
    direction = size * generic_weights(len(size), seed=9) * (direction != 0)
    estimate, reach = _table(objective, point, direction, spacing)
    while not estimate and reach < math.inf and (spacing := spacing * _RESPACING) <= _WIDEST_SPACING:
        estimate, reach = _table(objective, point, direction, spacing)
    # On a steep wall, the samples' values are far larger than f, and so are their errors.
    while math.inf > reach > 100 * max(abs(point.value), estimate) and (spacing := spacing / _RESPACING) > EPSILON:
        nearer, reach = _table(objective, point, direction, spacing)
        estimate = nearer or estimate
    return estimate


def _table(objective: Objective, point: Point, direction: Floats, spacing: float) -> tuple[float, float]:
    """The noise, or zero if rounding is coarser than the spacing shows; and how far the values are from the point's."""
    span = objective.box.offset(point.x, direction * (_SAMPLES * spacing)) - point.x
    values = objective.calls.values([objective.box.along(point.x, k / _SAMPLES, span) for k in range(1, _SAMPLES + 1)])
    if not np.isfinite(values).all():
        return 0.0, math.inf
    variance = np.square(np.diff(values, _ORDER)).mean() / math.comb(2 * _ORDER, _ORDER)
    return math.sqrt(variance) if len(set(values.tolist())) > 2 else 0.0, float(np.abs(values - point.value).max())
