"""Steps are computed from B + λ M, where the diagonal M is the size of the terms that make up B.

Along a flat direction, a Newton step is the gradient's error over the curvature's error, and may be of any length.
So λ starts at B's relative error. It gives way only to a soft mode along which f really slopes, and then falls as the
square of that mode's curvature, since one soft mode is a sign of softer ones.
"""

import math
from collections.abc import Callable

from aasn_scipy._arrays import EPSILON, Floats
from aasn_scipy._linalg.curvature import Curvature
from aasn_scipy._linalg.matrix_kernels import dot
from aasn_scipy._model.step import Step

_MARGIN = 10


class Damping:
    def __init__(self, curvature: Curvature, least_terms: Floats, error: float, earlier: "Damping | None") -> None:
        self._plain, self._terms, self._error = curvature, curvature.stiffness + least_terms, error
        self._most: float = earlier._most if earlier else math.inf  # as soft modes demand
        self._caution: float = earlier._caution if earlier else 0.0  # as short steps demand
        self._apply()

    def _apply(self) -> None:
        self._level = min(self._error, self._most)
        self.extra = self._level * self._terms + self._caution * self._plain.stiffness
        self.curvature = self._plain.plus_diagonal(self.extra)

    @property
    def is_cautious(self) -> bool:
        return self._caution > 0

    def follow(self, step: Step, length: float) -> None:
        """As Levenberg and Marquardt do: damp the next step to about the length that worked, or relax."""
        softness = abs(step.curvature) / (dot(step.direction * self._plain.stiffness, step.direction) or math.nan)
        before = self._caution
        if length < 1 and softness >= 0:
            self._caution = min((softness + before) / length - softness, 1 / EPSILON)
        else:
            self._caution = before / _MARGIN if before > softness / _MARGIN else 0.0
        if self._caution != before:
            self._apply()

    def is_for(self, curvature: Curvature) -> bool:
        return self._plain is curvature

    def is_lost_in_error(self, step: Step) -> bool:
        return self._softness(step) < self._error

    def _softness(self, step: Step) -> float:
        return abs(step.curvature) / (dot(step.direction * self._terms, step.direction) or math.nan)

    def revise(self, step: Step, slope_error: Callable[[], float]) -> bool:
        """True if the step would be much different with the new damping."""
        softness, before = self._softness(step), self._level
        wanted = _MARGIN * softness**2
        if not (wanted < before / _MARGIN or softness < self._error):
            return False
        self._most = min(self._most, wanted) if -step.slope > slope_error() else math.inf
        if is_changed := min(self._error, self._most) != before:
            self._apply()
        return is_changed and softness < _MARGIN * max(before, self._level)
