"""Step 3 of Algorithm 3.2: Armijo backtracking, which judges by the gradient where the values are all rounding."""

import math

import numpy as np

from aasn_scipy._arrays import Floats
from aasn_scipy._linalg.matrix_kernels import dot
from aasn_scipy._model.secant_kernels import trapezoid
from aasn_scipy._model.step import Move, Step
from aasn_scipy._problem.box import Point
from aasn_scipy._problem.noise import measure_noise
from aasn_scipy._problem.objective import Objective
from aasn_scipy._problem.outcome import Status, Stop

SIGMA = 0.1  # the paper's σ
_QUASI_NEWTON_SIGMA = 1e-4  # the customary one: a poor step still teaches the corrections
_UNEASED = 0.9  # of the first slope, as in Wolfe's condition
_LEAP, _LONGEST_LEAP = 4, 100  # times the last length: where f is not convex, and to a parabola's minimum
_MOST_LENGTHENINGS = 5
_LAST_RESORT = 0.01  # of Armijo's decrease: beside a singularity, the slope at the start is no guide at any length
_NOISE_MARGIN = 10  # rounding errors: a sum of many terms is off by several
_STILL_STEEP = 0.25  # of the first slope; a quartic keeps 0.30 of it after Newton's step, and an exponential 0.37
_CLEAR_GAIN = 100  # times the noise
_MAY_BE_NOISE = 1e-13  # of the terms that could cancel in f: below this a failed step prompts a measurement


class LineSearch:
    """Halves the step as in the paper, or if `refined` goes to a parabola's minimum and may double a step."""

    def __init__(self, objective: Objective, maxls: int, refined: bool) -> None:
        self._objective, self._maxls, self._refined = objective, maxls, refined
        self._measured_at: Point | None = None
        self._misjudged_at: Point | None = None
        self.blocked = False  # whether the last search ended among points that are not finite

    def noise(self, point: Point) -> float:
        """A change of f below this says nothing."""
        return _NOISE_MARGIN * self._objective.noise(point.value)

    def measure_noise(self, point: Point, step: Step) -> bool:
        """Measure once at a point; true, once, if the noise there has proved far from what was thought."""
        self._measure(point, step)
        misjudged, self._misjudged_at = self._misjudged_at is point, None
        return misjudged

    def _measure(self, point: Point, step: Step) -> None:
        if self._measured_at is point:
            return
        self._measured_at, objective = point, self._objective
        assumed = objective.noise(point.value)
        objective.measured_noise = measure_noise(objective, point, step.direction)
        self._misjudged_at = None if assumed / 3 <= objective.noise(point.value) <= 3 * assumed else point

    def __call__(
        self, point: Point, step: Step, stiffness: Floats, most_trials: int | None = None, least_gain: float = 0.0
    ) -> Move | None:
        objective, length, self.blocked = self._objective, 1.0, False
        sigma = _QUASI_NEWTON_SIGMA if step.product is None else SIGMA
        fallback: tuple[Floats, float, float] | None = None
        for _ in range(most_trials or self._maxls + 1):
            x = step.target if length == 1 else objective.box.along(point.x, length, step.direction)
            wanted = sigma * step.expected(length)
            if not wanted < -sigma * least_gain or (
                (length < 1 or step.product is not None) and np.array_equal(x, point.x)
            ):
                break
            change = (value := objective.value(x)) - point.value
            if value == -math.inf:
                raise Stop(
                    Status.UNBOUNDED,
                    "The objective is unbounded below: it is -inf at a point within the "
                    "bounds. Tighten the bounds, or check the objective's sign.",
                )
            if (
                length == 1
                and change > wanted
                and (step.product is not None or not objective.measured_noise)  # quasi-Newton steps often overshoot
                and self.noise(point) < step.gain < _MAY_BE_NOISE * _terms(point, stiffness)
            ):
                self._measure(point, step)
            noise = self.noise(point)
            drowned = max(length, 1 / _NOISE_MARGIN) * step.gain <= noise and abs(change) <= noise
            self.blocked = not math.isfinite(value)
            if drowned or change <= wanted:
                trial = objective.point(x, value)
                self.blocked = trial is None
                if trial and (not drowned or trapezoid(point.x, x, point.gradient, trial.gradient) <= wanted):
                    if length == 1 and step.product is None:
                        return self._reach_curvature(point, step, trial)
                    return self._extend(point, step, trial) if length == 1 and not drowned else Move(trial, length)
            elif -step.expected(length) < noise / _NOISE_MARGIN < step.gain / _NOISE_MARGIN and not self.blocked:
                break  # shorter steps could pass by luck alone
            elif self._refined and fallback is None and change < min(_LAST_RESORT * wanted, -noise):
                fallback = (x, value, length)
            length *= self._shortening(length * step.slope, change)
        trial = objective.point(*fallback[:2]) if fallback else None
        return Move(trial, fallback[2]) if trial and fallback else None

    def _extend(self, point: Point, step: Step, trial: Point) -> Move:
        """Where curvature falls off along the way, as on a power or an exponential, Newton's step is far too short."""
        objective = self._objective
        if not self._refined or step.gain <= _CLEAR_GAIN * self.noise(point) or min(step.curvature, -step.slope) <= 0:
            return Move(trial, 1.0)
        slope = dot(objective.box.unheld_gradient(trial), step.direction)
        if slope - min(step.slope + step.curvature, 0.0) < _STILL_STEEP * step.slope:  # steeper than the model said
            x = objective.box.along(point.x, 2.0, step.direction)
            if -math.inf < (value := objective.value(x)) < trial.value and (further := objective.point(x, value)):
                return Move(further, 2.0)
        return Move(trial, 1.0)

    def _reach_curvature(self, point: Point, step: Step, trial: Point) -> Move:
        """Corrections learn nothing from a step along which the slope has not eased, so go on until it does."""
        objective, move = self._objective, Move(trial, 1.0)
        for _ in range(_MOST_LENGTHENINGS):
            steepness = dot(objective.box.unheld_gradient(move.point), step.direction) / step.slope
            if not steepness > _UNEASED:
                break
            length = move.length * (min(1 / (1 - steepness), _LONGEST_LEAP) if steepness < 1 else _LEAP)
            x = objective.box.along(point.x, length, step.direction)
            value = objective.value(x)
            if not (-math.inf < value <= move.point.value and (further := objective.point(x, value))):
                break
            move = Move(further, length)
        return move

    def _shortening(self, linear_change: float, change: float) -> float:
        if not self._refined or not 0 > linear_change < change < math.inf:
            return 0.5
        return min(0.5, max(0.1, linear_change / (2 * (linear_change - change))))


def _terms(point: Point, stiffness: Floats) -> float:
    """The size of what may cancel in f."""
    return abs(point.value) + dot(point.x * stiffness, point.x)
