"""Runs that head for infinity, because f has no floor or never reaches it.

The evidence is always the run's own course, never one trial point. Some variables are still travelling with no bound
ahead. Then f is tried far along their way: at a minimum it would rise on both sides, and here it rises only behind,
out of a long tail.
"""

import math
from collections.abc import Callable

import numpy as np

from aasn_scipy._core.arrays import EPSILON, Floats
from aasn_scipy._core.box import NO_BOUND, Point
from aasn_scipy._core.box_kernels import largest_magnitude, largest_ratio
from aasn_scipy._core.outcome import Status, Stop
from aasn_scipy._linalg.matrix_kernels import dot
from aasn_scipy._model.step import Move
from aasn_scipy._precision.objective import Objective
from aasn_scipy._precision.precision import CLEAR, NEARBY
from aasn_scipy._verdict.history import PATIENCE

_RUNAWAY = 1e50  # times the start; squares of such values still fit in a float
_LEVEL = 1e-9  # of the whole decrease
_TRAVELLING = 0.01  # of a variable's whole way, covered lately
_PARTS = 16  # of the way back
_THROWN = 4.0  # times a variable's start
_LOOKS_BACK = 4
_MOST_HALVINGS = 50  # beyond these, f has jumped
_STEPS_AT_THE_ABYSS = 20  # in a row, each cut short because f was -inf


class LowerPoint(Exception):
    """Variables have been thrown onto a plateau, and f is lower on their way back. The run goes on from there."""

    def __init__(self, x: Floats, value: float) -> None:
        super().__init__()
        self.x, self.value = x, value


def grows_in_proportion(point: Point) -> bool:
    """To x, as a loss does far out. Steps then see kinks and no curvature, and f is far lower near zero."""
    return abs(dot(point.gradient, point.x) - point.value) < point.value / 10


class EscapeWatch:
    def __init__(self, objective: Objective, start: Point) -> None:
        self._objective, self._box, self._start = objective, objective.box, start
        self._earlier = self._mark = start  # the last two of the points that are marked, ever further apart
        self._last = self._last_but_one = start
        self._steps = self._next_mark = self._at_the_abyss = 0

    def observe(self, move: Move) -> None:
        self._last_but_one, self._last = self._last, (point := move.point)
        self._steps += 1
        self._at_the_abyss = self._at_the_abyss + 1 if move.met_abyss else 0
        if self._at_the_abyss == _STEPS_AT_THE_ABYSS:
            raise self.abyss(point)
        if point.value < -(NO_BOUND**1.7) or (move.length != 1 and self._has_run_away(point)):
            raise self._unbounded(point, self._box.unbounded_part(point.x - self._start.x), "which is near overflow")
        if self._steps > self._next_mark:
            self._earlier, self._mark, self._next_mark = self._mark, point, self._steps + self._steps // 5 + 2
            if self._has_run_away(point) or self._earlier.value - point.value <= _LEVEL * self._decrease(point):
                self.check(point, has_ended=False)
            if self._steps > PATIENCE and grows_in_proportion(point) and grows_in_proportion(self._earlier):
                self._rise(point, self._box.clip(np.zeros(self._box.n)))

    def forget_the_way(self, point: Point) -> None:
        self._earlier = self._mark = self._last = self._last_but_one = point

    def _decrease(self, point: Point) -> float:
        return self._start.value - point.value

    def _has_run_away(self, point: Point) -> bool:
        return largest_magnitude(point.x) > _RUNAWAY and (
            largest_ratio(self._box.unbounded_part(point.x - self._start.x), np.abs(self._start.x) + 1) > _RUNAWAY
        )

    def check(self, point: Point, may_be_level: bool = True, has_ended: bool = True) -> None:
        """Stop if f goes on falling, or stays level, far beyond the point."""
        if self._has_run_away(point):
            raise self._unbounded(point, self._box.unbounded_part(point.x - self._start.x), "which is near overflow")
        if may_be_level or self._is_far(point):
            for way in (self._recent_way(point), self._stranded_way(point) * has_ended):
                if np.count_nonzero(way):
                    self._look_along(point, way, may_be_level, has_ended)

    def growth_of_the_thrown(self, point: Point) -> Floats:
        """Each variable's size over its start's, or zero where that is modest."""
        sizes = np.abs(point.x)
        growth = sizes / (np.abs(self._start.x) + EPSILON * sizes + 1e-300)
        return growth * (growth > _THROWN)

    def look_back(self, point: Point, variable: int, growth: float) -> None:
        """Along the way of one that has a twin. Raises `LowerPoint`.

        The two may lie on a plateau that curves, as where a sigmoid has become a step through one datum. No straight
        line along that is level, but f rises only slightly on the way back, and then falls.
        """
        way = np.where(np.arange(self._box.n) == variable, self._start.x - point.x, 0.0)
        for factor in _THROWN ** np.arange(1, _LOOKS_BACK + 1):
            if factor > growth or not self._rise(point, self._box.along(point.x, 1 - 1 / factor, way)) < abs(
                point.value
            ):
                return

    def _rise(self, point: Point, x: Floats, level: float = 0.0) -> float:
        """Raises `LowerPoint` if f is clearly lower there."""
        value = self._objective.value(x)
        if -math.inf < (rise := value - point.value) < -max(10 * level, self._objective.tolerance(point.value)):
            raise LowerPoint(x, value)
        return rise

    def _recent_way(self, point: Point) -> Floats:
        """Of the variables still travelling. Zero if it was steep lately and has ended at a minimum."""
        travelled, way = np.abs(point.x - self._start.x), self._box.unbounded_part(point.x - self._earlier.x)
        way *= np.abs(way) > _TRAVELLING * np.maximum(travelled, self._objective.precision.ceiling * _TRAVELLING)
        goes_on, fall = dot(point.gradient, way) < 0, -dot(self._earlier.gradient, way)
        return way * (fall > 0 and (goes_on or fall < NEARBY**2 * self._decrease(point)))

    def _stranded_way(self, point: Point) -> Floats:
        """Of the variables that have been left where f has next to no slope or curvature."""
        objective, whole = self._objective, self._box.unbounded_part(point.x - self._start.x)
        slopes = (np.abs(point.gradient) + np.abs(self._last_but_one.gradient)) * np.abs(whole)
        rises = objective.precision.measured * whole * whole
        is_level = CLEAR * slopes <= objective.precision.noise(point.value)
        slight = np.minimum(CLEAR * objective.tolerance(point.value), NEARBY * np.abs(self._start.gradient * whole))
        return whole * np.where(np.isnan(rises), is_level, rises <= slight)

    def _is_far(self, point: Point) -> bool:
        """From here rounding can hide a valley."""
        return largest_ratio(point.x - self._start.x, np.abs(self._start.x) + 1) > 1 / _LEVEL

    def _look_along(self, point: Point, way: Floats, may_be_level: bool, has_ended: bool) -> None:
        objective, travelled = self._objective, np.abs(point.x - self._start.x)
        back = 1 / largest_ratio(way, np.maximum(travelled, np.abs(way)))  # ways, to the start
        precision, value = objective.precision, point.value
        gain = max(self._earlier.value - point.value, 0.0)
        for further in max(10.0, 2 * back) * 4.0 ** np.arange(8):
            last, value = value, objective.value(objective.box.along(point.x, further, way))
            # Beside a minimum, the rise would be further² times the latest gain.
            if not value - last <= precision.noise(last) + min(_TRAVELLING * further**2 * gain, NEARBY * abs(last)):
                return
            if value >= last - precision.noise(last):
                break
        # A minimum may yet lie between here and a level that is still far below.
        may_be_level &= has_ended or not EPSILON**2 * abs(point.value) < abs(value) < (point.value - value) / NEARBY
        level = max(abs(value - point.value), precision.noise(point.value))
        if value < point.value - self._decrease(point) * _TRAVELLING:
            if self._is_far(point):
                raise self._unbounded(point, way, f"and further out it is {value:.3g}")
        elif may_be_level and self._fades(point, -back * way, level):
            raise Stop(
                Status.UNBOUNDED,
                f"The objective has no minimiser: it levels off at {value:.9g} while "
                f"{_heading(point, way, travelled)}. In a regression, this is separation. Bound those variables, or "
                "add a penalty on them.",
            )

    def _fades(self, point: Point, back: Floats, level: float) -> bool:
        """Whether f comes down to its level in a long tail, and not at a foot, as a hinge's square does."""

        def rise(remaining: float) -> float:
            return self._rise(point, self._objective.box.along(point.x, 1 - remaining, back), level)

        if not (highest := rise(0.0)) > CLEAR * level:
            return False
        clear = max(10 * level, highest / CLEAR**3)  # terms that cancel may be far larger than f
        if is_a_tail := _is_a_tail(rise, clear, min(clear / NEARBY**2, highest / 10)):
            for remaining in np.arange(1, _PARTS) / _PARTS:  # a dip may hide below the heights that were looked at
                rise(remaining)
        return is_a_tail

    def _unbounded(self, point: Point, way: Floats, evidence: str) -> Stop:
        return Stop(
            Status.UNBOUNDED,
            f"The objective seems unbounded below, or has no minimiser: it is {point.value:.3g}, {evidence}, while "
            f"{_heading(point, way, np.abs(way))}. Bound those variables, or check the objective's sign.",
        )

    def abyss(self, point: Point) -> Stop:
        return Stop(
            Status.UNBOUNDED,
            f"The objective is unbounded below: it has fallen to {point.value:.3g}, and is -inf a short step further. "
            "Tighten the bounds, or check the objective's sign.",
        )


def _is_a_tail(rise: Callable[[float], float], low: float, high: float) -> bool:
    """Halfway between two heights, a tail is near their geometric mean, and a power near the higher one."""
    crossings = {low: [_LEVEL**2, 1.0], high: [_LEVEL**2, 1.0]}  # shares of the way, on either side of each height
    for _ in range(_MOST_HALVINGS):
        above, below = max(crossings.values(), key=lambda sides: sides[1] / sides[0])
        if (below / above) ** 8 < crossings[low][0] / crossings[high][1]:
            break
        seen = rise(middle := math.sqrt(above * below))
        for height, sides in crossings.items():
            if sides[0] < middle < sides[1]:
                sides[not seen > height] = middle
    else:
        return False
    return rise(math.sqrt(crossings[low][0] * crossings[high][1])) < np.cbrt(low) * np.cbrt(high) ** 2


def _heading(point: Point, way: Floats, whole: Floats) -> str:
    return f"{_named(point, way, whole)} {'head' if np.count_nonzero(way) > 1 else 'heads'} for infinity"


def _named(point: Point, way: Floats, whole: Floats) -> str:
    """The variables that have gone furthest, eight at most."""
    order = np.argsort(-whole * (way != 0), kind="stable")[: max(1, np.count_nonzero(way))]
    more = f" and {len(order) - 8} more" if len(order) > 8 else ""
    return ", ".join(f"x[{i}] = {point.x[i]:.3g}" for i in order[:8]) + more
