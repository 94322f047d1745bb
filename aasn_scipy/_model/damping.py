"""Steps are computed from B + λ M + μ D, for diagonal M and D.

Along a flat direction, a Newton step is the gradient's error over the curvature's error, and may be of any length.
So λ starts at B's relative error, and M is the size of the terms that make up B. λ gives way only to a soft mode along
which f really slopes, and then falls as the square of that mode's curvature, since one soft mode is a sign of others.

μ, the caution, is Levenberg and Marquardt's, and D is B's own diagonal. μ is zero until a step has to be shortened, and
falls tenfold with each whole one.
"""

import math
from collections.abc import Callable

from aasn_scipy._core.arrays import EPSILON, Floats
from aasn_scipy._linalg.curvature import Curvature
from aasn_scipy._linalg.matrix_kernels import dot
from aasn_scipy._model.step import Step

_MARGIN = 10


class Damping:
    """`curvature` is the damped form of the last one that was `put_on`, and `extra` what was added to its diagonal."""

    curvature: Curvature
    extra: Floats

    def __init__(self) -> None:
        self._most = math.inf  # of λ, as soft modes demand
        self._caution = 0.0

    def put_on(self, curvature: Curvature, least_terms: Floats, error: float) -> None:
        self._plain, self._terms, self._error = curvature, curvature.stiffness + least_terms, error
        self._apply()

    def _apply(self) -> None:
        self._level = min(self._error, self._most)
        self.extra = self._level * self._terms
        if self._caution:
            self.extra += self._caution * self._plain.stiffness
        self.curvature = self._plain.plus_diagonal(self.extra)

    @property
    def is_cautious(self) -> bool:
        return self._caution > 0

    def drop_caution(self) -> None:
        if self._caution:
            self._caution = 0.0
            self._apply()

    def follow(self, step: Step, length: float) -> None:
        """Damp the next step to about the `length` that worked, or relax."""
        before = self._caution
        if length >= 1 and not before:
            return
        softness = _softness(step, self._plain.stiffness)
        if length < 1 and softness >= 0:
            self._caution = min((softness + before) / length - softness, 1 / EPSILON)
        else:
            self._caution = before / _MARGIN if before > softness / _MARGIN else 0.0
        if self._caution != before:
            self._apply()

    def revise(self, step: Step, slope_error: Callable[[], float]) -> bool:
        """True if the step would be much different with the new λ."""
        softness, before = _softness(step, self._terms), self._level
        wanted = _MARGIN * softness**2
        if not (wanted < before / _MARGIN or softness < self._error):
            return False
        self._most = min(self._most, wanted) if -step.slope > slope_error() else math.inf
        if is_changed := min(self._error, self._most) != before:
            self._apply()
        return is_changed and softness < _MARGIN * max(before, self._level)


def _softness(step: Step, diagonal: Floats) -> float:
    return abs(step.curvature) / (dot(step.direction * diagonal, step.direction) or math.nan)
