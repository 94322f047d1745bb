"""Projected conjugate gradients on a box QP that need not be convex.

Each step moves every variable that is not pressed against its bound, along the scaled gradient made conjugate to the
last step. A step that leaves the box is projected, and the search goes on from it without a restart, so that the edge
of the free region can travel while the conjugate directions build up. The model's value never rises.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from aasn_scipy._core.arrays import Floats, Indices

try:
    import cython
except ImportError:
    from aasn_scipy._core import uncompiled as cython


class ProjectedCG:
    """Works in place on `step` and `gradient`. H is the CSR `matrix`, or `multiply` where that is given."""

    def __init__(
        self,
        matrix: tuple[Any, Any, Any],
        multiply: Callable[[Floats], Floats] | None,
        stiffness: Floats,
        lower: Floats,
        upper: Floats,
        step: Floats,
        gradient: Floats,
    ) -> None:
        self.indptr, self.indices, self.values = matrix
        self.multiply, self.has_matrix = multiply, multiply is None
        self.lower, self.upper, self.step, self.gradient = lower, upper, step, gradient
        self.n = len(step)
        self.weight = 1.0 / stiffness
        self.direction = self.direction_array = np.zeros(self.n)
        self.product = np.zeros(self.n)
        self.descent, self.trial, self.cut = np.empty(self.n), np.empty(self.n), np.empty(self.n)
        self.curvature = 0.0  # of the last direction; not positive after a restart
        self.squared_residual = self.excess = self.overlap = self.promise = self.last_length = self.gtol = 0.0
        self.products = 0
        self.stuck = self.has_correction = self.has_diagonals = False

    def use_diagonals(self, offsets: Indices, diagonals: Floats) -> None:
        """The same matrix as a stencil, whose products vectorise."""
        self.offsets, self.diagonals, self.has_diagonals = offsets, diagonals, True

    def use_correction(self, correction: Any) -> None:
        """Add a `CoarseCorrection` to the diagonal scaling from now on, or none."""
        self.correction, self.has_correction = correction, correction is not None
        if self.has_correction:
            self.group = correction.group
            self.sums = self.sums_array = np.empty(correction.size)

    def run(self, products: int, target: float, gtol: float) -> bool:
        """Spend about this many products; true once the residual is within `target`, or all its entries in `gtol`."""
        self.gtol = gtol
        last = self.products + products
        self._stay()
        while self.squared_residual > target * target and self.excess > 0:
            if self.products >= last or self.stuck:
                return False
            if self.has_matrix:
                with cython.nogil:
                    self._advance()
            else:
                self._advance()
        return self.squared_residual == self.squared_residual

    def _advance(self) -> None:
        if self.has_correction:
            self._correct()
        restarted = not (self.curvature > 0 and self.overlap < 0)
        slope = self._turn(0.0 if restarted else -self.overlap / self.curvature)
        if not slope < -0.1 * self.promise and not restarted:
            slope, restarted = self._turn(0.0), True
        # Without a matrix, a projection costs a second product. Where one is likely, guess the length instead.
        if not self.has_matrix and self.last_length > 0 and self._project(self.last_length) > 0:
            self._take_projected(self.last_length, restarted)
        else:
            self._take_exact(slope, restarted)

    def _take_exact(self, slope: float, restarted: bool) -> None:
        self.curvature = self._multiply()
        length = -slope / self.curvature if self.curvature > 0 else self._concave_length(slope)
        self.last_length = length
        if not 0 < length < 1e300:
            self.stuck = True
        elif self._project(length) == 0:
            self._accept(length)
        else:
            self._take_projected(length, restarted)

    def _correct(self) -> None:
        """Add the coarse correction to `descent`, for the variables that are off their bounds."""
        self.sums[:] = 0.0
        for i in range(self.n):
            if self.lower[i] < self.step[i] < self.upper[i]:
                self.sums[self.group[i]] += self.gradient[i]
        with cython.gil:
            self.shifts = self.correction(self.sums_array)
        overlap = 0.0
        for i in range(self.n):
            if self.lower[i] < self.step[i] < self.upper[i]:
                self.descent[i] -= self.shifts[self.group[i]]
            overlap += self.descent[i] * self.product[i]
        self.overlap, self.promise = overlap, self.squared_residual
        for i in range(self.sums.shape[0]):
            self.promise += self.sums[i] * self.shifts[i]

    def _take_projected(self, length: float, restarted: bool) -> None:
        """Make `direction` the projected step over `length`, and go as far along it as pays."""
        if not (self.has_matrix and self._patch_product(length)):
            for i in range(self.n):
                self.direction[i] = (self.trial[i] - self.step[i]) / length
            self.curvature = self._multiply()
        slope = self._dot(self.gradient, self.direction)
        self.last_length = min(-slope / self.curvature, 4 * length) if self.curvature > 0 else 4 * length
        if not slope < 0:
            self.curvature, self.stuck = 0.0, restarted and not self.has_correction
            self.has_correction &= not restarted  # projected, only a diagonally scaled step is sure to descend
            self._stay()
        elif self.curvature * length > -1.8 * slope:  # the whole step gains too little to be worth its landings
            self._project(-slope / self.curvature)
            self._accept(-slope / self.curvature)
        else:
            self._accept(length)

    def _patch_product(self, length: float) -> bool:
        """Correct the product for the clipped entries alone. False if that has cancelled most of its digits."""
        removed = 0.0
        for i in range(self.n):
            if self.cut[i] != 0:
                change = self.cut[i] / length
                removed += change * change / self.weight[i]
                self.direction[i] += change
                for k in range(self.indptr[i], self.indptr[i + 1]):
                    self.product[self.indices[k]] += self.values[k] * change
        self.curvature = self._dot(self.direction, self.product)
        return abs(self.curvature) > 1e-4 * removed

    def _dot(self, a: Floats, b: Floats) -> float:
        total = 0.0
        for i in range(self.n):
            total += a[i] * b[i]
        return total

    def _turn(self, momentum: float) -> float:
        """The next direction, and its slope."""
        slope = 0.0
        for i in range(self.n):
            part = self.descent[i] + momentum * self.direction[i]
            inward = self.descent[i]
            part = inward if self.step[i] <= self.lower[i] else part
            part = inward if self.step[i] >= self.upper[i] else part
            self.direction[i] = part
            slope += part * self.gradient[i]
        return slope

    def _multiply(self) -> float:
        self.products += 1
        if self.has_diagonals:
            self._multiply_by_diagonals()
        elif self.has_matrix:
            for i in range(self.n):
                total = 0.0
                for k in range(self.indptr[i], self.indptr[i + 1]):
                    total += self.values[k] * self.direction[self.indices[k]]
                self.product[i] = total
        else:
            with cython.gil:
                self.product = self.multiply(self.direction_array)  # type: ignore[misc]
        return self._dot(self.direction, self.product)

    def _multiply_by_diagonals(self) -> None:
        for i in range(self.n):
            self.product[i] = self.diagonals[0, i] * self.direction[i]
        for k in range(1, self.offsets.shape[0]):
            offset = self.offsets[k]
            for i in range(self.n - offset):
                self.product[i] += self.diagonals[k, i] * self.direction[i + offset]
            for i in range(self.n - offset):
                self.product[i + offset] += self.diagonals[k, i] * self.direction[i]

    def _concave_length(self, slope: float) -> float:
        """At least to the first bound, and as far as the step that the diagonal alone would suggest."""
        first = 1e300
        diagonal = 0.0
        for i in range(self.n):
            if self.direction[i] != 0:
                wall = self.upper[i] if self.direction[i] > 0 else self.lower[i]
                first = min(first, (wall - self.step[i]) / self.direction[i])
                diagonal += self.direction[i] * self.direction[i] / self.weight[i]
        return max(1.000001 * first, -slope / diagonal)

    def _project(self, length: float) -> float:
        """Set the trial point, and return how much of it was clipped."""
        clipped = 0.0
        for i in range(self.n):
            target = self.step[i] + length * self.direction[i]
            inside = min(max(target, self.lower[i]), self.upper[i])
            self.trial[i] = inside
            self.cut[i] = inside - target
            clipped += abs(inside - target)
        return clipped

    def _stay(self) -> None:
        self._project(0.0)
        self._accept(0.0)

    def _accept(self, length: float) -> None:
        squared_residual = 0.0
        overlap = 0.0
        excess = 0.0
        gtol = self.gtol
        for i in range(self.n):  # apart from the next loop, since compilers vectorise neither if they are joined
            self.step[i] = self.trial[i]
            self.gradient[i] += length * self.product[i]
        for i in range(self.n):
            most = 0.0 if self.step[i] <= self.lower[i] else 1e308
            least = 0.0 if self.step[i] >= self.upper[i] else -1e308
            slope = max(least, min(most, self.gradient[i]))
            descent = -self.weight[i] * slope
            self.descent[i] = descent
            squared_residual -= descent * slope
            overlap += descent * self.product[i]
            excess += abs(abs(slope) - gtol) + (abs(slope) - gtol)
        self.squared_residual = self.promise = squared_residual
        self.overlap, self.excess = overlap, excess
