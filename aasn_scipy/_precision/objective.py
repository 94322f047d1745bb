"""Values and gradients at the iterates."""

import math

import numpy as np

from aasn_scipy._calls.calls import Calls
from aasn_scipy._core.arrays import Floats
from aasn_scipy._core.box import Box, Point
from aasn_scipy._core.outcome import Status, Stop
from aasn_scipy._linalg.curvature import Curvature
from aasn_scipy._linalg.matrix_kernels import dot
from aasn_scipy._precision.difference_gradient import DifferenceGradient
from aasn_scipy._precision.precision import Precision

STEEP = 1e100  # stands for an infinite slope that holds a variable on its bound, as √x does at 0


class Objective:
    def __init__(
        self, calls: Calls, box: Box, x: Floats, step: Floats | None = None, relative_step: Floats | None = None
    ) -> None:
        self.calls, self.box, self.value = calls, box, calls.value
        self.precision = Precision(calls, box, x, step, relative_step)
        self.differences = None if calls.jac else DifferenceGradient(calls, box, self.precision)
        self._calls_per_gradient = 1 if calls.jac else 1 + np.count_nonzero(~box.fixed)

    @property
    def gradients_used(self) -> float:
        """All calls so far as a number of gradients. Products from `hessp` count as one each."""
        calls = self.calls
        return calls.nhev + max(calls.nfev, calls.njev) / self._calls_per_gradient

    @property
    def gradients_left(self) -> float:
        return self.calls.left / self._calls_per_gradient

    @property
    def has_users_gradient(self) -> bool:
        return self.differences is None

    @property
    def resolvable_share(self) -> float:
        """Of |f|: a decrease below this is known to be lost in the gradient's error."""
        return 0.0

    def refine(self, point: Point, has_failed: bool) -> Point | None:
        """The point with a better gradient, if there is one, after a failed step or before a success."""
        if not self.differences or self.differences.is_sharp:
            return None
        self.differences.sharpen()
        return self.point(point.x, point.value) or point

    def gradient(self, x: Floats, value: float) -> Floats:
        return self.differences(x, value) if self.differences else self.calls.gradient(x)

    def gradient_error(self, point: Point, curvature: Curvature) -> Floats:
        """For each entry of the last gradient."""
        rounding = self.precision.gradient_rounding(point, curvature)
        return rounding + self.differences.error(curvature.stiffness) if self.differences else rounding

    def slope_error(self, point: Point, curvature: Curvature, direction: Floats) -> float:
        """Of the last gradient's product with a direction."""
        rounding = dot(self.precision.gradient_rounding(point, curvature), np.abs(direction))
        return rounding + self.differences.slope_error(curvature.stiffness, direction) if self.differences else rounding

    def move_to(self, point: Point) -> None:
        self.calls.note_a_step()
        self.precision.move_to(point)

    def point(self, x: Floats, value: float) -> Point | None:
        """The point with its gradient, or None if that is not finite."""
        gradient = self.tamed(x, self.gradient(x, value))
        return None if gradient is None else Point(x, value, gradient)

    def tamed(self, x: Floats, gradient: Floats) -> Floats | None:
        """The gradient with finite stand-ins for the entries that cannot matter; None if others are not finite."""
        if dot(gradient, gradient) < math.inf:
            return gradient
        gradient = np.where(self.box.fixed & ~np.isfinite(gradient), 0.0, gradient)
        gradient[(gradient == np.inf) & (x == self.box.lower)] = STEEP
        gradient[(gradient == -np.inf) & (x == self.box.upper)] = -STEEP
        return gradient if np.isfinite(gradient).all() else None

    def start(self, point: Point) -> None:
        """Fill in the first point's value and gradient as they become known, and learn what it shows."""
        x = point.x
        point.value = self.value(x)
        if not math.isfinite(point.value):
            raise Stop(
                Status.NOT_FINITE,
                f"The objective is {point.value} at the starting point, where it must be "
                "finite. Start elsewhere, or tighten the bounds to the objective's domain.",
            )
        if self.differences:
            self.precision.start(point)
        point.gradient = self.gradient(x, point.value)
        if (gradient := self.tamed(x, point.gradient)) is None:
            i = int(np.flatnonzero(~np.isfinite(point.gradient) & ~self.box.fixed)[0])
            raise Stop(
                Status.NOT_FINITE,
                f"The gradient's entry {i} is {point.gradient[i]} at the starting point, "
                "where it must be finite. Start elsewhere, or tighten the bounds.",
            )
        point.gradient = gradient
        if not self.differences:
            self.precision.start(point)
            self.precision.start_with_gradient(point)
