"""What follows a whole step that proves too short. The paper never lengthens one."""

import math

import numpy as np

from aasn_scipy._core.arrays import Floats
from aasn_scipy._core.box import Point
from aasn_scipy._linalg.matrix_kernels import dot
from aasn_scipy._model.path import Path
from aasn_scipy._model.step import Move, Step
from aasn_scipy._precision.objective import Objective

_UNEASED = 0.9  # of the first slope, as in Wolfe's condition
_LEAP, _LONGEST_LEAP = 4, 100  # times the last length: where f is not convex, and to a parabola's minimum
_MOST_LENGTHENINGS = 5
_EXACT = 0.05  # of a gain
_STILL_STEEP = 0.25  # of the first slope; a quartic keeps 0.30 of it after Newton's step, and an exponential 0.37


class Lengthening:
    def __init__(self, objective: Objective, point: Point, step: Step) -> None:
        self._objective, self._point, self._step = objective, point, step

    def __call__(self, whole: Point) -> Move:
        if (path := self._step.path) and (bent := path.bent(1.0)):
            return self._along(path, whole, bent[1])
        return self._doubled(whole) if self._step.is_newton else self._until_eased(whole)

    def _along(self, path: Path, whole: Point, gain: float) -> Move:
        """While the model holds as far as the radius let the step go, the radius was too short."""
        move, objective = Move(whole, 1.0), self._objective

        def holds(value: float) -> bool:
            return abs(self._point.value - value - gain) < _EXACT * gain

        while holds(move.point.value):
            length, before = max(_LEAP, move.length * move.length), gain
            x, gain = path.bent(length) or (whole.x, gain)
            if not (gain > (1 + 3 * _EXACT) * before and holds(value := objective.value(x))):
                break
            if not (further := objective.trial(x, value)):
                break
            move = Move(further, length)
        return move

    def _doubled(self, whole: Point) -> Move:
        """Where curvature falls off along the way, as on a power or an exponential, Newton's step is far too short."""
        step = self._step
        is_clear = step.gain > 100 * self._objective.precision.noise(self._point.value)
        if is_clear and min(step.curvature, -step.slope) > 0:
            unforeseen = self._slope(whole) - min(step.slope + step.curvature, 0.0)
            if unforeseen < _STILL_STEEP * step.slope:
                return self._if_lower(self._without_strays(), 2.0, whole) or Move(whole, 1.0)
        return Move(whole, 1.0)

    def _without_strays(self) -> Floats:
        """A few variables with far longer steps than the rest are poorly determined, and doubling would lose them."""
        direction = self._step.direction
        strays = np.abs(direction) > self._objective.precision.size / 2
        return np.where(strays, 0.5, 1.0) * direction if np.count_nonzero(strays) <= len(strays) / 20 else direction

    def _until_eased(self, whole: Point) -> Move:
        """Corrections learn nothing from a step along which the slope has not eased, so go on until it does."""
        move = Move(whole, 1.0)
        for _ in range(_MOST_LENGTHENINGS):
            if not (steepness := self._slope(move.point) / self._step.slope) > _UNEASED:
                break
            length = move.length * (min(1 / (1 - steepness), _LONGEST_LEAP) if steepness < 1 else _LEAP)
            if not (further := self._if_lower(self._step.direction, length, move.point)):
                break
            move = further
        return move

    def _slope(self, point: Point) -> float:
        return dot(self._objective.box.unheld_gradient(point), self._step.direction)

    def _if_lower(self, direction: Floats, length: float, rival: Point) -> Move | None:
        x = self._objective.box.along(self._point.x, length, direction)
        value = self._objective.value(x)
        further = self._objective.trial(x, value) if -math.inf < value <= rival.value else None
        return Move(further, length) if further else None
