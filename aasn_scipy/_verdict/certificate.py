"""The measurement behind a success: what a Newton step would still gain, on curvature that was checked at the point.

That gain, the Newton decrement, depends on no unit and on no origin. There are three ways to it, the cheapest first:
the strategy's own matrix, a survey of a small problem, and a few Krylov steps on a freshly measured scale.
"""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from aasn_scipy._core.arrays import EPSILON, Floats
from aasn_scipy._core.box import Box, Point
from aasn_scipy._core.box_kernels import displace
from aasn_scipy._core.outcome import Ground
from aasn_scipy._linalg.curvature import Curvature
from aasn_scipy._linalg.matrix_kernels import dot
from aasn_scipy._model.dense_step import dense_step
from aasn_scipy._model.identification import ActiveSets
from aasn_scipy._model.step import Step
from aasn_scipy._model.strategy import Strategy
from aasn_scipy._precision.objective import Objective
from aasn_scipy._precision.plain_survey import PlainSurvey
from aasn_scipy._precision.plain_survey_kernels import are_clearly_held
from aasn_scipy._precision.precision import CLEAR, NEARBY, ROUNDINGS
from aasn_scipy._precision.survey import Survey
from aasn_scipy._qp.problem import BoxQP, Candidate
from aasn_scipy._qp.solver import QPSolver
from aasn_scipy._sparsity.probes import difference_probe
from aasn_scipy._sparsity.products import Products
from aasn_scipy._verdict.collinear import collinear_step
from aasn_scipy._verdict.stopping import KRYLOV_SHARE, Claim

_DIGITS = 1e-10  # of the scaled variables
_KRYLOV_DIGITS = 1e-7  # without a matrix, each further digit costs about a sixth of the run


class Measurement(NamedTuple):
    point: Point
    step: Step
    curvature: Curvature
    doubt: float = 0.0  # the gain that the gradient's error could feign
    is_convex: bool = False  # whether that is known
    is_exact: bool = True  # whether the step is Newton's, or only a lower bound on it
    axes: Floats | None = None  # of a survey, as rows of unit curvature
    onward: float = 1.0  # times its gain: what a second run as long as this one would gain at the same rate
    bias: float = 0.0  # the gain that values could feign along a valley that curves


def measurements(
    objective: Objective, solver: QPSolver, strategy: Strategy, point: Point, sets: ActiveSets
) -> Iterator[Measurement]:
    """The next is made only if the last one's step fails."""
    if (step := strategy.checked_step(point, sets)) and not _overlooks_a_variable(objective, point, strategy, step):
        yield Measurement(
            point, step, strategy.curvature, objective.slope_error(point, strategy.curvature, step.direction)
        )
    if not (known := objective.survey_nearby(point)):
        objective.precision.learn_curvature(point, strategy.curvature)  # for the first guesses at steps
    if not objective.is_small:
        found = _by_krylov_steps(objective, solver, strategy, point, sets)
        if found.step.gain > objective.tolerance(point.value) and objective.measure_gradient_noise(point):
            found = _by_krylov_steps(objective, solver, strategy, point, sets)
        yield found
        return
    if isinstance(known, Survey):
        yield _by_survey(objective, point, known)
    elif plain := _by_plain_survey(objective, point, known, strategy.curvature.stiffness):
        yield plain
    if not isinstance(known, Survey) or known.x is not point.x:
        fresh = objective.survey(point)
        sharper = objective.sharpened(point, is_thorough=True) if objective.differences else None  # on its new axes
        yield _by_survey(objective, sharper or point, fresh)


def _overlooks_a_variable(objective: Objective, point: Point, strategy: Strategy, step: Step) -> bool:
    """Whether one would gain far more alone. Damping, or a difference that drowned, can hide a variable's unit."""
    if (matrix := strategy.curvature.matrix) is None:
        return False
    box, slopes = objective.box, objective.box.unheld_gradient(point)
    moves = np.fmin(np.abs(slopes / matrix.diagonal()), box.room_downhill(point.x, slopes))
    alone = np.max(np.abs(slopes) * moves, where=slopes != 0, initial=0.0)
    return bool(alone > max(objective.tolerance(point.value), 100 * step.gain))


def steps_on_axes(box: Box, found: Measurement) -> Iterator[Step]:
    """The best first. Where Newton's step leaves f's domain, one of these may lead along its edge or away from it."""
    point, axes = found.point, np.empty((0, box.n)) if found.axes is None else found.axes
    slopes = axes @ point.gradient
    for i in np.argsort(-np.abs(slopes)):
        yield Step.towards(point, box.along(point.x, -slopes[i], axes[i]))


def claim_of(objective: Objective, found: Measurement, has_failed: bool = False) -> Claim | None:
    """None if the gain matters. Once its step `has_failed`, a gradient's own error may account for a slight one.

    A gradient from values has only its bias, since the tolerance includes f's noise.
    """
    point, step, precision, stiffness = found.point, found.step, objective.precision, found.curvature.stiffness
    allowed = objective.tolerance(point.value)
    slight = min(abs(point.value), precision.magnitude) / CLEAR
    doubt = has_failed * min(found.bias if objective.differences else found.doubt, slight)
    if abs(step.gain) <= max(allowed / (1 if has_failed else found.onward), precision.noise(point.value)) + doubt:
        evidence = f"a Newton step on curvature measured here would lower the objective by {abs(step.gain):.2g}"
        noise = precision.noise(point.value) + doubt
        limit = f"its noise or rounding error of {noise:.2g}" if step.gain <= noise else f"the tolerance {allowed:.2g}"
        return Claim(f"{evidence}, within {limit}.", Ground.DECREASE, is_users=False)
    # Where f tends to zero, every step gains a share of it, and only the variables' own digits can end the run.
    is_measured = objective.box.interior(point.x) & (found.is_exact | (point.gradient != 0))
    terms = dot(point.x * stiffness * is_measured, point.x)
    digits = max(_DIGITS if found.is_exact else _KRYLOV_DIGITS, has_failed * ROUNDINGS * precision.gradient_epsilon)
    scale = min(terms, max(abs(point.value), precision.decrease))
    if abs(step.gain) <= digits**2 * scale + (ROUNDINGS * EPSILON) ** 2 * terms < np.inf:
        share = (abs(step.gain) / terms) ** 0.5
        evidence = f"a Newton step on curvature measured here is {share:.2g} of the scaled variables"
        return Claim(f"{evidence}, within {digits:.0g} or their rounding.", Ground.STEP, is_users=False)
    return None


def _by_plain_survey(
    objective: Objective, point: Point, known: PlainSurvey | None, guess: Floats
) -> Measurement | None:
    """None unless each variable on a bound is clearly held there, and the step meets no further bound."""
    box, x, gradient = objective.box, point.x, point.gradient
    if not are_clearly_held(x, gradient, box.lower, box.upper, guess, CLEAR * objective.precision.noise(point.value)):
        return None
    if not known or np.count_nonzero(box.interior(x) != box.interior(known.x)):
        if not (known := objective.plain_survey(point, guess)):
            return None
    direction, product = known.newton_step(gradient)
    if not displace(x, 1.0, direction, box.lower, box.upper, target := np.empty(box.n)):
        return None
    slope, matrix = dot(gradient, direction), known.hessian
    step = Step(direction, target, slope, -slope, True, product)
    return Measurement(point, step, Curvature(matrix.dot, known.stiffness, matrix), is_convex=True)


def _by_survey(objective: Objective, point: Point, survey: Survey) -> Measurement:
    """Negative curvatures count by their size. One that is lost in the error is given what bounds the step's gain."""
    box, precision = objective.box, objective.precision
    curvature = Curvature.of(survey.hessian, point.gradient, precision.size)
    free = box.unheld(point.x, point.gradient) | (survey.moves[survey.mixed] != 0).any(0)
    # Along a flat axis, rounding alone would carry the step anywhere. So one whose slope is all error is held.
    slopes, bends = survey.moves @ point.gradient, np.abs(survey.matrix.diagonal())
    errors = objective.slope_errors(point, curvature, survey.moves)
    is_flat = ROUNDINGS**2 * EPSILON * np.square(survey.moves) @ curvature.stiffness >= bends
    is_small = survey.mixed & (slopes * slopes <= precision.noise(point.value) * bends)
    is_held = (np.abs(slopes) <= errors) & (is_flat | is_small)
    if objective.differences:  # values have shown a straight slope, whatever its error was guessed to be
        is_held &= np.isinf(survey.straight_changes)
    is_held |= survey.straight_changes <= objective.tolerance(point.value) / ROUNDINGS
    matrix = np.where(is_held[:, None] | is_held, np.eye(box.n), survey.matrix)
    curvatures, vectors = np.linalg.eigh(matrix[np.ix_(free, free)])
    axes, slopes = vectors.T @ survey.moves[free], (slopes * ~is_held)[free] @ vectors
    most = max(precision.magnitude, abs(point.value)) or np.inf
    curvatures = np.minimum(np.abs(curvatures), box.n)  # more is no convex function's, and would hide the gain
    roots = np.sqrt(np.maximum(curvatures, np.maximum(max(survey.error, EPSILON), slopes / most * slopes)))
    upper, offsets = np.diag(roots), slopes / roots
    if (survey.mixed & ~is_held).any():
        upper, offsets = _damped(roots, offsets, (axes * curvature.stiffness) @ axes.T, precision.noise(point.value))
    root = upper @ vectors.T @ survey.to_axes[np.ix_(free, free)]
    step = dense_step(box, point, free, root, offsets, (-np.linalg.solve(upper, offsets) @ axes)[free])
    least = np.linalg.eigvalsh(survey.matrix[np.ix_(~box.fixed, ~box.fixed)])[0]
    is_convex = least >= -min(ROUNDINGS * max(survey.error, EPSILON**0.5), 0.01)
    doubt = float(np.square(np.minimum((errors * ~is_held)[free] @ np.abs(vectors), np.abs(slopes)) / roots).sum())
    moves = survey.moves[free & ~is_held]
    return Measurement(point, step, curvature, doubt, bool(is_convex), axes=moves, bias=survey.mixed_rise)


def _damped(roots: Floats, offsets: Floats, metric: Floats, noise: float) -> tuple[Floats, Floats]:
    """The root and offsets of the shortest step with nearly the whole gain, which leaves flat mixtures alone."""
    for level in (1e-4, 1e-8, 1e-12):
        with suppress(np.linalg.LinAlgError):
            lower = np.linalg.cholesky(np.diag(roots * roots) + level * metric)
            damped = np.linalg.solve(lower, roots * offsets)
            if damped @ damped >= 0.99 * (offsets @ offsets) - noise:
                return np.asarray(lower.T, float), damped
    return np.diag(roots), offsets


def _by_krylov_steps(
    objective: Objective, solver: QPSolver, strategy: Strategy, point: Point, sets: ActiveSets
) -> Measurement:
    """They start from the strategy's own step, which holds what it knows of the soft directions."""
    box, precision, x = objective.box, objective.precision, point.x
    own, stiffness = strategy.propose(point, sets).direction, strategy.curvature.stiffness
    stiffness = objective.measure_stiffness(point, stiffness)
    curvature = Curvature(Products(difference_probe(objective, point)), stiffness)
    reach = np.maximum(precision.extent, np.abs(point.gradient) / stiffness)
    qp = BoxQP(curvature, point.gradient, Box(np.maximum(box.lower - x, -reach), np.minimum(box.upper - x, reach)))
    qp.target = NEARBY * qp.residual(np.zeros(box.n), point.gradient)
    run = objective.gradients_used
    found = solver.iterate(qp, _best_along(qp, qp.box.clip(own)), sweeps := 1 + int(KRYLOV_SHARE * run))
    step = Step.of(box, point, found.step, found.gradient - point.gradient, solved=False)
    if step.gain < 0:  # the products contradict each other, as beside a kink
        plain = qp.box.clip(-point.gradient / stiffness)
        step = Step.of(box, point, plain, plain * stiffness, solved=False)
    soft = collinear_step(objective, point, stiffness, strategy.recent_changes())
    if soft and soft.gain > max(step.gain, objective.slope_error(point, curvature, soft.direction) / ROUNDINGS):
        step = soft
    doubt, onward = objective.slope_error(point, curvature, step.direction), 1 if found.solved else run / (1 + sweeps)
    return Measurement(point, step, curvature, doubt, is_exact=False, onward=max(onward, 1))


def _best_along(qp: BoxQP, direction: Floats) -> Candidate:
    product, slope = qp.curvature.dot(direction), dot(qp.gradient, direction)
    length = min(-slope / bend, 1.0) if (bend := dot(direction, product)) > 0 else 1.0
    length = length if slope < 0 else 0.0
    return qp.candidate(length * direction, qp.gradient + length * product)
