"""Step 3 of Algorithm 3.2: Armijo backtracking, which judges by the gradient where the values are all rounding."""

import math
from dataclasses import dataclass

import numpy as np

from aasn_scipy._core.arrays import Floats
from aasn_scipy._core.box import Point
from aasn_scipy._model.secant_kernels import trapezoid
from aasn_scipy._model.step import Move, Step
from aasn_scipy._newton.lengthening import Lengthening
from aasn_scipy._precision.objective import Objective
from aasn_scipy._precision.precision import CLEAR, ROUNDINGS

SIGMA = 0.1  # the paper's σ
_QUASI_NEWTON_SIGMA = 1e-4  # the customary one: a poor step still teaches the corrections


@dataclass(slots=True)
class _Trial:
    x: Floats
    value: float
    length: float
    change: float  # of f
    expected: float  # by the model
    wanted: float  # by Armijo's rule


class LineSearch:
    """One search. It halves the step as in the paper, or if `refined` goes to a parabola's minimum and may lengthen.

    `lowest` is the run's lowest value so far. After a failure, `obstacle` is f's change at the last trial, or NaN if
    the gradient there was not finite.
    """

    def __init__(self, objective: Objective, point: Point, step: Step, lowest: float, refined: bool) -> None:
        self._objective, self._point, self._step, self._lowest, self._refined = objective, point, step, lowest, refined
        self._noise = objective.precision.noise(point.value)
        self._met_abyss, self._rejected_change = False, 0.0
        self.obstacle = 0.0

    def __call__(self, most_trials: int, least_gain: float = 0.0) -> Move | None:
        length, fallback = 1.0, None
        for _ in range(most_trials):
            if not (trial := self._evaluate(length, least_gain)):
                break
            if length == 1 and trial.change > trial.wanted:
                self._measure_noise_if_in_doubt(trial)
            if (is_drowned := self._is_drowned(trial)) or -math.inf < trial.change <= trial.wanted:
                if move := self._accept(trial, by_gradients=is_drowned):
                    return move
            elif self._is_down_to_luck(trial):
                break
            elif not fallback and self._is_clear_decrease(trial):
                fallback = trial
            length, self._rejected_change = length * self._shortening(trial), trial.change
        point = fallback and self._objective.point(fallback.x, fallback.value)
        return Move(point, fallback.length, self._met_abyss) if fallback and point else None

    def _evaluate(self, length: float, least_gain: float) -> _Trial | None:
        """None if this length promises no more than `least_gain`, or moves nothing."""
        point, step = self._point, self._step
        x = step.target if length == 1 else self._objective.box.along(point.x, length, step.direction)
        expected = step.expected(length)
        if not expected < -least_gain or ((length < 1 or step.is_newton) and np.array_equal(x, point.x)):
            return None
        value = self._objective.value(x)
        self.obstacle, self._met_abyss = value - point.value, self._met_abyss or value == -math.inf
        sigma = SIGMA if step.is_newton else _QUASI_NEWTON_SIGMA
        return _Trial(x, value, length, value - point.value, expected, sigma * expected)

    def _measure_noise_if_in_doubt(self, trial: _Trial) -> None:
        """A slight step may have failed by more than the noise that is assumed. Shorter ones would pass by luck."""
        point, precision = self._point, self._objective.precision
        if self._is_drowned(trial) or self._objective.differences:
            return
        if precision.may_be_rounding(point, max(self._step.gain, trial.change)):
            precision.measure_noise(point.x, point.value, self._step.direction, self._step.gain)
            self._noise = precision.noise(point.value)

    def _is_drowned(self, trial: _Trial) -> bool:
        promised = max(trial.length, 1 / ROUNDINGS) * self._step.gain
        return trial.change == 0 or (promised <= self._noise and abs(trial.value - self._lowest) <= self._noise)

    def _is_down_to_luck(self, trial: _Trial) -> bool:
        """Whether a step that promised clearly more than the noise has been shortened to below it."""
        return -trial.expected < self._noise / ROUNDINGS < self._step.gain / ROUNDINGS and math.isfinite(trial.value)

    def _is_clear_decrease(self, trial: _Trial) -> bool:
        """Worth taking if no length passes: beside a singularity, the first slope is no guide."""
        return self._refined and -math.inf < trial.change < min(trial.wanted / 100, -self._noise)

    def _accept(self, trial: _Trial, by_gradients: bool) -> Move | None:
        old, step, new = self._point, self._step, self._objective.point(trial.x, trial.value)
        if new is None:
            self.obstacle = math.nan
            return None
        if by_gradients and not trapezoid(old.x, new.x, old.gradient, new.gradient) <= trial.wanted:
            return None
        if self._refined and trial.length == 1 and not (by_gradients and step.is_newton):
            return Lengthening(self._objective, old, step)(new)
        return Move(new, trial.length, self._met_abyss, self._ends_at_a_cliff(trial))

    def _ends_at_a_cliff(self, trial: _Trial) -> bool:
        """Whether f fell as fast as its slope said, and yet jumped or was not finite at the trial before."""
        is_linear = trial.change < min((1 - SIGMA) * trial.length * self._step.slope, -self._noise)
        return is_linear and not self._rejected_change <= -CLEAR * trial.change

    def _shortening(self, trial: _Trial) -> float:
        linear_change = trial.length * self._step.slope
        if not self._refined or not 0 > linear_change < trial.change < math.inf:
            return 0.5
        return min(0.5, max(0.1, linear_change / (2 * (linear_change - trial.change))))
