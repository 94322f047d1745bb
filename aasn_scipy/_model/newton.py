"""Newton steps on a matrix or on products: one box QP in all the variables.

A1 and A3 start on their bounds, and the QP may release them. The step is kept safe by damping and by a radius, and is
only as exact as the model has lately proved to be.
"""

import math
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from aasn_scipy._core.arrays import EPSILON, Floats
from aasn_scipy._core.box import Point
from aasn_scipy._core.box_kernels import weighted_square
from aasn_scipy._linalg.curvature import Curvature
from aasn_scipy._linalg.matrix import SymmetricMatrix
from aasn_scipy._linalg.matrix_kernels import dot
from aasn_scipy._model.damping import Damping
from aasn_scipy._model.identification import ActiveSets
from aasn_scipy._model.path import NewtonPath, Path
from aasn_scipy._model.radius import Radius
from aasn_scipy._model.secant_kernels import prediction_error
from aasn_scipy._model.step import WELL_PREDICTED, Move, Step
from aasn_scipy._precision.objective import Objective
from aasn_scipy._precision.precision import CLEAR, Precision
from aasn_scipy._qp.problem import BoxQP, Candidate
from aasn_scipy._qp.solver import ALWAYS_EXACT, QPSolver

_LOOSEST = 0.1  # forcing terms: the share of the QP's first residual that may remain
_TRUSTWORTHY = 1e-4  # a step this exact can vouch for convergence
_TIGHTEST = 1e-10  # beyond this the sweeps would chase rounding
_GTOL_SHARE = 0.5  # leaves the other half for the model's error
_QUADRATIC_AFTER = 3  # steps; in a curved valley, one or two in a row are well predicted


def damped(damping: Damping, curvature: Curvature, error: float, precision: Precision) -> Curvature:
    """`error` is the curvature's, when it is scaled to a unit diagonal."""
    damping.put_on(curvature, precision.least_slopes() / (precision.extent + 1e-300), error)
    return damping.curvature


class NewtonSteps:
    """`error` is how far the last step's model missed the gradient's change, relative to that."""

    def __init__(self, objective: Objective, solver: QPSolver, gtol: float | None, damping: Damping) -> None:
        self._objective, self._box, self._solver, self._gtol = objective, objective.box, solver, gtol or 0.0
        self._radius, self._damping = Radius(objective.precision), damping
        self._forcing = self._loosest = _LOOSEST
        self._well_predicted = math.inf  # steps in a row
        self._last: tuple[Point, Step] | None = None  # if it was exact, on this curvature
        self.error = math.nan

    @cached_property
    def _has_bounds(self) -> bool:
        return bool(((np.isfinite(self._box.lower) | np.isfinite(self._box.upper)) > self._box.fixed).any())

    @property
    def damped(self) -> Curvature:
        return self._damping.curvature

    def use(self, curvature: Curvature, error: float) -> None:
        self._plain, self._last = curvature, None
        damped(self._damping, curvature, error, self._objective.precision)

    def __call__(self, point: Point, sets: ActiveSets, is_provisional: bool = False) -> Step:
        """A step `is_provisional` if corrections would follow a poor prediction."""
        matrix, precision = self._plain.matrix, self._objective.precision
        forcing = _TIGHTEST if matrix and matrix.pattern.nnz <= ALWAYS_EXACT else self._forcing
        minimise = partial(self._minimise, point, sets, forcing, is_provisional)
        step = minimise()
        if self._solver.is_exact and not self._solver.was_convex:
            self._solver.give_up_exact_steps()
            # No variable is to change sign, or double, in one step of a model that is not convex.
            self._radius.restart(precision.extent / 2)
            step = minimise()
        for _ in range(3):
            if not self._damping.revise(step, partial(self._doubt, point, step)):
                break
            step = minimise()
        self._last = (point, step) if forcing <= _TRUSTWORTHY and step.solved else None
        return step

    def exact(self, point: Point, sets: ActiveSets) -> Step:
        """From now on, steps are exact enough to vouch for convergence."""
        self._loosest, self._forcing = _TRUSTWORTHY, min(self._forcing, _TRUSTWORTHY)
        self._damping.drop_caution()
        return self._last[1] if self._last and self._last[0] is point else self(point, sets)

    def path(self, point: Point, step: Step, newton_step: Callable[[Point], Floats | None]) -> Path | None:
        """For the last step, if that came from a factor that needed no change."""
        if self.damped.matrix is None or not self._solver.holds_factor_of(self.damped.matrix):
            return None
        return NewtonPath(self._objective, point, step.gain, self._plain.stiffness, self._damping.extra, newton_step)

    def step_on(self, matrix: SymmetricMatrix, trial: Point) -> Floats | None:
        """With the same damping, on another matrix and without regard to bounds. None unless it is convex."""
        curvature = Curvature.of(matrix, trial.gradient, self._objective.precision.size)
        curvature, cholesky = curvature.plus_diagonal(self._damping.extra), self._solver.cholesky(matrix.pattern)
        assert curvature.matrix is not None
        free = self._box.unheld(trial.x, trial.gradient)
        is_convex = free.any() and cholesky.factorize(curvature.matrix, curvature.stiffness, free, only_if_convex=True)
        return -cholesky.solve(trial.gradient) if is_convex else None

    def _doubt(self, point: Point, step: Step) -> float:
        """Of the step's slope. A larger one is real, or the line search will show that it is not."""
        objective = self._objective
        return min(objective.slope_error(point, self._plain, step.direction), objective.precision.noise(point.value))

    def _minimise(self, point: Point, sets: ActiveSets, forcing: float, is_provisional: bool) -> Step:
        curvature = self._damping.curvature
        gradient, matrix = point.gradient, curvature.matrix
        region = self._radius.region(self._box, point.x, curvature.stiffness)
        qp = BoxQP(curvature, gradient, region, gtol=_GTOL_SHARE * self._gtol, has_bounds=self._has_bounds)
        qp.may_be_quadratic = self._well_predicted >= _QUADRATIC_AFTER
        if matrix and self._solver.has_cheap_factor(qp, matrix):  # damping then limits the step, and keeps its shape
            qp.box = self._radius.widest_region(self._box, point.x, curvature.stiffness)
        qp.is_rough = forcing == _LOOSEST and (is_provisional or self._solver.is_exact)
        qp.target = self._target(point, curvature, forcing)
        start = Candidate(np.zeros(len(gradient)), gradient, 0.0)
        if sets.onto_bounds is not None and (landed := qp.candidate(qp.box.clip(sets.onto_bounds))).value < 0:
            start = landed
        solution = self._solver.solve(qp, start)
        solved = solution.solved and not self._damping.is_cautious and not self._radius.has_cut(solution.step)
        product = solution.gradient - gradient - self._damping.extra * solution.step
        return Step.of(self._box, point, solution.step, product, solved)

    def _target(self, point: Point, curvature: Curvature, forcing: float) -> float:
        """Of the QP's residual. Below the gradient's own rounding, only a step that must vouch for convergence goes."""
        residual = math.sqrt(weighted_square(self._box.unheld_gradient(point), curvature.stiffness))
        if forcing >= _TRUSTWORTHY or not curvature.matrix or curvature.matrix.pattern.nnz <= ALWAYS_EXACT:
            return forcing * residual
        rounding = EPSILON * math.sqrt(dot(point.x * curvature.stiffness, point.x))
        return max(forcing * residual, min(_TRUSTWORTHY * residual, rounding))

    def observe(self, old: Point, step: Step, move: Move) -> None:
        assert step.product is not None
        new, unheld = move.point, self._box.unheld_gradient(move.point)
        self.error = error = prediction_error(
            old.x, new.x, old.gradient, new.gradient, unheld, step.product, move.length, self._plain.stiffness
        )
        self._well_predicted = self._well_predicted + 1 if error <= WELL_PREDICTED and move.length == 1 else 0
        is_telling = self._solver.is_exact and step.gain > CLEAR * self._objective.precision.noise(old.value)
        self._damping.follow(step, move.length if is_telling else 1.0)
        # The next model should be better than this one was, by as much as Newton's method gains.
        self._forcing = max(min(self._loosest, error * math.sqrt(error)), _TIGHTEST)
        self._radius.update(old, step, move, error)

    def retreat(self, step: Step) -> bool:
        self._last = None
        return self._radius.shrink(step)

    def has_shown_convex(self, movable: np.ndarray) -> bool:
        matrix = self.damped.matrix
        return bool(matrix and not self._damping.is_cautious and self._solver.has_shown_convex(matrix, movable))
