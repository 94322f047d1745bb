"""Step 3 of Algorithm 3.2: Armijo backtracking, which judges by the gradient where the values are all rounding."""

import math
from dataclasses import replace

import numpy as np

from aasn_scipy._arrays import Floats
from aasn_scipy._linalg.matrix_kernels import dot
from aasn_scipy._model.secant_kernels import trapezoid
from aasn_scipy._model.step import Move, Step
from aasn_scipy._problem.box import Point
from aasn_scipy._problem.objective import Objective
from aasn_scipy._problem.precision import ROUNDINGS

SIGMA = 0.1  # the paper's σ
_QUASI_NEWTON_SIGMA = 1e-4  # the customary one: a poor step still teaches the corrections
_UNEASED = 0.9  # of the first slope, as in Wolfe's condition
_LEAP, _LONGEST_LEAP = 4, 100  # times the last length: where f is not convex, and to a parabola's minimum
_MOST_LENGTHENINGS = 5
_STILL_STEEP = 0.25  # of the first slope; a quartic keeps 0.30 of it after Newton's step, and an exponential 0.37


class LineSearch:
    """Halves the step as in the paper, or if `refined` goes to a parabola's minimum and may lengthen a step."""

    def __init__(self, objective: Objective, maxls: int, refined: bool) -> None:
        self._objective, self._maxls, self._refined = objective, maxls, refined
        self.obstacle = 0.0  # f's change at the last trial of a failed search; NaN if the gradient was not finite

    def __call__(
        self, point: Point, step: Step, lowest: float, most_trials: int | None = None, least_gain: float = 0.0
    ) -> Move | None:
        """`lowest` is the run's lowest value so far, and a step must promise more than `least_gain`."""
        objective, length, self.obstacle, met_abyss = self._objective, 1.0, 0.0, False
        sigma, noise = SIGMA if step.is_newton else _QUASI_NEWTON_SIGMA, objective.precision.noise(point.value)
        fallback: tuple[Floats, float, float] | None = None
        for _ in range(most_trials or self._maxls + 1):
            x = step.target if length == 1 else objective.box.along(point.x, length, step.direction)
            expected = step.expected(length)
            if not expected < -least_gain or ((length < 1 or step.is_newton) and np.array_equal(x, point.x)):
                break
            self.obstacle = change = (value := objective.value(x)) - point.value
            met_abyss = met_abyss or value == -math.inf
            if length == 1 and change > sigma * expected and self._may_be_noise(point, step, value, lowest):
                objective.precision.measure_noise(point.x, point.value, step.direction)
                noise = objective.precision.noise(point.value)
            is_drowned = change == 0 or (
                max(length, 1 / ROUNDINGS) * step.gain <= noise and abs(value - lowest) <= noise
            )
            if is_drowned or -math.inf < change <= sigma * expected:
                if trial := self._accepted(point, x, value, sigma * expected if is_drowned else None):
                    self.obstacle = 0.0
                    if length == 1 and not (is_drowned and step.is_newton):
                        return (self._extend if step.is_newton else self._reach_curvature)(point, step, trial)
                    return Move(trial, length, met_abyss)
            elif -expected < noise / ROUNDINGS < step.gain / ROUNDINGS and math.isfinite(value):
                break  # shorter steps could pass by luck alone
            elif self._refined and not fallback and -math.inf < change < min(sigma * expected / 100, -noise):
                fallback = (x, value, length)  # beside a singularity, the first slope is no guide at any length
            length *= self._shortening(length * step.slope, change)
        trial = objective.point(*fallback[:2]) if fallback else None
        return Move(trial, fallback[2], met_abyss) if trial and fallback else None

    def _may_be_noise(self, point: Point, step: Step, value: float, lowest: float) -> bool:
        """Whether a slight step has failed by more than the noise that is assumed. Shorter ones would pass by luck."""
        precision = self._objective.precision
        is_drowned = value == point.value or max(step.gain, abs(value - lowest)) <= precision.noise(point.value)
        change = max(step.gain, value - point.value)
        return not (is_drowned or self._objective.differences) and precision.may_be_rounding(point, change)

    def _accepted(self, point: Point, x: Floats, value: float, wanted_by_gradients: float | None) -> Point | None:
        trial = self._objective.point(x, value)
        if trial is None:
            self.obstacle = math.nan
        elif wanted_by_gradients is not None:
            return trial if trapezoid(point.x, x, point.gradient, trial.gradient) <= wanted_by_gradients else None
        return trial

    def _extend(self, point: Point, step: Step, trial: Point) -> Move:
        """Where curvature falls off along the way, as on a power or an exponential, Newton's step is far too short."""
        is_clear = step.gain > 100 * self._objective.precision.noise(point.value)
        if self._refined and is_clear and min(step.curvature, -step.slope) > 0:
            unforeseen = self._slope(trial, step) - min(step.slope + step.curvature, 0.0)
            if unforeseen < _STILL_STEEP * step.slope:
                return self._if_lower(point, self._without_strays(step), 2.0, trial) or Move(trial, 1.0)
        return Move(trial, 1.0)

    def _without_strays(self, step: Step) -> Step:
        """A few variables with far longer steps than the rest are poorly determined, and doubling would lose them."""
        strays = np.abs(step.direction) > self._objective.precision.size / 2
        if not 0 < np.count_nonzero(strays) <= len(strays) / 20:
            return step
        return replace(step, direction=np.where(strays, 0.5, 1.0) * step.direction)

    def _reach_curvature(self, point: Point, step: Step, trial: Point) -> Move:
        """Corrections learn nothing from a step along which the slope has not eased, so go on until it does."""
        move = Move(trial, 1.0)
        for _ in range(_MOST_LENGTHENINGS):
            if not (steepness := self._slope(move.point, step) / step.slope) > _UNEASED:
                break
            length = move.length * (min(1 / (1 - steepness), _LONGEST_LEAP) if steepness < 1 else _LEAP)
            if not (further := self._if_lower(point, step, length, move.point)):
                break
            move = further
        return move

    def _slope(self, point: Point, step: Step) -> float:
        return dot(self._objective.box.unheld_gradient(point), step.direction)

    def _if_lower(self, point: Point, step: Step, length: float, rival: Point) -> Move | None:
        x = self._objective.box.along(point.x, length, step.direction)
        value = self._objective.value(x)
        further = self._objective.point(x, value) if -math.inf < value <= rival.value else None
        return Move(further, length) if further else None

    def _shortening(self, linear_change: float, change: float) -> float:
        if not self._refined or not 0 > linear_change < change < math.inf:
            return 0.5
        return min(0.5, max(0.1, linear_change / (2 * (linear_change - change))))
