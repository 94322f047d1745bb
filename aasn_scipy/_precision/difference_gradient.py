"""The gradient from values alone, by differences that stay in the box and stand clear of the objective's noise."""

import numpy as np

from aasn_scipy._calls.calls import Calls
from aasn_scipy._core.arrays import Floats, Mask
from aasn_scipy._core.box import Box
from aasn_scipy._linalg.matrix_kernels import dot
from aasn_scipy._precision.axes import inverse
from aasn_scipy._precision.precision import CLEAR, Precision
from aasn_scipy._precision.value_changes import Changes, value_changes

_TWO_DIGITS = 200  # times an error


class DifferenceGradient:
    """Forward differences at first; second-order ones, central where there is room, after `sharpen`."""

    def __init__(self, calls: Calls, box: Box, precision: Precision) -> None:
        self._calls, self._box, self._precision = calls, box, precision
        self.is_sharp = False
        # Of the last gradient: each entry's rounding, and its bias for each unit of curvature.
        self._rounding, self._bias = np.zeros((2, box.n))
        self._on_axes: tuple[Mask, Floats, Floats] | None = None  # the variables, their axes' inverse, the errors

    def sharpen(self) -> None:
        self.is_sharp = True

    def error(self, stiffness: Floats) -> Floats:
        error = self._rounding + self._bias * stiffness
        if self._on_axes:
            members, to_axes, errors = self._on_axes
            error[members] = errors @ np.abs(to_axes)
        return error

    def slope_error(self, stiffness: Floats, direction: Floats) -> float:
        error = dot(self._rounding + self._bias * stiffness, np.abs(direction))
        if self._on_axes:
            members, to_axes, errors = self._on_axes
            error += float(errors @ np.abs(to_axes @ direction[members]))
        return error

    def is_swamped(self, stiffness: Floats, step: Floats, gain: float) -> bool:
        """Whether the forward differences' error could account for much of what the next step will gain."""
        return not self.is_sharp and gain <= _TWO_DIGITS / 2 * self.slope_error(stiffness, step)

    def __call__(self, x: Floats, value: float) -> Floats:
        gradient, self._rounding, self._bias = np.zeros((3, len(x)))
        self._on_axes = None
        pending = self._along_axes(x, value, gradient) if self.is_sharp else self._forward(x, value, gradient)
        walls = Box(self._box.lower.copy(), self._box.upper.copy())
        for _ in range(100):  # enough to lengthen a step from 1e-70
            if not pending.any():
                break
            pending = self._second_order(x, value, walls, pending, gradient)
        return gradient

    def _forward(self, x: Floats, value: float, gradient: Floats) -> Mask:
        """Fill in `gradient`, and return the variables whose step changed f too much to be a difference."""
        precision, error = self._precision, self._precision.value_error(value)
        targets = self._box.offset(x, precision.value_steps(order=2))
        moved = targets != x
        changes = value_changes(self._calls, x, value, targets, moved)
        if np.abs(changes).max() <= _TWO_DIGITS * error:
            self.is_sharp = True
            return ~self._box.fixed
        steps = np.where(moved, targets - x, np.inf)
        gradient[:], self._rounding, self._bias = changes / steps, 2 * error / np.abs(steps), np.abs(targets - x) / 2
        return ~(np.abs(changes) <= max(precision.magnitude / CLEAR, CLEAR * error))

    def _along_axes(self, x: Floats, value: float, gradient: Floats) -> Mask:
        """Fill in `gradient` for the correlated variables, and return the others."""
        precision, movable = self._precision, ~self._box.fixed
        lengths = precision.value_steps(order=3)
        if not (found := precision.steps_on_axes(x, lengths)):
            return movable
        members, steps = found
        moves = np.zeros((len(steps), len(x)))
        moves[:, members] = steps.T
        changes = Changes(self._calls, self._box, x, value, precision.largest_change(value, lengths))
        if not (inside := changes.inside(moves, -1)):
            return movable
        moves, ahead, behind = inside
        to_axes = inverse(moves[:, members].T)
        share = float(np.max(lengths / precision.scale, where=members, initial=0))
        gradient[members] = (ahead - behind) / 2 @ to_axes
        self._on_axes = members, to_axes, 2 * precision.value_error(value) + share * np.abs(ahead + behind) / 6
        return movable & ~members

    def _second_order(self, x: Floats, value: float, walls: Box, pending: Mask, gradient: Floats) -> Mask:
        """Fill in `gradient`, close `walls` where f leaves its domain, and return the variables to be done again."""
        precision, error = self._precision, self._precision.value_error(value)
        lengths = precision.value_steps(order=3)
        near, far = two_targets(walls, x, lengths)
        near_change = value_changes(self._calls, x, value, near, pending & (near != x))
        far_change = value_changes(self._calls, x, value, far, pending & (far != x))
        a, b = near - x, far - x
        slope = np.where((a != 0) & (a != b), (near_change * (b / a) - far_change * (a / b)) / (b - a), far_change / b)
        gradient[pending], self._rounding[pending] = slope[pending], 4 * error / np.abs(b[pending])
        self._bias[pending] = (b * b / precision.scale)[pending]
        blocked = np.zeros(len(x), bool)
        for step, change, other in ((a, near_change, far_change), (b, far_change, near_change)):
            is_wall = _is_wall(change, other, value)
            np.copyto(walls.upper, x, where=is_wall & (step > 0))
            np.copyto(walls.lower, x, where=is_wall & (step < 0))
            blocked |= is_wall
        if (is_shut := blocked & (walls.lower == walls.upper)).any():  # the steps have jumped over the whole domain
            walls.lower[is_shut], walls.upper[is_shut] = self._box.lower[is_shut], self._box.upper[is_shut]
        bends = np.where(is_shut, np.inf, np.abs(far_change - slope * b))
        precision.learn_second_differences(pending & (is_shut | ~blocked), b, bends, np.where(is_shut, 0.0, slope))
        too_long = pending & (precision.value_steps(order=3) < np.abs(b) / 10)
        if (too_long & ~is_shut).any() and precision.measure_noise(x, value, b * too_long):
            return ~self._box.fixed
        signal, wanted = np.maximum(np.abs(near_change), np.abs(far_change)), precision.value_steps(order=3)
        drowned = pending & (signal <= _TWO_DIGITS * error) & ((bends <= precision.noise(value)) | (wanted == lengths))
        return (
            (blocked & ~is_shut) | too_long | (pending & (wanted > 10 * lengths)) | precision.lengthen(drowned, lengths)
        )


def _is_wall(change: Floats, other_change: Floats, value: float) -> Mask:
    """Whether a step left the domain. Users mark that with NaN, with infinity or with a large constant."""
    return ~np.isfinite(change) | (change > np.maximum(abs(value), CLEAR * np.abs(other_change)))


def two_targets(box: Box, x: Floats, lengths: Floats) -> tuple[Floats, Floats]:
    """x ± lengths where both fit, and otherwise one and two steps to the roomier side."""
    central = (box.lower <= x - lengths) & (x + lengths <= box.upper)
    far = np.where(central, x + lengths, box.offset(x, 2 * lengths))
    return np.where(central, x - lengths, box.clip(x + (far - x) / 2)), far
