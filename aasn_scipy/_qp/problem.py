"""Minimise m(d) = gᵀd + ½ dᵀH d over lower ≤ d ≤ upper."""

import math
from dataclasses import dataclass

from aasn_scipy._core.arrays import Floats
from aasn_scipy._core.box import Box
from aasn_scipy._core.box_kernels import largest_magnitude, weighted_square
from aasn_scipy._linalg.curvature import Curvature
from aasn_scipy._linalg.matrix_kernels import dot


@dataclass(slots=True)
class Candidate:
    """A feasible step, with the model's gradient and value there."""

    step: Floats
    gradient: Floats
    value: float
    solved: bool = False


@dataclass
class BoxQP:
    """Solved once the scaled norm of the unheld gradient is at most `target`, or each entry at most `gtol`."""

    curvature: Curvature
    gradient: Floats
    box: Box
    target: float = 0.0
    gtol: float = 0.0
    has_bounds: bool = True  # other than those that only keep the step finite
    may_be_quadratic: bool = False  # whether f has been the model so far
    is_rough: bool = False  # whether the model is worth no more than one factorisation

    def value(self, step: Floats, model_gradient: Floats) -> float:
        return 0.5 * (dot(step, self.gradient) + dot(step, model_gradient))

    def residual(self, step: Floats, model_gradient: Floats) -> float:
        return math.sqrt(weighted_square(self.box.unheld_part(step, model_gradient), self.curvature.stiffness))

    def candidate(self, step: Floats, model_gradient: Floats | None = None) -> Candidate:
        if model_gradient is None:
            model_gradient = self.gradient + self.curvature.dot(step)
        unheld = self.box.unheld_part(step, model_gradient)
        solved = (
            math.sqrt(weighted_square(unheld, self.curvature.stiffness)) <= self.target
            or largest_magnitude(unheld) <= self.gtol
        )
        return Candidate(step, model_gradient, self.value(step, model_gradient), solved)
