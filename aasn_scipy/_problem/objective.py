"""Values and gradients at the iterates, and what is known of their precision."""

import math

import numpy as np

from aasn_scipy._arrays import EPSILON, SINGLE_EPSILON, Floats
from aasn_scipy._linalg.curvature import Curvature
from aasn_scipy._linalg.matrix_kernels import dot
from aasn_scipy._problem.box import Box, Point
from aasn_scipy._problem.calls import Calls
from aasn_scipy._problem.difference_gradient import DifferenceGradient
from aasn_scipy._problem.outcome import Status, Stop
from aasn_scipy._problem.randomness import generic_weights
from aasn_scipy._problem.sizes import Sizes

STEEP = 1e100  # stands for an infinite slope that holds a variable on its bound, as √x does at 0
_FAR_ABOVE_NOISE = 1e3  # after a decrease of this many errors, measured noise is taken to have shrunk with |f|
_NEARBY = 1e-3  # of the sizes: a move that even single precision resolves
_SUSPICIOUSLY_SMALL = 1e-4  # a start below this may be a small unit, or merely a number near zero


def _is_single(numbers: Floats | float) -> bool:
    return bool((np.float32(numbers).astype(float) == numbers).all())


class Objective:
    def __init__(
        self, calls: Calls, box: Box, x: Floats, step: Floats | None = None, relative_step: Floats | None = None
    ) -> None:
        self.calls, self.box = calls, box
        self.sizes = Sizes(box, x)
        self.relative_step = relative_step
        self.differences = None if calls.jac else DifferenceGradient(calls, box, self.sizes, step, relative_step)
        self._calls_per_gradient = 1 if calls.jac else 1 + np.count_nonzero(~box.fixed)
        self.value_epsilon = EPSILON
        self.measured_noise = 0.0
        self._last: tuple[Floats | None, Floats | None] = (None, None)  # where a value came with its gradient

    def noise(self, value: float) -> float:
        """The absolute error to expect in a value of the objective."""
        return max(self.value_epsilon * abs(value), self.measured_noise)

    @property
    def gradients_used(self) -> float:
        """All calls so far as a number of gradients. Products from `hessp` count as one each."""
        calls = self.calls
        return calls.nhev + max(calls.nfev, calls.njev) / self._calls_per_gradient

    @property
    def gradients_left(self) -> float:
        return self.calls.left / self._calls_per_gradient

    def learn_scales(self, point: Point, curvature: Curvature) -> None:
        """Set the natural sizes and the difference steps from the best curvature at hand."""
        if curvature.matrix:
            natural = (np.abs(point.gradient) + curvature.magnitude(point.x)) / curvature.stiffness
        else:  # the couplings are unknown, so suppose a weak one to all the other variables
            natural = 0.01 * np.sqrt(dot(point.x * curvature.stiffness, point.x) / len(point.x) / curvature.stiffness)
        self.sizes.set_natural(natural)
        if self.differences:
            self.differences.stiffness = curvature.stiffness

    def move(self, old: Point, new: Point) -> None:
        self.sizes.move_to(new.x)
        if self.measured_noise and old.value - new.value > _FAR_ABOVE_NOISE * self.measured_noise:
            self.measured_noise *= min(1.0, abs(new.value / old.value)) if old.value else 1.0

    def value(self, x: Floats) -> float:
        value, gradient = self.calls.one(self.calls.fun, x)
        self._last = (x, gradient)
        if self.value_epsilon > EPSILON and math.isfinite(value) and not _is_single(value):
            self.value_epsilon = EPSILON
        return value

    def gradient(self, x: Floats, value: float) -> Floats:
        if self.differences:
            return self.differences(x, value, self.value_epsilon, self.noise(value))
        where, gradient = self._last
        return gradient if where is x and gradient is not None else self.calls.one(self.calls.jac, x)[1]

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
            self._learn_precision(point, has_gradient=False)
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
            self._learn_precision(point, has_gradient=True)
            self._learn_units(point)

    def _learn_precision(self, point: Point, has_gradient: bool) -> None:
        """Single precision often arrives cast to double. Round numbers look the same, so ask at a generic point."""
        value_may_be = _is_single(point.value)
        gradient_may_be = has_gradient and self.calls.gradient_epsilon == EPSILON and _is_single(point.gradient)
        if not (value_may_be or gradient_may_be) or self.box.fixed.all():
            return
        nearby = self.box.offset(point.x, _NEARBY * self.sizes.typical * generic_weights(self.box.n, seed=0))
        if value_may_be and _is_single(self.value(nearby)):
            self.value_epsilon = SINGLE_EPSILON
        if gradient_may_be:
            gradient = self.gradient(nearby, math.nan)
            if _is_single(gradient) and not np.array_equal(gradient, point.gradient):
                self.calls.gradient_epsilon = SINGLE_EPSILON

    def _learn_units(self, point: Point) -> None:
        """Tell small units from starts near zero: only in a small unit does a small step move the gradient."""
        small = self.sizes.typical < _SUSPICIOUSLY_SMALL * self.sizes.ceiling
        if small.any():
            nearby = self.box.offset(point.x, _NEARBY * self.sizes.typical * small)
            change = self.gradient(nearby, math.nan) - point.gradient
            self.sizes.raise_to(np.where(small, np.abs(point.gradient * (nearby - point.x) / change), 0.0))
