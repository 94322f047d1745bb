"""Steps that follow a curved valley, as by geodesic acceleration (Transtrum and Sethna, arXiv:1201.5885).

A straight step climbs the valley's wall. The trial itself shows by how much the model missed, so a solve with the
factor at hand gives the way back down, for one further call and no new matrix.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

from aasn_scipy._core.arrays import Floats
from aasn_scipy._core.box import Point
from aasn_scipy._linalg.matrix_kernels import dot
from aasn_scipy._precision.objective import Objective
from aasn_scipy._precision.precision import CLEAR

WORTH_A_CALL = 0.25  # of a step's gain
_MOST_CORRECTIONS = 30


class Path(ABC):
    """The trials of one search. A length is a share of the proposed step's."""

    def __init__(self, objective: Objective, point: Point) -> None:
        self._objective, self._point = objective, point

    def bent(self, length: float) -> tuple[Floats, float] | None:
        """The model's lowest point at this length and its gain, unless that is to be sought on the straight line."""
        return None

    @abstractmethod
    def _correction(self, length: float, x: Floats, value: float, is_first: bool) -> tuple[Floats, float] | None:
        """A better point than this trial and the gain that it promises, if that is worth a call."""

    def corrected(self, length: float, x: Floats, value: float) -> tuple[Floats, float]:
        for count in range(_MOST_CORRECTIONS):
            target, promised = self._correction(length, x, value, count == 0) or (x, 0.0)
            if not promised > CLEAR * self._objective.precision.noise(value):
                break
            if not (gain := value - (lower := self._objective.value(target))) > 0:
                break
            x, value = target, lower
            if gain < WORTH_A_CALL * promised:
                break
        return x, value


class NewtonPath(Path):
    """`newton_step` gives the move from a trial point to the least point of a model that is made there.

    The `damping` on its diagonal still draws towards the search's own start. A trial on a bound is left alone.
    """

    def __init__(
        self,
        objective: Objective,
        point: Point,
        gain: float,
        stiffness: Floats,
        damping: Floats,
        newton_step: Callable[[Point], Floats | None],
    ) -> None:
        super().__init__(objective, point)
        self._gain, self._stiffness, self._damping, self._newton_step = gain, stiffness, damping, newton_step

    def _correction(self, length: float, x: Floats, value: float, is_first: bool) -> tuple[Floats, float] | None:
        rise, way = value - self._point.value, x - self._point.x
        gain = length * (2 - length) * self._gain
        is_poor = gain + rise > max(WORTH_A_CALL * gain, CLEAR * self._objective.precision.noise(value))
        box = self._objective.box
        if not (is_poor and (box.interior(x) | box.fixed).all() and (trial := self._objective.trial(x, value))):
            return None
        # A shortened step is to keep its length, so the slope that it has left is taken out.
        trial = Point(x, value, trial.gradient + self._damping * way - (1 - length) * self._point.gradient)
        if (move := self._newton_step(trial)) is None:
            return None
        promised = -dot(move, trial.gradient) / 2
        is_modest = dot(move * self._stiffness, move) <= dot(way * self._stiffness, way)
        return (box.land(x, move), promised) if is_modest and promised > rise / 2 else None
