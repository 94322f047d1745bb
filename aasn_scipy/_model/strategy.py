"""What the loop asks of whatever computes its steps."""

from abc import abstractmethod
from typing import Protocol

from aasn_scipy._core.arrays import Floats, Mask
from aasn_scipy._core.box import Point
from aasn_scipy._linalg.curvature import Curvature
from aasn_scipy._model.hints import Hints
from aasn_scipy._model.identification import ActiveSets
from aasn_scipy._model.step import Layer, Move, Step


class Strategy(Protocol):
    layer: Layer
    curvature: Curvature  # of the last step: a matrix, products or a bare diagonal, as `layer` says

    @abstractmethod
    def propose(self, point: Point, sets: ActiveSets) -> Step: ...

    @abstractmethod
    def accept(self, old: Point, step: Step, move: Move) -> None: ...

    @abstractmethod
    def improve(self, point: Point) -> bool:
        """After a failed step: true if better curvature can be had at this point."""

    @abstractmethod
    def retreat(self, step: Step) -> bool:
        """After a failed step: true if a shorter one, in another direction, is worth trying."""

    @abstractmethod
    def checked_step(self, point: Point, sets: ActiveSets) -> Step | None:
        """The exact step on a matrix that is known to hold at this point, if there is one."""

    @abstractmethod
    def true_curvature(self, point: Point, movable: Mask) -> tuple[Curvature, int]:
        """Curvature that can show a saddle, which corrections cannot; and the sweeps that a search of it is worth."""

    @abstractmethod
    def adopt(self, point: Point, measured: Curvature) -> None:
        """Go on with what the certificate has measured here."""

    def hints(self) -> Hints:
        return Hints()

    def unmeasured_gain(self, point: Point) -> float | None:
        """The run's last clear gain, if variables have run away along a valley that is now too flat to measure."""
        return None

    @property
    def has_users_hessian(self) -> bool:
        return False

    def recent_changes(self) -> list[Floats]:
        """Of the gradient, over the last steps."""
        return []
