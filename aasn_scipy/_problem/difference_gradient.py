"""The gradient from values alone, by differences that stay in the box and stand clear of the objective's noise."""

import math
from collections.abc import Iterator

import numpy as np

from aasn_scipy._arrays import Floats, Mask
from aasn_scipy._problem.box import Box
from aasn_scipy._problem.calls import Calls
from aasn_scipy._problem.sizes import Sizes

_CLEAR_OF_NOISE = 200  # a difference this many times the noise has two good digits
_NEAR_THE_END = 100  # times the error; the next step may well be that much shorter
_LENGTHENING = 5.0  # of a drowned step; more would add needless bias
_LONGEST_STEP = 0.1  # of a variable's size


def value_changes(calls: Calls, x: Floats, value: float, targets: Floats, moved: Mask) -> Floats:
    """f - value where each `moved` variable goes, alone, to its target; zero for the others."""

    def points() -> Iterator[Floats]:
        for i in np.flatnonzero(moved).tolist():
            point = x.copy()
            point[i] = targets[i]
            yield point

    changes = np.zeros(len(x))
    changes[moved] = calls.values(points()) - value
    return changes


class DifferenceGradient:
    """Forward differences at first; second-order ones, central where there is room, once `central` is set.

    `step` (absolute) or `relative_step` replace the default length.
    """

    def __init__(self, calls: Calls, box: Box, sizes: Sizes, step: Floats | None, relative_step: Floats | None) -> None:
        self._calls, self._box, self._sizes = calls, box, sizes
        self._step, self._relative_step = step, relative_step
        self._shortest = np.zeros(box.n)  # raised where a shorter step was seen to drown
        self._noise = 0.0  # at the last gradient; the shortest steps fall with it
        self._steps = self._rounding = np.zeros(box.n)  # of the last gradient
        self.stiffness: Floats | None = None  # the Hessian's diagonal, once the solver has one
        self.central = False

    def _lengths(self, relative: float, shortest: float, noise: float, margin: float) -> Floats:
        """`relative` times the sizes, or down to `shortest` times where the curvature clears the noise by `margin`.

        A variable far from zero may vary on a much smaller scale than its size.
        """
        lengths = relative * self._sizes.typical
        if self.stiffness is not None:
            lengths = np.clip(np.sqrt(margin * noise / self.stiffness), shortest * self._sizes.typical, lengths)
        return np.maximum(lengths, self._shortest)

    def _gradient_lengths(self, epsilon: float, noise: float) -> Floats:
        chosen = self._step if self._relative_step is None else self._relative_step * self._sizes.typical
        if chosen is not None:
            return np.maximum(chosen, self._shortest)
        if not self.central:
            return epsilon**0.5 * self._sizes.typical
        return self._lengths(epsilon ** (1 / 3), epsilon**0.6, noise, margin=epsilon ** (-1 / 3))

    def hessian_lengths(self, epsilon: float, noise: float) -> Floats:
        return self._lengths(epsilon**0.25, epsilon**0.4, noise, margin=epsilon**-0.5)

    def error(self) -> Floats:
        """Of the last gradient: its rounding, and the bias if higher derivatives are in scale with the second."""
        if self.stiffness is None:
            return self._rounding
        bias = self._steps * self.stiffness
        return self._rounding + (bias * self._steps / self._sizes.typical if self.central else bias / 2)

    def is_swamped(self, step: Floats, gain: float) -> bool:
        """Whether the forward differences' error could account for much of what a step was to gain."""
        return not self.central and bool(gain <= _NEAR_THE_END * (self.error() * np.abs(step)).sum())

    def __call__(self, x: Floats, value: float, epsilon: float, noise: float) -> Floats:
        """`epsilon` is the precision of the objective's arithmetic, and `noise` the absolute error of its value."""
        if noise < self._noise:
            self._shortest *= math.sqrt(noise / self._noise)
        self._noise = noise
        if not self.central:
            targets = self._box.offset(x, self._gradient_lengths(epsilon, noise))
            moved = targets != x
            changes = value_changes(self._calls, x, value, targets, moved)
            if _CLEAR_OF_NOISE * noise < np.abs(changes).max() < np.inf:
                steps = np.where(moved, targets - x, np.inf)
                self._steps, self._rounding = np.abs(targets - x), 2 * noise / np.abs(steps)
                return changes / steps
            self.central = True
        return self._second_order(x, value, epsilon, noise)

    def _second_order(self, x: Floats, value: float, epsilon: float, noise: float) -> Floats:
        gradient, self._steps, self._rounding = np.zeros((3, len(x)))
        walls = Box(self._box.lower.copy(), self._box.upper.copy())  # closed on a side where f is not finite
        longest = np.minimum(_LONGEST_STEP * np.maximum(self._sizes.typical, self._sizes.ceiling), walls.width / 2)
        pending = ~self._box.fixed
        while pending.any():
            lengths = self._gradient_lengths(epsilon, noise)
            near, far = _two_targets(walls, x, lengths)
            near_change = value_changes(self._calls, x, value, near, pending & (near != x))
            far_change = value_changes(self._calls, x, value, far, pending & (far != x))
            a, b = near - x, far - x
            slope = np.where(
                (a != 0) & (a != b), (near_change * (b / a) - far_change * (a / b)) / (b - a), far_change / b
            )
            gradient[pending], self._steps[pending] = slope[pending], np.abs(b[pending])
            self._rounding[pending] = 4 * noise / self._steps[pending]
            blocked = np.zeros(len(x), bool)
            for step, change in ((a, near_change), (b, far_change)):
                bad = ~np.isfinite(change)
                walls.upper[bad & (step > 0)], walls.lower[bad & (step < 0)] = x[bad & (step > 0)], x[bad & (step < 0)]
                blocked |= bad
            signal = np.maximum(np.abs(near_change), np.abs(far_change))
            drowned = pending & (signal <= _CLEAR_OF_NOISE * noise) & (lengths < longest)
            self._shortest[drowned] = np.minimum(_LENGTHENING * lengths, longest)[drowned]
            pending = (blocked | drowned) & (walls.lower < walls.upper)
        return gradient


def _two_targets(box: Box, x: Floats, lengths: Floats) -> tuple[Floats, Floats]:
    """x ± lengths where both fit, and otherwise one and two steps to the roomier side."""
    central = (box.lower <= x - lengths) & (x + lengths <= box.upper)
    far = np.where(central, x + lengths, box.offset(x, 2 * lengths))
    return np.where(central, x - lengths, box.clip(x + (far - x) / 2)), far
