"""The one owner of precision: the noise of f and of the gradient, each variable's scale, and every difference step.

A variable's *size* R sets the rounding of all that is computed from it; see `sizes.py`. Its *scale* L is the distance
over which f changes: √(F / Hᵢᵢ) for an objective of magnitude F, and at most R. In units of its scale a variable has
the precision ρ = ε R / L, and a difference whose error is of order p - 1 takes the step L ρ^(1/p). So moving a
variable's origin costs digits, and changes nothing else.

Other parts tell `Precision` what they have seen, and read from it what follows.
"""

import math
from functools import partial

import numpy as np

from aasn_scipy._calls.calls import Calls
from aasn_scipy._core.arrays import EPSILON, SINGLE_EPSILON, Floats, Mask
from aasn_scipy._core.box import Box, Point
from aasn_scipy._core.box_kernels import largest_ratio
from aasn_scipy._core.randomness import generic_weights
from aasn_scipy._linalg.curvature import Curvature
from aasn_scipy._linalg.matrix_kernels import dot
from aasn_scipy._precision.axes import Axes
from aasn_scipy._precision.noise import gradient_roughness, value_noise
from aasn_scipy._precision.sizes import Sizes

SMALL_PROBLEM = 60  # variables; a dense estimate costs about what a solve without one would
ROUNDINGS = 10  # a sum of many terms is off by several times its terms' error
CLEAR = 1e4  # times the noise: a change that has about three good digits
NEARBY = 1e-3  # of a size or scale: a move that even single precision resolves, and over which f is near a quadratic
LONGEST_STEP = 0.1  # of a size
_OVER_ROOT_EPSILON = 8  # Newton's method minds rounding noise more than a slightly displaced Hessian


def relative_step(epsilon: float) -> float:
    """For differences of a gradient of this precision. It is also about their relative error."""
    return min(_OVER_ROOT_EPSILON * epsilon**0.5, NEARBY)


def _is_single(numbers: Floats | float) -> bool:
    return bool((np.float32(numbers).astype(float) == numbers).all() and np.isfinite(numbers).any())


class Precision:
    """`step` (absolute) and `relative` are the user's own difference steps."""

    def __init__(
        self, calls: Calls, box: Box, x: Floats, step: Floats | None = None, relative: Floats | None = None
    ) -> None:
        self._calls, self._box, self._step, self.relative = calls, box, step, relative
        self._sizes = Sizes(box, x)
        self.value_epsilon = self._gradient_epsilon = EPSILON
        self.measured_noise = self._terms = 0.0
        self._first_value = self._value = self._measured_at = math.nan
        self._curvatures: Floats | None = None  # the Hessian's diagonal; NaN where it is not known
        self._slopes: Floats | float = 0.0
        self._scale: Floats | None = None
        self._shortest: Floats | float = 0.0  # raised where a shorter step of a difference gradient drowned
        self._axes: Axes | None = None
        self._nearby_x: Floats | None = None  # where the precision was guessed, if it was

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
    def magnitude(self) -> float:
        """F: the whole decrease, which a constant in f does not change, unless it is far from |f|."""
        value, decrease = abs(self._value), self._first_value - self._value
        known = max(min(value, decrease), max(value, decrease) / CLEAR, CLEAR * self.measured_noise)
        return known or float(not self._calls.jac)  # a first difference gradient must suppose something

    @property
    def scale(self) -> Floats:
        if self._curvatures is None or not self.magnitude:
            return self.size
        if self._scale is None:
            finest = max(self.value_epsilon, self.gradient_epsilon) / NEARBY * self.size
            self._scale = np.maximum(np.fmin(np.sqrt(self.magnitude / self._curvatures), self.size), finest)
        return self._scale

    def resolution(self) -> Floats:
        """The scale against which the last step is measured, with less memory of earlier values."""
        return np.minimum(self._sizes.resolution(), self.scale)

    def value_error(self, value: float) -> float:
        """The standard deviation of f's error."""
        return max(self.value_epsilon * max(abs(value), self._terms), self.measured_noise)

    def noise(self, value: float) -> float:
        """A change of f below this says nothing."""
        return ROUNDINGS * self.value_error(value)

    def may_be_rounding(self, point: Point, change: float) -> bool:
        """Whether f could be off by this much, as a long sum or a difference of large terms is, unmeasured."""
        terms = 0.0 if self._curvatures is None else dot(point.x * self._curvatures, point.x)
        worst = self.value_epsilon / NEARBY * (abs(point.value) + terms) + self.noise(self._first_value - point.value)
        return change <= worst and not (
            self._terms or self.measured_noise or abs(self._measured_at - point.value) <= worst
        )

    def least_slopes(self) -> Floats:
        """A gradient entry without any curvature may still be a sum of terms that cancel, of about this size."""
        share = min(abs(self._value), CLEAR * (self._first_value - self._value)) / self._box.n
        return max(share, 0.0) / np.maximum(self.size, self.ceiling + self._box.fixed)

    def gradient_rounding(self, point: Point, curvature: Curvature) -> Floats:
        """The rounding error of each gradient entry, from the terms that it sums.

        Near zero those are unknown, and the sizes stand in for x. That must not excuse a slope that matters beside the
        objective's own magnitude, as where the curvature is huge next to a singularity.
        """
        epsilon, terms = ROUNDINGS * self.gradient_epsilon, curvature.magnitude(point.x)
        harmless = EPSILON**0.5 * (dot(terms, np.abs(point.x)) + abs(self._first_value - point.value)) / self.size
        rounding = epsilon * (terms + self.least_slopes()) + np.minimum(
            epsilon * curvature.magnitude(self.size), harmless
        )
        return np.where(rounding < np.inf, rounding, 0.0)

    def gradient_steps(self, epsilon: float = 0.0) -> Floats:
        """For differences of the gradient, of its own precision unless another is given."""
        if self.relative is not None:
            return self.relative * self.size
        return relative_step(epsilon or self.gradient_epsilon) * np.sqrt(self.size) * np.sqrt(self.scale)

    def jacobian_steps(self, x: Floats, epsilon: float, order: int) -> Floats:
        """For differences of residuals of this precision: of order 2 if forward, and 3 if central."""
        own = self.scale * (epsilon * self.size / self.scale) ** (1 / order)
        return (
            own if self.relative is None else np.where((given := self.relative * np.abs(x)) > own / CLEAR, given, own)
        )

    def value_steps(self, order: int) -> Floats:
        """For differences of f: of order 2 for a forward gradient, 3 for a central one, and 4 for a Hessian."""
        chosen = self._step if self.relative is None else self.relative * self.size
        if chosen is None or order == 4:
            scale = self.scale
            precision = self.value_epsilon * self.size / scale
            if order > 2 and self._curvatures is not None:
                if self.measured_noise:  # that includes the effect of x's rounding, which may be far less than feared
                    precision = np.maximum(self.value_epsilon, (CLEAR * precision) ** order)
                    precision = np.minimum(precision, self.value_epsilon * self.size / scale)
                change = (self._curvatures * scale + self._slopes) * scale
                precision = np.fmax(precision, np.minimum(self.value_error(self._value) / change, 1 / CLEAR))
            chosen = scale * precision ** (1 / order)
        return np.maximum(chosen, self._shortest * (2 if order == 4 else 1))

    def largest_change(self, value: float, steps: Floats) -> float:
        """Of f over differences with these steps. One beyond it has met a penalty outside f's domain."""
        if self._curvatures is None:
            return math.inf
        far = ROUNDINGS * np.abs(steps)
        rise = np.nan_to_num((self._curvatures * far + self._slopes) * far, nan=math.inf).max()
        return max(abs(value), self.magnitude, float(rise))

    def steps_on_axes(self, x: Floats, lengths: Floats) -> tuple[Mask, Floats] | None:
        """Steps like these along the last Hessian's axes, each long enough for its curvature to clear the noise."""
        if self._axes is None or self._curvatures is None:
            return None
        rounding = self.gradient_epsilon * float(np.max(self.size * np.sqrt(self._curvatures)))

        def needed(curvatures: Floats) -> Floats:
            if self._calls.jac:
                return np.minimum(ROUNDINGS * rounding / curvatures, NEARBY * np.sqrt(self.magnitude / curvatures))
            return np.sqrt(CLEAR * self.value_error(self._value) / curvatures)

        longest = self.size * (LONGEST_STEP if self._calls.jac else 3)
        resolved = max(1 / CLEAR, ROUNDINGS * largest_ratio(lengths, self.scale))
        return self._axes.steps(self._box, x, lengths, longest, resolved, needed)

    def start(self, point: Point) -> None:
        """Learn from the first value. Single precision often arrives cast to double, but so do constants."""
        self._first_value = self._value = point.value
        if _is_single(point.value) and not self._box.fixed.all():
            first = self._calls.value(nearby := self._nearby(point))
            if _is_single(first) and first != (
                second := self._calls.value(self._box.along(point.x, 0.7, nearby - point.x))
            ):
                self.value_epsilon = SINGLE_EPSILON if _is_single(second) else EPSILON

    def start_with_epsilon(self, point: Point, epsilon: float) -> None:
        """For an objective whose precision is known from its type."""
        self._first_value = self._value = point.value
        self.value_epsilon = self._gradient_epsilon = epsilon

    def start_with_gradient(self, point: Point) -> None:
        """The same for the gradient. Also tell small units from starts near zero, which a small step does not move."""
        if self.gradient_epsilon == EPSILON and _is_single(point.gradient) and not self._box.fixed.all():
            gradient = self._calls.gradient(self._nearby(point))
            if _is_single(gradient) and not np.array_equal(gradient, point.gradient):
                self._gradient_epsilon = SINGLE_EPSILON
        if (small := self.size < self.ceiling / CLEAR).any():
            nearby = self._box.offset(point.x, NEARBY * self.size * small)
            change = self._calls.gradient(nearby) - point.gradient
            self._sizes.raise_to(np.where(small, np.abs(point.gradient * (nearby - point.x) / change), 0.0))

    def _nearby(self, point: Point) -> Floats:
        if self._nearby_x is None:  # the same array twice, so that one call serves for both value and gradient
            self._nearby_x = self._box.offset(point.x, NEARBY * self.size * generic_weights(self._box.n, seed=0))
        return self._nearby_x

    def move_to(self, point: Point) -> None:
        before, error = self._value, self.value_error(self._value)
        self._sizes.move_to(point.x)
        self._value, self._scale = point.value, None
        if self._nearby_x is not None and self.value_epsilon > EPSILON and not _is_single(point.value):
            self.value_epsilon = EPSILON
        if self.measured_noise and before and before - point.value > CLEAR * self.measured_noise:
            self.measured_noise *= min(1.0, abs(point.value / before))  # until it is measured again
        self._follow_noise(error)

    def _follow_noise(self, earlier_error: float) -> None:
        if (error := self.value_error(self._value)) < earlier_error:
            self._shortest = self._shortest * math.sqrt(error / earlier_error)

    def learn_terms(self, terms: float) -> None:
        """The size of what cancels in f, where that is known."""
        self._terms = terms

    def end_iteration(self) -> None:
        self._sizes.fade()
        self._scale = None

    def learn_curvature(self, point: Point, curvature: Curvature, keeps_sizes: bool = False) -> None:
        """From the model. Without a gradient, second differences are a better guide than a learnt diagonal."""
        matrix, stiffness = curvature.matrix, curvature.stiffness
        if matrix:
            natural = (np.abs(point.gradient) + curvature.magnitude(point.x)) / stiffness
        else:  # the couplings are unknown, so suppose a weak one to all the other variables
            natural = 0.01 * np.sqrt(dot(point.x * stiffness, point.x) / len(point.x) / stiffness)
        if not keeps_sizes:
            self._sizes.set_natural(natural)
        self._scale = self._axes = None
        if matrix or self._calls.jac:
            self._curvatures, self._slopes = stiffness, np.abs(point.gradient)
        if matrix and matrix.pattern.is_dense and self._box.n <= SMALL_PROBLEM:
            self._axes = Axes(matrix.values.reshape(self._box.n, -1), stiffness)

    def learn_second_differences(self, which: Mask, steps: Floats, bends: Floats, slopes: Floats) -> None:
        """`bends` are the changes of f beyond the slopes'. One that is lost in noise only limits the curvature."""
        known, noise = np.nan if self._curvatures is None else self._curvatures, self.noise(self._value)
        curvatures = 2 * np.clip(bends, noise, max(CLEAR * self.magnitude, noise)) / (steps * steps)
        self._curvatures = np.where(which, np.where(bends > noise, curvatures, np.minimum(curvatures, known)), known)
        if self._step is None and self.relative is None:  # a known curvature says how long a step must be
            self._shortest = np.where(which & (bends > noise), 0.0, self._shortest)
        self._slopes, self._scale = np.where(which, np.abs(slopes), self._slopes), None

    def lengthen(self, drowned: Mask, steps: Floats) -> Mask:
        """Learn that differences over these steps drowned in noise. Returns the variables that now have longer ones."""
        longest = np.minimum(LONGEST_STEP * np.maximum(self.size, self.ceiling), self._box.width / 2)
        drowned = drowned & (steps < longest)
        self._shortest = np.where(drowned, np.minimum(5 * steps, longest), self._shortest)  # more would add bias
        return drowned

    def measure_noise(self, x: Floats, value: float, direction: Floats, gain: float = 0.0) -> bool:
        """In the variables that `direction` moves, unless it is known here. True if it is far from what was thought.

        `gain` is what a step along it promised. If the noise within the step does not explain its failure, a term such
        as cosh x - 1 may round to a constant throughout, and then shows its noise only further out.
        """
        assumed, scale = self.value_error(value), self.scale
        if abs(self._measured_at - value) <= min(CLEAR * self.measured_noise, abs(value) / 2) or not direction.any():
            return False
        # Well within the step, where f is known to be smooth, and wide enough to change every rounding error.
        finest = ROUNDINGS * EPSILON * largest_ratio(self.size, scale)
        spacing = max(min(largest_ratio(direction, scale) / 64, NEARBY**2), min(finest / NEARBY, NEARBY), finest)
        generic = scale * generic_weights(len(scale), seed=9) * (direction != 0)
        measure = partial(value_noise, self._calls, self._box, Point(x, value, direction), generic)
        noise = measure(finest, spacing)
        if noise > max(abs(value), abs(self._first_value)) / 100:  # f itself may oscillate at that spacing
            noise = measure(finest, finest)
        if ROUNDINGS * noise < gain <= self.noise(self._first_value - value):
            noise = max(noise, measure(wider := max(NEARBY**2, finest), wider))
        self._measured_at, self.measured_noise, self._scale = value, noise, None
        self._follow_noise(assumed)
        if self.value_error(value) > 3 * assumed and self.measured_noise and not self._calls.jac:
            self._curvatures = self._axes = None  # second differences have mistaken the noise for curvature
        return not assumed / 3 <= self.value_error(value) <= 3 * assumed

    def measure_gradient_noise(self, point: Point) -> bool:
        """True if longer difference steps prove smoother. Where the function itself is rough, they are no better."""
        unheld = self._box.unheld(point.x, point.gradient)
        generic = generic_weights(self._box.n, seed=10) * unheld

        def roughness(epsilon: float) -> float:
            move = self.gradient_steps(epsilon) * generic
            return gradient_roughness(self._calls, self._box, point, move, self.scale * unheld)

        assumed = best = self.gradient_epsilon
        least = roughness(assumed)
        for epsilon in (1e-12, 1e-9, SINGLE_EPSILON):  # their steps are up to 70 times apart
            if epsilon > assumed and least > NEARBY and (found := roughness(epsilon)) < least / 3:
                best, least = epsilon, found
        self._gradient_epsilon, self._scale = best if least < 0.1 else assumed, None
        return self._gradient_epsilon > assumed
