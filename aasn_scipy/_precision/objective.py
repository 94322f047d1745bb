"""Values and gradients at the iterates, and the measurements that improve them."""

import math
from collections.abc import Callable

import numpy as np

from aasn_scipy._calls.calls import Calls
from aasn_scipy._core.arrays import Floats
from aasn_scipy._core.box import Box, Point
from aasn_scipy._core.outcome import Status, Stop
from aasn_scipy._core.randomness import generic_weights
from aasn_scipy._linalg.curvature import Curvature
from aasn_scipy._linalg.matrix import SymmetricMatrix
from aasn_scipy._linalg.matrix_kernels import dot
from aasn_scipy._precision.axes import Axes
from aasn_scipy._precision.difference_gradient import DifferenceGradient
from aasn_scipy._precision.plain_survey import PlainSurvey, plain_survey
from aasn_scipy._precision.precision import CLEAR, SETTLED, SMALL_PROBLEM, Precision
from aasn_scipy._precision.reading import GradientReading, Reading, ValueReading
from aasn_scipy._precision.scaling import measure_stiffness
from aasn_scipy._precision.survey import Survey, survey

STEEP = 1e100  # stands for an infinite slope that holds a variable on its bound, as √x does at 0


class Objective:
    def __init__(
        self, calls: Calls, box: Box, x: Floats, step: Floats | None = None, relative_step: Floats | None = None
    ) -> None:
        self.calls, self.box = calls, box
        self.precision = Precision(calls, box, x, step, relative_step)
        self.differences = None if calls.jac else DifferenceGradient(calls, box, self.precision, self._read)
        self.is_small = box.n <= SMALL_PROBLEM
        self._reading: Reading | None = None
        self._survey: Survey | PlainSurvey | None = None
        self._may_be_plain = self.is_small and calls.jac is not None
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

    def tolerance(self, value: float) -> float:
        """A gain that does not matter. The decrease only guards against a large constant in f."""
        return max(self.precision.noise(value), SETTLED * min(abs(value), self.precision.decrease))

    def is_negligible(self, point: Point, gain: float, slope_error: Callable[[], float]) -> bool:
        """Whether such a step is not worth taking. A given gradient leads on after f has stopped showing a gain."""
        return self.differences is not None and gain <= self.precision.noise(point.value)

    def sharpened(self, point: Point, is_thorough: bool = False) -> Point | None:
        """The point with a better gradient, if there is one. A thorough search lengthens steps without limit."""
        if not self.differences:
            return None
        self.differences.sharpen()
        gradient = self.differences.of(self._read(point, is_thorough))
        is_new = np.isfinite(gradient).all() and not np.array_equal(gradient, point.gradient)
        return Point(point.x, point.value, gradient) if is_new else None

    def measure_noise(self, point: Point, direction: Floats, gain: float = 0.0) -> Point | None:
        """The point again, with a gradient to suit, if f's noise proves to be far from what was thought."""
        if not self.precision.measure_noise(point, direction, gain):
            return None
        if not self.differences:
            return point
        self._reading = self._survey = None
        return self.sharpened(point) or point

    def measure_gradient_noise(self, point: Point) -> bool:
        """True if differences of the gradient need longer steps than was thought."""
        precision, before = self.precision, self.precision.gradient_epsilon
        if not self.differences:
            free = self.box.unheld(point.x, point.gradient)
            move = precision.gradient_steps() * generic_weights(self.box.n, seed=10) * free
            precision.measure_gradient_noise(point, move, lambda change: np.where(free, precision.scale * change, 0.0))
        if is_noisier := precision.gradient_epsilon > before:
            self._reading = self._survey = None
        return is_noisier

    def measure_stiffness(self, point: Point, guess: Floats) -> Floats:
        """Each variable's curvature, roughly. Readings of values have shown it already."""
        if self.differences:
            return self.precision.known_curvatures(guess)
        return measure_stiffness(self.calls, self.box, self.precision, point, guess)

    def _new_reading(self, point: Point, axes: Axes) -> Reading:
        kind = ValueReading if self.differences else GradientReading
        return kind(self.calls, self.box, self.precision, point, axes)

    def _read(self, point: Point, is_thorough: bool = False) -> Reading:
        reading = self._reading
        if is_new := reading is None or reading.point.x is not point.x:
            axes = reading.axes_for_next_time() if reading else Axes.coordinates(self.box.n)
            reading = self._new_reading(point, axes)
        assert reading is not None
        if is_new or is_thorough > reading.is_thorough:
            reading.settle(is_thorough)
        self._reading = reading
        return reading

    def estimate_hessian(self, point: Point) -> SymmetricMatrix:
        """Of a small problem, for steps."""
        reading = self._read(point)
        return survey(reading, reading.expected_error()).hessian

    def survey_nearby(self, point: Point) -> Survey | PlainSurvey | None:
        """An earlier one, from so close by that the curvature cannot have changed."""
        if (known := self._survey) is None:
            return None
        rise = CLEAR * known.rise_to(point.x)
        has_kept_digits = (100 * np.abs(point.x - known.x) <= np.abs(point.x)).all()
        return known if rise <= self.precision.magnitude and (rise <= abs(point.value) or has_kept_digits) else None

    def surveyed_hessian(self) -> SymmetricMatrix | None:
        return self._survey.hessian if self._survey else None

    def plain_survey(self, point: Point, guess: Floats) -> PlainSurvey | None:
        """Tried only until it fails, or a full survey has been needed."""
        found = plain_survey(self.calls, self.box, self.precision, point, guess) if self._may_be_plain else None
        self._survey, self._may_be_plain = found or self._survey, found is not None
        if found:
            self.precision.learn_diagonal(found.stiffness)
        return found

    def survey(self, point: Point) -> Survey:
        """Of a small problem, for a verdict."""
        reading, assumed = self._read(point, is_thorough=True), self.precision.gradient_epsilon
        if (reading.axes.mixed & ~reading.is_resolved).any():  # axes from elsewhere may have lost a direction
            self._reading = None
            reading = self._read(point, is_thorough=True)
        error = reading.measured_error()
        if self.precision.gradient_epsilon > assumed:
            self._reading = None
            reading = self._read(point, is_thorough=True)
        self._survey, self._may_be_plain = (found := survey(reading, error)), False
        return found

    def value(self, x: Floats) -> float:
        return self.calls.value(x)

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

    def slope_errors(self, point: Point, curvature: Curvature, rows: Floats) -> Floats:
        if not self.has_users_gradient:
            return np.array([self.slope_error(point, curvature, row) for row in rows])
        return np.abs(rows) @ self.precision.gradient_rounding(point, curvature)

    def move_to(self, point: Point) -> None:
        self.calls.note_a_step()
        self.precision.move_to(point)

    def point(self, x: Floats, value: float) -> Point | None:
        """The point with its gradient, or None if that is not finite."""
        gradient = self.tamed(x, self.gradient(x, value))
        return None if gradient is None else Point(x, value, gradient)

    def trial(self, x: Floats, value: float) -> Point | None:
        """As `point`, for one that may yet be rejected. A rough gradient serves, where that is far cheaper."""
        return self.point(x, value)

    def completed(self, trial: Point) -> Point | None:
        """An accepted trial, with its true gradient."""
        return trial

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
