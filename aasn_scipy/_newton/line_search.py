"""Step 3 of Algorithm 3.2: Armijo backtracking, which judges by the gradient where the values are all rounding."""

import math

import numpy as np

from aasn_scipy._core.arrays import Floats
from aasn_scipy._core.box import Point
from aasn_scipy._model.secant_kernels import trapezoid
from aasn_scipy._model.step import Move, Step
from aasn_scipy._newton.lengthening import Lengthening
from aasn_scipy._precision.objective import Objective
from aasn_scipy._precision.precision import NEARBY, ROUNDINGS

SIGMA = 0.1  # the paper's σ
_QUASI_NEWTON_SIGMA = 1e-4  # the customary one: a poor step still teaches the corrections


class Trial:
    def __init__(self, x: Floats, value: float, length: float, change: float, expected: float, wanted: float) -> None:
        self.x, self.value, self.length = x, value, length
        self.change, self.expected, self.wanted = change, expected, wanted  # of f; by the model; by Armijo's rule

    @property
    def miss(self) -> float:
        return self.change - self.expected


def _share_a_parabola(earlier: Trial, trial: Trial) -> bool:
    before, now = earlier.miss / earlier.length / earlier.length, trial.miss / trial.length / trial.length
    return 0 < 0.9 * before < now < 1.1 * before


class Backtracking:
    """One search, which halves the step as in the paper. `lowest` is the run's lowest value so far.

    After a failure, `obstacle` is f's change at the last trial, or NaN if the gradient there was not finite.
    `is_smooth` says whether the last two trials lay on one parabola.
    """

    def __init__(self, objective: Objective, point: Point, step: Step, lowest: float) -> None:
        self._objective, self._point, self._step, self._lowest = objective, point, step, lowest
        # A given gradient may be trusted with any change of f that does not matter.
        value = point.value
        self._noise = objective.precision.noise(value) if objective.differences else objective.tolerance(value)
        self._met_abyss = self._is_bent = self.is_smooth = False
        self.obstacle = 0.0

    def run(self, most_trials: int, least_gain: float, is_patient: bool) -> Move | None:
        """With a `least_gain`, f itself must show one. An impatient search ends at a sign of noise."""
        length, fallback, earlier = 1.0, None, None
        for _ in range(most_trials):
            if not (trial := self._evaluate(length, least_gain)):
                break
            self.is_smooth = earlier is not None and _share_a_parabola(earlier, trial)
            if (is_drowned := not least_gain and self._is_drowned(trial)) or -math.inf < trial.change <= trial.wanted:
                if move := self._completed(self._accept(trial, is_drowned)):
                    return move
                if is_drowned and self._objective.differences:  # each further trial would cost a whole gradient
                    break
            elif math.isfinite(trial.value) and self._is_down_to_luck(length):
                break
            elif earlier and not is_patient and self._is_rough(earlier, trial):
                break
            elif not fallback and self._is_clear_decrease(trial):
                fallback = trial
            length, earlier = length * self._shortening(trial), trial
            if self.is_smooth and self._is_down_to_luck(length):
                break
        if fallback and (point := self._objective.point(fallback.x, fallback.value)):
            return Move(point, fallback.length, self._met_abyss)
        return None

    def _evaluate(self, length: float, least_gain: float) -> Trial | None:
        """None if this length promises no more than `least_gain`, or moves nothing."""
        point, step = self._point, self._step
        x, expected = self._aim(length)
        if not expected < -least_gain or ((length < 1 or step.is_newton) and np.array_equal(x, point.x)):
            return None
        value = self._objective.value(x)
        if step.path and math.isfinite(value):
            x, value = step.path.corrected(length, x, value)
        self.obstacle, self._met_abyss = value - point.value, self._met_abyss or value == -math.inf
        sigma = SIGMA if step.is_newton else _QUASI_NEWTON_SIGMA
        return Trial(x, value, length, value - point.value, expected, sigma * expected)

    def _aim(self, length: float) -> tuple[Floats, float]:
        """The trial point, and the change that the model expects."""
        step = self._step
        if step.path and (bent := step.path.bent(length)):
            self._is_bent = True
            return bent[0], -bent[1]
        x = step.target if length == 1 else self._objective.box.along(self._point.x, length, step.direction)
        return x, step.expected(length)

    def _is_drowned(self, trial: Trial) -> bool:
        promised = max(trial.length, 1 / ROUNDINGS) * self._step.gain
        return trial.change == 0 or (promised <= self._noise and abs(trial.value - self._lowest) <= self._noise)

    def _is_down_to_luck(self, length: float) -> bool:
        """Whether the step has been shortened until it promises clearly less than the noise."""
        noise = self._objective.precision.noise(self._point.value)
        return -self._step.expected(length) < noise / ROUNDINGS < self._step.gain / ROUNDINGS

    def _is_rough(self, earlier: Trial, trial: Trial) -> bool:
        """Whether a slight miss has shrunk more like the length than like its square, as a curvature's would."""
        before, now = earlier.miss, trial.miss
        is_slight = abs(before) <= NEARBY * max(abs(self._point.value), self._objective.precision.magnitude)
        return is_slight and now > before * (trial.length / earlier.length) ** 1.3

    def _accept(self, trial: Trial, by_gradients: bool) -> Move | None:
        old, new = self._point, self._objective.trial(trial.x, trial.value)
        if new is None:
            self.obstacle = math.nan
            return None
        if by_gradients and not trapezoid(old.x, new.x, old.gradient, new.gradient) <= trial.wanted:
            return None
        return Move(new, trial.length, self._met_abyss)

    def _completed(self, move: Move | None) -> Move | None:
        if move and (point := self._objective.completed(move.point)):
            move.point = point
            return move
        self.obstacle = math.nan if move else self.obstacle
        return None

    def _is_clear_decrease(self, trial: Trial) -> bool:
        return False

    def _shortening(self, trial: Trial) -> float:
        return 0.5


class LineSearch(Backtracking):
    """Goes to a parabola's minimum instead of halving, and may lengthen a whole step."""

    def _accept(self, trial: Trial, by_gradients: bool) -> Move | None:
        move = Backtracking._accept(self, trial, by_gradients)
        if move and trial.length == 1 and not (by_gradients and self._step.is_newton):
            return Lengthening(self._objective, self._point, self._step)(move.point)
        return move

    def _is_clear_decrease(self, trial: Trial) -> bool:
        """Worth taking if no length passes: beside a singularity, the first slope is no guide."""
        return -math.inf < trial.change < min(trial.wanted / 100, -self._noise)

    def _shortening(self, trial: Trial) -> float:
        if self._is_bent:
            return 0.25
        linear_change = trial.length * self._step.slope
        if not 0 > linear_change < trial.change < math.inf:
            return 0.5
        return min(0.5, max(0.0 if self.is_smooth else 0.1, linear_change / (2 * (linear_change - trial.change))))
