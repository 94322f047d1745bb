"""The gradient from values alone: by forward differences while they serve, and then from readings."""

from collections.abc import Callable

import numpy as np

from aasn_scipy._calls.calls import Calls
from aasn_scipy._core.arrays import Floats
from aasn_scipy._core.box import Box, Point
from aasn_scipy._linalg.matrix_kernels import dot
from aasn_scipy._precision.axes import inverse
from aasn_scipy._precision.precision import CLEAR, Precision
from aasn_scipy._precision.reading import Reading, ValueReading
from aasn_scipy._precision.value_changes import value_changes

_TWO_DIGITS = 200  # times an error


class DifferenceGradient:
    def __init__(self, calls: Calls, box: Box, precision: Precision, read: Callable[[Point], Reading]) -> None:
        self._calls, self._box, self._precision, self._read = calls, box, precision, read
        self.is_sharp = False
        # Of the last gradient: each axis's error for a unit of length, and its bias for each unit of curvature.
        self._rounding, self._bias = np.zeros((2, box.n))
        self._to_axes: Floats | None = None

    def sharpen(self) -> None:
        self.is_sharp = True

    def error(self, stiffness: Floats) -> Floats:
        error = self._rounding + self._bias * stiffness
        return error if self._to_axes is None else error @ np.abs(self._to_axes)

    def slope_error(self, stiffness: Floats, direction: Floats) -> float:
        on_axes = direction if self._to_axes is None else self._to_axes @ direction
        return dot(self._rounding + self._bias * stiffness, np.abs(on_axes))

    def is_swamped(self, stiffness: Floats, step: Floats, gain: float) -> bool:
        """Whether the forward differences' error could account for much of what the next step will gain."""
        return not self.is_sharp and gain <= _TWO_DIGITS / 2 * self.slope_error(stiffness, step)

    def __call__(self, x: Floats, value: float) -> Floats:
        gradient = None if self.is_sharp else self._forward(x, value)
        return self.of(self._read(Point(x, value, np.empty(0)))) if gradient is None else gradient

    def of(self, reading: Reading) -> Floats:
        assert isinstance(reading, ValueReading)
        moves, self._rounding, self._bias = reading.moves, reading.slope_errors(), np.zeros(self._box.n)
        self._to_axes = None if moves.ndim == 1 else inverse(reading.move_rows.T)
        if self._to_axes is not None:
            return reading.slopes @ self._to_axes
        moves = np.where(moves == 0, np.inf, moves)
        self._rounding = self._rounding / np.abs(moves)
        return reading.slopes / moves

    def _forward(self, x: Floats, value: float) -> Floats | None:
        """None if the steps all drown, or one changes f too much to be a difference."""
        precision, error = self._precision, self._precision.value_error(value)
        targets = self._box.offset(x, precision.forward_steps())
        moved = targets != x
        changes = value_changes(self._calls, x, value, targets, moved)
        largest = np.abs(changes).max()
        self.is_sharp = bool(largest <= _TWO_DIGITS * error)
        if self.is_sharp or not largest <= max(max(precision.magnitude, abs(value)) / CLEAR, CLEAR * error):
            return None
        steps = np.where(moved, targets - x, np.inf)
        self._rounding, self._bias, self._to_axes = 2 * error / np.abs(steps), np.abs(targets - x) / 2, None
        return changes / steps
