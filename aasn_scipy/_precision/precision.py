"""The one owner of precision: the noise of f, of the gradient and of residuals, and each variable's scale.

A variable's *size* sets the rounding of all that is computed from it; see `sizes.py`. Its *scale* is the distance over
which f changes by its magnitude F: √(F / Hᵢᵢ), and at most the size. Both give first guesses at steps, which serve
while a run goes well. Whatever a success rests on takes its steps from `ruler.py`, within one of `windows.py`.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from aasn_scipy._calls.calls import Calls
from aasn_scipy._core.arrays import EPSILON, Floats, Mask
from aasn_scipy._core.box import NO_BOUND, Box, Point
from aasn_scipy._core.box_kernels import largest_ratio
from aasn_scipy._core.randomness import generic_weights
from aasn_scipy._linalg.curvature import Curvature
from aasn_scipy._linalg.matrix_kernels import dot
from aasn_scipy._precision import precision_kernels as kernels
from aasn_scipy._precision.noise import smoothest_epsilon, value_noise
from aasn_scipy._precision.ruler import Limits
from aasn_scipy._precision.sizes import Sizes

SMALL_PROBLEM = 60  # variables; a dense estimate costs about what a solve without one would
ROUNDINGS = 10  # a sum of many terms is off by several times its terms' error
CLEAR = 1e4  # times the noise: a change that has about three good digits
NEARBY = 1e-3  # of a size or scale: a move that even single precision resolves, and over which f is near a quadratic
SETTLED = 2e-9  # of |f|: a smaller gain does not matter. L-BFGS-B stops at such a gain in a single step
_OVER_ROOT_EPSILON = 8  # Newton's method minds rounding noise more than a slightly displaced Hessian
_FARTHEST = 1e16  # sizes: a variable that changes nothing over this has no effect
_TINY = 1e-290


def relative_step(epsilon: float) -> float:
    """For differences of a gradient of this precision. It is also about their relative error."""
    return min(_OVER_ROOT_EPSILON * epsilon**0.5, max(NEARBY, epsilon**0.5))


class Precision:
    """`step` (absolute) and `relative` are the user's own difference steps."""

    def __init__(
        self, calls: Calls, box: Box, x: Floats, step: Floats | None = None, relative: Floats | None = None
    ) -> None:
        self._calls, self._box, self._step, self.relative = calls, box, step, relative
        self._sizes, self._x = Sizes(box, x), x
        self._gradient_epsilon = EPSILON
        self.measured_noise = self._terms = self.earlier_decrease = 0.0
        self._first_value = self.value = self._measured_at = math.nan
        self._curvatures: Floats | None = None  # the Hessian's diagonal; NaN where it is not known
        self.measured = np.full(box.n, np.nan)  # the same, but never from a learnt diagonal, and 0 for no effect
        self._in_sight = 0.0  # the most that one variable would gain alone
        self._scale: Floats | None = None
        self._squares: float | None = None  # Σ Hᵢᵢ xᵢ²

    @property
    def gradient_epsilon(self) -> float:
        return max(self._gradient_epsilon, self._calls.gradient_epsilon)

    @property
    def size(self) -> Floats:
        return self._sizes.typical

    @property
    def ceiling(self) -> Floats:
        """Of any size that is only guessed."""
        return self._sizes.ceiling

    @property
    def extent(self) -> Floats:
        """How far a variable may be expected to move."""
        return np.maximum(self.size, self.ceiling)

    @property
    def decrease(self) -> float:
        return max(self._first_value - self.value, self.earlier_decrease)

    @property
    def magnitude(self) -> float:
        """F: the middle one of |f|, the decrease and Σ Hᵢᵢ xᵢ².

        A constant in f inflates the first, a far start the second, and a far origin the third. Each can also vanish.
        """
        value = abs(self.value)
        decrease = max(self.decrease, min(self._in_sight, value or math.inf))
        if self._squares is None:
            known = self._curvatures
            self._squares = value if known is None else kernels.known_squares(known, self._x)
        middle = max(min(value, decrease), min(max(value, decrease), self._squares))
        return max(middle, EPSILON**0.5 * value, CLEAR * self.measured_noise)

    @property
    def scale(self) -> Floats:
        if self._scale is None:
            self._scale = self.size
            if self._curvatures is not None and (magnitude := max(self.magnitude, self.decrease / CLEAR)):
                self._scale = np.empty(self._box.n)
                kernels.scale(magnitude, self._curvatures, self.size, EPSILON / NEARBY, self._scale)
        return self._scale

    def reach(self, stiffness: Floats) -> Floats:
        """The distance over which each variable changes f by its own share of the magnitude."""
        reach = np.minimum(np.sqrt(self.magnitude / self._box.n / stiffness), CLEAR * self.extent)
        return np.where(reach > 0, reach, self.extent)

    def resolution(self) -> Floats:
        """The scale against which the last step is measured, with less memory of earlier values."""
        return np.minimum(self._sizes.resolution(), self.scale)

    def known_curvatures(self, otherwise: Floats) -> Floats:
        return otherwise if self._curvatures is None else np.where(self._curvatures > 0, self._curvatures, otherwise)

    def vanished(self) -> Mask:
        return self._sizes.vanished()

    def value_error(self, value: float) -> float:
        """The standard deviation of f's error."""
        return max(EPSILON * max(abs(value), self._terms), self.measured_noise, _TINY)

    def noise(self, value: float) -> float:
        """A change of f below this says nothing."""
        return ROUNDINGS * self.value_error(value)

    def least_slopes(self) -> Floats:
        """A gradient entry without any curvature may still be a sum of terms that cancel, of about this size."""
        return min(abs(self.value), CLEAR * self.decrease) / self._box.n / (self.extent + self._box.fixed)

    def gradient_rounding(self, point: Point, curvature: Curvature) -> Floats:
        """The rounding error of each gradient entry, from the terms that it sums."""
        rounding = ROUNDINGS * self.gradient_epsilon * (curvature.magnitude(point.x) + self.least_slopes())
        return np.where(rounding < np.inf, rounding, 0.0)

    def gradient_steps(self) -> Floats:
        if self.relative is not None:
            return self.relative * self.size
        return relative_step(self.gradient_epsilon) * np.sqrt(self.size) * np.sqrt(self.scale)

    def steps(self, epsilon: float, order: int) -> Floats:
        """For differences of values or residuals of this precision, whose error is of this order less 1."""
        return self.scale * (epsilon * self.size / self.scale) ** (1 / order)

    def forward_steps(self) -> Floats:
        chosen = self._step if self.relative is None else self.relative * self.size
        return self.steps(EPSILON, 2) if chosen is None else chosen

    def second_difference_steps(self) -> Floats:
        return self.lengths_for(math.sqrt(self.value_error(self.value)) * math.sqrt(self.magnitude), 4)

    def lengths_for(self, rise: float, order: int) -> Floats:
        """By the curvatures, and where they are unknown as for differences of this order."""
        known = np.sqrt(2 * rise / (np.nan if self._curvatures is None else self._curvatures))
        within = np.minimum(np.maximum(known, EPSILON / NEARBY * self.size), self.extent / 10)
        return np.where(known > 0, within, self.steps(EPSILON, order))

    def limits(self, x: Floats, room: Floats, is_thorough: bool) -> Limits:
        familiar, longest = np.minimum(self.extent / 10, room), np.minimum(_FARTHEST * self.extent, room)
        return Limits(np.minimum(100 * EPSILON * np.abs(x) + _TINY, familiar), familiar, longest, is_thorough)

    def rounding_slopes(self, point: Point) -> Floats:
        """Slopes that terms which cancel may leave to a variable without effect. A bound ahead vouches for a unit."""
        room = self._box.room_downhill(point.x, point.gradient)
        span = np.maximum(self.extent, np.where(room < NO_BOUND, room, 0.0))
        return CLEAR * EPSILON * min(abs(self.value), self.magnitude) / span

    def is_real_slope(self, point: Point, variable: int, slope: float, length: float) -> bool:
        """Whether f follows it over a gain that is just clear, within this length. Rounding gets one digit at most."""
        gain, target = CLEAR * self.noise(point.value), point.x.copy()
        if not abs(slope) * length > gain:
            return False
        target[variable] -= gain / slope
        try:
            return abs(self._calls.value(self._box.clip(target)) - point.value + gain) <= gain / 100
        except (ArithmeticError, ValueError):  # the end of f's domain, which is an effect too
            return True

    def is_without_effect(self, point: Point, change: Floats, lengths: Floats) -> Mask:
        """The entries of a variable without effect: slight, and yet changed by their own size over a short step.

        An entry that is slight because the variable's unit is large holds still, until the step is so long that its
        rise matters.
        """
        change = np.abs(change)
        is_short = change * lengths < SETTLED * min(abs(self.value), self.magnitude)
        return is_short & (change < self.rounding_slopes(point)) & (10 * change > np.abs(point.gradient))

    def start(self, point: Point) -> None:
        self._first_value = self.value = point.value

    def follow(self, value: float, decrease: float) -> None:
        """A run that ended at this value, if f is much the same now.

        A refit's own decrease is slight, and would pass for a large constant in f that calls for more digits.
        """
        decrease = min(abs(value), decrease)
        self.earlier_decrease = decrease if abs(self.value - value) <= decrease / 2 else 0.0

    def move_to(self, point: Point) -> None:
        before = self.value
        self._sizes.move_to(point.x)
        self._x, self.value, self._in_sight = point.x, point.value, 0.0
        self._scale = self._squares = None
        if self.measured_noise and before and before - point.value > CLEAR * self.measured_noise:
            self.measured_noise *= min(1.0, abs(point.value / before))  # until it is measured again

    def learn_terms(self, terms: float) -> None:
        """The size of what cancels in f, where that is known."""
        self._terms = terms

    def end_iteration(self) -> None:
        self._sizes.fade()
        self._scale = None

    def learn_curvature(self, point: Point, curvature: Curvature) -> None:
        """From the model. Without a gradient, second differences are a better guide than a learnt diagonal."""
        matrix, stiffness = curvature.matrix, curvature.stiffness
        if matrix:
            natural = (np.abs(point.gradient) + curvature.magnitude(point.x)) / stiffness
        else:  # the couplings are unknown, so suppose a weak one to all the other variables
            natural = 0.01 * np.sqrt(dot(point.x * stiffness, point.x) / len(point.x) / stiffness)
        self._sizes.set_natural(natural)
        self._scale = self._squares = None
        if self._calls.jac:
            self._curvatures = stiffness
        if matrix:
            self.measured = np.abs(matrix.diagonal())

    def learn_diagonal(self, measured: Floats) -> None:
        self._curvatures = self.measured = measured
        self._scale = self._squares = None

    def learn_response(self, which: Mask, lengths: Floats, rises: Floats, slopes: Floats) -> None:
        """From steps along the coordinates. `slopes` are f's changes over them, and zero for held variables."""
        which = which & (rises > 0) & (rises < np.inf)
        known = np.nan if self._curvatures is None else self._curvatures
        self._curvatures = np.where(which, 2 * rises / lengths / lengths, known)
        self.measured = np.where(which, self._curvatures, self.measured)
        self._in_sight = float(np.max(slopes / rises * slopes / 4, where=which, initial=0.0))
        self._scale = self._squares = None

    def forget_curvatures(self, which: Mask) -> None:
        if self._curvatures is not None and which.any():
            self._curvatures, self._scale, self._squares = np.where(which, np.nan, self._curvatures), None, None

    def learn_no_effect(self, which: Mask) -> None:
        self.measured = np.where(which, 0.0, self.measured)

    def correct_sizes(self, which: Mask) -> None:
        """Where the ruler has shown the guesses to be of another order."""
        if self._curvatures is not None and self.magnitude:
            reach = np.sqrt(self.magnitude / self._curvatures)
            is_wrong = which & ((reach > CLEAR * self.ceiling) | (CLEAR * reach < self.ceiling))
            reach = np.where(reach > CLEAR * self.extent, reach, np.minimum(reach, self.extent))
            self._sizes.correct(is_wrong & (reach > 0) & (reach < np.inf), reach)
            self._scale = None

    def measure_noise(self, point: Point, direction: Floats, gain: float = 0.0) -> bool:
        """In the variables that `direction` moves, unless it is known here. True if it is far from what was thought.

        `gain` is what a step along it promised. If the noise within the step does not explain its failure, a term such
        as cosh x - 1 may round to a constant throughout, and then shows its noise only further out.
        """
        value, scale, assumed = point.value, self.scale, self.value_error(point.value)
        if abs(self._measured_at - value) <= min(CLEAR * assumed, abs(value) / 2) or not direction.any():
            return False
        # Well within the step, where f is known to be smooth, and wide enough to change every rounding error.
        finest = ROUNDINGS * EPSILON * largest_ratio(self.size, scale)
        spacing = max(min(largest_ratio(direction, scale) / 64, NEARBY**2), min(finest / NEARBY, NEARBY), finest)
        generic = scale * generic_weights(len(scale), seed=9) * (direction != 0)
        measure = partial(value_noise, self._calls, self._box, point, generic)
        noise = measure(finest, spacing)
        if noise > max(abs(value), abs(self._first_value)) / 100:  # f itself may oscillate at that spacing
            noise = measure(finest, finest)
        if ROUNDINGS * noise < gain <= self.noise(self.decrease):
            noise = max(noise, measure(wider := max(NEARBY**2, finest), wider))
        self._measured_at, self.measured_noise, self._scale = value, noise, None
        if self.value_error(value) > 3 * assumed and not self._calls.jac:
            self._curvatures = self._squares = None  # second differences have mistaken the noise for curvature
        return not assumed / 3 <= self.value_error(value) <= 3 * assumed

    def measure_gradient_noise(self, point: Point, lengths: Floats, weigh: Callable[[Floats], Floats]) -> float:
        """The relative error of differences over these lengths. If longer ones are better, `gradient_epsilon` rises.

        `weigh` takes a change of the gradient to f's units.
        """
        self._gradient_epsilon, error = smoothest_epsilon(
            self._calls, self._box, point.x, point.gradient, lengths, weigh, self.gradient_epsilon
        )
        return error
