"""What a run has done so far, and whether it is still getting anywhere."""

import math

from aasn_scipy._core.arrays import EPSILON
from aasn_scipy._core.box import Point
from aasn_scipy._core.box_kernels import weighted_square
from aasn_scipy._linalg.curvature import Curvature
from aasn_scipy._linalg.matrix_kernels import dot
from aasn_scipy._model.step import Move, Step
from aasn_scipy._precision.objective import Objective
from aasn_scipy._precision.precision import CLEAR

PATIENCE = 20  # steps; a curved valley can go this long without a smaller gradient
_LONG_RUN = (2000, 50)  # gradients, and more for each variable; a sound run that is still slow by then is rare
_CREEP = 1e-3  # of |f| and of the whole decrease


class History:
    def __init__(self, objective: Objective, start: Point) -> None:
        self._objective, self._box = objective, objective.box
        self.start = self.lowest = start
        self.gains: list[float] = []  # of each step by the model's word, which f's rounding cannot hide
        self.lengths: list[float] = []  # of each direction
        self.last_decrease = math.inf
        self.headways = 0  # times that steps have added up to a decrease that shows
        self._values = [start.value]  # the lowest after each step
        self._patience = PATIENCE
        self.restart()

    @property
    def decrease(self) -> float:
        return self.start.value - self.lowest.value

    def gained_in(self, steps: int) -> float:
        return sum(self.gains[-steps:])

    def decrease_in(self, steps: int) -> float:
        """Infinite if there have been fewer."""
        return self._values[-1 - steps] - self._values[-1] if len(self._values) > steps else math.inf

    def restart(self) -> None:
        """Give a changed model or a new noise its own chance."""
        self.idle, self._unseen = 0, 0.0  # steps without headway, and their decrease
        self._least_gain = self._least_residual = math.inf

    @property
    def is_idle(self) -> bool:
        return self.idle > self._patience

    def creep(self) -> float | None:
        """The decrease over the later half of a long run, if that is slight and yet shows no sign of ending."""
        values, (least, per_variable) = self._values, _LONG_RUN
        if len(values) < 10 * PATIENCE or self._objective.gradients_used < least + per_variable * self._box.n:
            return None
        early, middle, now = values[(len(values) - 1) // 4], values[(len(values) - 1) // 2], values[-1]
        is_slight = 0 < middle - now <= max(_CREEP * min(abs(now), self.decrease), EPSILON * self.decrease)
        return middle - now if is_slight and middle - now >= (early - middle) / 100 else None

    @property
    def is_getting_nowhere(self) -> bool:
        return self.is_idle or self.creep() is not None

    def best(self, point: Point) -> Point:
        """The point to return: the last, unless it is above the start, or above the lowest by a gain that matters."""
        highest = min(self.start.value, self.lowest.value + self._objective.tolerance(point.value))
        return point if point.value <= highest else self.lowest

    def add(self, old: Point, step: Step, move: Move, curvature: Curvature, keeps_lengths: bool) -> None:
        new, unheld = move.point, self._box.unheld_gradient(move.point)
        self.lowest = new if new.value <= self.lowest.value else self.lowest
        self._values.append(self.lowest.value)
        self.gains.append(step.gain * move.length)
        if keeps_lengths:
            self.lengths.append(math.sqrt(dot(step.direction, step.direction)))
        # One quasi-Newton step may gain little by chance, and more of them may pass without headway.
        self.last_decrease = max(old.value - new.value, -math.inf if step.is_newton else self.gained_in(2))
        self._patience = PATIENCE if step.is_newton else max(PATIENCE, len(self.gains) // 3)
        self._unseen += old.value - new.value
        noise = self._objective.precision.noise(new.value)
        if self._unseen > max(noise, step.gain / CLEAR):
            self.headways += 1
            self.restart()
        elif move.length < 1 and step.gain <= noise:  # as in halving the way to a bound where f is NaN
            self.idle += 1
        else:
            self._count_idle(step.gain, weighted_square(unheld, curvature.stiffness))

    def _count_idle(self, gain: float, squared_residual: float) -> None:
        self.idle += 1
        if gain < self._least_gain / 2:
            self.idle, self._least_gain = 0, gain
        if squared_residual < self._least_residual / 2:
            self.idle, self._least_residual = 0, squared_residual
