"""Why a run has failed: a gradient that is not the objective's, an objective without a floor, or a dead end."""

import math

import numpy as np

from aasn_scipy._arrays import Floats
from aasn_scipy._linalg.matrix_kernels import dot
from aasn_scipy._problem.box import Point
from aasn_scipy._problem.box_kernels import largest_magnitude, largest_ratio
from aasn_scipy._problem.objective import Objective
from aasn_scipy._problem.outcome import Status, Stop
from aasn_scipy._problem.randomness import generic_weights

_RUNAWAY = 1e50  # times the starting size; squares of such values still fit in a float
_FAR = 1e8  # times the starting size: from here rounding can hide an endless valley
_ABYSS = -1e250  # a value this low is about to overflow
_NO_BOUND = 1e150  # the largest float is a common way to say "none"
_TEST_LENGTH = 1e-4  # of the sizes: long enough to clear rounding, short enough for the trapezoid rule
_SHORTER = 0.25  # each stretch of the one before; the trapezoid rule's error then falls 16-fold


class UnboundedWatch:
    def __init__(self, objective: Objective, start: Point) -> None:
        self._objective, self._start = objective, start
        self._size = np.maximum(np.abs(start.x), 1.0)

    def _escape(self, x: Floats) -> Floats:
        """The way from the start to x, in the variables that no bound will stop."""
        box, way = self._objective.box, x - self._start.x
        return np.where(np.where(way > 0, box.upper, -box.lower) >= _NO_BOUND, way, 0.0)

    def check_iterate(self, point: Point) -> None:
        if point.value < _ABYSS or (
            largest_magnitude(point.x) > _RUNAWAY and largest_ratio(self._escape(point.x), self._size) > _RUNAWAY
        ):
            raise self._stop(point, f"the limits are {_RUNAWAY:g} times the start and a value of {_ABYSS:g}")

    def check_end(self, point: Point) -> None:
        """Far from the start, see whether going as far again gains as much again."""
        if largest_magnitude(point.x) > _FAR and largest_ratio(way := self._escape(point.x), self._size) > _FAR:
            beyond = self._objective.value(self._objective.box.along(point.x, 1.0, way))
            if point.value - beyond > 0.01 * (self._start.value - point.value) > 0:
                raise self._stop(point, f"twice as far out it is {beyond:.3g}")

    def _stop(self, point: Point, evidence: str) -> Stop:
        i = int(np.argmax(np.abs(self._escape(point.x)) / self._size))
        return Stop(
            Status.UNBOUNDED,
            f"The objective seems unbounded below, or has no minimiser: it is {point.value:.3g}"
            f" and still falling with x[{i}] at {point.x[i]:.3g} ({evidence}). Bound that "
            "variable, or check the objective's sign.",
        )


def check_gradient_along(objective: Objective, point: Point, direction: Floats, noise: float) -> None:
    """Stop if f's slope is not the gradient's.

    A true error of slope is the same on ever shorter stretches. The later ones leave out the point itself, so that a
    kink there is not taken for one.
    """
    relative = largest_ratio(direction, objective.sizes.typical)
    if objective.differences or not relative:
        return

    def at(length: float) -> Point:
        x = objective.box.along(point.x, length, direction)
        value = objective.value(x)
        return Point(x, value, objective.gradient(x, value))

    length = max(_TEST_LENGTH, objective.value_epsilon ** (1 / 3)) / relative
    far, errors = at(length), []
    for stretch in range(3):
        near = at(length * _SHORTER**stretch) if stretch else point
        move = far.x - near.x
        claimed, change = dot(near.gradient + far.gradient, move) / 2, far.value - near.value
        if not abs(change - claimed) > max(
            noise, 0.01 * abs(dot(far.gradient - near.gradient, move)), 0.01 * abs(claimed)
        ):
            return
        errors.append((change - claimed) / (largest_ratio(move, objective.sizes.typical) or math.nan))
        if not abs(errors[-1] - errors[0]) < 0.25 * abs(errors[0]):
            return
        far = near if stretch else far
    raise Stop(
        Status.WRONG_GRADIENT,
        f"The gradient disagrees with the objective: along a short step it predicts a change of {claimed:.3g}, but the "
        f"objective changes by {change:.3g}, and rounding explains {noise:.1g}. Run check_derivatives.",
    )


def check_gradient_at_solution(objective: Objective, point: Point, noise: float) -> None:
    """A wrong gradient has its zero at the wrong point, and steps towards it may well have lowered f."""
    if objective.differences:
        return
    box, x = objective.box, point.x
    move = objective.sizes.typical * generic_weights(box.n, seed=4)
    interior = box.interior(x)
    if interior.any():
        check_gradient_along(objective, point, np.where(interior, box.offset(x, _TEST_LENGTH * move) - x, 0.0), noise)
    if (held := ~(interior | box.fixed)).any():
        inward = box.offset(x, _TEST_LENGTH * move * held)
        if math.isfinite(value := objective.value(inward)) and value < point.value - noise:
            check_gradient_along(objective, point, inward - x, noise)


def blocked(objective: Objective, point: Point) -> Stop:
    return Stop(
        Status.NOT_FINITE,
        "The objective or its gradient is not finite at every trial step, with the projected gradient still at "
        f"{objective.box.optimality(point.x, point.gradient):.2g}. Tighten the bounds to where both are finite.",
    )


def no_progress(objective: Objective, point: Point, gain: float, noise: float, maxls: int) -> Stop:
    return Stop(
        Status.NO_PROGRESS,
        f"No further progress: the model promises a decrease of {gain:.2g}, above the objective's rounding error of "
        f"{noise:.2g}, but no step within maxls = {maxls} achieves it. The projected gradient is "
        f"{objective.box.optimality(point.x, point.gradient):.2g}. Check that the objective is smooth here, and run "
        "check_derivatives.",
    )
