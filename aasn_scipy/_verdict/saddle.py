"""The way off a stationary point that is not a minimum."""

import numpy as np

from aasn_scipy._core.arrays import Floats, Mask
from aasn_scipy._core.box import Box, Point
from aasn_scipy._core.box_kernels import largest_ratio
from aasn_scipy._core.randomness import generic_weights
from aasn_scipy._linalg.cholesky import NEGLIGIBLE_CURVATURE
from aasn_scipy._linalg.curvature import Curvature
from aasn_scipy._linalg.matrix_kernels import dot
from aasn_scipy._model.step import Step
from aasn_scipy._precision.objective import Objective
from aasn_scipy._precision.precision import CLEAR
from aasn_scipy._qp.problem import BoxQP
from aasn_scipy._qp.solver import QPSolver

_SETTLED = 1e-8  # of the first residual: a random start would have kept any negative direction above this
_INVERSE_ITERATIONS = 20  # the shift is within a few times the least that works, so few are needed


def movable_variables(objective: Objective, point: Point, gtol: float | None, curvature: Curvature | None) -> Mask:
    """Those off their bounds, and those on one whose multiplier is as good as zero."""
    negligible: Floats | float = gtol or 0.0
    if curvature and not gtol:
        tolerated = np.sqrt(objective.precision.noise(point.value)) * np.sqrt(curvature.stiffness)
        negligible = tolerated + objective.gradient_error(point, curvature)
    return (objective.box.interior(point.x) | (np.abs(point.gradient) <= negligible)) & ~objective.box.fixed


def negative_curvature_step(
    objective: Objective, solver: QPSolver, point: Point, curvature: Curvature, movable: Mask, sweeps: int
) -> Step | None:
    """A feasible direction of negative curvature in the `movable` variables, if one is found.

    Minimising ½ dᵀH d from a random start leads to zero if there is none, and out to the walls if there is.
    """
    if not (sweeps and movable.any()):
        return None
    box, x = objective.box, point.x
    unit = movable / np.sqrt(curvature.stiffness)
    cone = Box(-unit * (x > box.lower), unit * (x < box.upper))
    qp = BoxQP(curvature, np.zeros(box.n), cone)
    start = qp.candidate(cone.offset(qp.gradient, 0.01 * unit * generic_weights(box.n, seed=3)))
    qp.target = _SETTLED * qp.residual(start.step, start.gradient)
    found = solver.iterate(qp, start, sweeps)
    direction: Floats | None = found.step
    if not _is_negative(found.step, found.gradient, curvature):
        direction = None if found.solved else _by_factor(solver, curvature, cone, start.step, movable)
    if direction is None:
        return None
    precision = objective.precision  # where x and f have both gone to zero, only the decrease says how far to look
    direction = direction / largest_ratio(
        direction, np.maximum(precision.scale, np.sqrt(precision.decrease / CLEAR / curvature.stiffness))
    )
    if dot(direction, point.gradient) > 0 and not direction[~box.interior(x)].any():
        direction = -direction
    for shortening in (1.0, 1e-2, 1e-4):  # clipping to the box may spoil a long one
        feasible = np.minimum(np.maximum(shortening * direction, box.lower - x), box.upper - x)
        if (step := Step.of(box, point, feasible, curvature.dot(feasible), solved=True)).gain > 0 > step.curvature:
            is_hidden = objective.differences and step.gain <= objective.precision.noise(point.value)
            return None if is_hidden else step
    return None


def _is_negative(direction: Floats, product: Floats, curvature: Curvature) -> bool:
    return dot(direction, product) < -NEGLIGIBLE_CURVATURE * dot(direction * curvature.stiffness, direction)


def _by_factor(solver: QPSolver, curvature: Curvature, cone: Box, direction: Floats, movable: Mask) -> Floats | None:
    """Where factorising has proved affordable, it settles the matter, and inverse iteration finds the direction."""
    if curvature.matrix is None or not solver.factorises_readily(curvature.matrix.pattern):
        return None
    cholesky = solver.cholesky(curvature.matrix.pattern)
    cholesky.factorize(curvature.matrix, curvature.stiffness, movable)
    if cholesky.modification is None:
        return None
    for _ in range(_INVERSE_ITERATIONS):
        direction = cholesky.solve(cholesky.modification * direction)
        if not (length := largest_ratio(direction, cone.width)) > 0:
            break
        direction /= 2 * length
        for signed in (cone.clip(direction), cone.clip(-direction)):
            if _is_negative(signed, curvature.dot(signed), curvature):
                return signed
    return None
