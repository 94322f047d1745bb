"""The precision of the user's gradient, measured. Inner solvers and hidden single precision leave few digits."""

import math

import numpy as np

from aasn_scipy._arrays import EPSILON, SINGLE_EPSILON
from aasn_scipy._problem.box import Point
from aasn_scipy._problem.objective import Objective
from aasn_scipy._problem.randomness import generic_weights
from aasn_scipy._sparsity.probes import relative_step

_PRECISIONS = (EPSILON, 1e-12, 1e-9, SINGLE_EPSILON)  # their difference steps are up to 70 times apart
_SMOOTH = 1e-3  # a roughness that leaves a difference three digits


def _roughness(objective: Objective, point: Point, epsilon: float) -> float:
    """The gradient's second difference over its first, at the step that this precision calls for."""
    box, size = objective.box, objective.sizes.typical
    unheld = box.unheld(point.x, point.gradient)
    far = box.offset(point.x, 2 * relative_step(epsilon) * size * generic_weights(box.n, seed=10) * unheld)
    middle, end = objective.calls.gradients([box.clip((point.x + far) / 2), far])
    first, second = (
        float(np.abs(size * difference)[unheld].sum())
        for difference in (end - point.gradient, end - 2 * middle + point.gradient)
    )
    return second / first if 0 < first < math.inf else 1.0


def lower_precision_if_rough(objective: Objective, point: Point) -> bool:
    """True if longer difference steps prove smoother. Where the function itself is rough, they are no better."""
    assumed = best = objective.calls.gradient_epsilon
    least = _roughness(objective, point, assumed)
    for epsilon in (coarser for coarser in _PRECISIONS if coarser > assumed):
        if least > _SMOOTH and (roughness := _roughness(objective, point, epsilon)) < least / 3:
            best, least = epsilon, roughness
    if least < 0.1:
        objective.calls.gradient_epsilon = best
    return objective.calls.gradient_epsilon > assumed
