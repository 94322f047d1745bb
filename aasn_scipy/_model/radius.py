"""How far the refined variant lets each variable move in one step.

A limit costs nothing in a box QP and bounds a model that is not convex. Each variable has its own, and after a
shortened step only those variables lose theirs that caused the model's error. One wild entry then no longer shortens
the step of all the others.
"""

import numpy as np

from aasn_scipy._core.arrays import Floats
from aasn_scipy._core.box import Box, Point
from aasn_scipy._core.box_kernels import largest_ratio
from aasn_scipy._linalg.matrix_kernels import dot
from aasn_scipy._model import radius_kernels as kernels
from aasn_scipy._model.step import WELL_PREDICTED, Move, Step
from aasn_scipy._precision.precision import Precision

_FIRST = 10  # sizes
_SMALLEST = 1e-6  # scales; far above the stopping test's step, so that a cut step never passes for a short one
_LARGEST = 1e6  # sizes; keeps the QP bounded and its arithmetic finite
_GROWTH, _GROWTH_IF_EXACT = 2, 100  # after a full step; a quadratic should not be held back for long
_BLAMED_SHARE = 0.03  # of the worst variable's part in the model's error


class Radius:
    def __init__(self, precision: Precision) -> None:
        self._precision = precision
        self._lengths = np.empty(0)  # set at first use, when the sizes know the curvature
        self._has_failed = False  # whether a search has, since the last step

    def region(self, box: Box, x: Floats, stiffness: Floats) -> Box:
        """The steps from x that both the bounds and the radius allow."""
        if not self._lengths.size:
            # A variable that starts near zero may have as far to go as the others, in the scaling of the Hessian.
            size = self._precision.size
            common = np.sqrt(dot(size * stiffness, size) / box.n / stiffness)
            self._lengths = np.maximum(_FIRST * size, np.fmin(common, self._precision.ceiling))
        region = Box(np.empty(box.n), np.empty(box.n))
        precision = self._precision
        kernels.confine(self._lengths, precision.scale, precision.size, precision.ceiling, _SMALLEST, _LARGEST)
        kernels.intersect(self._lengths, x, box.lower, box.upper, region.lower, region.upper)
        return region

    def widest_region(self, box: Box, x: Floats, stiffness: Floats) -> Box:
        if not self._has_failed:
            self._lengths[:] = np.inf
        return self.region(box, x, stiffness)

    def restart(self, lengths: Floats) -> None:
        self._lengths = lengths.copy()

    def has_cut(self, direction: Floats) -> bool:
        return largest_ratio(direction, self._lengths) >= 1

    def update(self, old: Point, step: Step, move: Move, error: float) -> None:
        self._has_failed = False
        if not self._lengths.size or step.product is None:
            return
        if move.length >= 1:
            self._lengths *= _GROWTH_IF_EXACT if error < WELL_PREDICTED else _GROWTH
        else:
            blame = step.direction * (move.point.gradient - old.gradient - move.length * step.product)
            blamed = np.flatnonzero(blame >= _BLAMED_SHARE * blame.max())
            self._lengths[blamed] = move.length * np.abs(step.direction[blamed])

    def shrink(self, step: Step) -> bool:
        """After a failed search; false if the step was already as short as the radius can make it."""
        self._has_failed, longest = True, largest_ratio(step.direction, self._precision.scale)
        self._lengths = np.minimum(self._lengths, 0.1 * longest * self._precision.scale)
        return longest > 2 * _SMALLEST
