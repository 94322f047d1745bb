"""Whether the gradient is the objective's. A wrong one has its zero at the wrong point."""

import math
from dataclasses import dataclass

import numpy as np

from aasn_scipy._core.arrays import Floats
from aasn_scipy._core.box import Point
from aasn_scipy._core.box_kernels import largest_ratio
from aasn_scipy._core.randomness import generic_weights
from aasn_scipy._linalg.matrix_kernels import dot
from aasn_scipy._precision.objective import Objective
from aasn_scipy._precision.precision import CLEAR

_INEXACT = 1e-2  # of the scales: an inner solver at a loose tolerance can displace the gradient's zero this far


@dataclass(frozen=True)
class Mismatch:
    claimed: float  # the change of f along a short step, by the gradient
    change: float
    slope_error: float  # for the whole direction
    is_slight: bool  # whether it is the error of an inexact gradient, and no slip


def mismatch_along(objective: Objective, point: Point, direction: Floats, ignored: float = _INEXACT) -> Mismatch | None:
    """Unless it is an `ignored` share of the slope or of its change.

    A true error of slope is the same on ever shorter stretches. The later ones leave out the point itself, so that a
    kink there is not taken for one.
    """
    precision = objective.precision
    if not objective.has_users_gradient or not (relative := largest_ratio(direction, precision.scale)):
        return None

    def at(length: float) -> Point:
        x = objective.box.along(point.x, length, direction)
        value = objective.value(x)
        return objective.trial(x, value) or Point(x, value, np.full(len(x), np.nan))

    length, noise = _test_length(objective) / relative, precision.noise(point.value)
    far, errors = at(length), []
    for stretch in range(3):
        near = at(length / 4**stretch) if stretch else point
        move = far.x - near.x
        claimed, change = dot(near.gradient + far.gradient, move) / 2, far.value - near.value
        bend = abs(dot(far.gradient - near.gradient, move))
        if not abs(change - claimed) > max(noise, ignored * max(bend, abs(claimed))):
            return None
        errors.append((change - claimed) / (largest_ratio(move, precision.scale) or math.nan))
        if not abs(errors[-1] - errors[0]) < abs(errors[0]) / 4:
            return None
        far = near if stretch else far
    # An error in one entry is diluted by all the others that moved.
    displaced = np.count_nonzero(move) * abs(errors[0]) * largest_ratio(move, precision.scale) ** 2
    return Mismatch(claimed, change, abs(errors[0]) * relative, is_slight=bool(displaced <= _INEXACT * bend))


def mismatch_at_solution(objective: Objective, point: Point) -> Mismatch | None:
    """Along a random direction in the free variables, and along one that leads off the bounds if f falls there."""
    if not objective.has_users_gradient:
        return None
    box, x = objective.box, point.x
    move = _test_length(objective) * objective.precision.scale * generic_weights(box.n, seed=4)
    interior = box.interior(x)
    found = mismatch_along(objective, point, np.where(interior, box.offset(x, move) - x, 0.0))
    if (found is None or found.is_slight) and np.count_nonzero(held := ~(interior | box.fixed)):
        inward = box.offset(x, move * held)
        if -math.inf < objective.value(inward) < point.value - objective.precision.noise(point.value):
            return mismatch_along(objective, point, inward - x) or found
    return found


def _test_length(objective: Objective) -> float:
    """Of the scales: long enough to clear rounding, and short enough for the trapezoid rule."""
    return max(1 / CLEAR, objective.precision.gradient_epsilon ** (1 / 3))
